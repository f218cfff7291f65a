import { isIP } from 'node:net';
import { checkArray, checkName } from '../../model/checks.js';
import { MillraceError } from '../../model/errors.js';

/** Returns a host in lower case, without its port, the brackets of an IPv6 address or a final dot. */
function hostnameOf(host: string): string {
  return host
    .replace(/:\d*$/, '')
    .replace(/^\[|\]$|\.$/g, '')
    .toLowerCase();
}

/**
 * Refuses requests that the pages of other sites make. A browser lets any page send requests to any address that the
 * browser can reach, so even a server on localhost needs this. Each method returns the error with which to refuse a
 * request, or undefined if the request may go ahead.
 */
export class OriginGuard {
  readonly #hosts: ReadonlySet<string>;

  constructor(hosts: readonly string[] = []) {
    this.#hosts = new Set(
      checkArray(hosts, 'options.hosts').map((host) => hostnameOf(checkName(host, 'options.hosts'))),
    );
  }

  /**
   * Guards against DNS rebinding, in which a site points its own name at this machine so that the browser treats the
   * API as part of that site. No site can do that with an IP address, with localhost or with one of the configured
   * hosts, so only those are accepted as the Host.
   */
  hostRefusal({ url }: Request): MillraceError | undefined {
    const name = hostnameOf(new URL(url).host);
    if (isIP(name) || /(^|\.)localhost$/.test(name) || this.#hosts.has(name)) return undefined;
    const message =
      `The Host ${JSON.stringify(name)} is not one of this server's names. ` +
      "Add it to the server's hosts, or give the server a token.";
    return new MillraceError('PERMISSION_DENIED', message);
  }

  /**
   * Refuses a request that the browser has marked as coming from another site. A request with neither `Origin` nor
   * `Sec-Fetch-Site`, such as one from curl, is accepted.
   */
  originRefusal({ url, headers }: Request): MillraceError | undefined {
    const site = headers.get('sec-fetch-site');
    const origin = headers.get('origin');
    // The browser's own judgement comes first. Unlike a comparison of Origin and Host, it is also right behind a
    // proxy that changes the Host.
    if (site === 'same-origin') return undefined;
    const isForeign =
      origin === null ? site !== null && site !== 'none' : !this.#isOwnOrigin(origin, new URL(url).host);
    if (!isForeign) return undefined;
    return new MillraceError(
      'PERMISSION_DENIED',
      `A page of another site (${origin ?? site}) may not call this API.`,
    );
  }

  #isOwnOrigin(origin: string, host: string): boolean {
    const originHost = URL.canParse(origin) ? new URL(origin).host : '';
    return originHost === host || this.#hosts.has(hostnameOf(originHost));
  }
}
