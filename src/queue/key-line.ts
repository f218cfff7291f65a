// Tasks that have the same type and the same `key` option run one at a time, in push order. The unfinished ones form
// the key's line, a doubly linked list through the fields `ahead` and `behind` of their records. An entry in the table
// of keys names the last task. Only the first task can be claimed, so the tasks that wait for a busy key occupy no
// worker and hold up no other key. `lifecycle.ts` calls these functions.
import type { EntryAddress, StoredTask } from '../store/store.js';
import { TABLES } from '../store/tables.js';
import { copyWith } from '../store/task-copy.js';
import { enqueue, save } from './save-task.js';
import type { Transaction } from './transaction.js';

/** Watchers do not see the links, so a change to them sends no notice. */
const QUIET = { quiet: true };

/** Returns the address of the entry that names the last task in this task's line. */
export function lineOf({ type, key }: Pick<StoredTask, 'type' | 'key'>): EntryAddress {
  return { table: TABLES.keys, key: JSON.stringify([type, key]) };
}

/** Appends a task to its key's line and enqueues it. The caller has already saved the task in this transaction. */
export function joinLine(tx: Transaction, task: StoredTask): void {
  const line = lineOf(task);
  const { id } = task;
  const link = async (): Promise<void> => {
    const ahead = tx.entry(line).value;
    await tx.load([ahead]);
    const last = relink(tx, ahead, { behind: id });
    tx.setEntry(line, id);
    enqueue(tx, copyWith(tx.get(id)!, { ahead: last?.id }), QUIET);
  };
  // This takes two rounds of follow-ups, so that a commit of many pushes needs only two reads: one for the entries of
  // all their lines, and one for the last tasks of those lines.
  tx.followUp({
    entries: [line],
    run: async () => tx.followUp({ tasks: [tx.entry(line).value], run: link }),
  });
}

/** Removes a task that has ended from its line. If it was the first, the next task can then be claimed. */
export function leaveLine(tx: Transaction, task: StoredTask): void {
  const line = lineOf(task);
  tx.followUp({
    tasks: [task.ahead, task.behind],
    entries: task.behind === undefined ? [line] : [],
    async run() {
      const current = tx.get(task.id)!;
      const { ahead, behind } = current;
      await tx.load([ahead, behind]);
      save(tx, copyWith(current, { ahead: undefined, behind: undefined }), QUIET);
      relink(tx, ahead, { behind });
      const next = relink(tx, behind, { ahead });
      if (next?.state === 'queued') enqueue(tx, copyWith(next, { readyAt: tx.now }), QUIET);
      if (behind !== undefined) return;
      await tx.loadEntries([line]);
      tx.setEntry(line, ahead);
    },
  });
}

/**
 * Changes a link of a neighbouring task, and returns its new record. If `id` names a record that is missing, the
 * transaction has read stale data and its commit will conflict, so nothing needs to be done.
 */
function relink(
  tx: Transaction,
  id: string | undefined,
  link: Pick<StoredTask, 'ahead' | 'behind'>,
): StoredTask | undefined {
  const task = id === undefined ? undefined : tx.get(id);
  return task && save(tx, copyWith(task, link), QUIET);
}
