import { isDeepStrictEqual } from 'node:util';
import {
  deferred,
  getOrCreate,
  ignore,
  isFinal,
  type RecordFeed,
  type LogLine,
  type RawRecord,
} from '../../src/for-cli/basics.js';
import { onOneLine } from '../output/json.js';
import { taskSummary } from '../output/record.js';
import { note } from '../output/streams.js';

/**
 * For `millrace run`: prints on stderr the log lines, progress and retries of every task in a feed. The lines of tasks
 * other than the main one, such as its children, start with their type.
 */
export class TaskProgress {
  readonly #mainId: string;
  readonly #printed = new Map<string, Pick<RawRecord, 'logs' | 'progressJson'>>();
  /** For the tasks without a parent, by id. Each resolves once the task's last lines are printed. */
  readonly #ends = new Map<string, ReturnType<typeof deferred<void>>>();
  readonly #reading: Promise<void>;

  constructor(feed: RecordFeed, mainId: string) {
    this.#mainId = mainId;
    this.#reading = this.#read(feed).catch(ignore);
  }

  /** Resolves once a task that has no parent has ended, and all its lines are printed. */
  printedToEnd(id: string): Promise<void> {
    return Promise.race([getOrCreate(this.#ends, id, deferred<void>).promise, this.#reading]);
  }

  async #read(feed: RecordFeed): Promise<void> {
    for (let records = await feed.next(); records; records = await feed.next())
      for (const record of records) this.#print(record);
  }

  #print(record: RawRecord): void {
    const { id, logs, progressJson, state } = record;
    const before = this.#printed.get(id);
    const printLine = (line: string): void => note(id === this.#mainId ? line : `${record.type}: ${line}`);
    for (const { message } of linesAfter(before?.logs ?? [], logs)) message.split('\n').forEach(printLine);
    if (progressJson && progressJson !== before?.progressJson)
      printLine(`progress: ${onOneLine(progressJson)}`);
    if (state === 'scheduled') printLine(`The task ${taskSummary(record)}`);
    if (!isFinal(state)) return void this.#printed.set(id, { logs, progressJson });
    this.#printed.delete(id);
    if (record.parent === undefined) getOrCreate(this.#ends, id, deferred<void>).resolve();
  }
}

/**
 * Returns the log lines that are not printed yet. A record keeps only its latest lines, so the new ones are those
 * after the longest overlap with the printed ones.
 */
function linesAfter(printed: readonly LogLine[], lines: readonly LogLine[]): LogLine[] {
  let overlap = Math.min(printed.length, lines.length);
  while (overlap > 0 && !isDeepStrictEqual(printed.slice(-overlap), lines.slice(0, overlap))) overlap--;
  return lines.slice(overlap);
}
