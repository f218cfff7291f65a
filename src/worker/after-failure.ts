// Decides what follows a failed attempt. Native workers and the gateway's remote workers share these rules.

import { formatDuration } from '../model/duration.js';
import type { TaskError } from '../model/record.js';
import { retryDelay, type RetryAdvice, type RetryPolicy } from '../model/retry.js';
import type { Outcome } from '../queue/lifecycle.js';
import type { StoredTask } from '../store/store.js';

/**
 * Decides whether a task whose attempt failed is retried, and after what delay. A retry policy that was given with
 * the push overrides `typePolicy`. `advice` is what the thrown error asks for, such as no retry or a certain delay.
 */
export function outcomeOfFailure(
  { retry, attempts }: StoredTask,
  typePolicy: RetryPolicy | undefined,
  error: TaskError,
  advice?: RetryAdvice,
): Outcome {
  const next = nextRetry(attempts, retry ?? typePolicy, advice);
  return next ? { kind: 'retry', error, ...next } : { kind: 'failed', error };
}

/** Returns how a task or a durable step is retried after attempt number `attempts`, or undefined if it is not. */
export function nextRetry(
  attempts: number,
  policy: RetryPolicy | undefined,
  advice?: RetryAdvice,
): { delayMs: number; spendsAttempt: boolean } | undefined {
  if (advice?.retry && !advice.spendAttempt) return { delayMs: advice.after, spendsAttempt: false };
  if (advice?.retry === false || !policy || attempts >= policy.attempts) return undefined;
  return { delayMs: advice?.after ?? retryDelay(policy, attempts), spendsAttempt: true };
}

export function timeoutMessage(timeoutMs: number): string {
  return `The attempt took longer than its timeout of ${formatDuration(timeoutMs)}.`;
}
