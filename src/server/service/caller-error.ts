import { isMillraceError, messageOf, MillraceError } from '../../model/errors.js';
import type { Logger } from '../../util/logger.js';

/**
 * Returns the error to send to the remote caller of a call that failed. A `MillraceError` is sent as it is. Any other
 * error is unexpected and may reveal the server's internals, so it is logged and replaced by a general one.
 */
export function toCallerError(error: unknown, logger: Logger): MillraceError {
  if (isMillraceError(error)) return error;
  logger.error({ err: error }, `A call to the gateway failed: ${messageOf(error)}`);
  return new MillraceError('UNAVAILABLE', 'The gateway could not answer. Its log says why.');
}
