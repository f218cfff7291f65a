// Turns the `url` or `redis` option into a `RedisTarget`, which creates ioredis clients. The clients get fixed options
// that turn off ioredis's own queueing and resending, because `RedisConnection` decides what is sent again.

import { lookup } from 'node:dns';
import { Cluster, Redis, type RedisOptions } from 'ioredis';
import { invalid, type MillraceError } from '../model/errors.js';
import { diagnose } from './diagnosis.js';
import { sentinelOptionsOf } from './sentinels.js';
import { TlsConnector } from './tls-connector.js';
import { tlsOptionsOf } from './tls.js';
import { addressOf, parseRedisUrl, type RedisHost } from './url.js';

export type RedisClient = Redis | Cluster;

/** Where Redis is, and how to open one more connection to it. */
export interface RedisTarget {
  /** The address to show in messages. It never holds a password. */
  readonly address: string;
  readonly database: number;
  /** Creates a client. The client drops its connection if a command gets no reply for `silenceMs`. */
  connect(silenceMs?: number): RedisClient;
  /** Returns the reason why no connection can succeed, if there is a certain one. It opens its own connections. */
  diagnose?(signal: AbortSignal): Promise<MillraceError | undefined>;
}

const DEFAULT_SOCKET_TIMEOUT_MS = 5000;

const reconnectDelay = (tries: number): number => Math.min(tries * 50, 500) + Math.floor(Math.random() * 50);

/** The options for a connection to any one server. A command fails as soon as its connection does. */
const NODE_OPTIONS = {
  protocol: 2,
  maxRetriesPerRequest: 0,
  connectTimeout: 3000,
  disconnectTimeout: 100,
  commandTimeout: undefined,
  maxLoadingRetryTime: 500,
  enableAutoPipelining: false,
  stringNumbers: false,
  replyMapping: 'legacy',
  // CLIENT SETINFO would need one more rule in every ACL, or else fill the ACL log with a denial for each connection.
  disableClientInfo: true,
} as const satisfies RedisOptions;

/** The options for a client that is not a Cluster's, including one that finds its master through Sentinels. */
const SINGLE_OPTIONS = {
  ...NODE_OPTIONS,
  lazyConnect: false,
  enableReadyCheck: true,
  enableOfflineQueue: false,
  autoResubscribe: false,
  autoResendUnfulfilledCommands: false,
  retryStrategy: reconnectDelay,
  sentinelRetryStrategy: reconnectDelay,
  sentinelCommandTimeout: 1000,
  // A master that has been demoted keeps its connections open, so only reconnecting finds the new master.
  reconnectOnError: (error: Error) => error.message.includes('READONLY'),
} as const satisfies RedisOptions;

const CLUSTER_OPTIONS = {
  lazyConnect: false,
  enableOfflineQueue: false,
  enableAutoPipelining: false,
  scaleReads: 'master',
  clusterRetryStrategy: reconnectDelay,
  // ioredis would otherwise send a command 16 more times when a node's connection closes under it.
  retryDelayOnFailover: 0,
} as const;

export function targetOfUrl(text: string): RedisTarget {
  const url = parseRedisUrl(text);
  const { hosts, database, login, family, connectionName } = url;
  const tls = tlsOptionsOf(url);
  const access = { ...login, tls, family, connectionName, Connector: tls && TlsConnector };
  const connect = (socketTimeout = DEFAULT_SOCKET_TIMEOUT_MS): RedisClient => {
    if (url.kind === 'cluster') {
      return new Cluster([...hosts], {
        ...CLUSTER_OPTIONS,
        dnsLookup: (host, done) => lookup(host, { family }, done),
        redisOptions: { ...NODE_OPTIONS, ...access, socketTimeout },
      });
    }
    const where =
      url.kind === 'sentinel'
        ? sentinelOptionsOf(url, tls)
        : url.kind === 'socket'
          ? { path: url.path }
          : hosts[0];
    return new Redis({ ...access, ...where, ...SINGLE_OPTIONS, db: database, socketTimeout });
  };
  return {
    address: url.kind === 'socket' ? url.path : addressOf(hosts),
    database,
    connect,
    diagnose: (signal) => diagnose(url, { ...NODE_OPTIONS, ...access }, signal),
  };
}

/** Returns a target that copies the settings of the user's own ioredis client. It never uses or closes that client. */
export function targetOfClient(given: unknown): RedisTarget {
  const client = given as RedisClient;
  if (typeof client?.duplicate !== 'function' || typeof client.defineCommand !== 'function') {
    throw invalid('redis', 'must be an ioredis Redis or Cluster instance. For a URL, use the url option.');
  }
  if (client.options.keyPrefix) {
    throw invalid('redis', 'has a keyPrefix, which BullMQ cannot work with. Use the namespace option.');
  }
  if (client.isCluster) {
    const cluster = client as Cluster;
    const redisOptions = { ...cluster.options.redisOptions, ...NODE_OPTIONS };
    const { startupNodes } = given as { startupNodes: (Partial<RedisHost> | string | number)[] };
    return {
      address: addressOf(startupNodes.filter((node) => typeof node === 'object')) || 'the Cluster',
      database: 0,
      connect: (socketTimeout = DEFAULT_SOCKET_TIMEOUT_MS) =>
        cluster.duplicate([], { ...CLUSTER_OPTIONS, redisOptions: { ...redisOptions, socketTimeout } }),
    };
  }
  const single = client as Redis;
  const { path, sentinels, db = 0 } = single.options;
  return {
    address: path ?? addressOf(sentinels ?? [single.options]),
    database: db,
    connect: (socketTimeout = DEFAULT_SOCKET_TIMEOUT_MS) =>
      single.duplicate({ ...SINGLE_OPTIONS, socketTimeout }),
  };
}
