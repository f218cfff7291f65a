// The writes that a worker has yet to make. Executions submit them, and the dispatcher commits them in groups.

import type { Transaction } from '../queue/transaction.js';
import type { StoredTask } from '../store/store.js';

/** The most characters of output in one commit. A single longer output gets a commit of its own. */
const MAX_COMMIT_LENGTH = 4 * 1024 * 1024;

/** Something that a worker has to write about one task, such as its notes, its outcome or its hand-back. */
export interface WorkerChange {
  /** The task's record as the worker last saw it. The transaction assumes that it is current, which saves a read. */
  readonly known: StoredTask;
  /** The length in characters of the output that the change writes. It limits the size of the commit. */
  readonly length: number;
  /** Whether the handler goes on running, so that further changes of the record follow. */
  readonly isInterim?: boolean;
  /** Whether the handler is waiting for the commit, so that it must not be put off to gather more changes. */
  readonly isAwaited?: boolean;
  /** Writes the change. It runs again whenever the transaction is repeated, and is skipped if the record is gone. */
  apply(tx: Transaction, task: StoredTask): void;
  /**
   * Returns what to write instead if the store refuses this change. A change without a substitute is retried until
   * the store accepts it.
   */
  substitute?(refusal: unknown): WorkerChange | undefined;
  /** Called after the commit, with the record as it then is. It must not throw. */
  recorded(task: StoredTask | undefined): void;
  /** Called if the worker gives up on the change. It must not throw. */
  failed(error: unknown): void;
}

/** The changes that wait for a commit, oldest first. */
export class PendingChanges {
  #waiting: WorkerChange[] = [];
  /**
   * The ids of the records that commits under way will write, and that other changes may write too (see `sharedIdOf`).
   * A second commit for the same record would only conflict.
   */
  readonly #locked = new Set<string>();

  get size(): number {
    return this.#waiting.length;
  }

  add(change: WorkerChange): void {
    this.#waiting.push(change);
  }

  /**
   * Removes and returns up to `max` changes that fit one commit. The caller must pass them to `finished` when that
   * commit has ended.
   */
  take(max: number): WorkerChange[] {
    const taken: WorkerChange[] = [];
    const remaining: WorkerChange[] = [];
    let length = 0;
    for (const change of this.#waiting) {
      const fits = taken.length === 0 || (taken.length < max && length + change.length <= MAX_COMMIT_LENGTH);
      if (fits && !(this.#locked.size > 0 && this.#locked.has(sharedIdOf(change) ?? ''))) {
        taken.push(change);
        length += change.length;
      } else {
        remaining.push(change);
      }
    }
    this.#waiting = remaining;
    for (const change of taken) if (sharedIdOf(change) !== undefined) this.#locked.add(sharedIdOf(change)!);
    return taken;
  }

  finished(changes: readonly WorkerChange[]): void {
    if (this.#locked.size > 0) for (const change of changes) this.#locked.delete(sharedIdOf(change) ?? '');
  }
}

/**
 * Returns the id of a record that the change writes and that other changes may write too. That is the task's own while
 * its handler runs. An outcome also writes the run of a node's task, or the parent of a child of `ctx.run`.
 */
function sharedIdOf({ known, isInterim }: WorkerChange): string | undefined {
  if (isInterim) return known.id;
  return known.job === undefined ? known.waiters?.[0]?.id : known.parent;
}

/** Applies the changes in a transaction. The records are read only if the transaction does not accept guesses. */
export async function applyAll(tx: Transaction, changes: readonly WorkerChange[]): Promise<void> {
  if (!tx.assumeAll(changes.map(({ known }) => known))) await tx.load(changes.map(({ known }) => known.id));
  for (const change of changes) {
    const task = tx.get(change.known.id);
    if (task) change.apply(tx, task);
  }
}
