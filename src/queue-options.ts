// The options of `createQueue`, and the function that checks them and fills in their defaults.
import type { TaskSource } from './api/queue-api.js';
import type { Broker } from './broker/broker.js';
import {
  checkArray,
  checkFunction,
  checkInteger,
  checkKeys,
  checkMethods,
  checkText,
  optional,
  show,
} from './model/checks.js';
import type { Middleware } from './model/context.js';
import { parseDuration, type Duration } from './model/duration.js';
import { invalid } from './model/errors.js';
import { DEFAULT_MAX_VALUE_BYTES } from './model/limits.js';
import { checkResultsStore, type ResultsStore } from './model/results-store.js';
import type { Retention } from './queue/transaction.js';
import type { Store } from './store/contract.js';
import { defaultLogger, silentLogger, type Logger } from './util/logger.js';
import type { WorkerSettings } from './worker/worker.js';
import { workloadOf, type Workload } from './workload.js';

/** Limits the key-value store in local mode, where it lives in this process's memory. */
export interface LocalValuesOptions {
  /** The most values to keep. Past that, the least recently used value is dropped. The default is 10,000. */
  maxEntries?: number;
  /** Called with each value that was dropped because of `maxEntries`. */
  onEvict?(entry: { scope: readonly string[]; key: string; value: unknown }): void;
}

/** The options of `createQueue`. With none at all, the queue runs in local mode and has no handlers. */
export interface QueueOptions<Source extends TaskSource = TaskSource> {
  /**
   * The tasks that this process runs and the flows that it publishes: an array of them, or a module that exports them.
   * Without any, the queue only pushes tasks for other processes to run. Setups go here too (see `setup`).
   */
  tasks?: Source;
  /**
   * The URL of the Redis that holds the tasks. It begins with `redis://`, `rediss://`, `redis+sentinel://`,
   * `redis+cluster://` or `unix://`, and may have parameters such as `?tlsCa=ca.pem`. With neither `url` nor `redis`,
   * the queue runs in local mode and keeps its tasks in memory. A `url` that is given and undefined gets a warning.
   */
  url?: string;
  /**
   * An ioredis `Redis` or `Cluster` in place of `url`, for settings that a URL cannot give. Millrace makes its own
   * connections with the same settings, and leaves this one open.
   */
  redis?: { duplicate(): unknown };
  /**
   * Keeps applications apart on one Redis. Only queues with the same namespace share tasks. It has 1 to 100 letters,
   * digits, dots, colons, dashes or underscores, and the default is `default`.
   */
  namespace?: string;
  /** The most handlers that run at once in this process, over all types. The default is 16. */
  concurrency?: number;
  /** The most worker threads for tasks that have the option `thread`. The default is one for each core. */
  threads?: number;
  /**
   * How long after its last sign of life this worker counts as lost, so that other workers run its tasks again. A
   * handler that blocks the event loop for longer than this makes its worker look lost. The default is 30 s.
   */
  lease?: Duration;
  /**
   * How many times a task runs again after its worker was lost, before it fails. The default is 3. Give every worker of
   * a namespace the same value, since any of them may be the one that counts a loss.
   */
  maxRedeliveries?: number;
  /**
   * How long the records and outputs of finished tasks are kept. The default is 24 hours, and 7 days for tasks that
   * failed. Cancelled tasks go by `succeeded`. The setting of the process that ends a task applies.
   */
  retention?: Duration | { succeeded?: Duration; failed?: Duration };
  /**
   * A store that holds the outputs in place of the queue's own: a `Map`, a Keyv, or anything else with `get`, `set` and
   * `delete`. Every process of the namespace must use the same one.
   */
  results?: ResultsStore;
  /** Functions that wrap every attempt in this process, the first one outermost. */
  middleware?: readonly Middleware[];
  /** Receives the queue's log messages. By default warnings and errors go to stderr. `false` turns logging off. */
  logger?: Logger | false;
  /**
   * The most unfinished tasks. Past that, a push rejects with `QUEUE_FULL`. The default is 1,000,000 in local mode, and
   * no limit on Redis or with your own `store`.
   */
  maxPending?: number;
  /** The largest input, output or key-value value, in bytes of JSON. The default is 8 MiB. */
  maxValueBytes?: number;
  /** Limits the key-value store in local mode. It has no effect on Redis. */
  kv?: LocalValuesOptions;
  /** Your own broker, in place of the built-in one. Closing the queue leaves it open. */
  broker?: Broker;
  /** Your own store, in place of the built-in one. Closing the queue leaves it open. */
  store?: Store;
}

