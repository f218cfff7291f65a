import '../util/require-in-bundles.js';
import { Job, Queue } from 'bullmq';
import { ignore } from '../model/errors.js';
import { LEASES_TYPE } from '../model/limits.js';
import type { RedisClient } from '../redis/clients.js';
import type { RedisAccess } from '../redis/open.js';
import { groupBy, getOrCreate } from '../util/collections.js';
import { rankOf, type Broker, type Consumer, type Lease, type Pack, type TypeLimits } from './broker.js';
import { BullConsumer } from './bullmq-consumer.js';
import { dataOf, type PackData } from './pack-data.js';

/** The length of BullMQ's event stream. It is short because nothing reads it: results arrive through the store. */
const KEPT_EVENTS = 10;

/**
 * Lets BullMQ's scripts run on a Redis that has reached its memory limit. Such a Redis allows or refuses a whole script
 * by its first write. It would refuse to give, renew or recover a lease, and so the backlog that filled it could never
 * be worked off. Each script that BullMQ defines on this client is therefore made to start by deleting a key that does
 * not exist, which Redis allows. Millrace's own scripts are left as they are.
 */
function allowOnFullRedis(client: RedisClient): void {
  const define = client.defineCommand.bind(client);
  const harmlessWrite = "if KEYS[1] then redis.pcall('DEL', KEYS[1] .. ':none') end\n";
  client.defineCommand = (name, script) =>
    define(name, name.startsWith('millrace') ? script : { ...script, lua: harmlessWrite + script.lua });
}

/** Builds a handle on a lease's job without reading the job, which is enough to renew or complete it. */
function jobOf(queue: Queue<PackData>, { pack }: Lease): Job {
  return new Job(queue, 'pack', {}, { removeOnComplete: true }, pack);
}

/** The broker on Redis. Each type is a BullMQ queue, and each pack is a job. It uses only BullMQ's documented API. */
export class BullBroker implements Broker {
  readonly #redis: RedisAccess;
  readonly #queues = new Map<string, Queue<PackData>>();

  constructor(redis: RedisAccess) {
    this.#redis = redis;
    allowOnFullRedis(redis.connection.client);
    // Creating the queue of leases writes its keys. They show anyone who inspects the Redis that the namespace is in
    // use, even before a worker has started.
    this.#call(LEASES_TYPE, async () => {}).catch(ignore);
  }

  async send(packs: readonly Pack[]): Promise<void> {
    await this.#byType(packs, async (queue, group) => {
      // Every job has a priority, because BullMQ runs those without one before all others.
      const jobs = group.map((pack) => ({
        name: 'pack',
        data: dataOf(pack),
        opts: { jobId: pack.id, priority: rankOf(pack) },
      }));
      const [first] = jobs;
      await (jobs.length === 1 ? queue.add(first!.name, first!.data, first!.opts) : queue.addBulk(jobs));
    });
  }

  consume(type: string, leaseMs: number): Consumer {
    return new BullConsumer(this.#redis, type, leaseMs);
  }

  /** Does nothing, because this broker's consumers wait only for jobs whose locks have run out. */
  async wake(): Promise<void> {}

  async renew(leases: readonly Lease[], leaseMs: number): Promise<Lease[]> {
    // A renewal is urgent. It must not queue behind the worker's own large input or output until the lease has run out.
    const extend = (lease: Lease): Promise<number> =>
      this.#redis.connection.callUrgently((client) =>
        jobOf(this.#queueOn(client, lease.type), lease).extendLock(lease.token, leaseMs),
      );
    const extended = await Promise.all(leases.map(extend));
    return leases.filter((_, index) => !extended[index]);
  }

  async acknowledge(leases: readonly Lease[]): Promise<void> {
    const complete = (job: Job, token: string): Promise<unknown> =>
      job.moveToCompleted(0, token, false).catch((error: unknown) => {
        // BullMQ's own refusals have a numeric code. They all mean that the lease is gone, which is no error here.
        if (typeof (error as { code?: unknown }).code !== 'number') throw error;
      });
    await Promise.all(leases.map((lease) => this.#onJob(lease, (job) => complete(job, lease.token))));
  }

  async setLimits(type: string, { concurrency, rateLimit }: TypeLimits): Promise<void> {
    await this.#call(type, (queue) =>
      Promise.all([
        concurrency ? queue.setGlobalConcurrency(concurrency) : queue.removeGlobalConcurrency(),
        rateLimit ? queue.setGlobalRateLimit(rateLimit.max, rateLimit.perMs) : queue.removeGlobalRateLimit(),
      ]),
    );
  }

  async setPaused(type: string, paused: boolean): Promise<void> {
    await this.#call(type, (queue) => (paused ? queue.pause() : queue.resume()));
  }

  async paused(types: readonly string[]): Promise<string[]> {
    const flags = await Promise.all(types.map((type) => this.#call(type, (queue) => queue.isPaused())));
    return types.filter((_, index) => flags[index]);
  }

  async close(): Promise<void> {
    await Promise.allSettled(Array.from(this.#queues.values(), (queue) => queue.close()));
    this.#redis.connection.close();
  }

  #onJob<T>(lease: Lease, command: (job: Job) => Promise<T>): Promise<T> {
    return this.#call(lease.type, (queue) => command(jobOf(queue, lease)));
  }

  #byType<Item extends { type: string }, Result>(
    items: readonly Item[],
    command: (queue: Queue<PackData>, group: Item[]) => Promise<Result>,
  ): Promise<Result[]> {
    const groups = groupBy(items, (item) => item.type);
    return Promise.all(
      Array.from(groups, ([type, group]) => this.#call(type, (queue) => command(queue, group))),
    );
  }

  /**
   * Runs a command on a type's queue. The queue is created only once Redis is connected, because BullMQ would otherwise
   * wait for the connection without a time limit.
   */
  #call<T>(type: string, command: (queue: Queue<PackData>) => Promise<T>): Promise<T> {
    const { connection } = this.#redis;
    return connection.call(() => command(this.#queueOn(connection.client, type)));
  }

  /**
   * Returns a type's queue on the given client. Only the queues of the main connection are cached. A queue on a
   * short-lived side connection ends with that connection.
   */
  #queueOn(client: RedisClient, type: string): Queue<PackData> {
    const { connection, keys } = this.#redis;
    const create = (): Queue<PackData> =>
      new Queue<PackData>(keys.queueName(type), {
        connection: client,
        prefix: keys.queuePrefix,
        skipVersionCheck: true,
        // Asking whether a type is paused must not leave a key behind.
        skipMetasUpdate: type !== LEASES_TYPE,
        streams: { events: { maxLen: KEPT_EVENTS } },
      }).on('error', ignore);
    if (client === connection.client) return getOrCreate(this.#queues, type, create);
    allowOnFullRedis(client);
    return create();
  }
}
