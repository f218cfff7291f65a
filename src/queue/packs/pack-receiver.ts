// Part of sharing a namespace with release 0.1.0, whose workers are called "old workers" here. That release sends every
// ready task through the broker in a pack, which is a list of task ids. A claim cannot take a task while its record
// names a pack. `pack-sender.ts` handles the other direction.
import type { Broker, Consumer, Delivery } from '../../broker/broker.js';
import { ignore, isMillraceError, messageOf } from '../../model/errors.js';
import type { TypeClaim } from '../../store/claims.js';
import type { TaskStore } from '../../store/store.js';
import { copyOf } from '../../store/task-copy.js';
import { chunks, getOrCreate } from '../../util/collections.js';
import type { Logger } from '../../util/logger.js';
import { FleetChange, isLeftToOldWorkers, type TypeFleet } from '../fleet-limits.js';
import type { Pauses } from '../pauses.js';
import type { Recovery } from '../recovery.js';
import { enqueue } from '../save-task.js';
import type { TransactionRunner } from '../transaction-runner.js';

const TICK_MS = 1000;
/** How often the broker is polled for an idle type. Each tick polls at most one such type. */
const IDLE_POLL_MS = 30_000;
const BUSY_POLLS_PER_TICK = 4;
/**
 * A type counts as busy for this long after a claim has started one of its tasks. The time is short, so that a worker
 * with many types soon stops polling.
 */
const BUSY_MS = 3000;
/** How long a type is polled in every tick after the last sign of release 0.1.0, unless two leases are longer. */
const WATCH_MS = 60_000;
/** A type that no claim has asked for in this long is forgotten. */
const UNUSED_MS = 300_000;
const PACKS_AT_ONCE = 16;
const TASKS_PER_COMMIT = 500;

/**
 * Only one poll of a type runs at a time.
 * - `resting`: no poll is under way.
 * - `polling`: a poll is under way.
 * - `polling again`: a poll is under way, and another was asked for meanwhile, which follows at once.
 */
type PackPollPhase = 'resting' | 'polling' | 'polling again';

/** What the receiver knows about one type. All times are those of `performance.now()`. */
interface TypeWatch {
  readonly type: string;
  consumer?: Consumer;
  /** The broker's pause flag as it was last seen. */
  paused: boolean;
  /** When a claim last asked for the type. */
  usedAt: number;
  polledAt: number;
  /** Until when the type counts as busy. It is zero unless a claim has started tasks since the last poll. */
  busyUntil: number;
  /** Until when the type is watched, which means that it is polled in every tick. It is zero if it is not watched. */
  watchedUntil: number;
  /** When the broker was last given the type's limits. */
  limitsSetAt: number;
  /** The ids of the packed tasks at which a claim has stopped. */
  blocking?: readonly string[];
  phase: PackPollPhase;
}

export interface PackReceiverParts {
  readonly options: {
    readonly store: TaskStore;
    readonly broker: Broker;
    readonly logger: Logger;
    readonly leaseMs: number;
    readonly maxRedeliveries: number;
  };
  readonly transactions: TransactionRunner;
  readonly pauses: Pauses;
  readonly recovery: Recovery;
}

/**
 * Takes over what processes of release 0.1.0 have left with the broker. It copies their pauses to the store, and takes
 * their tasks out of the packs so that claims can take them. The broker delivers packs by priority, so the order of the
 * tasks is kept.
 *
 * It polls the broker for a type rarely, until it finds a sign of that release, and then polls every second. While old
 * workers live, it unpacks little more than claims ask for, so that those workers keep their share. Once they have
 * gone, it unpacks everything, a few hundred tasks in each commit. That is the whole migration, and it can be
 * interrupted at any point.
 */
