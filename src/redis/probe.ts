// A probe is a harmless request that shows whether Redis serves requests at all, or requests of a certain size.
// `RedisConnection` and `SizeCheck` use probes to tell a fault of one request from an outage.

import type { RedisClient } from './clients.js';
import { isReply } from './failures.js';

/** Sends a request that changes nothing, with `args` as extra bytes. It resolves if Redis has read the request. */
export type RedisProbe = (client: RedisClient, args?: readonly (string | number)[]) => Promise<void>;

/**
 * Returns a probe that runs an empty script. PING would not do, because a proxy may answer it by itself. The script
 * names a key, because ElastiCache Serverless refuses a script without one. A redirection counts as a success, because
 * the node of a Cluster that sends it has read the request.
 */
export function probeWith(key: string): RedisProbe {
  return async (client, args = []) => {
    await client.call('EVAL', ['return 1', 1, key, ...args]).catch((error: unknown) => {
      if (!isReply(error) || !/^(MOVED|ASK) /.test(error.message)) throw error;
    });
  };
}
