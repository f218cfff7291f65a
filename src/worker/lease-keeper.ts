import type { Consumer, Delivery, Lease, Pack } from '../broker/broker.js';
import { ignore, isMillraceError, messageOf, type ErrorCode } from '../model/errors.js';
import { LEASES_TYPE } from '../model/limits.js';
import { holderOf, newHolder, newWorkerToken } from '../queue/claim-token.js';
import type { Engine } from '../queue/engine.js';
import { isLive } from '../queue/key-values.js';
import type { Transaction } from '../queue/transaction.js';
import type { Entry, EntryAddress } from '../store/store.js';
import { TABLES } from '../store/tables.js';
import { Notifier, sleep } from '../util/async.js';
import { randomText } from '../util/ids.js';
import { parseLease, recoverOrphans, type LeaseEntry } from './orphans.js';
import { Retrier } from './retry-until-available.js';

/** Some process of the fleet compares the running tasks with the leases about this often. */
const AUDIT_MS = 45_000;
/** The longest time between two renewals, however long the lease is. */
const MAX_RENEWAL_MS = 60_000;
/**
 * The least pause between two looks for a job. It keeps the loop from spinning when the consumer's wait returns at
 * once, and it lets a worker that has just sent a job take that job itself.
 */
const PAUSE_MS = 25;

/** The worker for which a keeper holds a lease. */
export interface LeaseOwner {
  readonly workerId: string;
  /** Called when the lease is first held, and whenever it is held again after a loss. */
  acquired(): void;
}

/**
 * Where a keeper stands with its own lease. It recovers other workers' tasks in every phase, until it is closed.
 * - `wanted`: the worker has no lease yet, or the broker or the store has lost it. The worker cannot claim.
 * - `held`: the keeper holds a job at the broker and an entry in the store, so the worker may claim.
 * - `not needed`: the keeper belongs to a gateway, or its worker has released the lease.
 */
type LeasePhase = 'wanted' | 'held' | 'not needed';

const entryOf = (job: string): EntryAddress => ({ table: TABLES.leases, key: job });
/** Makes the broker's job for a lease. The broker carries only packs, so the job is a pack without tasks. */
const jobOf = (id: string): Pack => ({ id, type: LEASES_TYPE, tasks: [], priority: 0, depth: 0 });

/**
 * Holds this worker's lease, and recovers the tasks of workers whose leases have run out.
 *
 * A lease is one job at the broker, which the worker renews, and one entry in the store under that job's id. The
 * entry names a holder, with which the token of every claim under the lease begins. Every claim depends on the entry.
 *
 * When a worker stops renewing, the broker delivers its job to another keeper. That keeper deletes the entry, so that
 * the lost worker can claim no more, and then recovers the tasks whose tokens name the holder. A gateway has a keeper
 * without an owner, which holds no lease and only recovers.
 */
export class LeaseKeeper {
  readonly #engine: Engine;
  readonly #owner: LeaseOwner | undefined;
  readonly #consumer: Consumer;
  readonly #retrier: Retrier;
  readonly #closing = new AbortController();
  readonly #changed = new Notifier();
  readonly #timers: NodeJS.Timeout[] = [];
  #phase: LeasePhase;
  /** The latest job and entry. They are kept after a loss, so that the entry can move to the next job. */
  #held: { job: Lease; entry: Entry } | undefined;
  #holder = newHolder();
  /** The number of leases at the last audit. Each keeper audits with a chance of one in this number. */
  #fleetSize = 1;
  /** Whether a call of the consumer's `wait` is open. */
  #isWaitingForBroker = false;
  #isRenewing = false;
  /** The latest call of `#takeJob`. `release` waits for it, because it may be about to acquire a lease. */
  #takingJob: Promise<unknown> | undefined;

