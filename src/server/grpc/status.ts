// Turns errors into gRPC statuses. gRPC's own codes are coarser than Millrace's, so the error's code, path and cause
// also travel in the trailers, from which the client rebuilds the `MillraceError`.

import { Metadata, status, type StatusObject } from '@grpc/grpc-js';
import { MillraceError, type ErrorCode } from '../../model/errors.js';
import { truncateText } from '../../model/failure.js';
import { toRefusal } from '../../wire/errors.js';
import { TRAILERS, type CallProgressAtShutdown } from '../../wire/protocol.js';

const STATUS_BY_CODE: Record<ErrorCode, status> = {
  INVALID_INPUT: status.INVALID_ARGUMENT,
  INVALID_FLOW: status.INVALID_ARGUMENT,
  TOO_LARGE: status.INVALID_ARGUMENT,
  NOT_FOUND: status.NOT_FOUND,
  CONFLICT: status.FAILED_PRECONDITION,
  TASK_FAILED: status.ABORTED,
  CANCELLED: status.CANCELLED,
  TIMEOUT: status.DEADLINE_EXCEEDED,
  QUEUE_FULL: status.RESOURCE_EXHAUSTED,
  UNAVAILABLE: status.UNAVAILABLE,
  UNAUTHENTICATED: status.UNAUTHENTICATED,
  PERMISSION_DENIED: status.PERMISSION_DENIED,
  CLOSED: status.UNAVAILABLE,
};

// Many gRPC libraries drop a call whose trailers exceed 8 KiB. These limits keep the total below that.
const MAX_DETAILS_BYTES = 4000;
const MAX_TRAILER_BYTES = 1000;

/**
 * Returns the status for an error. `method` matters only for a `CONFLICT`, which from `Push` means that the task's id
 * is taken.
 */
export function grpcStatusOf(error: MillraceError, method?: string): StatusObject {
  const { code, message, path, cause } = toRefusal(error);
  const metadata = new Metadata();
  metadata.set(TRAILERS.code, code);
  if (path !== undefined) metadata.set(TRAILERS.path, Buffer.from(truncateToBytes(path, MAX_TRAILER_BYTES)));
  if (cause) {
    const shortCause = { name: cause.name, message: truncateToBytes(cause.message, MAX_TRAILER_BYTES) };
    metadata.set(TRAILERS.cause, Buffer.from(JSON.stringify(shortCause)));
  }
  const idIsTaken = code === 'CONFLICT' && method === 'Push';
  return {
    code: idIsTaken ? status.ALREADY_EXISTS : STATUS_BY_CODE[error.code],
    // A status message is sent percent-encoded, so the limit applies to its encoded length.
    details: truncateToBytes(message, MAX_DETAILS_BYTES, (text) => encodeURI(text).length),
    metadata,
  };
}

/**
 * Returns the status of a call that a shutdown has refused or interrupted. A trailer says which of the two happened,
 * so that the client knows whether the call can have had an effect.
 */
export function shutdownStatus(progress: CallProgressAtShutdown): StatusObject {
  const result = grpcStatusOf(
    new MillraceError('UNAVAILABLE', 'The gateway is shutting down. Call another one.'),
  );
  result.metadata.set(TRAILERS.leaving, progress);
  return result;
}

function truncateToBytes(
  text: string,
  maxBytes: number,
  bytesOf: (text: string) => number = Buffer.byteLength,
): string {
  let fitted = text;
  while (bytesOf(fitted) > maxBytes) fitted = truncateText(fitted, Math.floor(fitted.length * 0.9));
  return fitted;
}
