// Builds the failures that the machine itself finds, such as an expression that cannot be evaluated. A task's failure
// needs no building, because it arrives with the task's own error.
import { NodeError } from '../../expression/problems.js';
import { isMillraceError } from '../../model/errors.js';
import { truncateText } from '../../model/failure.js';
import type { TaskError } from '../../model/record.js';
import type { FlowFailure } from './state.js';

/** Returns a failure with this message. `at` is the path of the node at fault, if that is known. */
export function flowFailure(message: string, at?: string): FlowFailure {
  return { at, error: { code: 'TASK_FAILED', name: 'FlowError', message: truncateText(message, 2000) } };
}

/**
 * Turns an error that a definition or its data caused into a failure. Any other error, such as an outage of the
 * store, is thrown again, so that it aborts the transition and is not blamed on a node.
 */
export function failureFromError(error: unknown, at?: string): FlowFailure {
  if (error instanceof NodeError) return flowFailure(error.message, at);
  if (isMillraceError(error, 'INVALID_INPUT') || isMillraceError(error, 'TOO_LARGE'))
    return flowFailure(error.message, at);
  throw error;
}

/** Returns a failure's error, with a message that names the node where the failure began. */
export function errorWithNodePath({ at, error }: FlowFailure): TaskError {
  return at === undefined ? error : { ...error, message: `Node ${at}: ${error.message}` };
}
