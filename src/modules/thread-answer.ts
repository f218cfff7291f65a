// Carries the value or the error of a call from one thread to another. Thread tasks and the threads of streams both
// use it.

import { isMillraceError, MillraceError, type ErrorCode } from '../model/errors.js';
import { describeThrown, reviveThrown } from '../model/failure.js';
import type { ThrownError } from '../model/record.js';
import { retryAdviceOf, type RetryAdvice } from '../model/retry.js';

/**
 * An error as plain data. Posting the error itself would drop its name, code and retry advice, and some thrown values
 * cannot be posted at all.
 */
export interface PostedError extends ThrownError {
  readonly code?: ErrorCode;
  readonly path?: string;
  readonly retryAdvice?: RetryAdvice;
}

export type ThreadAnswer<T> = { value: T } | { error: PostedError };

/** Runs `work`, and resolves with its value or its error in a form that can be posted to another thread. */
export async function answerOf<T>(work: () => Promise<T>): Promise<ThreadAnswer<T>> {
  try {
    return { value: await work() };
  } catch (thrown) {
    const millraceFields = isMillraceError(thrown) ? { code: thrown.code, path: thrown.path } : {};
    return { error: { ...describeThrown(thrown), ...millraceFields, retryAdvice: retryAdviceOf(thrown) } };
  }
}

/** Returns the answer's value, or rebuilds its error and throws it. */
export function unwrapAnswer<T>(answer: ThreadAnswer<T>): T {
  if ('value' in answer) return answer.value;
  const { code, path, message, retryAdvice } = answer.error;
  const error = code ? new MillraceError(code, message, { path }) : reviveThrown(answer.error);
  throw retryAdvice ? Object.assign(error, { retryAdvice }) : error;
}
