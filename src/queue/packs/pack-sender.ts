import { MAX_PACK_SIZE, type Broker, type Pack } from '../../broker/broker.js';
import { isReadyTask } from '../../store/claims.js';
import { REVISION_LENGTH, type EntryAddress, type TaskStore, type StoredTask } from '../../store/store.js';
import { TABLES } from '../../store/tables.js';
import { copyWith } from '../../store/task-copy.js';
import { endsWithin } from '../../util/async.js';
import { chunks, groupBy } from '../../util/collections.js';
import { randomText } from '../../util/ids.js';
import { newPackId } from '../claim-token.js';
import { fleetsByType, liveWorkers, needsPacks } from '../fleet-limits.js';
import type { Transaction } from '../transaction.js';

/** How long the list of workers is cached if it has no worker of release 0.1.0. */
const FLEET_CACHE_MS = 30_000;
/** How long the list is cached if it has such a worker. */
const FLEET_CACHE_IN_ROLLOUT_MS = 1000;
/** An outbox entry is due after this long, and any process then sends its packs again. */
const RESEND_AFTER_MS = 3000;
/** The longest that a caller waits for the broker. Its packs are already safe in the outbox. */
const SEND_WAIT_MS = 1000;

/** An old worker would drop these fields from the record, so a task that has one waits for a worker of this release. */
function suitsOldWorkers({ group, unique, failureChain }: StoredTask): boolean {
  return (group ?? unique ?? failureChain) === undefined;
}

/**
 * Gives tasks to workers of release 0.1.0, which take only what the broker delivers in packs, or lists of task ids. It
 * packs the tasks of the types that are left to such workers (see `needsPacks`).
 *
 * The store and the broker cannot be written together. So the packs are first committed with their records, as an entry
 * in the outbox table. The entry is deleted once the broker has the packs. If this process dies before then, another
 * process sends them.
 */
export class PackSender {
  readonly #store: TaskStore;
  readonly #broker: Broker;
  #packedTypes = new Set<string>();
  #fleetCachedUntil = 0;
  #readingFleet: Promise<void> | undefined;

  constructor(store: TaskStore, broker: Broker) {
    this.#store = store;
    this.#broker = broker;
  }

  /** Whether a transaction must call `pack`: some type needs packs, or the cached list of workers is out of date. */
  get mayPack(): boolean {
    return this.#packedTypes.size > 0 || performance.now() >= this.#fleetCachedUntil;
  }

  /** Makes the next transaction that readies a task read the list of workers again. */
  forgetFleet(): void {
    this.#fleetCachedUntil = 0;
  }

  /** Packs the tasks that `tx` has made ready, if their type needs it. The caller sends the packs after the commit. */
  async pack(tx: Transaction): Promise<Pack[]> {
    if (performance.now() >= this.#fleetCachedUntil)
      await (this.#readingFleet ??= this.#readFleet(tx.now).finally(() => (this.#readingFleet = undefined)));
    if (this.#packedTypes.size === 0) return [];
    const tasks = Array.from(new Set(tx.readyTaskIds), (id) => tx.get(id)).filter(
      (task): task is StoredTask =>
        task !== undefined && isReadyTask(task) && this.#packedTypes.has(task.type) && suitsOldWorkers(task),
    );
    const packs: Pack[] = [];
    for (const alike of groupBy(tasks, ({ type, priority = 0 }) => `${priority}/${type}`).values()) {
      const { type, priority = 0 } = alike[0]!;
      for (const some of chunks(alike, MAX_PACK_SIZE)) {
        const id = newPackId();
        for (const task of some) tx.put(copyWith(task, { pack: id }), { quiet: true });
        packs.push({ id, type, priority, depth: 0, tasks: some.map((task) => task.id) });
      }
    }
    if (packs.length > 0)
      tx.setEntry(
        { table: TABLES.outbox, key: tx.revision },
        JSON.stringify(packs),
        tx.now + RESEND_AFTER_MS,
      );
    return packs;
  }

  async send(outboxKey: string, packs: readonly Pack[]): Promise<void> {
    await endsWithin(this.#send(outboxKey, packs), SEND_WAIT_MS);
  }

  /**
   * Sends the packs of outbox entries that are due. A pack that arrives twice does no harm, because a task is only ever
   * taken from the pack that its record names.
   */
  async resend(addresses: readonly EntryAddress[]): Promise<void> {
    for (const entry of await this.#store.readEntries(addresses))
      if (entry) await this.#send(entry.key, JSON.parse(entry.value) as Pack[]);
  }

  async #send(key: string, packs: readonly Pack[]): Promise<void> {
    await this.#broker.send(packs);
    const entries = [{ table: TABLES.outbox, key }];
    await this.#store.commit({ revision: randomText(REVISION_LENGTH), tasks: [], entries });
  }

  async #readFleet(now: number): Promise<void> {
    const fleets = Array.from(fleetsByType(await liveWorkers(this.#store, now)));
    this.#packedTypes = new Set(fleets.filter(([, fleet]) => needsPacks(fleet)).map(([type]) => type));
    const isRollout = fleets.some(([, fleet]) => fleet.hasOldWorkers);
    this.#fleetCachedUntil = performance.now() + (isRollout ? FLEET_CACHE_IN_ROLLOUT_MS : FLEET_CACHE_MS);
  }
}
