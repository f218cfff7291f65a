import { hostname } from 'node:os';
import { ignore } from '../model/errors.js';
import { fleetRulesOf, typeInfoOf, type TaskDefinition } from '../model/task.js';
import type { Engine } from '../queue/engine.js';
import { FleetChange, type WorkerTypeDeclaration, type ListedWorker } from '../queue/fleet-limits.js';
import { isLive } from '../queue/key-values.js';
import { schemaIdOf } from '../queue/rejected-input.js';
import type { Transaction } from '../queue/transaction.js';
import { MAX_CLAIMED_TYPES } from '../store/claims.js';
import type { Entry, EntryAddress } from '../store/store.js';
import { TABLES } from '../store/tables.js';
import { randomText } from '../util/ids.js';
import { addProbe } from './claiming.js';

/**
 * The time between two heartbeats. It must stay under `DUE_SOON_MS`, so that a heartbeat learns of each due time
 * before it comes. It must also be more than `DUE_SOON_MS` short of `WORKER_TTL_MS`, or the expiry of a live worker's
 * own listing would count as due soon.
 */
export const HEARTBEAT_MS = 4000;
/** How long a worker stays listed after its last heartbeat. */
export const WORKER_TTL_MS = 3 * HEARTBEAT_MS;
/** How long a type stays listed. It outlives its workers, so that a fleet scaled to zero still shows what it can do. */
export const TYPE_TTL_MS = 7 * 86_400_000;
/** How often a live worker writes the listings of its types again. */
export const TYPE_REFRESH_MS = 3_600_000;

export interface PresenceOptions {
  readonly concurrency: number;
  /** Returns the number of tasks whose handlers are running. */
  running(): number;
}

/**
 * Keeps a worker listed in the store, with its task types and their limits, by sending heartbeats. An ordinary
 * heartbeat is one round trip. If other processes share the store, the heartbeat carries a probe (a claim of no
 * tasks), which finds ready tasks whose wake-up was lost and learns the next due time.
 */
