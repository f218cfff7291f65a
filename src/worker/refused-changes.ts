import { ignore, messageOf } from '../model/errors.js';
import type { Engine } from '../queue/engine.js';
import { commitOrSplit, isRefusal, storeAcceptsWrites } from '../queue/refusals.js';
import type { StoredTask } from '../store/store.js';
import { sleep } from '../util/async.js';
import { applyAll, type WorkerChange } from './pending-changes.js';
import type { RetryUntilAvailable } from './retry-until-available.js';

/** The pause between two tries of a change that the store keeps refusing. */
const PAUSE_MS = 1000;

/**
 * Records the changes of a commit that the store has refused, outside the dispatcher's loop so that other tasks go
 * on. Usually one change is at fault, such as an output that is too large. The changes are therefore committed in
 * halves until that one is found. If the store refuses a change by itself while it accepts other writes, the change's
 * substitute is written instead.
 */
export class RefusedChanges {
  readonly #engine: Engine;
  readonly #retry: RetryUntilAvailable;
  readonly #closed: AbortSignal;
  readonly #onProgress: () => void;
  readonly #waiting = new Set<WorkerChange>();

  /** `closed` aborts when the worker has closed. `onProgress` is called whenever changes were recorded or given up. */
  constructor(engine: Engine, retry: RetryUntilAvailable, closed: AbortSignal, onProgress: () => void) {
    this.#engine = engine;
    this.#retry = retry;
    this.#closed = closed;
    this.#onProgress = onProgress;
  }

  get size(): number {
    return this.#waiting.size;
  }

  add(changes: readonly WorkerChange[]): void {
    for (const change of changes) this.#waiting.add(change);
    const failAll = (some: readonly WorkerChange[], error: unknown): void => {
      for (const change of some) if (this.#waiting.delete(change)) change.failed(error);
      this.#onProgress();
    };
    commitOrSplit(
      changes,
      (some) => this.#record(some),
      (change) => {
        // This is not awaited, so that the remaining changes do not wait for the refused one.
        this.#retryAlone(change).catch((error: unknown) => failAll([change], error));
      },
    ).catch((error: unknown) => failAll(changes, error));
  }

  /** Commits `written`, which is either `changes` or their substitutes, and then stops tracking `changes`. */
  async #record(changes: readonly WorkerChange[], written: readonly WorkerChange[] = changes): Promise<void> {
    const commit = (): Promise<(StoredTask | undefined)[]> =>
      this.#engine.transactions.run(async (tx) => {
        await applyAll(tx, written);
        if (tx.hasFollowUps) await tx.runFollowUps();
        return written.map(({ known }) => tx.get(known.id));
      });
    const tasks = await this.#retry(commit, isRefusal);
    written.forEach((change, index) => change.recorded(tasks[index]));
    for (const change of changes) this.#waiting.delete(change);
    this.#onProgress();
  }

  /** Retries one refused change until it or its substitute is recorded, or the worker has closed. */
  async #retryAlone(change: WorkerChange): Promise<void> {
    const { transactions, options } = this.#engine;
    const { id } = change.known;
    for (let tries = 0; this.#waiting.has(change); tries++) {
      // If the store refuses every write, the change is not to blame and must not be replaced.
      const isAtFault = await storeAcceptsWrites(transactions);
      try {
        return await this.#record([change]);
      } catch (error) {
        if (!isRefusal(error) || this.#closed.aborted) throw error;
        if (tries === 0)
          options.logger.warn({ id }, `The store refuses a change to task ${id}. ${messageOf(error)}`);
        const substitute = isAtFault ? change.substitute?.(error) : undefined;
        if (substitute) await this.#record([change], [substitute]).catch(ignore);
      }
      if (this.#waiting.has(change)) await sleep(PAUSE_MS, this.#closed);
    }
  }
}
