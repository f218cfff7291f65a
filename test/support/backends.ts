import { randomUUID } from 'node:crypto';
import { openRedis } from '#internal/redis/open.js';
import { silentLogger } from '#internal/util/logger.js';

/** A connection to a fresh namespace. */
export function redisAccess(url: string, namespace: string = randomUUID()) {
  return openRedis({ url, namespace, logger: silentLogger });
}
