import { isMillraceError, type ErrorCode } from '../model/errors.js';
import { sleep } from '../util/async.js';
import { throttledWarning, type Logger, type ThrottledWarning } from '../util/logger.js';

const PAUSE_MS = 250;
/** Work that has failed this many times in a row counts as blocked, and `blockingErrorCode` reports it. */
const BLOCKED_AFTER_FAILURES = 3;

/** Repeats a worker's calls to the store or the broker until they succeed, and knows which error is blocking them. */
export class Retrier {
  readonly #warn: ThrottledWarning;
  readonly #signal: AbortSignal;
  /** The latest error code of each piece of work that is blocked. */
  readonly #blocked = new Map<object, ErrorCode>();

  /** Once `signal` aborts, a failure is no longer retried. */
  constructor(logger: Logger, signal: AbortSignal) {
    this.#warn = throttledWarning(logger);
    this.#signal = signal;
  }

  /** The error code of some work that is blocked, or undefined if none is. */
  get blockingErrorCode(): ErrorCode | undefined {
    return this.#blocked.values().next().value;
  }

  /**
   * Calls `work` until it succeeds. Only a `MillraceError` is retried, and not if its code is `CLOSED` or if
   * `isFinal` returns true for it.
   */
  readonly run = async <T>(work: () => Promise<T>, isFinal?: (error: unknown) => boolean): Promise<T> => {
    let failures = 0;
    try {
      for (;;) {
        try {
          return await work();
        } catch (error) {
          if (!isMillraceError(error) || error.code === 'CLOSED' || this.#signal.aborted || isFinal?.(error))
            throw error;
          const { code, message } = error;
          if (++failures >= BLOCKED_AFTER_FAILURES) this.#blocked.set(work, code);
          this.#warn(code, { code }, `The worker is held up and keeps trying. ${message}`);
          await sleep(PAUSE_MS, this.#signal);
        }
      }
    } finally {
      if (failures >= BLOCKED_AFTER_FAILURES) this.#blocked.delete(work);
    }
  };
}

export type RetryUntilAvailable = Retrier['run'];
