// The body of `millrace dev`, `worker` and `gateway`. It opens a queue and its servers, and closes them in order when
// a signal comes.
import {
  DEFAULT_GRACE_MS,
  describeThrown,
  formatDuration,
  isMillraceError,
  messageOf,
  parseDuration,
} from '../../src/for-cli/basics.js';
import { ExposedAddressError } from '../../src/for-cli/options.js';
import { internalsOf } from '../../src/for-cli/queue.js';
import type { Logger, Queue } from '../../src/index.js';
import type { Gateway, GatewayOptions, HttpServer } from '../../src/server/index.js';
import { inUserTerms, usageError } from '../failure.js';
import { forReadingOutputs, loadModules } from '../input/modules.js';
import { prepareQueueFor } from '../open-queue.js';
import { userFrames } from '../output/record.js';
import { counted } from '../output/text.js';
import { credentialLabels, readCertificates, readTokens } from '../settings/credentials.js';
import type { Settings } from '../settings/settings.js';
import { createLogger, logAttempts } from './logging.js';
import { ShutdownSignals } from './shutdown.js';

export type ProcessRole = 'dev' | 'worker' | 'gateway';

type ServerAccessOptions = Pick<GatewayOptions, 'token' | 'readToken' | 'tls' | 'insecure'>;

/** Where `dev` serves its dashboard, unless the setting `http` is given. */
const DEV_HTTP_ADDRESS = '127.0.0.1:8080';
const EXPOSURE_ADVICE =
  'Set MILLRACE_TOKEN, demand client certificates with --tls-ca, or allow it with --insecure.';

/** The task types and addresses of this process, which it logs at its start. */
interface ProcessSummary {
  role: ProcessRole;
  types: string[];
  gateway?: string;
  http?: string;
  dashboard?: string;
}

/** Runs a queue until a signal asks it to stop, and then drains it. */
export async function serve(
  role: ProcessRole,
  modules: readonly string[],
  settings: Settings,
): Promise<void> {
  const shutdown = new ShutdownSignals();
  const logger = createLogger(settings);
  const grace = parseDuration(settings.text('grace') ?? DEFAULT_GRACE_MS, settings.label('grace'));
  const access = await readAccessOptions(settings);
  const reloads = role === 'dev' && modules.length > 0;
  const reloader = reloads ? new (await import('./reload.js')).Reloader(modules, logger) : undefined;
  const loaded = await (reloader?.loadFirst() ?? loadModules(modules));
  const { tasks, setups } = role === 'gateway' ? forReadingOutputs(loaded) : loaded;
  const queue = await prepareQueueFor({ tasks, setups }, settings, logger);

  // The ports are opened before the queue starts. A process that cannot listen has then taken no work, and one whose
  // setup is slow already answers its health checks.
  let http = await openHttp(queue, settings.text('http'), role, settings, access);
  const gateway = role === 'worker' ? undefined : await openGateway(queue, settings, access);
  // The default port is tried last, so that it cannot take the port that --listen names.
  if (role === 'dev' && !http) {
    http = await openHttp(queue, DEV_HTTP_ADDRESS, role, settings, access).catch((error: unknown) => {
      logger.warn({}, `There is no dashboard. ${messageOf(error)} With --http 0, a free port is picked.`);
      return undefined;
    });
  }

  const successLevel = role === 'dev' ? 'info' : 'debug';
  logAttempts(queue, logger, logger.isLevelEnabled(successLevel) ? successLevel : undefined);
  surviveStrayRejections(logger);
  const requested = shutdown.requested();
  const types = tasks.map((task) => task.name);
  const dashboard = gateway && http && `${access.tls ? 'https' : 'http'}://${http.address}/`;
  const summary = { role, types, gateway: gateway?.address, http: http?.address, dashboard };
  if (setups.length > 0) logger.info({ ...summary }, `Starting ${counted(setups.length, 'setup')}.`);
  const { start, closeWithoutDrain } = internalsOf(queue);
  const ready = start().then(() => logWhenReady(queue, summary, logger, shutdown));
  await Promise.race([ready, requested]).catch(async (error: unknown) => {
    // Redis may refuse the worker only after the setups have started.
    await closeWithoutDrain();
    throw error;
  });

  const stopReloading = new AbortController();
  if (!shutdown.draining) void reloader?.follow(queue, grace, stopReloading.signal);
  const signal = await requested;
  stopReloading.abort();
  const running = internalsOf(queue).runningHandlers();
  const wait = running > 0 ? ` Waiting up to ${formatDuration(grace)} for ${counted(running, 'task')}.` : '';
  logger.info({ signal, running }, `Draining.${wait} A second signal stops at once.`);
  const deadline = performance.now() + grace;
  if (role === 'gateway') await gateway?.close({ grace });
  // In `dev` the gateway closes after the handlers have ended, so that callers who wait still get their results.
  await queue.close({ grace: Math.max(0, Math.ceil(deadline - performance.now())) });
  if (role === 'dev') await gateway?.close({ grace });
  await http?.close({ grace });
  logger.info({}, 'Stopped.');
}

