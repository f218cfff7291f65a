// Opens the main connection to Redis, which the store and the broker share. Each time that it connects, the kind of
// server, the user's ACL and the namespace's format version are verified before any call is sent.

import '../util/require-in-bundles.js';
import { ignore, MillraceError } from '../model/errors.js';
import type { Logger } from '../util/logger.js';
import { checkAcl } from './acl.js';
import { targetOfClient, targetOfUrl, type RedisClient, type RedisTarget } from './clients.js';
import { RedisConnection } from './connection.js';
import { FORMAT_VERSION, RedisKeys } from './keys.js';
import { probeWith } from './probe.js';
import { checkTopology } from './topology.js';

/** What the Redis store and the BullMQ broker share. */
export interface RedisAccess {
  readonly target: RedisTarget;
  readonly connection: RedisConnection;
  readonly keys: RedisKeys;
}

export interface RedisSettings {
  readonly url?: string;
  readonly redis?: unknown;
  readonly namespace: string;
  readonly logger: Logger;
}

/**
 * Resolves even if Redis is unreachable, so that a service can start before Redis does. It rejects if Redis refuses
 * the connection, or if the settings can never work.
 */
export async function openRedis({ url, redis, namespace, logger }: RedisSettings): Promise<RedisAccess> {
  const target = url === undefined ? targetOfClient(redis) : targetOfUrl(url);
  const { address } = target;
  const keys = new RedisKeys(namespace, target.database);
  const warned = new Set<string>();
  const connection = new RedisConnection(target, probeWith(keys.format), async (client) => {
    const mismatch = await checkTopology(client, keys, address, logger);
    if (mismatch) return mismatch;
    const subject = `The namespace ${JSON.stringify(namespace)} on Redis at ${address}`;
    const { refusal, warnings } = await checkAcl(client, keys, address);
    if (refusal) return refusal;
    for (const warning of warnings) {
      if (!warned.has(warning)) logger.warn({ address }, warning);
      warned.add(warning);
    }
    return checkFormat(client, keys, subject);
  });
  let isAway = false;
  connection.onConnectionLimit((message) => logger.warn({ address }, message));
  connection.client.once('ready', () => void warnOfEviction(connection, address, logger).catch(ignore));
  connection.client.on('ready', () => {
    if (isAway) logger.info({ address }, `Redis at ${address} is back.`);
    isAway = false;
  });
  try {
    await connection.opened();
    if (connection.client.status !== 'ready') await throwIfMisconfigured(target, connection);
  } catch (error) {
    connection.close();
    throw error;
  }
  connection.client.on('reconnecting', () => {
    if (!isAway) logger.warn({ address }, `Redis at ${address} is away. Millrace keeps trying to connect.`);
    isAway = true;
  });
  return { target, connection, keys };
}

/** Throws if the settings can never work. A wrong certificate or scheme would otherwise look like an endless outage. */
async function throwIfMisconfigured(target: RedisTarget, connection: RedisConnection): Promise<void> {
  const connected = new AbortController();
  const onReady = (): void => connected.abort();
  connection.client.once('ready', onReady);
  const reason = await target.diagnose?.(connected.signal);
  connection.client.off('ready', onReady);
  if (reason && !connected.signal.aborted) throw reason;
}

/**
 * Returns an error if the namespace has a newer format than this version can read. The keys of such a namespace have
 * other names, so this version would see an empty queue and start a second one beside it.
 */
async function checkFormat(
  client: RedisClient,
  keys: RedisKeys,
  subject: string,
): Promise<MillraceError | undefined> {
  const found = await client.get(keys.format);
  // A full Redis refuses this write. The next connection then tries again.
  if (found === null) await client.set(keys.format, FORMAT_VERSION, 'NX').catch(ignore);
  if (Number(found ?? FORMAT_VERSION) <= FORMAT_VERSION) return undefined;
  const message = `${subject} holds data in format ${found!}, and this Millrace reads formats up to ${FORMAT_VERSION}. Upgrade Millrace, or use another namespace.`;
  return new MillraceError('CONFLICT', message);
}

/** Warns if Redis may evict keys. It reads the policy from INFO, because hosted services forbid CONFIG. */
async function warnOfEviction(connection: RedisConnection, address: string, logger: Logger): Promise<void> {
  const policy = /^maxmemory_policy:(\S+)/m.exec(await connection.client.info('memory'))?.[1];
  if (policy === undefined || policy === 'noeviction') return;
  logger.warn(
    { address, policy },
    `Redis at ${address} has maxmemory-policy ${policy}, so it may evict tasks. Set it to noeviction.`,
  );
}