export class PackReceiver {
  readonly #parts: PackReceiverParts;
  readonly #watches = new Map<string, TypeWatch>();
  #fleets: { readAt: number; byType: Promise<Map<string, TypeFleet>> } | undefined;
  #tickTimer: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(parts: PackReceiverParts) {
    this.#parts = parts;
  }

  /** Called after every claim of this process, once for each type that the claim asked for. */
  observeClaim({ type, tasks, stop, ids }: TypeClaim): void {
    const watch = this.#watchOf(type);
    watch.usedAt = performance.now();
    if (tasks.length > 0) watch.busyUntil = watch.usedAt + BUSY_MS;
    if (stop === 'paused') watch.paused = true;
    if (stop === 'packed') watch.blocking = ids;
    if (stop === 'packed' || stop === 'ceded') this.watch(type);
  }

  /** Polls the type at once, and in every tick for a while. Call it on a sign that release 0.1.0 uses the type. */
  watch(type: string): void {
    const watch = this.#watchOf(type);
    this.#extendWatch(watch);
    void this.#poll(watch);
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearInterval(this.#tickTimer);
    await Promise.all(Array.from(this.#watches.values(), closeConsumer));
  }

  #watchOf(type: string): TypeWatch {
    return getOrCreate(this.#watches, type, () => {
      if (!this.#closed) this.#tickTimer ??= setInterval(() => this.#tick(), TICK_MS);
      const now = performance.now();
      const times = { usedAt: now, polledAt: -Infinity, watchedUntil: 0, limitsSetAt: -Infinity };
      return { type, paused: false, busyUntil: 0, phase: 'resting', ...times };
    });
  }

  #consumerOf(watch: TypeWatch): Consumer {
    const { broker, leaseMs } = this.#parts.options;
    return (watch.consumer ??= broker.consume(watch.type, leaseMs));
  }

  #extendWatch(watch: TypeWatch): void {
    if (this.#closed) return;
    // The first `wait` makes the consumer scan for expired leases until it is closed. That brings back the packs of old
    // workers that were lost.
    if (watch.watchedUntil === 0) void this.#consumerOf(watch).wait();
    watch.watchedUntil = performance.now() + Math.max(WATCH_MS, 2 * this.#parts.options.leaseMs);
  }

  /** Polls every watched type and a few of the others, those first that were polled longest ago. */
  #tick(): void {
    if (!this.#parts.options.store.isReady()) return;
    const now = performance.now();
    const resting = Array.from(this.#watches.values()).filter(({ phase }) => phase === 'resting');
    let busyPollsLeft = BUSY_POLLS_PER_TICK;
    let idlePollsLeft = 1;
    // Two types that were never polled give NaN, which `|| 0` turns into a tie.
    for (const watch of resting.sort((a, b) => a.polledAt - b.polledAt || 0)) {
      if (watch.watchedUntil > now) {
        void this.#poll(watch);
      } else if (watch.watchedUntil > 0 || now - watch.usedAt > UNUSED_MS) {
        watch.watchedUntil = 0;
        void closeConsumer(watch);
        if (now - watch.usedAt > UNUSED_MS) this.#watches.delete(watch.type);
      } else if (
        watch.busyUntil > now
          ? busyPollsLeft-- > 0
          : now - watch.polledAt > IDLE_POLL_MS && idlePollsLeft-- > 0
      ) {
        void this.#poll(watch);
      }
    }
  }

  async #poll(watch: TypeWatch): Promise<void> {
    if (watch.phase !== 'resting') {
      watch.phase = 'polling again';
      return;
    }
    try {
      for (let again = true; again && !this.#closed;) {
        Object.assign(watch, { phase: 'polling', polledAt: performance.now(), busyUntil: 0 });
        again = (await this.#pollOnce(watch)) || (watch.phase as PackPollPhase) === 'polling again';
      }
    } catch (error) {
      // Nothing is retried here, because the next tick or claim polls again.
      if (!isMillraceError(error) && !this.#closed)
        this.#parts.options.logger.error(
          { err: error },
          `Taking over the tasks that release 0.1.0 has queued failed: ${messageOf(error)}`,
        );
    } finally {
      watch.phase = 'resting';
    }
  }

  /** Copies the type's pause flag and unpacks some packs. Resolves with whether another poll should follow at once. */
  async #pollOnce(watch: TypeWatch): Promise<boolean> {
    const { broker } = this.#parts.options;
    const { type, blocking } = watch;
    watch.blocking = undefined;
    const paused = (await broker.paused([type])).length > 0;
    if (paused !== watch.paused) await this.#parts.pauses.copyFlags([type]);
    watch.paused = paused;
    const isWatched = watch.watchedUntil > 0;
    const fleet = isWatched ? await this.#fleetOf(watch) : undefined;
    if (paused || this.#closed || (fleet && isLeftToOldWorkers(fleet))) return false;
    // The type has no live worker. Its packs stay with the broker, because old workers may come back for them.
    if (isWatched && !fleet && !blocking) return false;

    const takesAll = fleet?.hasOldWorkers === false;
    const max = takesAll || blocking ? PACKS_AT_ONCE : 1;
    const deliveries = await this.#consumerOf(watch).take(max);
    if (deliveries.length > 0) this.#extendWatch(watch);
    const mayHaveMore = deliveries.length === max;
    // Packs with a priority may still be at the broker. The blocking tasks then stay packed, or they would overtake the
    // tasks in those packs.
    const mayHavePrioritized = mayHaveMore && deliveries.at(-1)!.pack.priority > 0;
    await this.#unpack(deliveries, mayHavePrioritized ? [] : (blocking ?? []));
    if (deliveries.length > 0) await broker.acknowledge(deliveries.map(({ lease }) => lease));
    return mayHaveMore && (takesAll || !isWatched || (mayHavePrioritized && !blocking));
  }

  /**
   * Returns the summary of the type's live workers. Old workers come and go without updating the type's limits, so this
   * also updates the limits, both in the store and at the broker.
   */
  async #fleetOf(watch: TypeWatch): Promise<TypeFleet | undefined> {
    const { transactions, options } = this.#parts;
    const now = performance.now();
    if (!this.#fleets || now - this.#fleets.readAt > TICK_MS / 2) {
      const byType = transactions.run(async (tx) => (await FleetChange.begin(tx, options.store)).finish());
      this.#fleets = { readAt: now, byType };
    }
    const fleet = (await this.#fleets.byType).get(watch.type);
    if (fleet?.hasOldWorkers) this.#extendWatch(watch);
    if (fleet?.newest && now - watch.limitsSetAt > TICK_MS / 2) {
      watch.limitsSetAt = now;
      // The broker's limits restrain the old workers. Once those have gone, the limits would only slow the unpacking.
      const { concurrency, rateLimit } = fleet.newest;
      await options.broker.setLimits(watch.type, fleet.hasOldWorkers ? { concurrency, rateLimit } : {});
    }
    return fleet;
  }

  /**
   * Takes the tasks out of the delivered packs. The `blocking` tasks are unpacked even if their pack was not delivered,
   * because that pack may be lost, or stuck with a worker.
   */
  async #unpack(deliveries: readonly Delivery[], blocking: readonly string[]): Promise<void> {
    const { transactions, recovery, options } = this.#parts;
    const delivered = new Set(deliveries.map(({ pack }) => pack.id));
    const blockers = new Set(blocking);
    const ids = new Set([...deliveries.flatMap(({ pack }) => pack.tasks), ...blocking]);
    for (const some of chunks(Array.from(ids), TASKS_PER_COMMIT)) {
      await transactions.run(async (tx) => {
        await tx.load(some);
        for (const id of some) {
          const task = tx.get(id);
          if (task?.pack === undefined) continue;
          const wasDelivered = delivered.has(task.pack);
          if (task.state === 'queued' && (wasDelivered || blockers.has(id)))
            enqueue(tx, copyOf(task), { quiet: true });
          // A pack is delivered with running tasks in it only after its worker was lost.
          else if (wasDelivered) recovery.recover(tx, task, options.maxRedeliveries);
        }
      });
    }
  }
}

async function closeConsumer(watch: TypeWatch): Promise<void> {
  const { consumer } = watch;
  watch.consumer = undefined;
  await consumer?.close().catch(ignore);
}
