/**
 * A pause lasts at most this share of the mean time for which a task holds its slot. Slots then stand empty for about
 * 5% of the time.
 */
const PAUSE_SHARE = 0.1;
const MAX_PAUSE_MS = 5;
/** Roughly the number of recent tasks that the moving average reflects. */
const AVERAGED_TASKS = 32;

/**
 * Tells a busy worker how long to wait for more outcomes before its next exchange (round trip) with the store. Slow
 * handlers end one by one. An exchange for each of them would cost more CPU time than everything else that the worker
 * and Redis do for a task.
 */
export class ExchangePacer {
  #meanMs = 0;

  /**
   * Notes that a task held its slot for `ms`. The value is capped, so that one slow task among quick ones does not
   * make the worker pause for all of them.
   */
  record(ms: number): void {
    this.#meanMs += (Math.min(ms, (2 * MAX_PAUSE_MS) / PAUSE_SHARE) - this.#meanMs) / AVERAGED_TASKS;
  }

  /** Returns how long to pause. That is 0 unless another of the `running` tasks is likely to end during the pause. */
  pauseMs(running: number): number {
    const ms = Math.min(Math.floor(this.#meanMs * PAUSE_SHARE), MAX_PAUSE_MS);
    return running * ms >= this.#meanMs ? ms : 0;
  }
}
