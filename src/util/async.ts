import { realClock, type Clock } from './clock.js';

/** A promise together with the functions that resolve and reject it. */
export interface Deferred<T> {
  readonly promise: Promise<T>;
  resolve(value: T): void;
  reject(error: unknown): void;
}

export function deferred<T = void>(): Deferred<T> {
  let resolve!: (value: T) => void;
  let reject!: (error: unknown) => void;
  const promise = new Promise<T>((onValue, onError) => {
    resolve = onValue;
    reject = onError;
  });
  return { promise, resolve, reject };
}

/** Resolves after `ms` of real time, or as soon as `signal` aborts. It never rejects. */
export function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  if (signal?.aborted) return Promise.resolve();
  return new Promise((resolve) => {
    const end = (): void => {
      cancelTimer();
      signal?.removeEventListener('abort', end);
      resolve();
    };
    const cancelTimer = realClock.after(ms, end);
    signal?.addEventListener('abort', end);
  });
}

/**
 * Waits at most `ms` for `work`. Resolves with true if `work` resolved or rejected in that time, and with false if it
 * is still pending. It never rejects, and it does not stop `work`.
 */
export function endsWithin(work: Promise<unknown>, ms: number, clock: Clock = realClock): Promise<boolean> {
  return new Promise((resolve) => {
    const cancelTimer = clock.after(ms, () => resolve(false));
    const ended = (): void => {
      cancelTimer();
      resolve(true);
    };
    work.then(ended, ended);
  });
}

/**
 * Lets any number of loops sleep until something has changed. A notification is not remembered: it wakes only the
 * callers that are already waiting, so a caller must check its condition before it waits.
 */
export class Notifier {
  #next: Deferred<void> | undefined;

  /** Resolves at the next call of `notify`. */
  wait(): Promise<void> {
    return (this.#next ??= deferred()).promise;
  }

  notify(): void {
    this.#next?.resolve();
    this.#next = undefined;
  }
}
