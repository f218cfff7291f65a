import { createRedisBackend, Worker } from 'bullmq';
import { ignore } from '../model/errors.js';
import type { RedisAccess } from '../redis/open.js';
import { endsWithin, Notifier } from '../util/async.js';
import { randomText } from '../util/ids.js';
import { recoveryInterval, type Consumer, type Delivery } from './broker.js';
import { packOf, type PackData } from './pack-data.js';

/**
 * A wait ends after the time of this many scans for stalled jobs, even if they have found none. Another process may
 * have found a stalled job and died before taking it.
 */
const STALL_SCANS_PER_WAIT = 12;

/**
 * The consumer of `BullBroker`. It fetches jobs one by one from a BullMQ `Worker` that has no processor. It never
 * blocks on Redis, so it needs no connection of its own. The store wakes the workers for new tasks, and `wait` waits
 * only for stalled jobs, which is BullMQ's word for jobs whose locks have run out.
 */
export class BullConsumer implements Consumer {
  readonly #redis: RedisAccess;
  readonly #type: string;
  readonly #leaseMs: number;
  readonly #stalled = new Notifier();
  #worker: Worker<PackData> | undefined;
  /**
   * - `open`: it can take jobs, but does not scan for stalled ones.
   * - `watching`: `wait` has started BullMQ's periodic scan for stalled jobs.
   * - `closed`: it takes no more jobs, and `wait` returns at once.
   */
  #phase: 'open' | 'watching' | 'closed' = 'open';
  /** Whether a scan has found a stalled job since the last `take` began. */
  #hasStalled = false;

  constructor(redis: RedisAccess, type: string, leaseMs: number) {
    this.#redis = redis;
    this.#type = type;
    this.#leaseMs = leaseMs;
  }

  async take(max: number): Promise<Delivery[]> {
    this.#hasStalled = false;
    const results = await Promise.allSettled(Array.from({ length: max }, () => this.#takeOne()));
    const deliveries = results.flatMap((result) => (result.status === 'fulfilled' && result.value) || []);
    // An error is thrown only if nothing was taken, because the jobs that were taken are locked and must be returned.
    if (deliveries.length === 0 && results[0]?.status === 'rejected') throw results[0].reason;
    return deliveries;
  }

  /** The first call starts the scans for stalled jobs, so that a consumer that never waits costs little. */
  async wait(): Promise<boolean> {
    if (this.#phase === 'open') {
      this.#phase = 'watching';
      this.#call(async (worker) => worker?.startStalledCheckTimer()).catch(() => {
        if (this.#phase === 'watching') this.#phase = 'open';
        this.#stalled.notify();
      });
    }
    if (this.#phase === 'closed' || this.#hasStalled) return false;
    await endsWithin(this.#stalled.wait(), STALL_SCANS_PER_WAIT * recoveryInterval(this.#leaseMs));
    return false;
  }

  async close(): Promise<void> {
    this.#phase = 'closed';
    this.#stalled.notify();
    await this.#worker?.close(true);
  }

  async #takeOne(): Promise<Delivery | undefined> {
    const token = randomText(12);
    const job = await this.#call(async (worker) => worker?.getNextJob(token, { block: false }));
    if (!job) return undefined;
    const type = this.#type;
    return {
      pack: packOf(job.id!, type, job.data),
      lease: { type, pack: job.id!, token },
      redelivered: job.attemptsStarted > 1,
    };
  }

  /**
   * Runs a command on the BullMQ worker, or on undefined after `close`. The worker is created only once Redis is
   * connected, because BullMQ would otherwise wait for the connection without a time limit.
   */
  #call<T>(command: (worker: Worker<PackData> | undefined) => Promise<T>): Promise<T> {
    return this.#redis.connection.call(() =>
      command(this.#phase === 'closed' ? undefined : (this.#worker ??= this.#createWorker())),
    );
  }

  #createWorker(): Worker<PackData> {
    const { connection, keys } = this.#redis;
    const worker = new Worker<PackData>(
      keys.queueName(this.#type),
      null,
      {
        connection: connection.client,
        prefix: keys.queuePrefix,
        skipVersionCheck: true,
        lockDuration: this.#leaseMs,
        stalledInterval: recoveryInterval(this.#leaseMs),
        // BullMQ must never fail a job for stalling. Redeliveries are counted and limited on each task's record.
        maxStalledCount: 2 ** 31,
      },
      (name, options) => createRedisBackend(name, options),
    );
    return worker.on('error', ignore).on('stalled', () => {
      this.#hasStalled = true;
      this.#stalled.notify();
    });
  }
}
