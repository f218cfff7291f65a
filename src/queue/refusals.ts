// Unrelated writes share commits, so one write that the store refuses, such as an output that is too large, would make
// the others fail too. These functions find the write that is at fault, and let the others through.
import { isMillraceError, messageOf, RefusedRequest, type ErrorCode } from '../model/errors.js';
import { systemTaskError } from '../model/failure.js';
import { TABLES } from '../store/tables.js';
import type { Outcome } from './lifecycle.js';
import type { TransactionRunner } from './transaction-runner.js';

/** Whether the error may be due to the commit's content, and not to a store that is unreachable, closed or full. */
export function isRefusal(error: unknown): boolean {
  return error instanceof RefusedRequest ? error.code !== 'QUEUE_FULL' : !isMillraceError(error);
}

/**
 * Commits the items together. If the store refuses that commit, it commits each half in turn, and so on down to single
 * items, keeping their order. `refused` is called for each item that the store refuses by itself. Any other kind of
 * failure rejects.
 */
export async function commitOrSplit<T>(
  items: readonly T[],
  commit: (some: readonly T[]) => Promise<unknown>,
  refused: (item: T, error: unknown) => unknown,
): Promise<void> {
  try {
    await commit(items);
  } catch (error) {
    if (!isRefusal(error)) throw error;
    if (items.length === 1) {
      await refused(items[0]!, error);
      return;
    }
    const half = Math.ceil(items.length / 2);
    await commitOrSplit(items.slice(0, half), commit, refused);
    await commitOrSplit(items.slice(half), commit, refused);
  }
}

/**
 * Tests whether the store accepts a harmless write. If it refuses every write, as a Redis does that cannot save its
 * snapshot, then no task is to blame for a refusal.
 */
export function storeAcceptsWrites(transactions: TransactionRunner): Promise<boolean> {
  return transactions
    .run((tx) => tx.setEntry({ table: TABLES.namespace, key: 'probe' }, undefined))
    .then(
      () => true,
      () => false,
    );
}

/**
 * Returns the failure to record in place of an outcome that the store refuses. The task is not retried, because the
 * outcome of another attempt would most likely be refused too.
 */
export function outcomeOfRefusal(error: unknown): Outcome {
  const message = `Its handler ran, but the outcome could not be recorded. ${messageOf(error)}`;
  return { kind: 'failed', error: systemTaskError(codeOfRefusal(error), message) };
}

/** Returns the code with which a task fails because the store has refused one of its writes. */
export function codeOfRefusal(error: unknown): ErrorCode {
  return isMillraceError(error, 'TOO_LARGE') ? 'TOO_LARGE' : 'TASK_FAILED';
}
