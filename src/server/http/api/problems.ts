// Turns errors into HTTP responses. Their bodies are "problem details", the JSON format for errors of RFC 9457.

import { STATUS_CODES } from 'node:http';
import { MillraceError, type ErrorCode } from '../../../model/errors.js';
import { toRefusal } from '../../../wire/errors.js';

const STATUS_BY_CODE: Record<ErrorCode, number> = {
  INVALID_INPUT: 400,
  INVALID_FLOW: 400,
  TOO_LARGE: 413,
  NOT_FOUND: 404,
  CONFLICT: 409,
  TASK_FAILED: 409,
  CANCELLED: 409,
  TIMEOUT: 504,
  QUEUE_FULL: 429,
  UNAVAILABLE: 503,
  UNAUTHENTICATED: 401,
  PERMISSION_DENIED: 403,
  CLOSED: 503,
};

/** An `INVALID_INPUT` error for which HTTP has a more exact status than 400, such as 405 or 415. */
export class HttpStatusError extends MillraceError {
  readonly status: number;
  readonly headers: Record<string, string>;

  constructor(status: number, message: string, headers: Record<string, string> = {}) {
    super('INVALID_INPUT', message);
    this.status = status;
    this.headers = headers;
  }
}

/** Returns the problem details of an error: the standard fields, and the error's own `code`, `path` and `cause`. */
export function problemDetailsOf(error: MillraceError): { status: number } & Record<string, unknown> {
  const status = error instanceof HttpStatusError ? error.status : STATUS_BY_CODE[error.code];
  const { message, taskId, ...rest } = toRefusal(error);
  return { type: 'about:blank', title: STATUS_CODES[status], status, detail: message, ...rest };
}

export function problemResponse(error: MillraceError): Response {
  const problem = problemDetailsOf(error);
  const headers = new Headers(error instanceof HttpStatusError ? error.headers : {});
  headers.set('content-type', 'application/problem+json');
  if (problem.status === 401) headers.set('www-authenticate', 'Bearer');
  if (problem.status === 429 || problem.status === 503) headers.set('retry-after', '1');
  return new Response(JSON.stringify(problem), { status: problem.status, headers });
}
