// A task's notes are its log lines, the ids of its children and its progress. While an attempt runs, the log lines and
// children are kept in a table that the record owns, with one entry each, so that adding one does not rewrite the
// others. They move back onto the record when the attempt ends. Native and remote workers both write notes through this
// file.
import type { JsonText } from '../model/json.js';
import { MAX_LOG_LINES } from '../model/limits.js';
import type { LogLine } from '../model/record.js';
import type { Entry, StoredTask } from '../store/store.js';
import { copyWith, type Draft } from '../store/task-copy.js';
import { randomText } from '../util/ids.js';
import { save } from './save-task.js';
import type { Transaction } from './transaction.js';

/** The key of the entry that counts all log lines so far, including those that have been overwritten. */
const COUNT_KEY = 'lines';
const PROGRESS_KEY = 'progress';
/** Progress stays on a record of up to this many characters, because rewriting so short a record costs little. */
const MAX_SHORT_LENGTH = 1024;

/** Log lines and children to add. `earlierLogs` and `earlierChildren` count those that were added before them. */
export interface AddedNotes {
  readonly table: string;
  readonly logs: readonly LogLine[];
  readonly earlierLogs: number;
  readonly children: readonly string[];
  readonly earlierChildren: number;
}

export function newNotesTable(): string {
  return `n${randomText(15)}`;
}

/** Whether the record's table holds notes. The table of a run holds the run's state instead. */
export function hasNotesTable(task: StoredTask): boolean {
  return task.table !== undefined && !task.run;
}

/**
 * Writes notes to the table, and clears the log lines and children on `task`. The caller must have included those in
 * `added`, and must save `task` afterwards. Adding the same notes twice changes nothing.
 */
export function addNotes(tx: Transaction, task: Draft<StoredTask>, added: AddedNotes): void {
  const { table, logs, earlierLogs, children, earlierChildren } = added;
  Object.assign(task, { table, logs: undefined, children: undefined });
  logs.forEach((line, index) => {
    const number = earlierLogs + index;
    // The keys wrap around, so a new line overwrites the oldest once there are `MAX_LOG_LINES`.
    tx.ownedEntries.set(table, `log:${number % MAX_LOG_LINES}`, JSON.stringify([number, line]));
  });
  children.forEach((id, index) => {
    const number = earlierChildren + index;
    tx.ownedEntries.set(table, `child:${number}`, JSON.stringify([number, id]));
  });
  tx.ownedEntries.set(table, COUNT_KEY, String(earlierLogs + logs.length));
}

/** Adds log lines for a caller that does not know how many came before, such as a gateway. The caller saves `task`. */
export async function addLogs(tx: Transaction, task: Draft<StoredTask>, lines: LogLine[]): Promise<void> {
  const [count] = task.table === undefined ? [] : await tx.ownedEntries.read(task.table, [COUNT_KEY]);
  addNotes(tx, task, {
    table: task.table ?? newNotesTable(),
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
  else task.table ??= newTable;
  if (task.table !== undefined)
    tx.ownedEntries.set(task.table, PROGRESS_KEY, isShort ? undefined : progressJson);
}

/** Returns a copy of the record that holds the notes from its table's `entries`, and no longer names the table. */
export function withNotes(task: StoredTask, entries: readonly Entry[]): Draft<StoredTask> {
  const valuesOf = <T>(prefix: string): T[] | undefined => {
    const numbered = entries
      .filter(({ key }) => key.startsWith(prefix))
      .map(({ value }) => JSON.parse(value) as [number, T]);
    return numbered.length > 0 ? numbered.sort(([a], [b]) => a - b).map(([, value]) => value) : undefined;
  };
  // If both the table and the record hold log lines, a gateway of release 0.1.0 has added those on the record later.
  const logs = valuesOf<LogLine>('log:')
    ?.concat(task.logs ?? [])
    .slice(-MAX_LOG_LINES);
  return copyWith(task, {
    table: undefined,
    progressJson: entries.find(({ key }) => key === PROGRESS_KEY)?.value ?? task.progressJson,
    logs: logs ?? task.logs,
    children: valuesOf<string>('child:') ?? task.children,
  });
}

/** Moves the notes of an attempt that has ended back onto its record. */
export function collectNotes(tx: Transaction, { id, table }: StoredTask): void {
  tx.followUp({
    async run() {
      const entries = await tx.listEntries(table!);
      const task = tx.get(id);
      if (task && task.table === table) save(tx, withNotes(task, entries), { quiet: true });
    },
  });
}
