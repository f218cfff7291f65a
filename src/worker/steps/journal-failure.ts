import { messageOf } from '../../model/errors.js';
import { EVICTION_ADVICE, systemTaskError } from '../../model/failure.js';
import type { TaskError } from '../../model/record.js';
import { codeOfRefusal } from '../../queue/refusals.js';

/** Why a journal cannot go on: the store has `refused` a write or a read, or has `evicted` its entries. */
export type JournalFailure = { kind: 'refused'; error: unknown } | { kind: 'evicted' };

/** Returns the error with which the task fails. */
export function journalError(failure: JournalFailure): TaskError {
  if (failure.kind === 'refused') {
    const message = `Its steps could not be stored or read. ${messageOf(failure.error)}`;
    return systemTaskError(codeOfRefusal(failure.error), message);
  }
  const message =
    'The store has lost its steps or signals, so it did not go on. A retry runs all its steps again. ' +
    'A process of release 0.1.0 can cause this, and so can eviction. ' +
    EVICTION_ADVICE;
  return systemTaskError('TASK_FAILED', message);
}
