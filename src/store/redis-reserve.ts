import { MillraceError } from '../model/errors.js';
import type { RedisAccess } from '../redis/open.js';
import { throttledWarning, type Logger, type ThrottledWarning } from '../util/logger.js';
import type { RoomRefusal } from './claims.js';

/** The share of `maxmemory` that pushes leave free, for the outputs and children of tasks that are already stored. */
const RESERVE_SHARE = 0.1;
/** Other producers fill the same free memory, so a process uses only this share of it before it reads it again. */
const SHARE_BETWEEN_READINGS = 0.25;
const REFRESH_MS = 1000;

/**
 * Returns the memory section of INFO, or null if the server refuses INFO. It is a script with a key, so that a Cluster
 * runs it on the node that holds the namespace.
 */
const READ_MEMORY = `local info = redis.pcall('INFO', 'memory') return type(info) == 'string' and info`;

/** Refuses pushes shortly before Redis is full, so that Redis still has room to finish the tasks that it holds. */
export class RedisReserve {
  readonly #redis: RedisAccess;
  readonly #warn: ThrottledWarning;
  /** The bytes that the pushes of all processes could still fill, at the last reading. */
  #freeBytes = 0;
  /** The bytes that this process may push before it must wait for a new reading. */
  #bytesUntilReading = 0;
  #refreshAt = 0;
  #reading: Promise<void> | undefined;

  constructor(redis: RedisAccess, logger: Logger) {
    this.#redis = redis;
    this.#warn = throttledWarning(logger);
  }

  /**
   * Returns the error with which to refuse pushes of this size, if any. It answers at once while the last reading
   * leaves enough room, and then refreshes an old reading in the background.
   */
  check(bytes: number): RoomRefusal | Promise<RoomRefusal> {
    this.#bytesUntilReading -= bytes;
    if (this.#bytesUntilReading < 0) return this.#read().then(() => this.#refusalOf(bytes));
    if (performance.now() < this.#refreshAt) return undefined;
    this.#refreshAt = Infinity;
    this.#read().catch(() => (this.#refreshAt = 0));
    return undefined;
  }

  /** Callers share one reading, but each has its own timeout, like any call to Redis. */
  #read(): Promise<void> {
    return this.#redis.connection.call(
      () => (this.#reading ??= this.#measure().finally(() => (this.#reading = undefined))),
    );
  }

  async #measure(): Promise<void> {
    const { connection, keys } = this.#redis;
    const info = ((await connection.client.eval(READ_MEMORY, 1, keys.records)) as string | null) ?? '';
    const numberOf = (name: string): number =>
      Number(new RegExp(`^${name}:(\\d+)`, 'm').exec(info)?.[1] ?? 0);
    // A Redis that evicts keys stays at its limit by design, and refusing pushes would not keep a task safe there.
    const limit = /^maxmemory_policy:noeviction/m.test(info) ? numberOf('maxmemory') : 0;
    const used = numberOf('used_memory') - numberOf('mem_not_counted_for_evict');
    this.#freeBytes = limit > 0 ? limit * (1 - RESERVE_SHARE) - used : Infinity;
    this.#bytesUntilReading = this.#freeBytes * SHARE_BETWEEN_READINGS;
    this.#refreshAt = performance.now() + REFRESH_MS;
  }

  #refusalOf(bytes: number): RoomRefusal {
    if (bytes <= this.#freeBytes) {
      this.#bytesUntilReading -= bytes;
      return undefined;
    }
    const { address } = this.#redis.target;
    const message =
      `Redis at ${address} is too near its maxmemory for more tasks: the last ${RESERVE_SHARE * 100}% is kept for ` +
      'those that it holds. Raise maxmemory, shorten the retention or delete finished tasks.';
    this.#warn('full', { address }, `Pushes are refused. ${message}`);
    return new MillraceError('QUEUE_FULL', message);
  }
}
