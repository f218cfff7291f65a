import { createServer, type RequestListener, type Server } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import type { TLSSocket } from 'node:tls';
import { getRequestListener, type HttpBindings } from '@hono/node-server';
import { endsWithin } from '../core/async.js';
import { checkKeys, optional } from '../core/checks.js';
import { closerOf } from '../core/closing.js';
import type { Duration } from '../core/duration.js';
import { invalid, MillraceError } from '../core/errors.js';
import { internalsOf, type AnyQueue } from '../create-queue.js';
import { parseAddress } from '../wire/address.js';
import { parseCertificates, type Certificates } from '../wire/secrets.js';
import { Access } from './access.js';
import { capacitiesOf } from './capacity.js';
import { isLoopback, refuseExposure } from './exposure.js';
import type { GatewayOptions } from './gateway.js';
import { listen } from './listen.js';
import { probes } from './probes.js';
import { Sites } from './sites.js';

/** With any token, the API, `/metrics` and `/backlog` need one. The health checks never do. */
export interface HttpServerOptions extends Omit<GatewayOptions, 'listen'> {
  /** `HOST:PORT`. A bare port means loopback, and port 0 a free one. */
  listen: string | number;
  /** False leaves out the API and the dashboard, as for a worker. */
  api?: boolean;
  /** The names that browsers reach it by. Without a token, the API answers only to these, localhost and addresses. */
  hosts?: readonly string[];
}

export interface HttpServer extends AsyncDisposable {
  /** `HOST:PORT`, as bound. */
  readonly address: string;
  /** Ends waits and event streams, and gives other calls `grace` (default 25 s). It leaves the queue open. */
  close(options?: { grace?: Duration }): Promise<void>;
}

/** Serves the HTTP API, the dashboard, health checks and metrics. This module loads no gRPC. */
export async function startHttp(queue: AnyQueue, options: HttpServerOptions): Promise<HttpServer> {
  const internals = internalsOf(queue);
  checkKeys(
    options,
    ['listen', 'token', 'readToken', 'tls', 'insecure', 'limits', 'api', 'hosts'],
    'options',
  );
  const [access, sites] = [new Access(options), new Sites(options.hosts)];
  const tls = optional(options.tls, (given) => parseCertificates(given, 'options.tls'));
  const isLocal = isLoopback(parseAddress(options.listen, 'options.listen', 0).host);
  const hasApi = options.api !== false;
  if (hasApi && !access.isGuarded && !tls?.ca && options.insecure !== true) refuseExposure(options.listen);
  const refusalOf = (env: unknown): MillraceError | undefined =>
    tls?.ca && !((env as HttpBindings).incoming.socket as TLSSocket).authorized
      ? new MillraceError('UNAUTHENTICATED', 'A client certificate from the right authority is needed.')
      : undefined;
  const capacities = capacitiesOf(options.limits);
  const web = hasApi
    ? (await import('./web.js')).openWeb({ queue: internals, access, sites, capacities, refusalOf })
    : undefined;
  // Handlers run in this process and expect Node's own Request and Response.
  const respond = getRequestListener((request, env) => app.fetch(request, env), {
    overrideGlobalObjects: false,
  });
  const server = serverOf(tls, (request, response) => void respond(request, response));

  const metrics = (await import('./metrics/metrics.js')).openMetrics(internals.engine);
  const app = probes(internals, metrics, (request, env) => {
    // Prometheus may know a server by any name, unless it listens on loopback.
    const foreign = isLocal && !access.isGuarded ? sites.hostRefusal(request) : undefined;
    return (
      refusalOf(env) ?? foreign ?? access.refusal(request.headers.get('authorization') ?? undefined, 'read')
    );
  });
  if (web) app.route('/', web.app);
  const listener = await listen(server, options.listen, internals.logger).catch((error: unknown) => {
    metrics.close();
    throw error;
  });

  const shutDown = async (graceMs: number): Promise<void> => {
    const drained = endsWithin(Promise.resolve(web?.close()), graceMs);
    await listener.close(drained.then(() => setImmediate(() => server.closeIdleConnections())));
    metrics.close();
  };
  return { address: listener.address, ...closerOf(shutDown) };
}

function serverOf(tls: Certificates | undefined, listener: RequestListener): Server {
  if (!tls) return createServer(listener);
  if (!tls.cert || !tls.key) throw invalid('options.tls', 'needs cert and key.');
  // A connection without a certificate is let in, since a health check has none.
  return createTlsServer({ ...tls, requestCert: tls.ca !== undefined, rejectUnauthorized: false }, listener);
}
