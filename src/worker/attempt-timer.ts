import type { Clock } from '../util/clock.js';

/** The timeout of an attempt, or of one attempt at a durable step. It counts only while it is not paused. */
export class AttemptTimer {
  readonly ms: number;
  readonly #clock: Clock;
  readonly #onTimeout: () => void;
  /** The time that was used up to the last pause. */
  #earlierMs: number;
  #running: { readonly since: number; cancel(): void } | undefined;

  /** Starts a timer of which `usedMs` has been used already. */
  constructor(clock: Clock, ms: number, usedMs: number, onTimeout: () => void) {
    this.ms = ms;
    this.#clock = clock;
    this.#earlierMs = usedMs;
    this.#onTimeout = onTimeout;
    this.start();
  }

  get usedMs(): number {
    return this.#earlierMs + (this.#running ? this.#clock.now() - this.#running.since : 0);
  }

  /** Whether the time is over. Code that blocks the event loop can return before the timer has had a chance to fire. */
  get isOverdue(): boolean {
    return this.usedMs > this.ms;
  }

  start(): void {
    const clock = this.#clock;
    this.#running ??= { since: clock.now(), cancel: clock.after(this.ms - this.#earlierMs, this.#onTimeout) };
  }

  pause(): void {
    this.#earlierMs = this.usedMs;
    this.#running?.cancel();
    this.#running = undefined;
  }
}
