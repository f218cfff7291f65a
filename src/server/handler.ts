import type { IncomingMessage, ServerResponse } from 'node:http';
import { getRequestListener } from '@hono/node-server';
import { Hono } from 'hono';
import { checkKeys, checkText } from '../core/checks.js';
import { invalid } from '../core/errors.js';
import { internalsOf, type AnyQueue } from '../create-queue.js';
import { Access, type TokenOptions } from './access.js';
import { capacitiesOf, type Limits } from './capacity.js';
import { Sites } from './sites.js';
import { openWeb } from './web.js';

export interface HttpHandlerOptions extends TokenOptions {
  /** The path that it is mounted at, such as `/queue`, unless the framework takes that off. */
  basePath?: string;
  /** The names that browsers reach it by. Without a token, it answers only to these, localhost and addresses. */
  hosts?: readonly string[];
  /** What callers may hold open at one time. Past it they are refused with `QUEUE_FULL`. */
  limits?: Limits;
}

/** A listener for `node:http`, Express and the like. */
export interface HttpHandler {
  (request: IncomingMessage, response: ServerResponse): void;
  /** The same, for a server that speaks `Request` and `Response`. */
  fetch(request: Request): Promise<Response>;
  /** Ends its waits and event streams, which would keep a server from closing. It leaves the queue open. */
  close(): Promise<void>;
}

/** What Express and its body parsers add. */
type Mounted = IncomingMessage & { originalUrl?: string; body?: unknown; rawBody?: Buffer };

/** The HTTP API and the dashboard, for a server of your own. */
export function createHttpHandler(queue: AnyQueue, options: HttpHandlerOptions = {}): HttpHandler {
  checkKeys(options, ['token', 'readToken', 'basePath', 'hosts', 'limits'], 'options');
  const basePath = checkText(options.basePath ?? '', 'options.basePath').replace(/\/+$/, '');
  if (!/^(\/[\w.~-]+)*$/.test(basePath))
    throw invalid('options.basePath', 'must look like /queue or /admin/queue.');
  const web = openWeb({
    queue: internalsOf(queue),
    access: new Access(options),
    sites: new Sites(options.hosts),
    capacities: capacitiesOf(options.limits),
  });
  const app = new Hono().mount(basePath || '/', web.app.fetch);

  const fetch = async (request: Request, askedFor = request.url): Promise<Response> => {
    const [inner, outer] = [request.url, askedFor].map((url) => new URL(url, request.url).pathname) as [
      string,
      string,
    ];
    // The page finds its files and the API from its own address, so that must end in a slash.
    if (inner.replace(/\/$/, '') === basePath && !outer.endsWith('/'))
      return new Response(null, { status: 308, headers: { location: `./${outer.split('/').at(-1)!}/` } });
    return app.fetch(request);
  };
  const respond = getRequestListener(
    (request, { incoming }) => fetch(request, (incoming as Mounted).originalUrl),
    {
      overrideGlobalObjects: false,
    },
  );
  const listener = (request: Mounted, response: ServerResponse): void => {
    if (request.readableEnded && request.body !== undefined)
      request.rawBody ??= Buffer.from(JSON.stringify(request.body));
    void respond(request, response);
  };
  return Object.assign(listener, { fetch: (request: Request) => fetch(request), close: web.close });
}
