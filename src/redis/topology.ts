// Catches a URL that names a single server while its address leads to a Sentinel, a node of a Cluster or a replica.
// `open.ts` calls this before a connection is used.

import type { MillraceError } from '../model/errors.js';
import type { Logger } from '../util/logger.js';
import type { RedisClient } from './clients.js';
import { isReply, wrongTopology } from './failures.js';
import type { RedisKeys } from './keys.js';

/** The number of slots to try. A node that serves half of all slots then passes once in four billion times. */
const SAMPLED_SLOTS = 32;

/** The clients that have passed, and are not examined again. A later change is a fail-over, not a wrong address. */
const passedClients = new WeakSet<RedisClient>();

/**
 * Returns an error if a single server's client has reached a Sentinel, or one node of a Cluster with several shards.
 *
 * A replica causes only a warning. A replica is enough for a program that only reads, and an address may lead to one
 * for a moment during a fail-over.
 */
export async function checkTopology(
  client: RedisClient,
  keys: RedisKeys,
  address: string,
  logger: Logger,
): Promise<MillraceError | undefined> {
  if (client.isCluster || passedClients.has(client)) return undefined;
  const info = await client.info().catch((error: unknown) => {
    if (!isReply(error)) throw error;
    return '';
  });
  if (/^(redis|server)_mode:sentinel/m.test(info)) return wrongTopology(address, 'sentinel');
  if (!/^cluster_enabled:0/m.test(info) && (await redirects(client, keys)))
    return wrongTopology(address, 'cluster');
  if (/^role:slave/m.test(info) && !/^slave_read_only:0/m.test(info)) {
    logger.warn({ address }, wrongTopology(address, 'replica').message);
  }
  passedClients.add(client);
  return undefined;
}

/**
 * Returns whether the server sends any of the sampled keys to another node. INFO alone cannot tell, because a proxy or
 * a Cluster of one shard may say that it is a Cluster and yet serve every slot.
 */
async function redirects(client: RedisClient, keys: RedisKeys): Promise<boolean> {
  const isMoved = (error: unknown): boolean => {
    if (!isReply(error) || error.message.startsWith('CLUSTERDOWN')) throw error;
    return error.message.startsWith('MOVED');
  };
  // Each type's queue has its own hash tag, so the keys of made-up types fall into different slots.
  const samples = Array.from({ length: SAMPLED_SLOTS }, (_, index) => keys.queueMarker(String(index)));
  const answers = await Promise.all(samples.map((key) => client.exists(key).then(() => false, isMoved)));
  return answers.includes(true);
}
