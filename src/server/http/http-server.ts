// Puts the standalone HTTP server together. A worker starts it just for health checks and metrics, so nothing here
// may load gRPC, and the API and the metrics library are imported only when a server needs them.

import { createServer, type RequestListener, type Server } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import type { TLSSocket } from 'node:tls';
import { getRequestListener, type HttpBindings } from '@hono/node-server';
import { createCloseMethods } from '../../api/closing.js';
import { internalsOf, type AnyQueue } from '../../create-queue.js';
import { checkKeys, optional } from '../../model/checks.js';
import type { Duration } from '../../model/duration.js';
import { invalid, MillraceError } from '../../model/errors.js';
import { endsWithin } from '../../util/async.js';
import { parseAddress } from '../../wire/address.js';
import { parseCertificates, type EndpointCertificates } from '../../wire/secrets.js';
import { isLoopback, refuseExposedAddress } from '../exposure.js';
import type { GatewayOptions } from '../grpc/gateway.js';
import { listen } from '../listen.js';
import { AccessControl } from '../service/access.js';
import { createCapacities } from '../service/capacity.js';
import { OriginGuard } from './origin-guard.js';
import { probeRoutes } from './probes.js';

/**
 * The options of `startHttp`. If any token is set, the API, `/metrics` and `/backlog` require a token. The health
 * checks never require a token or a client certificate.
 */
export interface HttpServerOptions extends Omit<GatewayOptions, 'listen'> {
  /**
   * The address to listen on, as `HOST:PORT`. A port alone means the loopback interface, and port 0 means any free
   * port.
   */
  listen: string | number;
  /** Whether to serve the API and the dashboard. The default is true. A worker usually needs neither. */
  api?: boolean;
  /**
   * The host names by which browsers reach the server. Without a token, the API answers only to these names, to
   * localhost and to IP addresses.
   */
  hosts?: readonly string[];
}

export interface HttpServer extends AsyncDisposable {
  /** The address that the server listens on, as `HOST:PORT`. */
  readonly address: string;
  /**
   * Stops the server, and leaves the queue open. Open waits and event streams end at once. Other calls get `grace` to
   * finish, which is 25 s by default.
   */
  close(options?: { grace?: Duration }): Promise<void>;
}

/** Serves a queue's HTTP API, dashboard, health checks and metrics. Resolves once the server is listening. */
export async function startHttp(queue: AnyQueue, options: HttpServerOptions): Promise<HttpServer> {
  const internals = internalsOf(queue);
  checkKeys(
    options,
    ['listen', 'token', 'readToken', 'tls', 'insecure', 'limits', 'api', 'hosts'],
    'options',
  );
  const access = new AccessControl(options);
  const originGuard = new OriginGuard(options.hosts);
  const tls = optional(options.tls, (given) => parseCertificates(given, 'options.tls'));
  const isOnLoopback = isLoopback(parseAddress(options.listen, 'options.listen', 0).host);
  const hasApi = options.api !== false;
  if (hasApi && !access.requiresToken && !tls?.ca && options.insecure !== true)
    refuseExposedAddress(options.listen);
  const connectionRefusal = (env: unknown): MillraceError | undefined =>
    tls?.ca && !((env as HttpBindings).incoming.socket as TLSSocket).authorized
      ? new MillraceError('UNAUTHENTICATED', 'A client certificate from the right authority is needed.')
      : undefined;
  const capacities = createCapacities(options.limits);
  const web = hasApi
    ? (await import('./app.js')).createWebApp({
        queue: internals,
        access,
        originGuard,
        capacities,
        connectionRefusal,
      })
    : undefined;
  // Hono's adapter would replace the global `Request` and `Response`. Task handlers run in this process too, and they
  // expect Node's own classes.
  const respond = getRequestListener((request, env) => app.fetch(request, env), {
    overrideGlobalObjects: false,
  });
  const server = createNodeServer(tls, (request, response) => void respond(request, response));

  const metrics = (await import('../metrics/metrics.js')).openMetrics(internals.engine);
  const app = probeRoutes(internals, metrics, (request, env) => {
    // Prometheus may reach a server by any name, so the Host is checked only if the server listens on loopback.
    const hostRefusal = isOnLoopback && !access.requiresToken ? originGuard.hostRefusal(request) : undefined;
    return (
      connectionRefusal(env) ??
      hostRefusal ??
      access.refusalFor(request.headers.get('authorization') ?? undefined, 'read')
    );
  });
  if (web) app.route('/', web.app);
  const boundPort = await listen(server, options.listen, internals.logger).catch((error: unknown) => {
    metrics.close();
    throw error;
  });

  const shutDown = async (graceMs: number): Promise<void> => {
    const drained = endsWithin(Promise.resolve(web?.close()), graceMs);
    // Once the last answers are written, their keep-alive connections are idle and need not be waited for.
    await boundPort.close(drained.then(() => setImmediate(() => server.closeIdleConnections())));
    metrics.close();
  };
  return { address: boundPort.address, ...createCloseMethods(shutDown) };
}

function createNodeServer(tls: EndpointCertificates | undefined, listener: RequestListener): Server {
  if (!tls) return createServer(listener);
  if (!tls.cert || !tls.key) throw invalid('options.tls', 'needs cert and key.');
  // The handshake accepts a client without a valid certificate, because a health check has none. The routes that
  // require a certificate check it for each request, with `connectionRefusal`.
  return createTlsServer({ ...tls, requestCert: tls.ca !== undefined, rejectUnauthorized: false }, listener);
}