/** Reads the tokens and certificates that decide who may call. They apply to both the gRPC and the HTTP port. */
async function readAccessOptions(settings: Settings): Promise<ServerAccessOptions> {
  const certificates = await readCertificates(settings);
  const { cert, key, ca } = certificates ?? {};
  if (certificates && !cert) throw usageError('To serve TLS, give --tls-cert and --tls-key.');
  const tls = cert && key ? { cert, key, ca } : undefined;
  return { ...(await readTokens(settings)), tls, insecure: settings.isOn('insecure') };
}

async function openHttp(
  queue: Queue,
  listen: string | undefined,
  role: ProcessRole,
  settings: Settings,
  access: ServerAccessOptions,
): Promise<HttpServer | undefined> {
  if (listen === undefined) return undefined;
  const { startHttp } = await import('../../src/for-cli/http-server.js');
  const hosts = settings.text('httpHosts')?.split(/\s*,\s*/);
  return startServer('http', settings, () =>
    startHttp(queue, { listen, ...access, hosts, api: role !== 'worker' }),
  );
}

async function openGateway(queue: Queue, settings: Settings, access: ServerAccessOptions): Promise<Gateway> {
  const { startGateway } = await import('../../src/for-cli/grpc-server.js');
  return startServer('listen', settings, () =>
    startGateway(queue, { listen: settings.text('listen'), ...access }),
  );
}

/** Starts a server on the address that `setting` gives, and words a refusal of its options in the command's terms. */
function startServer<Server>(
  setting: 'http' | 'listen',
  settings: Settings,
  start: () => Promise<Server>,
): Promise<Server> {
  const labels = {
    ...credentialLabels(settings),
    'options.listen': settings.label(setting),
    'options.hosts': settings.label('httpHosts'),
  };
  // The error is caught inside `inUserTerms`, which would replace it with one that lacks its class and its address.
  return inUserTerms(labels, () =>
    start().catch((error: unknown) => {
      if (!(error instanceof ExposedAddressError)) throw error;
      const risk = 'where anybody who can reach it could push and read tasks';
      throw usageError(`${settings.label(setting)} is ${error.address}, ${risk}. ${EXPOSURE_ADVICE}`);
    }),
  );
}

/**
 * Logs that the process is ready, once it is. It waits for a Redis that cannot be reached, and throws if Redis
 * refuses the connection, as for a wrong password.
 */
async function logWhenReady(
  queue: Queue,
  summary: ProcessSummary,
  logger: Logger,
  shutdown: ShutdownSignals,
): Promise<void> {
  const { isReady } = internalsOf(queue);
  if (!isReady() && !shutdown.draining)
    logger.warn({ ...summary }, `Waiting for Redis. ${describe(summary)}`);
  while (!isReady() && !shutdown.draining) {
    await queue.types().catch((error: unknown) => {
      if (!isMillraceError(error, 'UNAVAILABLE') && !shutdown.draining) throw error;
    });
  }
  if (!shutdown.draining) logger.info({ ...summary }, `Ready. ${describe(summary)}`);
}

function describe({ role, types, gateway, http, dashboard }: ProcessSummary): string {
  const parts = [];
  if (gateway) parts.push(`Gateway on ${gateway}`);
  if (http) parts.push(dashboard ? `Dashboard on ${dashboard}` : `Health checks on http://${http}`);
  if (role !== 'gateway') parts.push(`Tasks: ${types.join(', ') || 'none'}`);
  return parts.join(' | ');
}

/**
 * Logs unhandled rejections. Node would end the process, and with it every task that runs beside the handler at
 * fault.
 */
function surviveStrayRejections(logger: Logger): void {
  process.on('unhandledRejection', (reason) => {
    const error = describeThrown(reason);
    logger.error(
      { frames: userFrames(error) },
      `A promise that nothing awaits was rejected: ${error.message}`,
    );
  });
}