export class Presence {
  readonly id = `${hostname()}:${process.pid}:${randomText(4)}`;
  readonly #engine: Engine;
  readonly #options: PresenceOptions;
  readonly #address: EntryAddress = { table: TABLES.workers, key: this.id };
  readonly #startedAt: number;
  readonly #definitions: TaskDefinition[] = [];
  readonly #heartbeat = setInterval(() => {
    if (this.#pendingBeats === 0) this.beat().catch(ignore);
  }, HEARTBEAT_MS);
  /** What the last heartbeat wrote: the worker's entry, the declarations in it, and when the types were last listed. */
  #stored:
    { entry: Entry; declarations: readonly WorkerTypeDeclaration[]; typesListedAt: number } | undefined;
  /** The latest heartbeat. Each heartbeat waits for the one before it. */
  #latestBeat: Promise<unknown> = Promise.resolve();
  #pendingBeats = 0;
  /** The index in `#definitions` at which the next probe starts. */
  #probedUpTo = 0;
  #hasWithdrawn = false;

  constructor(engine: Engine, options: PresenceOptions) {
    this.#engine = engine;
    this.#options = options;
    this.#startedAt = engine.options.clock.now();
  }

  /** Adds task types, which the next heartbeat announces. */
  add(definitions: readonly TaskDefinition[]): void {
    this.#definitions.push(...definitions);
  }

  /** Returns the id of the input schema that this worker has announced for the type. */
  schemaIdOf(type: string): string | undefined {
    return this.#stored?.declarations[this.#definitions.findIndex(({ name }) => name === type)]?.schemaId;
  }

  beat(): Promise<void> {
    this.#pendingBeats++;
    const writing = this.#latestBeat.then(() => this.#write()).finally(() => this.#pendingBeats--);
    this.#latestBeat = writing.catch(ignore);
    return writing;
  }

  /** Stops the heartbeats and removes the worker from the list. */
  async withdraw(): Promise<void> {
    clearInterval(this.#heartbeat);
    this.#hasWithdrawn = true;
    await this.#latestBeat;
    await this.#engine.transactions.run(async (tx) => {
      const fleet = await FleetChange.begin(tx, this.#engine.options.store);
      fleet.remove(this.id);
      await fleet.finish();
    });
  }

  async #write(): Promise<void> {
    if (this.#hasWithdrawn) return;
    const definitions = this.#definitions.slice();
    const stored = this.#stored;
    this.#stored = await this.#engine.transactions.run(async (tx) => {
      if (stored) tx.assumeEntry(this.#address, stored.entry);
      await tx.loadEntries([this.#address]);
      // The listing is current if it has not expired and no type was added since it was written.
      const isCurrent =
        isLive(tx.entry(this.#address), tx.now) && stored?.declarations.length === definitions.length;
      const declarations = isCurrent ? stored.declarations : await this.#joinFleet(tx, definitions);
      const value = JSON.stringify(this.#listing(tx, definitions, declarations));
      const dueAt = tx.now + WORKER_TTL_MS;
      tx.setEntry(this.#address, value, dueAt);
      const typesListedAt =
        isCurrent && tx.now - stored.typesListedAt < TYPE_REFRESH_MS ? stored.typesListedAt : undefined;
      if (typesListedAt === undefined) {
        for (const info of definitions.map(typeInfoOf))
          tx.setEntry({ table: TABLES.types, key: info.type }, JSON.stringify(info), tx.now + TYPE_TTL_MS);
      }
      if (isCurrent && this.#engine.options.shared)
        addProbe(this.#engine, tx, this.#nextToProbe(definitions));
      return {
        entry: { ...this.#address, value, dueAt, revision: tx.revision },
        declarations,
        typesListedAt: typesListedAt ?? tx.now,
      };
    });
    if (this.#stored.declarations === stored?.declarations) return;
    // The worker has joined or gained types, so what this process has cached about the fleet is out of date.
    this.#engine.packSender?.forgetFleet();
    this.#engine.noteStoreUse();
  }

  /** Returns the types for the next probe. If there are more than one claim may name, they take turns. */
  #nextToProbe(definitions: readonly TaskDefinition[]): string[] {
    const from = this.#probedUpTo < definitions.length ? this.#probedUpTo : 0;
    this.#probedUpTo = from + MAX_CLAIMED_TYPES;
    return definitions.slice(from, this.#probedUpTo).map(({ name }) => name);
  }

  /**
   * Adds the worker to the fleet, which works out each type's limits again. The declaration with the highest rank
   * sets a type's limits. A worker whose listing had expired keeps its old ranks, so that coming back does not make
   * its limits override those of a newer worker.
   */
  async #joinFleet(
    tx: Transaction,
    definitions: readonly TaskDefinition[],
  ): Promise<WorkerTypeDeclaration[]> {
    const fleet = await FleetChange.begin(tx, this.#engine.options.store);
    const rank = fleet.nextRank();
    const declarations = definitions.map((definition, index) => {
      const schemaId = schemaIdOf(typeInfoOf(definition), definition.input !== undefined);
      return this.#stored?.declarations[index] ?? { rank, ...fleetRulesOf(definition), schemaId };
    });
    fleet.add(this.#listing(tx, definitions, declarations), tx.now + WORKER_TTL_MS);
    await fleet.finish();
    return declarations;
  }

  #listing(
    tx: Transaction,
    definitions: readonly TaskDefinition[],
    declarations: readonly WorkerTypeDeclaration[],
  ): ListedWorker {
    return {
      id: this.id,
      host: hostname(),
      pid: process.pid,
      types: definitions.map(({ name }) => name),
      concurrency: this.#options.concurrency,
      running: this.#options.running(),
      startedAt: this.#startedAt,
      seenAt: tx.now,
      declarations,
    };
  }
}
