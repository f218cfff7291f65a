import type { Cluster, Redis, RedisOptions } from 'ioredis';
import { closedError, ignore } from '../model/errors.js';
import type { RedisClient } from './clients.js';

const SIDE_SOCKET_TIMEOUT_MS = 5000;

/**
 * A side connection never reconnects, because its end is evidence for the caller. It reads and writes no key, so it
 * stays in database 0.
 */
const SIDE_OPTIONS = {
  db: 0,
  lazyConnect: true,
  enableOfflineQueue: true,
  enableReadyCheck: false,
  disableClientInfo: true,
  retryStrategy: null,
  sentinelRetryStrategy: () => null,
  reconnectOnError: null,
  socketTimeout: SIDE_SOCKET_TIMEOUT_MS,
} as const satisfies RedisOptions;

/** Returns the client's connections to single servers: one for each node of a Cluster, or else the client itself. */
export function nodesOf(client: RedisClient): Redis[] {
  return client.isCluster ? (client as Cluster).nodes() : [client as Redis];
}

/**
 * Closes a client that may still be connecting. A TLS socket that is closed during its handshake can report two
 * errors. ioredis listens for only one, and the second would end the process.
 */
export function disconnect(client: RedisClient): void {
  for (const node of nodesOf(client)) (node.stream as Redis['stream'] | undefined)?.on('error', ignore);
  client.disconnect();
}

/**
 * Keeps track of *side connections*: short-lived connections on which a `RedisConnection` asks Redis what is wrong
 * with the connection itself. A healthy `RedisConnection` has none.
 */
export class SideConnections {
  readonly #open = new Set<Redis>();
  #closed = false;

  /** Returns a client for the same server as `node`, which connects on its first command. The caller disconnects it. */
  open(node: Redis, options?: Pick<RedisOptions, 'username' | 'password'>): Redis {
    if (this.#closed) throw closedError();
    const side = node.duplicate({ ...SIDE_OPTIONS, ...options });
    this.#open.add(side);
    return side.on('error', ignore).once('end', () => this.#open.delete(side));
  }

  close(): void {
    this.#closed = true;
    for (const side of this.#open) disconnect(side);
  }
}
