// Keeps the rules of each type for the fleet, which is all the workers of a namespace. A type's limits and `onFailure`
// are those that its newest live worker has declared. Each worker has an entry in the store that lists its
// declarations. Whichever process adds or removes such an entry, or sets an override, also writes in the same commit
// the limits that claims obey (see `store/type-limits.ts`). An "old worker" is a worker of release 0.1.0.
import type { WorkerInfo } from '../model/record.js';
import { isLimiting, type FleetRules } from '../model/task-limits.js';
import type { Entry, TaskStore } from '../store/store.js';
import { TABLES } from '../store/tables.js';
import { limitAddress } from '../store/type-limits.js';
import { compareText, getOrCreate } from '../util/collections.js';
import { isLive } from './key-values.js';
import { LIMIT_SOURCES, LimitSources } from './limit-sources.js';
import type { Transaction } from './transaction.js';

/** The entries of a type that follow from the `LimitSources`. */
const DERIVED_KINDS = ['limits', 'on-failure'] as const;

/** What one worker declares about one of its types. */
export interface WorkerTypeDeclaration extends FleetRules {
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
 * Whether claims leave the type's tasks to workers of release 0.1.0. Those count their tasks at the broker, so the two
 * releases cannot share a limit. While any old worker lives, a type with a limit of its own is *ceded* to them.
 */
export function isLeftToOldWorkers({ hasOldWorkers, newest }: TypeFleet): boolean {
  return hasOldWorkers && (!newest || isLimiting(newest));
}

/** Whether the type's tasks are sent to old workers in packs. They are not if it has limits that those do not know. */
export function needsPacks(fleet: TypeFleet): boolean {
  return isLeftToOldWorkers(fleet) && (fleet.newest?.groups ?? fleet.newest?.limits) === undefined;
}

/**
 * Adds and removes workers within one transaction, and updates the limits to match. The caller starts with `begin`, and
 * must end with `finish`.
 */
export class FleetChange {
  /** The caller may change the overrides here before it calls `finish`. */
  readonly sources: LimitSources;
  readonly #tx: Transaction;
  readonly #forgotten = new Set<string>();
  #workers: ListedWorker[];
  #hasChanged = false;

  private constructor(tx: Transaction, workers: ListedWorker[]) {
    this.#tx = tx;
    this.#workers = workers;
    this.sources = new LimitSources(tx.entry(LIMIT_SOURCES).value);
  }

  static async begin(tx: Transaction, store: TaskStore): Promise<FleetChange> {
    await tx.loadEntries([LIMIT_SOURCES]);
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

  /** Drops what was declared for a type, unless it has a live worker. Its override stays. */
  forget(type: string): void {
    this.#forgotten.add(type);
  }

  /**
   * Writes the limits that have changed, and returns the summary of each type's workers. A type without a live worker
   * of this release keeps its last limits.
   */
  async finish(): Promise<Map<string, TypeFleet>> {
    const tx = this.#tx;
    const fleets = fleetsByType(this.#workers);
    const { sources } = this;
    const types = new Set(sources.types());
    for (const type of this.#forgotten) sources.declare(type, undefined);
    const liveTypes = new Set<string>();
    for (const [type, { newest }] of fleets) {
      if (!newest) continue;
      sources.declare(type, newest);
      liveTypes.add(type);
    }
    sources.chooseNamedLimits(liveTypes);
    for (const type of [...liveTypes, ...sources.changedTypes]) types.add(type);

    await tx.loadEntries([...types].flatMap((type) => DERIVED_KINDS.map((kind) => limitAddress(kind, type))));
    for (const type of types) {
      const limits = sources.limitsOf(type);
      const ceded = (liveTypes.has(type) && isLeftToOldWorkers(fleets.get(type)!)) || undefined;
      const values = {
        limits: limits && JSON.stringify({ ...limits, ceded }),
        'on-failure': sources.onFailureOf(type),
      };
      for (const kind of DERIVED_KINDS) {
        if (values[kind] === tx.entry(limitAddress(kind, type)).value) continue;
        tx.setEntry(limitAddress(kind, type), values[kind]);
        if (!limits?.rateLimit) tx.setEntry(limitAddress('window', type), undefined);
        // The place may last until the end of a window that no longer applies.
        tx.setEntry(limitAddress('waiting', type), undefined);
        this.#hasChanged = true;
      }
    }
    const value = sources.encode();
    if (this.#hasChanged || value !== (tx.entry(LIMIT_SOURCES).value ?? ''))
      tx.setEntry(LIMIT_SOURCES, value);
    return fleets;
  }
}