/** Queue options that have been checked, with the defaults that do not depend on the mode filled in. */
export interface QueueSettings
  extends
    WorkerSettings,
    Pick<QueueOptions, 'url' | 'redis' | 'results' | 'maxPending' | 'broker' | 'store'> {
  readonly workload: Workload;
  readonly namespace: string;
  readonly retention: Retention;
  readonly logger: Logger;
  readonly kv: LocalValuesOptions;
}

const QUEUE_OPTION_NAMES = [
  'tasks',
  'url',
  'redis',
  'namespace',
  'concurrency',
  'threads',
  'lease',
  'maxRedeliveries',
  'retention',
  'results',
  'middleware',
  'logger',
  'maxPending',
  'maxValueBytes',
  'kv',
  'broker',
  'store',
] satisfies (keyof QueueOptions)[];
const MIN_LEASE_MS = 50;
/** The highest `maxValueBytes` that is allowed. It keeps a value within Redis's default limit on a string. */
const LARGEST_VALUE_BYTES = 256 * 1024 * 1024;

export function parseQueueOptions(options: QueueOptions): QueueSettings {
  // These errors are written out, because the usual checks quote the value they refuse, and a URL may hold a password.
  if (typeof options === 'string') throw invalid('options', 'must be an object, such as { url }.');
  checkKeys(options, QUEUE_OPTION_NAMES, 'options');
  const { url, redis, broker, store, logger = defaultLogger, kv = {} } = options;
  if (url !== undefined && typeof url !== 'string') throw invalid('options.url', 'must be a string.');
  if (url !== undefined && redis !== undefined)
    throw invalid('options.redis', 'cannot be combined with url.');
  checkKeys(kv, ['maxEntries', 'onEvict'], 'options.kv');
  optional(kv.maxEntries, (max) => checkInteger(max, 'options.kv.maxEntries', 1));
  optional(kv.onEvict, (listener) => checkFunction(listener, 'options.kv.onEvict'));
  const maxValueBytes = options.maxValueBytes ?? DEFAULT_MAX_VALUE_BYTES;
  return {
    workload: workloadOf(options.tasks ?? [], 'options.tasks'),
    url,
    namespace: parseNamespace(options.namespace ?? 'default'),
    concurrency: checkInteger(options.concurrency ?? 16, 'options.concurrency', 1),
    threads: optional(options.threads, (count) => checkInteger(count, 'options.threads', 1)),
    leaseMs: parseDuration(options.lease ?? '30s', 'options.lease', MIN_LEASE_MS),
    maxRedeliveries: checkInteger(options.maxRedeliveries ?? 3, 'options.maxRedeliveries', 0),
    retention: parseRetention(options.retention ?? {}),
    results: optional(options.results, (given) => checkResultsStore(given, 'options.results')),
    middleware: checkArray(options.middleware ?? [], 'options.middleware').map((layer, index) =>
      checkFunction(layer, `options.middleware[${index}]`),
    ),
    logger: logger
      ? checkMethods(logger, ['debug', 'info', 'warn', 'error'], 'options.logger')
      : silentLogger,
    maxPending: optional(options.maxPending, (max) =>
      max === Infinity ? max : checkInteger(max, 'options.maxPending', 1),
    ),
    maxValueBytes: checkInteger(maxValueBytes, 'options.maxValueBytes', 1, LARGEST_VALUE_BYTES),
    broker: optional(broker, (given) => checkMethods(given, ['send', 'consume'], 'options.broker')),
    store: optional(store, (given) => checkMethods(given, ['commit', 'read'], 'options.store')),
    redis,
    kv,
  };
}

function parseNamespace(namespace: string): string {
  if (/^[\w.:-]{1,100}$/.test(checkText(namespace, 'options.namespace'))) return namespace;
  const rule = 'must be 1 to 100 letters, digits, dots, colons, dashes or underscores';
  throw invalid('options.namespace', `${rule}, not ${show(namespace)}.`);
}

function parseRetention(retention: NonNullable<QueueOptions['retention']>): Retention {
  if (typeof retention !== 'object') {
    const ms = parseDuration(retention, 'options.retention');
    return { succeededMs: ms, failedMs: ms };
  }
  checkKeys(retention, ['succeeded', 'failed'], 'options.retention');
  return {
    succeededMs: parseDuration(retention.succeeded ?? '24h', 'options.retention.succeeded'),
    failedMs: parseDuration(retention.failed ?? '7d', 'options.retention.failed'),
  };
}
