// Puts the gRPC gateway together: the queue and worker services, health checks, reflection, the token check and the
// port. The handlers in this folder only translate messages. The services in ../service/ check the arguments and call
// the queue.

import { setMaxListeners } from 'node:events';
import { createServer } from 'node:net';
import { Server, ServerCredentials } from '@grpc/grpc-js';
import { createCloseMethods } from '../../api/closing.js';
import { internalsOf, type AnyQueue } from '../../create-queue.js';
import { checkKeys, optional } from '../../model/checks.js';
import type { Duration } from '../../model/duration.js';
import { invalid } from '../../model/errors.js';
import { endsWithin } from '../../util/async.js';
import { DEFAULT_ADDRESS } from '../../wire/address.js';
import { loadService, QUEUE_SERVICE, WORKER_SERVICE } from '../../wire/descriptors.js';
import { FILES } from '../../wire/millrace.generated.js';
import { REQUEST_OVERHEAD_BYTES } from '../../wire/protocol.js';
import { parseCertificates, type EndpointCertificates, type Pem } from '../../wire/secrets.js';
import { refuseExposedAddress } from '../exposure.js';
import { listen } from '../listen.js';
import { AccessControl, type TokenOptions } from '../service/access.js';
import { createCapacities, type Limits } from '../service/capacity.js';
import { ClientService } from '../service/client-service.js';
import { RemoteWorkerService } from '../service/remote-worker-service.js';
import { GrpcCallTracker } from './calls.js';
import { tokenInterceptor } from './guard.js';
import { addHealth } from './health.js';
import { queueHandlers } from './queue-handlers.js';
import { addReflection } from './reflection.js';
import { workerHandlers } from './worker-handlers.js';

export interface GatewayOptions extends TokenOptions {
  /**
   * The address to listen on, as `HOST:PORT`. A port alone means the loopback interface, and port 0 means any free
   * port. The default is `127.0.0.1:50051`.
   */
  listen?: string | number;
  /**
   * The certificate and key with which to serve TLS. If `ca` is given, every client must present a certificate that
   * this authority has signed.
   */
  tls?: { cert: Pem; key: Pem; ca?: Pem };
  /** Allows listening on an address that other machines can reach, with neither a token nor client certificates. */
  insecure?: boolean;
  /** Limits on what callers may hold open at one time. A call past a limit is refused with `QUEUE_FULL`. */
  limits?: Limits;
}

export interface Gateway extends AsyncDisposable {
  /** The address that the gateway listens on, as `HOST:PORT`. */
  readonly address: string;
  /**
   * Stops the gateway, and leaves the queue open. New calls are refused. Open waits and watches are interrupted, so
   * that clients resume them at another gateway. Other calls get `grace` to finish, which is 25 s by default.
   */
  close(options?: { grace?: Duration }): Promise<void>;
}

/** Serves a queue over gRPC, to clients and remote workers. Resolves once the gateway is listening. */
export async function startGateway(queue: AnyQueue, options: GatewayOptions = {}): Promise<Gateway> {
  const internals = internalsOf(queue);
  checkKeys(options, ['listen', 'token', 'readToken', 'tls', 'insecure', 'limits'], 'options');
  const address = options.listen ?? DEFAULT_ADDRESS;
  const access = new AccessControl(options);
  const tls = optional(options.tls, (given) => parseCertificates(given, 'options.tls'));
  const credentials = credentialsOf(tls);
  if (!access.requiresToken && !tls?.ca && options.insecure !== true) refuseExposedAddress(address);
  const capacities = createCapacities(options.limits);
  const calls = new GrpcCallTracker(internals.logger, () => !internals.isOpen());
  const shutdown = new AbortController();
  // Every open health watch listens to this signal.
  setMaxListeners(0, shutdown.signal);

  const server = new Server({
    'grpc.max_receive_message_length': internals.maxValueBytes + REQUEST_OVERHEAD_BYTES,
    // Keepalive pings find a client that vanished without closing its connection, which frees its waits.
    'grpc.keepalive_time_ms': 30_000,
    'grpc.keepalive_timeout_ms': 20_000,
    'grpc.enable_channelz': 0,
    interceptors: access.requiresToken ? [tokenInterceptor(access)] : [],
  });
  server.addService(
    loadService(FILES, QUEUE_SERVICE),
    queueHandlers(new ClientService(internals, capacities), calls),
  );
  server.addService(
    loadService(FILES, WORKER_SERVICE),
    workerHandlers(new RemoteWorkerService(internals, capacities), calls),
  );
  addHealth(server, internals.isReady, shutdown.signal);
  addReflection(server);

  // The gateway accepts connections itself and hands them to grpc-js. If grpc-js owned the port, it would print a
  // failure to bind, and could not disconnect a peer that lingers at shutdown.
  const injector = server.createConnectionInjector(credentials);
  const tcpServer = createServer({ noDelay: true }, (socket) => injector.injectConnection(socket));
  const boundPort = await listen(tcpServer, address, internals.logger).catch((error: unknown) => {
    server.forceShutdown();
    throw error;
  });
  internals.engine.startServing();

  const shutDown = async (graceMs: number): Promise<void> => {
    shutdown.abort();
    injector.destroy();
    await boundPort.close(endsWithin(calls.drain(), graceMs));
    server.forceShutdown();
  };
  return { address: boundPort.address, ...createCloseMethods(shutDown) };
}

function credentialsOf(tls: EndpointCertificates | undefined): ServerCredentials {
  if (!tls) return ServerCredentials.createInsecure();
  const { ca, cert, key } = tls;
  if (!cert || !key) throw invalid('options.tls', 'needs cert and key.');
  return ServerCredentials.createSsl(ca ?? null, [{ cert_chain: cert, private_key: key }], ca !== undefined);
}