  constructor(engine: Engine, owner?: LeaseOwner) {
    const { broker, leaseMs, logger, shared } = engine.options;
    this.#engine = engine;
    this.#owner = owner;
    this.#phase = owner ? 'wanted' : 'not needed';
    this.#consumer = broker.consume(LEASES_TYPE, leaseMs);
    this.#retrier = new Retrier(logger, this.#closing.signal);
    if (owner)
      this.#timers.push(setInterval(() => void this.#renew(), Math.min(leaseMs / 3, MAX_RENEWAL_MS)));
    void this.#takeJobs();
    if (!shared) return;
    const audit = (): void => void this.#audit().catch((error: unknown) => this.#logFailure(error));
    const auditSometimes = (): void => {
      if (Math.random() * this.#fleetSize < 1) audit();
    };
    this.#timers.push(setInterval(auditSometimes, AUDIT_MS));
    audit();
  }

  get isHeld(): boolean {
    return this.#phase === 'held';
  }

  /** The code of the error that keeps the keeper's calls failing, if there is one. */
  get blockingErrorCode(): ErrorCode | undefined {
    return this.#retrier.blockingErrorCode;
  }

  newToken(): string {
    return newWorkerToken(this.#holder);
  }

  /**
   * Makes the commit depend on the entry of the lease under which `token` was made, so that a worker that was
   * declared lost cannot claim. Resolves with false if that lease is gone.
   */
  async dependOnLease(tx: Transaction, token: string): Promise<boolean> {
    const held = this.#held;
    if (!held || !this.isHeld || holderOf(token) !== this.#holder) return false;
    tx.assumeEntry(held.entry, held.entry);
    for (const [, entry] of await tx.loadEntries([held.entry])) {
      if (entry) held.entry = entry;
      else return this.#markLost(held);
    }
    tx.dependOn(held.entry);
    return true;
  }

  /** Gives the entry a new revision, so that the store refuses any earlier claim that is still on its way. */
  async rewriteEntry(): Promise<void> {
    const held = this.#held;
    if (!held) return;
    await this.#engine.transactions.run(async (tx) => {
      await tx.loadEntries([held.entry]);
      if (tx.entry(held.entry).value !== undefined) tx.setEntry(held.entry, held.entry.value);
    });
  }

  /** Ends the lease. The caller must have made sure that no running task names it any more. */
  async release(): Promise<void> {
    this.#phase = 'not needed';
    this.#closing.abort();
    await this.#takingJob?.catch(ignore);
    const held = this.#held;
    if (!held) return;
    await this.#engine.transactions.run((tx) => tx.setEntry(held.entry, undefined));
    await this.#engine.options.broker.acknowledge([held.job]);
  }

  async close(): Promise<void> {
    this.#closing.abort();
    this.#timers.forEach(clearInterval);
    this.#changed.notify();
    await this.#consumer.close();
  }

  /** Notes that the lease `held` is lost, unless a newer one has replaced it, and wakes the loop that takes jobs. */
  #markLost(held: object): false {
    if (held === this.#held && this.#phase === 'held') this.#phase = 'wanted';
    this.#changed.notify();
    return false;
  }

  /**
   * Renews the job at the broker. It retries through an outage, so that afterwards the worker has its lease back
   * before other workers declare it lost.
   */
  async #renew(): Promise<void> {
    const { outages, options } = this.#engine;
    const held = this.#held;
    const startedAt = performance.now();
    if (!held || this.#isRenewing) return;
    this.#isRenewing = true;
    const renew = (): Promise<Lease[]> => options.broker.renew([held.job], options.leaseMs);
    const lost = await this.#retrier.run(renew).catch(() => []);
    this.#isRenewing = false;
    // Whatever delayed this renewal has most likely delayed other workers' too, so it counts as an outage.
    if (performance.now() - startedAt > options.leaseMs / 3) outages?.noteOutage();
    if (lost.length > 0) this.#markLost(held);
  }

  /** Takes lease jobs from the broker until the keeper closes. */
  async #takeJobs(): Promise<void> {
    const { signal } = this.#closing;
    while (!signal.aborted) {
      try {
        this.#takingJob = this.#takeJob();
        if (await this.#takingJob) continue;
        if (this.#phase !== 'wanted') await this.#waitForJobs();
      } catch (error) {
        this.#logFailure(error);
        await sleep(1000, signal);
      }
      await sleep(PAUSE_MS * (1 + Math.random()), signal);
    }
  }

  /** Waits until the broker may have a job, or until this keeper has lost its lease, sent jobs or closed. */
  async #waitForJobs(): Promise<void> {
    const changed = this.#changed.wait();
    if (!this.#isWaitingForBroker) {
      this.#isWaitingForBroker = true;
      void this.#consumer.wait().then(() => {
        this.#isWaitingForBroker = false;
        this.#changed.notify();
      });
    }
    await changed;
  }

  /**
   * Takes one job from the broker, and resolves with whether there was one. A job that has an entry or was delivered
   * before is a lost worker's, whose tasks are then recovered. An unused job becomes this worker's lease if it wants
   * one, and is dropped otherwise.
   *
   * A keeper that wants a lease first sends a new job. All new jobs are alike, so it may take one that another worker
   * has sent.
   */
  async #takeJob(): Promise<boolean> {
    const { broker, store } = this.#engine.options;
    const retry = this.#retrier.run;
    const fresh = jobOf(`l${randomText(11)}`);
    if (this.#phase === 'wanted') await retry(() => broker.send([fresh]));
    const [delivery] = await retry(() => this.#consumer.take(1));
    if (!delivery) return false;
    const { pack, lease, redelivered } = delivery;
    if (this.#held && pack.id === this.#held.job.pack) {
      // This worker's own lease ran out, and the job came back here before any other worker got it.
      this.#held = { ...this.#held, job: lease };
      return true;
    }
    const [entry] = pack.id === fresh.id ? [] : await retry(() => store.readEntries([entryOf(pack.id)]));
    const graceMs = entry && this.#engine.outages?.graceLeftMs;
    if (graceMs) {
      this.#recoverAfter(graceMs, lease).catch((error: unknown) => this.#logFailure(error));
      return true;
    }
    if (entry || redelivered) await retry(() => this.#recover(pack.id));
    else if (this.#phase === 'wanted') return retry(() => this.#hold(delivery));
    await retry(() => broker.acknowledge([lease]));
    return true;
  }

  /**
   * Makes the job this worker's lease. If the entry of its earlier lease still exists, the entry moves to the new job
   * with the same holder, so the worker keeps its running tasks.
   */
  async #hold({ lease: job }: Delivery): Promise<true> {
    const { transactions, options } = this.#engine;
    const earlier = this.#held;
    const address = entryOf(job.pack);
    const entry = await transactions.run(async (tx): Promise<Entry> => {
      const addresses = earlier ? [address, earlier.entry] : [address];
      await tx.loadEntries(addresses);
      const kept = addresses.map((each) => tx.entry(each).value).find((value) => value !== undefined);
      const value =
        kept ?? JSON.stringify({ holder: newHolder(), worker: this.#owner!.workerId } satisfies LeaseEntry);
      if (earlier) tx.setEntry(earlier.entry, undefined);
      tx.setEntry(address, value);
      return { ...address, value, revision: tx.revision };
    });
    this.#held = { job, entry };
    this.#holder = parseLease(entry).holder;
    if (this.#phase === 'wanted') this.#phase = 'held';
    this.#owner!.acquired();
    if (earlier) options.broker.acknowledge([earlier.job]).catch(ignore);
    return true;
  }

  /**
   * Recovers a worker's tasks once the grace period after an outage is over. If the worker has survived the outage,
   * it moves its entry to a new job during that time, and then none of its tasks is recovered.
   */
  async #recoverAfter(graceMs: number, job: Lease): Promise<void> {
    const { broker, leaseMs } = this.#engine.options;
    await sleep(graceMs, this.#closing.signal);
    if (this.#closing.signal.aborted) return;
    // If this keeper lost the job during the wait, the broker delivers it again, perhaps to the job's own worker.
    if ((await this.#retrier.run(() => broker.renew([job], leaseMs))).length > 0) return;
    await this.#retrier.run(() => this.#recover(job.pack));
    await this.#retrier.run(() => broker.acknowledge([job]));
  }

  async #recover(job: string): Promise<void> {
    await this.#engine.transactions.run((tx) => tx.setEntry(entryOf(job), undefined));
    await recoverOrphans(this.#engine);
  }

  /**
   * Repairs what a broker that has lost its data leaves behind. It sends a job for each lease whose worker is no
   * longer listed, so that some keeper ends that lease. It also recovers the running tasks that have no lease.
   */
  async #audit(): Promise<void> {
    const { store, broker, clock } = this.#engine.options;
    await this.#retrier.run(async () => {
      const leases = await store.listEntries(TABLES.leases);
      this.#fleetSize = leases.length;
      const others = leases.filter((entry) => parseLease(entry).worker !== this.#owner?.workerId);
      const listed = await store.readEntries(
        others.map((entry) => ({ table: TABLES.workers, key: parseLease(entry).worker })),
      );
      const unlisted = others.filter((_, index) => !isLive(listed[index], clock.now()));
      if (unlisted.length > 0) {
        await broker.send(unlisted.map(({ key }) => jobOf(key)));
        this.#changed.notify();
      }
      await recoverOrphans(this.#engine);
    });
  }

  #logFailure(error: unknown): void {
    if (this.#closing.signal.aborted || isMillraceError(error, 'CLOSED')) return;
    this.#engine.options.logger.error({ err: error }, `Looking for lost workers failed: ${messageOf(error)}`);
  }
}
