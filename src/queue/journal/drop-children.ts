import { ignore } from '../../model/errors.js';
import type { StoredTask } from '../../store/store.js';
import { copyWith } from '../../store/task-copy.js';
import { save } from '../save-task.js';
import type { Transaction } from '../transaction.js';
import { inboxAmong, stepsAmong, writeStep } from './entries.js';

/**
 * Ends the steps of `ctx.run` that are still waiting when their task succeeds or is cancelled, and cancels their
 * children. A child goes on if someone else has pushed it under the same `id`, or if another task still waits for it.
 * If the task is retried, it starts these steps afresh.
 */
export function dropChildren(
  tx: Transaction,
  parent: StoredTask,
  cancel: (tx: Transaction, child: StoredTask) => unknown,
): void {
  // The read starts now, so that the tasks of one transaction share their round trips.
  const listing = tx.listEntries(parent.table!);
  listing.catch(ignore);
  tx.followUp({
    // This transaction may also be starting children of this task.
    isLast: true,
    async run() {
      const values = new Map<string, string | undefined>(
        (await listing).map(({ key, value }) => [key, value]),
      );
      tx.ownedEntries.writtenTo(parent.table!)?.forEach((value, key) => values.set(key, value));
      const entries = Array.from(values).flatMap(([key, value]) =>
        value === undefined ? [] : { key, value },
      );
      // The result of a child that has ended stays in the inbox, where a retry finds it.
      const ended = new Set(inboxAmong(entries).map(({ task }) => task));
      const steps = stepsAmong(entries).filter(
        ({ kind, state, task }) => kind === 'run' && state === 'waiting' && !ended.has(task),
      );
      const run = async (): Promise<void> => {
        for (const step of steps) {
          const child = tx.get(step.task!);
          writeStep(tx, parent, { ...step, state: 'cancelled', finishedAt: tx.now, isDiscarded: true });
          if (!child?.waiters) continue;
          const others = child.waiters.filter(({ id }) => id !== parent.id);
          const left = copyWith(child, { waiters: others.length > 0 ? others : undefined });
          if (child.parent === parent.id && !left.waiters) cancel(tx, left);
          else save(tx, left, { quiet: true });
        }
      };
      tx.followUp({ tasks: steps.map(({ task }) => task), run });
    },
  });
}
