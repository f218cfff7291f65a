// Converts errors to and from gRPC messages. A `Refusal` says why a call, or one part of a batch, was turned down. A
// `TaskError` says why a task did not succeed.
import { MillraceError, type ErrorCode } from '../model/errors.js';
import { truncateText, describeThrown, reviveThrown } from '../model/failure.js';
import type { TaskError, ThrownError } from '../model/record.js';
import type * as wire from './messages.generated.js';

/** A refusal's message and path are cut, because they can quote an input's keys, which may be as long as the input. */
const MAX_REFUSAL_LENGTH = 4000;

export function toRefusal({ code, message, path, taskId, cause }: MillraceError): wire.Refusal {
  const thrown = cause === undefined ? undefined : describeThrown(cause);
  return {
    code,
    message: truncateText(message, MAX_REFUSAL_LENGTH),
    path: path && truncateText(path, MAX_REFUSAL_LENGTH),
    taskId,
    // The cause's stack is left out, because it shows the gateway's own code and callers should not see that.
    cause: thrown && { name: thrown.name, message: thrown.message },
  };
}

export function fromRefusal({ code, message, path, taskId, cause }: wire.Refusal): MillraceError {
  return new MillraceError(code as ErrorCode, message, {
    path,
    taskId,
    cause: cause ? reviveThrown(fromCause(cause)) : undefined,
  });
}

export function fromTaskError(message: wire.TaskError): TaskError {
  const error: TaskError = { code: message.code as ErrorCode, ...fromCause(message) };
  if (message.path !== undefined) error.path = message.path;
  return error;
}

function fromCause({ name, message, stack, cause }: wire.Cause): ThrownError {
  const error: ThrownError = { name, message };
  if (stack !== undefined) error.stack = stack;
  if (cause) error.cause = fromCause(cause);
  return error;
}
