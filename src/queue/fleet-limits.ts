// Works out each type's `concurrency` and `rateLimit` for the fleet, which is all the workers of a namespace. A type's
// limits are those that its newest live worker has declared. Each worker has an entry in the store that lists its
// declarations. Whichever process adds or removes such an entry also writes, in the same commit, the limits that claims
// obey (see `store/type-limits.ts`). An "old worker" is a worker of release 0.1.0.
import type { TypeLimits } from '../broker/broker.js';
import type { WorkerInfo } from '../model/record.js';
import type { Entry, TaskStore } from '../store/store.js';
import { TABLES } from '../store/tables.js';
import { limitAddress, type FleetLimits } from '../store/type-limits.js';
import { compareText, getOrCreate } from '../util/collections.js';
import { isLive } from './key-values.js';
import type { Transaction } from './transaction.js';

/** What one worker declares about one of its types. */
export interface WorkerTypeDeclaration extends TypeLimits {
  /** Orders the declarations of one type. The one with the higher rank is the newer. */
  readonly rank: number;
  /** Identifies the worker's input schema for the type (see `rejected-input.ts`). */
  readonly schemaId?: string;
}

/** The value of an entry in the table of workers. */
export interface ListedWorker extends WorkerInfo {
  /** One declaration for each of `types`, in the same order. A worker of release 0.1.0 has none. */
  readonly declarations?: readonly WorkerTypeDeclaration[];
}

/** A summary of the live workers of one type. */
export interface TypeFleet {
  /** The newest declaration. It is absent if only workers of release 0.1.0 have the type. */
  newest?: WorkerTypeDeclaration;
  hasOldWorkers: boolean;
}

/**
 * Every change to the fleet writes this entry. Of two concurrent changes, one therefore conflicts, and sees the other
 * when it is tried again.
 */
const LOCK = { table: TABLES.limits, key: 'lock' };

export async function liveWorkers(store: TaskStore, now: number): Promise<ListedWorker[]> {
  return listedWorkers(await store.listEntries(TABLES.workers), now);
}

/** Decodes entries from the table of workers, leaves out those whose time has run out, and sorts the rest by id. */
export function listedWorkers(entries: readonly Entry[], now: number): ListedWorker[] {
  return entries
    .filter((entry) => isLive(entry, now))
    .sort((a, b) => compareText(a.key, b.key))
    .map((entry) => JSON.parse(entry.value) as ListedWorker);
}

export function fleetsByType(workers: readonly ListedWorker[]): Map<string, TypeFleet> {
  const fleets = new Map<string, TypeFleet>();
  for (const { types, declarations } of workers) {
    types.forEach((type, index) => {
      const fleet = getOrCreate(fleets, type, (): TypeFleet => ({ hasOldWorkers: false }));
      const declaration = declarations?.[index];
      if (!declaration) fleet.hasOldWorkers = true;
      else if (declaration.rank > (fleet.newest?.rank ?? -Infinity)) fleet.newest = declaration;
    });
  }
  return fleets;
}

/**
 * Returns the limits that claims must obey, or undefined if the type has none. Old workers count their tasks at the
 * broker, so the two releases cannot share a limit. While any old worker lives, a limited type is `ceded` to them.
 */
export function limitsOf({ newest, hasOldWorkers }: TypeFleet): FleetLimits | undefined {
  const { concurrency, rateLimit } = newest ?? {};
  if (concurrency === undefined && rateLimit === undefined) return undefined;
  return { concurrency, rateLimit, ceded: hasOldWorkers || undefined };
}

/** Whether only workers of release 0.1.0 will run the type's tasks, which must then be sent to them in packs. */
export function isLeftToOldWorkers(fleet: TypeFleet): boolean {
  return fleet.hasOldWorkers && (!fleet.newest || limitsOf(fleet) !== undefined);
}

/** Deletes a type's limits. It is called when the type's entry expires, days after its last worker has gone. */
export function forgetLimits(tx: Transaction, type: string): void {
  for (const kind of ['limits', 'window'] as const) tx.setEntry(limitAddress(kind, type), undefined);
}

/**
 * Adds and removes workers within one transaction, and updates the limits to match. The caller starts with `begin`, and
 * must end with `finish`.
 */
export class FleetChange {
  readonly #tx: Transaction;
  #workers: ListedWorker[];
  #hasChanged = false;

  private constructor(tx: Transaction, workers: ListedWorker[]) {
    this.#tx = tx;
    this.#workers = workers;
  }

  static async begin(tx: Transaction, store: TaskStore): Promise<FleetChange> {
    await tx.loadEntries([LOCK]);
    return new FleetChange(tx, await liveWorkers(store, tx.now));
  }

  /** Returns the rank for a new declaration. It is the highest in the fleet, even if this process's clock is behind. */
  nextRank(): number {
    let rank = this.#tx.now;
    for (const { declarations = [] } of this.#workers)
      for (const declaration of declarations) rank = Math.max(rank, declaration.rank + 1);
    return rank;
  }

  add(worker: ListedWorker, listedUntil: number): void {
    this.remove(worker.id);
    this.#workers.push(worker);
    this.#tx.setEntry({ table: TABLES.workers, key: worker.id }, JSON.stringify(worker), listedUntil);
  }

  remove(id: string): void {
    this.#workers = this.#workers.filter((worker) => worker.id !== id);
    this.#tx.setEntry({ table: TABLES.workers, key: id }, undefined);
    this.#hasChanged = true;
  }

  /**
   * Writes the limits that have changed, and returns the summary of each type's workers. A type without a live worker
   * of this release keeps its last limits.
   */
  async finish(): Promise<Map<string, TypeFleet>> {
    const tx = this.#tx;
    const fleets = fleetsByType(this.#workers);
    const declared = Array.from(fleets).filter(([, fleet]) => fleet.newest);
    await tx.loadEntries(declared.map(([type]) => limitAddress('limits', type)));
    for (const [type, fleet] of declared) {
      const limits = limitsOf(fleet);
      const value = limits && JSON.stringify(limits);
      if (value === tx.entry(limitAddress('limits', type)).value) continue;
      tx.setEntry(limitAddress('limits', type), value);
      if (!limits) tx.setEntry(limitAddress('window', type), undefined);
      this.#hasChanged = true;
    }
    if (this.#hasChanged) tx.setEntry(LOCK, '');
    return fleets;
  }
}
