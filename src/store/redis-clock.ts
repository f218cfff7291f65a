import { formatDuration } from '../model/duration.js';
import { ignore } from '../model/errors.js';
import type { RedisAccess } from '../redis/open.js';
import { systemClock, type StoreClock } from '../util/clock.js';
import type { Logger } from '../util/logger.js';

const REFRESH_MS = 60_000;
/** If `Date.now()` departs from `performance.now()` by this much, the clock was set or the machine was suspended. */
const CLOCK_JUMP_MS = 250;
/** A difference this large between the clocks of this machine and Redis is worth a warning. */
const LARGE_DIFFERENCE_MS = 2000;
/** A correction leaves the clock behind by the age of Redis's reply, so a reading slower than this is repeated. */
const QUICK_READING_MS = 3;
const MAX_READINGS = 4;

/**
 * Returns Redis's time, or null if the server refuses TIME. It is a script with a key, so that a Cluster runs it on
 * the node that holds the namespace.
 */
const READ_TIME = `local time = redis.pcall('TIME') return time[1] and time`;

/**
 * A clock that follows Redis's time, so that all processes agree on what is due whatever their own clocks say. Its
 * time is this machine's time plus a difference. It measures the difference on each new connection, and once a minute
 * while the process works.
 */
export class RedisClock implements StoreClock {
  readonly after = systemClock.after;
  lagMs = 0;
  readonly #redis: RedisAccess;
  readonly #logger: Logger;
  /** Redis's time minus this machine's time. */
  #differenceMs = 0;
  #reportedDifferenceMs = 0;
  /** What to add to `performance.now()` to get the machine's time, unless the machine's clock has jumped since. */
  #origin = Date.now() - performance.now();
  #refreshAt = 0;
  /** False before the first reading, and from a jump of the machine's clock until the next reading. */
  #isKnown = false;
  #reading: Promise<void> | undefined;

  constructor(redis: RedisAccess, logger: Logger) {
    this.#redis = redis;
    this.#logger = logger;
    // After a fail-over, the time comes from another server.
    redis.connection.client.on('ready', () => void this.#read().catch(ignore));
  }

  now(): number {
    return this.#timeAt(Date.now());
  }

  /** Returns this clock's time, given the machine's time as it has just been read. */
  #timeAt(machine: number): number {
    const steady = performance.now() + this.#origin;
    if (Math.abs(machine - steady) < CLOCK_JUMP_MS) return machine + this.#differenceMs;
    // The machine's clock has jumped. The steady clock stands in for it until the next reading.
    this.#isKnown = false;
    return Math.round(steady) + this.#differenceMs;
  }

  whenKnown(): Promise<void> | undefined {
    const now = this.now();
    if (!this.#isKnown) return this.#read();
    if (now < this.#refreshAt) return undefined;
    this.#refreshAt = now + REFRESH_MS;
    this.#read().catch(ignore);
    return undefined;
  }

  /** Callers share one reading, but each has its own timeout, like any call to Redis. */
  #read(): Promise<void> {
    return this.#redis.connection.call(
      () => (this.#reading ??= this.#measure().finally(() => (this.#reading = undefined))),
    );
  }

  async #measure(): Promise<void> {
    let wasCorrected = false;
    for (let readings = 0; readings < MAX_READINGS; readings++) {
      const sentAt = performance.now();
      wasCorrected = (await this.#correct()) || wasCorrected;
      if (!wasCorrected || performance.now() - sentAt <= QUICK_READING_MS) break;
    }
    this.#refreshAt = this.now() + REFRESH_MS;
    this.#isKnown = true;
    this.#warnOfDifference();
  }

  /** Reads Redis's time once. Resolves with true if this clock was wrong and had to be set from the reply. */
  async #correct(): Promise<boolean> {
    const { connection, keys } = this.#redis;
    const sentAt = performance.now();
    const reply = (await connection.client.eval(READ_TIME, 1, keys.records)) as [string, string] | null;
    // Both come from one reading. A pause between two readings would set the clock back by more than `lagMs` says.
    const machine = Date.now();
    const assumed = this.#timeAt(machine);
    const steady = performance.now();
    this.#origin = machine - steady;
    if (!reply) return false;
    // The reply can be as old as the round trip, so it gives only a range for Redis's present time. The clock is set
    // only if it is outside that range.
    const earliest = Number(reply[0]) * 1000 + Math.floor(Number(reply[1]) / 1000);
    const latest = earliest + Math.ceil(steady - sentAt) + 1;
    const isWrong = assumed < earliest || assumed > latest;
    this.#differenceMs = (isWrong ? earliest : assumed) - machine;
    this.lagMs = isWrong ? latest - earliest : Math.min(this.lagMs, latest - assumed);
    return isWrong;
  }

  /** Warns of a large difference between the clocks, and warns again only if the difference changes as much. */
  #warnOfDifference(): void {
    const differenceMs = this.#differenceMs;
    if (Math.abs(differenceMs - this.#reportedDifferenceMs) < LARGE_DIFFERENCE_MS) return;
    this.#reportedDifferenceMs = differenceMs;
    if (Math.abs(differenceMs) < LARGE_DIFFERENCE_MS) return;
    const { address } = this.#redis.target;
    const span = formatDuration(Math.round(Math.abs(differenceMs) / 1000) * 1000);
    this.#logger.warn(
      { address, differenceMs },
      `This machine's clock is ${span} ${differenceMs < 0 ? 'ahead of' : 'behind'} that of Redis at ${address}. ` +
        "Millrace goes by Redis's time, so check the clocks of both machines.",
    );
  }
}
