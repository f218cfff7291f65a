import { isFinal } from '../../model/record.js';
import type { StoredTask } from '../../store/store.js';
import type { Transaction } from '../transaction.js';
import { stepsAmong, writeStep } from './entries.js';

/**
 * Ends the steps of `ctx.run` that are still waiting when their task succeeds or is cancelled, and cancels their
 * children. A child that was pushed by someone else under the same `id` goes on. If the task is retried, it starts
 * these steps afresh.
 */
export function dropChildren(
  tx: Transaction,
  parent: StoredTask,
  cancel: (tx: Transaction, child: StoredTask) => unknown,
): void {
  tx.followUp({
    async run() {
      const steps = stepsAmong(await tx.listEntries(parent.table!)).filter(
        ({ kind, state }) => kind === 'run' && state === 'waiting',
      );
      await tx.load(steps.map(({ task }) => task));
      for (const step of steps) {
        const child = tx.get(step.task!);
        // The result of a child that had ended before this transaction is in the inbox, where a retry finds it.
        if (child && isFinal(tx.stored(child.id)?.state ?? child.state)) continue;
        writeStep(tx, parent, { ...step, state: 'cancelled', finishedAt: tx.now, isDiscarded: true });
        if (child?.parent === parent.id) cancel(tx, child);
      }
    },
  });
}
