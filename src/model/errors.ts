import { types } from 'node:util';
import { shareAcrossCopies } from '../util/shared-class.js';

export const ERROR_CODES = [
  'INVALID_INPUT',
  'INVALID_FLOW',
  'TOO_LARGE',
  'NOT_FOUND',
  'CONFLICT',
  'TASK_FAILED',
  'CANCELLED',
  'TIMEOUT',
  'QUEUE_FULL',
  'UNAVAILABLE',
  'UNAUTHENTICATED',
  'PERMISSION_DENIED',
  'CLOSED',
] as const;

/**
 * The kind of failure that a `MillraceError` reports.
 *
 * - `INVALID_INPUT`: a value or an option was refused. The error's `path` names it.
 * - `INVALID_FLOW`: a flow's definition failed its checks.
 * - `TOO_LARGE`: a value is over a size limit.
 * - `NOT_FOUND`: there is no such task, schedule, flow or version.
 * - `CONFLICT`: an id or a name is taken, or the task's state does not allow the call.
 * - `TASK_FAILED`: the task failed, usually because its handler threw. The error's `cause` says what was thrown.
 * - `CANCELLED`: the task was cancelled, or the wait for it was aborted.
 * - `TIMEOUT`: the last attempt timed out, the task expired, or the wait for it timed out.
 * - `QUEUE_FULL`: a limit such as `maxPending` or Redis's `maxmemory` was reached.
 * - `UNAVAILABLE`: Redis or the gateway cannot be reached. A write may have taken effect all the same.
 * - `UNAUTHENTICATED`: Redis or the gateway did not accept the credentials.
 * - `PERMISSION_DENIED`: the credentials do not allow the call.
 * - `CLOSED`: the queue or client has been closed.
 */
export type ErrorCode = (typeof ERROR_CODES)[number];

/**
 * The error that Millrace throws or rejects with for every failure. Use its `code` to tell failures apart. The code is
 * the same in local mode, on Redis and through a gateway.
 */
export class MillraceError extends Error {
  override readonly name = 'MillraceError';
  /** The kind of failure. */
  readonly code: ErrorCode;
  /** The value or option that was refused, such as `input.items[2].price`, if the error is about one. */
  declare readonly path?: string;
  /** The id that already belongs to another task, if a push was refused with `CONFLICT`. */
  declare readonly taskId?: string;

  constructor(
    code: ErrorCode,
    message: string,
    options: { cause?: unknown; path?: string; taskId?: string } = {},
  ) {
    super(message, options.cause === undefined ? undefined : { cause: options.cause });
    this.code = code;
    if (options.path !== undefined) this.path = options.path;
    if (options.taskId !== undefined) this.taskId = options.taskId;
  }
}
shareAcrossCopies(MillraceError, 'millrace.MillraceError');

/**
 * Says that the store refuses one particular request, for example because it is too large. Sending the request again
 * will not help, but other requests may succeed.
 */
export class RefusedRequest extends MillraceError {}

/**
 * Tests whether a value is an `Error`. Unlike a bare `instanceof`, it does not throw for a revoked proxy, and it knows
 * the errors of Node's own modules under Jest, which gives each test file another `Error` class.
 */
export function isError(value: unknown): value is Error {
  return types.isNativeError(value) || (!types.isProxy(value) && value instanceof Error);
}

/**
 * Tests for a `MillraceError`, with the given `code` if there is one. It compares the error's name and not its class,
 * so that it also recognises an error from another copy of the package.
 */
export function isMillraceError(error: unknown, code?: ErrorCode): error is MillraceError {
  if (!isError(error) || error.name !== 'MillraceError') return false;
  return code === undefined || (error as MillraceError).code === code;
}

/** Makes an `INVALID_INPUT` error. `complaint` continues the sentence that `path` begins: "must be a string." */
export function invalid(path: string, complaint: string): MillraceError {
  return new MillraceError('INVALID_INPUT', `${path} ${complaint}`, { path });
}

export function taskNotFoundError(id: string): MillraceError {
  return new MillraceError(
    'NOT_FOUND',
    `No task has the id ${JSON.stringify(id)}. It was never pushed to this namespace, or its record has expired.`,
  );
}

export function closedError(): MillraceError {
  return new MillraceError('CLOSED', 'The queue is closed. Create a new one to go on.');
}

export function messageOf(error: unknown): string {
  return isError(error) ? error.message : String(error);
}

/** Does nothing. Pass it to `catch` for a failure that other code retries or recovers from. */
export function ignore(): void {}
