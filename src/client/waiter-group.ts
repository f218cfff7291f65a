import { fromRefusal } from '../wire/errors.js';
import type * as wire from '../wire/messages.generated.js';
import { fromResultMessage } from '../wire/tasks.js';
import type { ClientWaiter } from './waiter.js';

/**
 * The waiters whose results arrive on one `WaitBatch` or `RunBatch` stream. The gateway identifies each result by the
 * index of its task in the request.
 */
export class WaiterGroup {
  readonly #waiters = new Map<number, ClientWaiter>();
  readonly #streamAbort = new AbortController();
  /** The number of waits that their callers have given up, but that the gateway still holds. */
  #unwanted = 0;
  #isAccepted = false;

  /** Aborts when the stream should be cancelled, because most of its waits have been given up. */
  get signal(): AbortSignal {
    return this.#streamAbort.signal;
  }

  add(index: number, waiter: ClientWaiter): void {
    if (waiter.isDone) {
      this.#unwanted++;
      return;
    }
    this.#waiters.set(index, waiter);
    waiter.onAbort = () => {
      this.#waiters.delete(index);
      this.#unwanted++;
      this.#abortIfMostlyUnwanted();
    };
  }

  /** Notes that a gateway has accepted the waits. From then on they outlast an outage, also on a later stream. */
  markAccepted(): void {
    this.#isAccepted = true;
    for (const waiter of this.#waiters.values()) waiter.resumed = true;
    this.#abortIfMostlyUnwanted();
  }

  /** Passes each result that has arrived to its waiter. */
  answer(results: readonly wire.Ending[]): void {
    for (const result of results) {
      const waiter = this.#waiters.get(result.index);
      this.#waiters.delete(result.index);
      if (!waiter) this.#unwanted--;
      else if (result.refusal) waiter.reject(fromRefusal(result.refusal));
      else waiter.resolve(fromResultMessage(waiter.id, result));
    }
    this.#abortIfMostlyUnwanted();
  }

  /** Removes and returns the waiters that have had no result yet. */
  release(): ClientWaiter[] {
    const waiters = Array.from(this.#waiters.values());
    this.#waiters.clear();
    for (const waiter of waiters) waiter.onAbort = undefined;
    return waiters;
  }

  /**
   * A single wait cannot be taken out of a stream, and each costs the gateway memory. So once most waits have been
   * given up, the whole stream is cancelled, and `ClientWaitBatcher` moves the remaining waits to a new one.
   */
  #abortIfMostlyUnwanted(): void {
    const wanted = this.#waiters.size;
    if (this.#unwanted > wanted && (this.#isAccepted || wanted === 0)) this.#streamAbort.abort();
  }
}
