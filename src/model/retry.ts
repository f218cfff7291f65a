// The options for retrying a task, the wait that follows from them, and the two errors with which a handler steers its
// own retries.
import { shareAcrossCopies } from '../util/shared-class.js';
import { checkChoice, checkInteger, checkKeys, checkNumber, optional } from './checks.js';
import { formatDuration, MAX_DURATION_MS, parseDuration, type Duration } from './duration.js';

/** How often a task is tried, and how long it waits between attempts. */
export interface RetryOptions {
  /** The most attempts in all, including the first one. */
  attempts: number;
  /** The wait before the second attempt. The default is 100 ms. */
  delay?: Duration;
  /** Each further wait is this many times as long as the one before. The default is 1, a constant delay. */
  factor?: number;
  /** The longest wait, however far `factor` and `jitter` would take it. */
  maxDelay?: Duration;
  /**
   * The largest share, from 0 to 1, by which each wait is randomly lengthened or shortened. It keeps tasks that failed
   * together from being retried together. The default is 0.
   */
  jitter?: number;
}

/** Retry options that have been checked, with their durations in milliseconds. */
export interface RetryPolicy extends RetryOptions {
  delay?: number;
  maxDelay?: number;
}

const DEFAULT_DELAY_MS = 100;

export function parseRetry(retry: RetryOptions | number, path: string): RetryPolicy {
  if (typeof retry === 'number') return { attempts: checkInteger(retry, path, 1, 1e9) };
  checkKeys(retry, ['attempts', 'delay', 'factor', 'maxDelay', 'jitter'], path);
  return {
    attempts: checkInteger(retry.attempts, `${path}.attempts`, 1, 1e9),
    delay: optional(retry.delay, (delay) => parseDuration(delay, `${path}.delay`)),
    factor: optional(retry.factor, (factor) => checkNumber(factor, `${path}.factor`, 1)),
    maxDelay: optional(retry.maxDelay, (delay) => parseDuration(delay, `${path}.maxDelay`)),
    jitter: optional(retry.jitter, (jitter) => checkNumber(jitter, `${path}.jitter`, 0, 1)),
  };
}

/** Returns the milliseconds to wait after attempt number `attempt`, counted from 1, has failed. */
export function retryDelay(policy: RetryPolicy, attempt: number, random = Math.random()): number {
  const { delay = DEFAULT_DELAY_MS, factor = 1, maxDelay = MAX_DURATION_MS, jitter = 0 } = policy;
  // After many attempts the power below is infinite, and zero times infinity would be NaN.
  if (delay === 0) return 0;
  const wait = Math.min(delay * factor ** (attempt - 1), maxDelay);
  return Math.round(Math.min(wait * (1 + jitter * (2 * random - 1)), maxDelay));
}

/** Throw this from a handler when another attempt cannot help. The task skips its remaining attempts. */
export class NonRetryableError extends Error {
  override readonly name: string = 'NonRetryableError';
  readonly retryAdvice: RetryAdvice = { retry: false };
}
shareAcrossCopies(NonRetryableError, 'millrace.NonRetryableError');

export const HOLD_SCOPES = ['group', 'type'] as const;
/** Which tasks are kept from starting while a task waits after a `RetryAfterError`. */
export type HoldScope = (typeof HOLD_SCOPES)[number];

/** Throw this from a handler to set the wait before the next attempt, as when a server has sent `Retry-After`. */
export class RetryAfterError extends Error {
  override readonly name: string = 'RetryAfterError';
  readonly retryAdvice: RetryAdvice;

  /**
   * @param delay How long to wait before the next attempt.
   * @param options With `spendAttempt: false`, the task is put off without using up one of its attempts. With `hold`,
   * no other task of its `'group'`, or of its whole `'type'`, starts during the wait either.
   */
  constructor(
    delay: Duration,
    options: { message?: string; cause?: unknown; spendAttempt?: boolean; hold?: HoldScope } = {},
  ) {
    checkKeys(options, ['message', 'cause', 'spendAttempt', 'hold'], 'options');
    const hold = optional(options.hold, (scope) => checkChoice(scope, HOLD_SCOPES, 'options.hold'));
    const after = parseDuration(delay, 'delay');
    super(options.message ?? `The handler asked for a retry after ${formatDuration(after)}`, options);
    this.retryAdvice = {
      retry: true,
      after,
      spendAttempt: options.spendAttempt ?? true,
      ...(hold && { hold }),
    };
  }
}
shareAcrossCopies(RetryAfterError, 'millrace.RetryAfterError');

/**
 * What a thrown error says about the next attempt, with `after` in milliseconds. It is plain data on the error, so that
 * it still works when the error comes from a thread or from another copy of the package.
 */
export type RetryAdvice =
  { retry: false } | { retry: true; after: number; spendAttempt: boolean; hold?: HoldScope };

/** Reads the advice from any thrown value. It never throws, even if the value is a proxy or has a getter that does. */
export function retryAdviceOf(thrown: unknown): RetryAdvice | undefined {
  try {
    return (thrown as { retryAdvice?: RetryAdvice } | undefined)?.retryAdvice;
  } catch {
    return undefined;
  }
}
