// Delivers signals and the results of children to tasks with durable steps. They go into the task's *inbox*, which is
// part of its journal (see `entries.ts`), and wake the task if it is suspended. The worker that holds the task then
// matches them with the handler's waits, so that only one process decides in which order the steps end.
import { MillraceError } from '../../model/errors.js';
import { taskResultError } from '../../model/failure.js';
import type { JsonText } from '../../model/json.js';
import { MAX_KEPT_SIGNALS } from '../../model/limits.js';
import { isFinal } from '../../model/record.js';
import { storedRefusal } from '../../model/stored-error.js';
import type { StoredTask } from '../../store/store.js';
import { copyOf, type Draft } from '../../store/task-copy.js';
import { enqueue, save } from '../save-task.js';
import type { Transaction } from '../transaction.js';
import { beginJournal, changeJournalHead, stepsAmong, writeInboxItem, type InboxItem } from './entries.js';

type NewInboxItem = Omit<InboxItem, 'number' | 'at'>;

/** Saves a draft of a task, and queues the task if it is suspended. */
export function saveAndWake(tx: Transaction, task: Draft<StoredTask>): void {
  if (task.state !== 'waiting') return void save(tx, task, { quiet: true });
  task.runAt = tx.now;
  enqueue(tx, task);
}

export function addToInbox(tx: Transaction, task: StoredTask, item: NewInboxItem): void {
  const next = copyOf(task);
  const { received = 0, signals = 0 } = task.journal ?? {};
  beginJournal(tx, next);
  changeJournalHead(next, { received: received + 1 });
  if (item.signal !== undefined) changeJournalHead(next, { signals: signals + 1 });
  writeInboxItem(tx, next, { ...item, number: received, at: tx.now });
  saveAndWake(tx, next);
}

/**
 * Sends a signal to a task that is not a run. As for a run, a signal that comes early is kept, up to a limit. At that
 * limit the task still accepts a signal that it is waiting for, since that may be what lets it take the others.
 */
export async function signalTask(
  tx: Transaction,
  task: StoredTask,
  name: string,
  valueJson: JsonText,
): Promise<void> {
  const { id, state, journal } = task;
  if (isFinal(state)) throw new MillraceError('CONFLICT', `Task ${id} has ended: it is ${state}.`);
  const kept = (journal?.signals ?? 0) - (journal?.signalsTaken ?? 0);
  if (kept >= MAX_KEPT_SIGNALS) {
    const steps = kept < 2 * MAX_KEPT_SIGNALS ? stepsAmong(await tx.listEntries(task.table!)) : [];
    if (!steps.some((step) => step.kind === 'waitFor' && step.state === 'waiting' && step.name === name)) {
      const message = `Task ${id} keeps ${MAX_KEPT_SIGNALS} signals that its handler has not asked for.`;
      throw new MillraceError('QUEUE_FULL', message);
    }
  }
  addToInbox(tx, task, { signal: name, outputJson: valueJson });
}

/** Returns the item that reports the result of a child that has ended. `outputJson` is its output, if that is at hand. */
export function resultItemOf(child: StoredTask, outputJson: JsonText | undefined): NewInboxItem {
  const { id, error } = child;
  if (error) return { task: id, error: storedRefusal(taskResultError(child, error)) };
  return outputJson === undefined ? { task: id, hasOutputApart: true } : { task: id, outputJson };
}

/**
 * Gives the result of a task that is ending to the tasks that wait for it in `ctx.run`, in the same commit. A parent
 * that has failed gets it too, so that a retry of the parent need not run the child again.
 */
export function reportToWaiters(
  tx: Transaction,
  child: Draft<StoredTask>,
  outputJson: JsonText | undefined,
): void {
  const waiters = child.waiters!;
  const item = resultItemOf(child, outputJson);
  child.waiters = undefined;
  tx.followUp({
    tasks: waiters.map(({ id }) => id),
    async run() {
      for (const { id, order } of waiters) {
        const parent = tx.get(id);
        // The parent may have been deleted, and its id may belong to another task by now.
        if (parent?.order !== order || !parent.journal) continue;
        if (parent.state !== 'succeeded' && parent.state !== 'cancelled') addToInbox(tx, parent, item);
      }
    },
  });
}
