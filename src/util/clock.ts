/**
 * The source of time for delays, retries, timeouts, rate limits, schedules and retention. The test kit replaces it with
 * a clock that the test moves.
 */
export interface Clock {
  /** Returns the time in epoch milliseconds. */
  now(): number;
  /** Calls `callback` once, after `ms`. Returns a function that cancels the timer. */
  after(ms: number, callback: () => void): () => void;
}

/** The clock that an engine uses. On Redis it follows the server's time, so that all processes agree. */
export interface StoreClock extends Clock {
  /** The most by which `now` may be behind the server's time. It is added to delays, so that none ends early. */
  readonly lagMs?: number;
  /**
   * Returns undefined if `now` can be trusted. Otherwise it asks the server for the time, and returns a promise that
   * resolves with the answer's arrival and rejects as any call to the server does.
   */
  whenKnown?(): Promise<void> | undefined;
}

// `setTimeout` fires at once when it is given more than this, which is just under 25 days.
const LONGEST_TIMER_MS = 2 ** 31 - 1;

type Timers = Pick<typeof globalThis, 'setTimeout' | 'clearTimeout'>;

/** Calls `callback` after `ms`, and returns a function that cancels that. It chains timers for a very long wait. */
function startTimer({ setTimeout, clearTimeout }: Timers, ms: number, callback: () => void): () => void {
  let timer: NodeJS.Timeout;
  const wait = (remainingMs: number): void => {
    timer =
      remainingMs > LONGEST_TIMER_MS
        ? setTimeout(wait, LONGEST_TIMER_MS, remainingMs - LONGEST_TIMER_MS)
        : setTimeout(callback, Math.max(0, remainingMs));
  };
  wait(ms);
  return () => clearTimeout(timer);
}

/** The machine's own clock. It reads its timers from `globalThis`, so a test runner's fake timers move it. */
export const systemClock: Clock = {
  now: () => Date.now(),
  after: (ms, callback) => startTimer(globalThis, ms, callback),
};

/**
 * The clock for Millrace's own waits. It differs from `systemClock` only under Jest's fake timers, because the CommonJS
 * build binds the bare names of the timers to the real ones.
 */
export const realClock: Clock = {
  now: () => Date.now(),
  after: (ms, callback) => startTimer({ setTimeout, clearTimeout }, ms, callback),
};

/** The key under which the test kit puts its clock on a task's context, for middleware that measures time. */
export const TEST_CLOCK = Symbol.for('millrace.clock');
