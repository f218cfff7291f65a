import { setMaxListeners } from 'node:events';
import { ignore } from '../../model/errors.js';
import type { Clock } from '../../util/clock.js';

/**
 * What lies behind `after`, `sleep` and `signal` in the context of a running node. Timers and sleeps stop at different
 * moments. Timers are cancelled when the node starts to end. Sleeps are cut short only when the signal aborts, because
 * a node that ends normally may still sleep in its `flush`.
 */
export class NodeTimers {
  readonly #clock: Clock;
  readonly #controller = new AbortController();
  /** The function that cancels each pending timer. */
  readonly #timers = new Set<() => void>();
  /** The function that cuts each pending sleep short. */
  readonly #sleeps = new Set<() => void>();
  #allowsTimers = true;

  constructor(clock: Clock) {
    this.#clock = clock;
    // All instances of the node share this signal, so many listeners are no sign of a leak.
    setMaxListeners(0, this.#controller.signal);
  }

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  /** The number of timers that have not fired yet. Sleeps do not count. */
  get pending(): number {
    return this.#timers.size;
  }

  /** Sets a timer, and returns a function that cancels it. */
  after(ms: number, callback: () => void): () => void {
    return this.#allowsTimers ? this.#start(this.#timers, ms, callback, ignore) : ignore;
  }

  /** Resolves after `ms`, or as soon as the signal aborts. */
  sleep(ms: number): Promise<void> {
    return new Promise((resolve) => {
      if (this.signal.aborted) resolve();
      else this.#start(this.#sleeps, ms, resolve, resolve);
    });
  }

  /** Cancels the pending timers. Any later call of `after` does nothing. */
  close(): void {
    this.#allowsTimers = false;
    for (const cancel of this.#timers) cancel();
  }

  /** Aborts the signal and cuts the pending sleeps short. */
  abort(reason: Error): void {
    this.#controller.abort(reason);
    for (const cancel of this.#sleeps) cancel();
  }

  #start(pending: Set<() => void>, ms: number, onDue: () => void, onCancelled: () => void): () => void {
    const clearTimer = this.#clock.after(ms, () => {
      pending.delete(cancel);
      onDue();
    });
    const cancel = (): void => {
      pending.delete(cancel);
      clearTimer();
      onCancelled();
    };
    pending.add(cancel);
    return cancel;
  }
}
