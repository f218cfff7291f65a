// Sends one HTTP request and reads its response, for the built-in tasks `http` and `chat`. It also decides which
// failures are worth a retry.

import { messageOf } from '../model/errors.js';
import { truncateText } from '../model/failure.js';
import { NonRetryableError, RetryAfterError } from '../model/retry.js';
import { BoundedBytes } from './bounded-bytes.js';

const ERROR_BODY_BYTES = 64 * 1024;
const ERROR_DETAIL_LENGTH = 500;
/**
 * The longest `Retry-After` that is obeyed. Without a limit, a server could delay a task for years, and with it the
 * tasks that wait behind it on the same key.
 */
const MAX_RETRY_AFTER_MS = 86_400_000;

export interface OutgoingRequest {
  readonly url: URL;
  readonly method: string;
  readonly headers: Headers;
  readonly body?: string;
}

export function isWebUrl({ protocol }: URL): boolean {
  return protocol === 'http:' || protocol === 'https:';
}

/** Names a request in error messages. The URL's query is left out, because it often holds a token. */
export function labelOf({ method, url }: OutgoingRequest): string {
  return `${method} ${url.origin}${url.pathname}`;
}

/** Sends the request. A redirect is returned as the response, and is not followed. */
export async function send(request: OutgoingRequest, signal: AbortSignal): Promise<Response> {
  const { url, ...init } = request;
  try {
    return await fetch(url, { ...init, redirect: 'manual', signal });
  } catch (error) {
    signal.throwIfAborted();
    // The message of fetch's own error is just "fetch failed". The reason is in its cause.
    const cause = ((error as Error).cause ?? error) as NodeJS.ErrnoException;
    throw new Error(`${labelOf(request)} got no answer: ${messageOf(cause) || cause.code}`, { cause: error });
  }
}

/** Reads the whole body, and fails the task if it has more than `maxBytes` after decompression. */
export async function readBody(
  request: OutgoingRequest,
  response: Response,
  maxBytes: number,
): Promise<Buffer> {
  const body = await readStart(response, maxBytes);
  if (!body.overflowed) return body.bytes();
  throw new NonRetryableError(
    `${labelOf(request)} answered with more than ${maxBytes} bytes. Ask for less, or raise maxBodyBytes.`,
  );
}

/**
 * Makes the error for a response outside 2xx. Its class tells the worker whether to retry, and when. `explain` turns
 * the response's body into the detail that the message shows.
 */
export async function failureOf(
  request: OutgoingRequest,
  response: Response,
  explain: (body: string) => string = (body) => body,
): Promise<Error> {
  const { status, headers } = response;
  const body = await readStart(response, ERROR_BODY_BYTES).then(
    (start) => start.text(),
    () => '',
  );
  const detail = truncateText(explain(body).trim(), ERROR_DETAIL_LENGTH);
  const message = `${labelOf(request)} answered ${status}${detail ? `: ${detail}` : '.'}`;
  if (status >= 400 && status < 500 && status !== 408 && status !== 429)
    return new NonRetryableError(message);
  const waitMs = retryAfterMs(headers);
  if (Number.isNaN(waitMs)) return new Error(message);
  return new RetryAfterError(Math.min(Math.max(waitMs, 0), MAX_RETRY_AFTER_MS), { message });
}

async function readStart(response: Response, maxBytes: number): Promise<BoundedBytes> {
  const start = new BoundedBytes(maxBytes, 'start');
  for await (const chunk of response.body ?? []) {
    start.add(chunk as Uint8Array);
    if (start.overflowed) break;
  }
  return start;
}

/**
 * Returns the wait that `Retry-After` asks for, or NaN if the header is missing or malformed. A date is measured
 * against the response's `Date` header if there is one, since the server's clock may differ from this machine's.
 */
function retryAfterMs(headers: Headers): number {
  const value = headers.get('retry-after') ?? '';
  if (/^\d+(\.\d+)?$/.test(value)) return Number(value) * 1000;
  return parseHttpDate(value) - (parseHttpDate(headers.get('date') ?? '') || Date.now());
}

function parseHttpDate(text: string): number {
  // `Date.parse` finds a date in almost any text, and reads a date without a time zone as local time.
  if (!/^(Mon|Tue|Wed|Thu|Fri|Sat|Sun)/.test(text)) return NaN;
  return Date.parse(text.endsWith('GMT') ? text : `${text} GMT`);
}
