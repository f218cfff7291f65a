// Lets middleware observe how an attempt ends. `logging`, `timing` and `circuitBreaker` are built on it.

import type { TaskContext } from '../model/context.js';
import { isMillraceError, messageOf } from '../model/errors.js';
import { retryAdviceOf } from '../model/retry.js';
import { onSuspend } from '../model/steps.js';
import { defaultLogger } from '../util/logger.js';

export interface AttemptEnd {
  /**
   * How the attempt ended. `postponed` means that the task was put off without using up an attempt, or that its
   * handler was suspended in a durable wait. `stopped` means that a cancellation, a lost lease or a shutdown aborted the attempt.
   */
  readonly outcome: 'succeeded' | 'failed' | 'timedOut' | 'postponed' | 'stopped';
  readonly durationMs: number;
  readonly output?: unknown;
  readonly error?: unknown;
}

/**
 * Runs `next`, and calls `report` once with how it ended. An abort is reported as soon as it happens, because the
 * attempt is over then, even if its handler never returns.
 */
export async function observe(
  context: TaskContext,
  next: () => Promise<unknown>,
  report: (end: AttemptEnd) => unknown,
): Promise<unknown> {
  const { signal } = context;
  const startedAt = performance.now();
  let reported = false;
  const end = (how: Omit<AttemptEnd, 'durationMs'>): void => {
    if (reported) return;
    reported = true;
    signal.removeEventListener('abort', aborted);
    callSafely(() => report({ ...how, durationMs: performance.now() - startedAt }));
  };
  const aborted = (): void =>
    end({
      outcome: isMillraceError(signal.reason, 'TIMEOUT') ? 'timedOut' : 'stopped',
      error: signal.reason,
    });
  if (signal.aborted) aborted();
  else signal.addEventListener('abort', aborted);
  onSuspend(context, () => end({ outcome: 'postponed' }));
  try {
    const output = await next();
    end({ outcome: 'succeeded', output });
    return output;
  } catch (error) {
    const advice = retryAdviceOf(error);
    end({ outcome: advice?.retry && !advice.spendAttempt ? 'postponed' : 'failed', error });
    throw error;
  }
}

/** Calls a user's callback and logs whatever it throws or rejects with, so that it cannot change a task's outcome. */
export function callSafely(callback: () => unknown): void {
  new Promise((resolve) => resolve(callback())).catch((error: unknown) =>
    defaultLogger.error({ err: error }, `A middleware's callback threw: ${messageOf(error)}`),
  );
}
