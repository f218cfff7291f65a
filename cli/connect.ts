// Connects a command to the queue that its settings name: through a gateway, directly on Redis, or through a
// forwarded port to a fleet on Kubernetes. Each way loads its libraries only when it is chosen.
import type { Command } from 'commander';
import { isMillraceError, silentLogger, type Backend } from '../src/for-cli/basics.js';
import { inUserTerms, usageError } from './failure.js';
import type { LoadedModules } from './input/modules.js';
import { addSettings, TLS_SETTINGS, TOKEN_SETTINGS, type SettingName } from './settings/catalog.js';
import { credentialLabels, readCertificates, readTokens } from './settings/credentials.js';
import { LEVELS, loadSettings, type Settings } from './settings/settings.js';

export interface JsonFlag {
  json?: boolean;
}

/** Adds `--json`, the settings that choose a queue, and any `more` settings to a command. */
export function addConnectionFlags(command: Command, ...more: SettingName[]): Command {
  command.optionsGroup('Options:').option('--json', 'print JSON, as the library gives it');
  return addSettings(command, [
    'address',
    'redis',
    'namespace',
    'fleet',
    'context',
    ...TOKEN_SETTINGS,
    ...TLS_SETTINGS,
    ...more,
  ]);
}

/**
 * Connects to the queue that the command's settings name, runs `work`, and closes the connection. `modules` are used
 * only directly on Redis, where no gateway reads the outputs for the command.
 */
export async function withQueue<T>(
  command: Command,
  work: (backend: Backend, settings: Settings) => Promise<T>,
  modules: LoadedModules = { tasks: [], setups: [] },
): Promise<T> {
  const settings = await loadSettings(command);
  const connection = await connectorFor(settings)(settings, modules);
  try {
    return await work(connection.backend, settings);
  } catch (error) {
    if (connection.lacksToken && isMillraceError(error, 'UNAUTHENTICATED')) {
      // The answer is kept, because the refusal may come from a proxy or from the gateway's own Redis.
      error.message = `No token was sent. Set MILLRACE_TOKEN, or give --token-file. The answer was: ${error.message}`;
    }
    throw error;
  } finally {
    await connection.close();
  }
}

/**
 * Returns the highest level (see `LEVELS`) at which `address` or `redis` is set. If neither is set, it returns the
 * highest level of the settings that name a fleet on Kubernetes, or 0 if there are none.
 */
export function queueSettingLevel(settings: Settings): number {
  const highest = (...names: SettingName[]): number => Math.max(...names.map((name) => settings.level(name)));
  return highest('address', 'redis') || highest('namespace', 'fleet', 'context');
}

/**
 * Chooses how to connect. If neither `redis` nor `address` is set, a namespace, fleet or context means a fleet on
 * Kubernetes. If both are set, the one from the higher level wins, and on a tie the gateway is used.
 *
 * Flags override what variables and the file would choose: --fleet and --context mean Kubernetes, and --namespace
 * means the Redis that is set.
 */
function connectorFor(
  settings: Settings,
): (settings: Settings, modules: LoadedModules) => Promise<QueueConnection> {
  const [redis, address] = [settings.level('redis'), settings.level('address')];
  const isFlag = (name: SettingName): boolean => settings.level(name) === LEVELS.flag;
  if (redis + address === 0) {
    return queueSettingLevel(settings) > 0 ? connectToFleet : connectToGateway;
  }
  if (isFlag('redis') && isFlag('address')) throw usageError('Give --address or --redis, not both.');
  const clusterFlag = (['fleet', 'context'] as const).find(isFlag);
  if (clusterFlag) {
    if (!isFlag('redis') && !isFlag('address')) return connectToFleet;
    throw usageError(
      `--${clusterFlag} is for a fleet on Kubernetes, and goes with neither --address nor --redis.`,
    );
  }
  if (!isFlag('namespace')) return redis > address ? connectToRedis : connectToGateway;
  if (redis > 0 && !isFlag('address')) return connectToRedis;
  throw usageError(
    `--namespace does not go with ${settings.label('address')}. A gateway serves the namespace that it was started with.`,
  );
}

interface QueueConnection {
  readonly backend: Backend;
  /** True if the calls go to a gateway and carry no token. */
  readonly lacksToken?: boolean;
  close(): Promise<void>;
}

async function connectToRedis(settings: Settings, modules: LoadedModules): Promise<QueueConnection> {
  const { prepareQueueFor } = await import('./open-queue.js');
  const { internalsOf } = await import('../src/for-cli/queue.js');
  const queue = await prepareQueueFor(modules, settings, silentLogger);
  const { backend, start } = internalsOf(queue);
  await start();
  return { backend, close: () => queue.close() };
}

async function connectToGateway(settings: Settings): Promise<QueueConnection> {
  const { connectBackend } = await import('../src/for-cli/client.js');
  const options = {
    address: settings.text('address'),
    token: await tokenToSend(settings),
    tls: await readCertificates(settings),
  };
  const labels = { ...credentialLabels(settings), 'options.address': settings.label('address') };
  const backend = await inUserTerms(labels, () => connectBackend(options));
  return { backend, lacksToken: options.token === undefined, close: () => backend.close(0) };
}

async function connectToFleet(settings: Settings): Promise<QueueConnection> {
  const { connectBackend } = await import('../src/for-cli/client.js');
  const { forwardGateway } = await import('./k8s/cluster/port-forward.js');
  const { address, token, close } = await forwardGateway(settings, await tokenToSend(settings));
  const backend = connectBackend({ address, token });
  return { backend, close: () => backend.close(0).finally(close) };
}

/** Returns the first full token, or else the first read-only token. */
async function tokenToSend(settings: Settings): Promise<string | undefined> {
  const { token, readToken } = await readTokens(settings);
  return (token ?? readToken)?.[0];
}
