// Follows redirects for the built-in task `http`. If fetch followed them itself, an allowed host could send a request
// on to any other host.

import { NonRetryableError } from '../model/retry.js';
import type { HostList } from './host-list.js';
import { isWebUrl, labelOf, send, type OutgoingRequest } from './http-request.js';

const REDIRECTS = [301, 302, 303, 307, 308];
/** The only headers that follow a redirect to another origin. Any other may be a credential, as `x-api-key` is. */
const CROSS_ORIGIN_HEADERS = ['accept', 'accept-language', 'content-type', 'user-agent'];

/**
 * Sends a request and follows its redirects, provided that `hosts` allows each URL. Resolves with the last request
 * and its response.
 */
export async function sendToAllowedHosts(
  hosts: HostList,
  first: OutgoingRequest,
  maxRedirects: number,
  signal: AbortSignal,
): Promise<{ request: OutgoingRequest; response: Response }> {
  let request = first;
  for (let redirects = 0; ; redirects++) {
    const reason = reasonToRefuse(request.url, hosts);
    if (reason) {
      const subject = redirects === 0 ? 'The request' : `A redirect of ${labelOf(first)}`;
      throw new NonRetryableError(`${subject} is refused: ${reason}.`);
    }
    const response = await send(request, signal);
    const location = response.headers.get('location');
    if (!REDIRECTS.includes(response.status) || location === null) return { request, response };
    await response.body?.cancel();
    if (redirects === maxRedirects) {
      throw new NonRetryableError(`${labelOf(first)} was redirected more than ${maxRedirects} times.`);
    }
    request = redirected(request, response.status, location);
  }
}

/** Returns why no request may go to `url`, or undefined if one may. */
function reasonToRefuse(url: URL, hosts: HostList): string | undefined {
  if (!isWebUrl(url)) return `${url.protocol} is neither http: nor https:`;
  if (url.username || url.password) return 'its URL holds a user or password, which belong in a header';
  return hosts.allows(url) ? undefined : `the host ${url.host} is not on the allow-list`;
}

/** Returns the request that follows a redirect. Its method changes to GET in the same cases as in fetch. */
function redirected(request: OutgoingRequest, status: number, location: string): OutgoingRequest {
  if (!URL.canParse(location, request.url.href)) {
    throw new NonRetryableError(`${labelOf(request)} was redirected to something that is not a URL.`);
  }
  const url = new URL(location, request.url);
  const sameOrigin = url.origin === request.url.origin;
  const headers = new Headers(
    Array.from(request.headers).filter(([name]) => sameOrigin || CROSS_ORIGIN_HEADERS.includes(name)),
  );
  const becomesGet = status === 303 ? request.method !== 'HEAD' : status < 303 && request.method === 'POST';
  if (!becomesGet) return { ...request, url, headers };
  headers.delete('content-type');
  return { url, method: 'GET', headers };
}
