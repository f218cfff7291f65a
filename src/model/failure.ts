// Converts between thrown values and the plain data in which a task's failure is stored on its record and sent to other
// processes.
import { inspect } from 'node:util';
import { MillraceError, type ErrorCode } from './errors.js';
import type { TaskError, ThrownError } from './record.js';

const MAX_MESSAGE_LENGTH = 2000;
const MAX_STACK_LENGTH = 4000;
const MAX_CAUSES = 4;

/** Cuts text to at most `length` characters, ending in an ellipsis. It leaves no half of a surrogate pair behind. */
export function truncateText(text: string, length: number): string {
  return (text.length > length ? `${text.slice(0, length - 1)}…` : text).toWellFormed();
}

/**
 * Turns any thrown value into readable data of bounded size. It never throws, even if the value's getters do.
 * `outerErrors` is for its own recursion: the errors that `thrown` is the cause of.
 */
export function describeThrown(thrown: unknown, outerErrors: readonly unknown[] = []): ThrownError {
  try {
    const { name, message, stack, cause } = Object(thrown) as Record<string, unknown>;
    if (typeof message !== 'string') {
      const text = typeof thrown === 'string' && thrown ? thrown : `The handler threw ${inspect(thrown)}`;
      return { name: 'Error', message: truncateText(text, MAX_MESSAGE_LENGTH) };
    }
    const described: ThrownError = {
      name: typeof name === 'string' ? truncateText(name, 100) : 'Error',
      message: truncateText(message, MAX_MESSAGE_LENGTH),
    };
    if (typeof stack === 'string' && stack) described.stack = truncateText(stack, MAX_STACK_LENGTH);
    const chain = [...outerErrors, thrown];
    if (cause !== undefined && !chain.includes(cause) && outerErrors.length < MAX_CAUSES) {
      described.cause = describeThrown(cause, chain);
    }
    return described;
  } catch {
    return { name: 'Error', message: 'The handler threw a value that cannot be read' };
  }
}

/** Makes an `Error` again from the data that `describeThrown` gave, with the original name, stack and causes. */
export function reviveThrown({ name, message, stack, cause }: ThrownError): Error {
  const error = new Error(message, cause && { cause: reviveThrown(cause) });
  error.name = name;
  error.stack = stack ?? `${name}: ${message}`;
  return error;
}

/** Describes a failure that Millrace itself decided on, such as a timeout, as opposed to one that a handler threw. */
export function systemTaskError(code: ErrorCode, message: string, path?: string): TaskError {
  const error: TaskError = {
    code,
    name: 'MillraceError',
    message: truncateText(message, MAX_MESSAGE_LENGTH),
  };
  if (path !== undefined) error.path = path;
  return error;
}

/** The advice at the end of a message about an input or output that has vanished from the store. */
export const EVICTION_ADVICE = 'If the store is Redis, check that its maxmemory-policy is noeviction.';

/** Describes the failure of a task whose input has vanished. Its handler would otherwise be given `undefined`. */
export function lostInputError(): TaskError {
  return systemTaskError(
    'TASK_FAILED',
    `The store has lost its input, so it did not run. ${EVICTION_ADVICE}`,
  );
}

/** Makes the error with which `run` and `result` reject for a task that failed or was cancelled. */
export function taskResultError(task: { id: string; type: string }, error: TaskError): MillraceError {
  const verb = error.code === 'CANCELLED' ? 'did not finish' : 'failed';
  return new MillraceError(error.code, `Task ${task.type} (${task.id}) ${verb}: ${error.message}`, {
    cause: reviveThrown(error),
    path: error.path,
  });
}
