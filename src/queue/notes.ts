// A task's notes are its log lines, the ids of its children and its progress. While an attempt runs, the log lines and
// children are kept in a table that the record owns, with one entry each, so that adding one does not rewrite the
// others. They move back onto the record when the attempt ends. Native and remote workers both write notes through this
// file.
//
// A record owns only one table. If the task has a journal, the notes share the journal's table. That table outlives the
// attempt, so the journal's head says whether the notes in it count.
import { ignore } from '../model/errors.js';
import type { JsonText } from '../model/json.js';
import { MAX_LOG_LINES } from '../model/limits.js';
import type { LogLine } from '../model/record.js';
import type { StoredTask } from '../store/store.js';
import { copyWith, type Draft } from '../store/task-copy.js';
import { randomText } from '../util/ids.js';
import { changeJournalHead } from './journal/entries.js';
import { save } from './save-task.js';
import type { Transaction } from './transaction.js';

/** The key of the entry that counts all log lines so far, including those that have been overwritten. */
const COUNT_KEY = 'lines';
const CHILD_COUNT_KEY = 'children';
const PROGRESS_KEY = 'progress';
/** Progress stays on a record of up to this many characters, because rewriting so short a record costs little. */
const MAX_SHORT_LENGTH = 1024;

/** Log lines and children to add. `earlierLogs` and `earlierChildren` count those that were added before them. */
export interface AddedNotes {
  /** The name for the table, if the task has none yet. */
  readonly table: string;
  readonly logs: readonly LogLine[];
  readonly earlierLogs: number;
  readonly children: readonly string[];
  readonly earlierChildren: number;
}

export type StoredNotes = Pick<StoredTask, 'logs' | 'children' | 'progressJson'>;

const logKey = (number: number): string => `log:${number % MAX_LOG_LINES}`;
const childKey = (number: number): string => `child:${number}`;

export function newNotesTable(): string {
  return `n${randomText(15)}`;
}

/** Whether the record's table holds notes. The table of a run holds the run's state instead. */
export function hasNotesTable(task: StoredTask): boolean {
  return task.table !== undefined && !task.run && (!task.journal || task.journal.hasNotes === true);
}

/** Makes the task's table hold its notes, and returns the table's name. */
function useTable(tx: Transaction, task: Draft<StoredTask>, newTable: string): string {
  if (task.journal && !task.journal.hasNotes) {
    changeJournalHead(task, { hasNotes: true });
    // Without these entries, the lines and children that an earlier attempt has left in the table are not read.
    for (const key of [COUNT_KEY, CHILD_COUNT_KEY, PROGRESS_KEY])
      tx.ownedEntries.set(task.table!, key, undefined);
  }
  return (task.table ??= newTable);
}

/** Returns a copy of the record that holds these notes itself, and not in its table. */
export function withOwnNotes(task: StoredTask, notes: StoredNotes): Draft<StoredTask> {
  const next = copyWith(task, notes);
  if (task.journal) changeJournalHead(next, { hasNotes: undefined });
  else next.table = undefined;
  return next;
}

/**
 * Writes notes to the table, and clears the log lines and children on `task`. The caller must have included those in
 * `added`, and must save `task` afterwards. Adding the same notes twice changes nothing.
 */
export function addNotes(tx: Transaction, task: Draft<StoredTask>, added: AddedNotes): void {
  const { logs, earlierLogs, children, earlierChildren } = added;
  const table = useTable(tx, task, added.table);
  Object.assign(task, { logs: undefined, children: undefined });
  // The keys wrap around, so a new line overwrites the oldest once there are `MAX_LOG_LINES`.
  logs.forEach((line, index) => {
    const number = earlierLogs + index;
    tx.ownedEntries.set(table, logKey(number), JSON.stringify([number, line]));
  });
  children.forEach((id, index) => tx.ownedEntries.set(table, childKey(earlierChildren + index), id));
  if (children.length > 0)
    tx.ownedEntries.set(table, CHILD_COUNT_KEY, String(earlierChildren + children.length));
  tx.ownedEntries.set(table, COUNT_KEY, String(earlierLogs + logs.length));
}

/** Adds log lines for a caller that does not know how many came before, such as a gateway. The caller saves `task`. */
export async function addLogs(tx: Transaction, task: Draft<StoredTask>, lines: LogLine[]): Promise<void> {
  const [count] = hasNotesTable(task) ? await tx.ownedEntries.read(task.table!, [COUNT_KEY]) : [];
  addNotes(tx, task, {
    table: newNotesTable(),
    logs: [...(task.logs ?? []), ...lines],
    earlierLogs: Number(count ?? 0),
    children: task.children ?? [],
    earlierChildren: 0,
  });
}

/**
 * Stores a task's progress. On a short record it is a field, and a watcher sees every value in turn. For a long record
 * it goes into the table, so that the record is not sent again, and a watcher sees only the latest value. `newTable`
 * names the table if the task has none yet. The caller saves `task`.
 */
export function setProgress(
  tx: Transaction,
  task: Draft<StoredTask>,
  progressJson: JsonText,
  newTable: string,
): void {
  task.progressJson = undefined;
  const isShort = JSON.stringify(task).length <= MAX_SHORT_LENGTH;
  if (isShort) task.progressJson = progressJson;
  else useTable(tx, task, newTable);
  if (hasNotesTable(task)) tx.ownedEntries.set(task.table!, PROGRESS_KEY, isShort ? undefined : progressJson);
}

/**
 * Reads the notes of a record that `hasNotesTable`, with `read` for the keys of that table. It resolves with undefined
 * if the table holds none. The table is not listed, because it may also hold a long journal.
 */
export async function readNotes(
  task: StoredTask,
  read: (keys: string[]) => Promise<(string | undefined)[]>,
): Promise<StoredNotes | undefined> {
  const [lineCount, childCount, progressJson] = await read([COUNT_KEY, CHILD_COUNT_KEY, PROGRESS_KEY]);
  if ((lineCount ?? progressJson) === undefined) return undefined;
  const logKeys = Array.from({ length: Math.min(Number(lineCount ?? 0), MAX_LOG_LINES) }, (_, n) =>
    logKey(n),
  );
  const keys = [...logKeys, ...Array.from({ length: Number(childCount ?? 0) }, (_, n) => childKey(n))];
  const values = keys.length > 0 ? await read(keys) : [];
  if (!values.every((value) => value !== undefined)) return undefined;
  const lines = values
    .slice(0, logKeys.length)
    .map((value) => JSON.parse(value) as [number, LogLine])
    .sort(([a], [b]) => a - b)
    .map(([, line]) => line);
  return {
    progressJson: progressJson ?? task.progressJson,
    // If both the table and the record hold log lines, a gateway of release 0.1.0 has added those on the record later.
    logs: lines.length > 0 ? lines.concat(task.logs ?? []).slice(-MAX_LOG_LINES) : task.logs,
    children: values.length > logKeys.length ? values.slice(logKeys.length) : task.children,
  };
}

/** Moves the notes of an attempt that has ended back onto its record. */
export function collectNotes(tx: Transaction, ended: StoredTask): void {
  const { id, table } = ended;
  // The read starts now, so that the tasks of one transaction share their round trips.
  const reading = readNotes(ended, (keys) => tx.ownedEntries.read(table!, keys));
  reading.catch(ignore);
  tx.followUp({
    async run() {
      const notes = await reading;
      const task = tx.get(id);
      if (task && task.table === table) save(tx, withOwnNotes(task, notes ?? {}), { quiet: true });
    },
  });
}
