import { RankedSet } from '../store/ranked-set.js';
import type { Clock } from '../util/clock.js';

/** A clock that stands still until `moveTo` is called. Timers that are due at the same time fire in the order set. */
export class TestClock implements Clock {
  readonly #timers = new RankedSet<() => void>();
  #now: number;
  #serial = 0;

  constructor(now: number) {
    this.#now = now;
  }

  /** The time at which the earliest timer is due, or `Infinity` if there is no timer. */
  get nextAt(): number {
    return this.#timers.first()?.rank ?? Infinity;
  }

  now(): number {
    return this.#now;
  }

  after(ms: number, callback: () => void): () => void {
    const timer = this.#timers.add(callback, this.#now + Math.max(0, ms), this.#serial++);
    // A timer that is already due needs no time to pass, so it fires without waiting for the test to move the clock.
    if (ms <= 0) setImmediate(() => this.moveTo(this.#now));
    return () => this.#timers.remove(timer);
  }

  /** Sets the time, and fires all timers that are due by then, earliest first. */
  moveTo(time: number): void {
    this.#now = time;
    while (this.nextAt <= time) {
      const timer = this.#timers.first()!;
      const callback = timer.item!;
      this.#timers.remove(timer);
      callback();
    }
  }
}
