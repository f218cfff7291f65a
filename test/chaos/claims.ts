import type { AttemptRecord, TaskRecord } from '#internal/model/record.js';
import type { Answer, JournalLine } from './evidence.js';

/** `place` is a line's number in the journal. */
export type PlacedLine = JournalLine & { place: number };

/** One entry of a record's history, with what the journal has of the handler that ran under it. */
export interface Claim {
  record: TaskRecord;
  entry: AttemptRecord;
  pid: number;
  /** Whether the entry holds the handler's outcome. Otherwise the worker lost the task or handed it back. */
  isRecorded: boolean;
  start?: PlacedLine;
  end?: PlacedLine;
}

/** A worker's id is its host, its process id and a random part. */
export const pidOf = ({ worker }: AttemptRecord) => Number(worker.split(':').at(-2));

/** `lines` are those of this task. */
export function claimsOf(record: TaskRecord, lines: readonly PlacedLine[]): Claim[] {
  const named = record.history.map(({ error }) => {
    const run = error ? error.message.split(' ').at(-1) : (record.output as { run?: string })?.run;
    return lines.filter((line) => line.run === run);
  });
  const unnamed = lines.filter((line) => !named.flat().includes(line));
  return record.history.map((entry, index) => {
    const pid = pidOf(entry);
    const isRecorded = named[index]!.length > 0;
    // A run whose outcome was not recorded is known only by its process, unless that lost the task more than once.
    const lost = record.history.filter((other, at) => pidOf(other) === pid && named[at]!.length === 0);
    const own = isRecorded ? named[index]! : unnamed.filter((line) => lost.length === 1 && line.pid === pid);
    const [start, end] = ['start', 'end'].map((event) => own.find((line) => line.event === event));
    return { record, entry, pid, isRecorded, start, end };
  });
}

/** The end of the run whose outcome the record holds. `lines` are those of this task. */
export function recordedEnd({ record, lines }: { record: TaskRecord; lines: readonly PlacedLine[] }) {
  const run = (record.output as { run?: string } | undefined)?.run ?? record.error?.message.split(' ').at(-1);
  return lines.find((line) => line.event === 'end' && line.run === run);
}

/** What every waiter for an ended task must be told. */
export function recordedAnswer({ output, error }: TaskRecord): Answer {
  return error ? { code: error.code, message: error.message } : { output };
}
