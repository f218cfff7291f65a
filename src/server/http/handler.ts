import type { IncomingMessage, ServerResponse } from 'node:http';
import { getRequestListener } from '@hono/node-server';
import { Hono } from 'hono';
import { internalsOf, type AnyQueue } from '../../create-queue.js';
import { checkKeys, checkText } from '../../model/checks.js';
import { invalid } from '../../model/errors.js';
import { AccessControl, type TokenOptions } from '../service/access.js';
import { createCapacities, type Limits } from '../service/capacity.js';
import { createWebApp } from './app.js';
import { OriginGuard } from './origin-guard.js';

export interface HttpHandlerOptions extends TokenOptions {
  /**
   * The path at which the handler is mounted, such as `/queue`. Leave it out if your framework removes that prefix
   * from requests, as Express does.
   */
  basePath?: string;
  /**
   * The host names by which browsers reach the server. Without a token, the API answers only to these names, to
   * localhost and to IP addresses.
   */
  hosts?: readonly string[];
  /** Limits on what callers may hold open at one time. A call past a limit is refused with `QUEUE_FULL`. */
  limits?: Limits;
}

/** A request listener for `node:http`, Express and similar servers. */
export interface HttpHandler {
  (request: IncomingMessage, response: ServerResponse): void;
  /** Answers one request, for a server that uses the Fetch API's `Request` and `Response`. */
  fetch(request: Request): Promise<Response>;
  /** Ends the open waits and event streams, which would keep your server from closing. The queue stays open. */
  close(): Promise<void>;
}

/** A request with the fields that Express and its body parsers may have added. */
type ExpressRequest = IncomingMessage & { originalUrl?: string; body?: unknown; rawBody?: Buffer };

/** Creates a handler that serves the HTTP API and the dashboard from a server of your own. */
export function createHttpHandler(queue: AnyQueue, options: HttpHandlerOptions = {}): HttpHandler {
  checkKeys(options, ['token', 'readToken', 'basePath', 'hosts', 'limits'], 'options');
  const basePath = checkText(options.basePath ?? '', 'options.basePath').replace(/\/+$/, '');
  if (!/^(\/[\w.~-]+)*$/.test(basePath))
    throw invalid('options.basePath', 'must look like /queue or /admin/queue.');
  const web = createWebApp({
    queue: internalsOf(queue),
    access: new AccessControl(options),
    originGuard: new OriginGuard(options.hosts),
    capacities: createCapacities(options.limits),
  });
  const app = new Hono().mount(basePath || '/', web.app.fetch);

  const fetch = async (request: Request, originalUrl = request.url): Promise<Response> => {
    // The two paths differ if the framework has removed the prefix at which the handler is mounted.
    const path = new URL(request.url).pathname;
    const browserPath = new URL(originalUrl, request.url).pathname;
    // The dashboard finds its files and the API by relative URLs, so its own address must end in a slash.
    if (path.replace(/\/$/, '') === basePath && !browserPath.endsWith('/'))
      return new Response(null, {
        status: 308,
        headers: { location: `./${browserPath.split('/').at(-1)!}/` },
      });
    return app.fetch(request);
  };
  const respond = getRequestListener(
    (request, { incoming }) => fetch(request, (incoming as ExpressRequest).originalUrl),
    {
      overrideGlobalObjects: false,
    },
  );
  const listener = (request: ExpressRequest, response: ServerResponse): void => {
    // A body parser may have consumed the stream already. Hono's adapter then reads `rawBody` instead.
    if (request.readableEnded && request.body !== undefined)
      request.rawBody ??= Buffer.from(JSON.stringify(request.body));
    void respond(request, response);
  };
  return Object.assign(listener, { fetch: (request: Request) => fetch(request), close: web.close });
}
