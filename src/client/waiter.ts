import type { TaskResult } from '../model/backend.js';

/** One caller's wait for the result of one task. It moves from stream to stream as gateways go away. */
export class ClientWaiter {
  /** The task's id. For a `run`, it changes if the push turns out to be merged into an earlier task. */
  id: string;
  readonly result: Promise<TaskResult>;
  /** Whether the task is taken to be stored, so that the wait outlasts an outage (see `WaitSpec.resumed`). */
  resumed: boolean;
  /** Whether `result` has resolved or rejected. */
  isDone = false;
  /** Set by the group that holds this waiter, to learn that the caller has given up. */
  onAbort: (() => void) | undefined;
  readonly #signal: AbortSignal | undefined;
  #resolve!: (result: TaskResult) => void;
  #reject!: (error: unknown) => void;

  constructor(id: string, resumed: boolean, signal: AbortSignal | undefined) {
    this.id = id;
    this.resumed = resumed;
    this.#signal = signal;
    this.result = new Promise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
    });
    if (signal?.aborted) this.handleEvent();
    else signal?.addEventListener('abort', this);
  }

  resolve(result: TaskResult): void {
    this.#finish();
    this.#resolve(result);
  }

  reject(error: unknown): void {
    this.#finish();
    this.#reject(error);
  }

  /** Called when the signal aborts. The waiter is its own event listener, which saves a closure for each wait. */
  handleEvent(): void {
    this.reject(this.#signal!.reason);
    this.onAbort?.();
  }

  #finish(): void {
    this.isDone = true;
    this.#signal?.removeEventListener('abort', this);
  }
}
