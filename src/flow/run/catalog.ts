import { LRUCache } from 'lru-cache';
import { MillraceError } from '../../model/errors.js';
import type { FlowInfo } from '../../model/flow-data.js';
import { MAX_FLOW_BYTES } from '../../model/limits.js';
import type { Transaction } from '../../queue/transaction.js';
import type { Entry, EntryAddress, EntryWrite, TaskStore } from '../../store/store.js';
import { TABLES } from '../../store/tables.js';
import { compareText } from '../../util/collections.js';
import { didYouMean } from '../../util/suggest.js';
import type { RunCellReader } from '../machine/cells.js';
import type { Plan } from '../parse/plan.js';

/** The value of a flow's entry, which is stored under the flow's name. */
export interface FlowListing {
  /** The versions, oldest first, so version 1 is at index 0. Each definition is stored apart, under its hash. */
  readonly versions: readonly { readonly hash: string; readonly publishedAt: number }[];
  readonly paused?: boolean;
}

/**
 * A draft is a definition that is run without being published. Its run has this text in place of the definition's hash,
 * and keeps the definition under this key in the run's own table.
 */
export const DRAFT = 'draft';

/** The total length of the definitions whose plans are cached. A plan takes many times the memory of its text. */
const MAX_CACHED_LENGTH = 8 * MAX_FLOW_BYTES;

export const listingAddress = (name: string): EntryAddress => ({ table: TABLES.flows, key: name });
export const definitionAddress = (hash: string): EntryAddress => ({ table: TABLES.definitions, key: hash });

/** Reads and caches the published flows: their lists of versions, and their plans, which are compiled definitions. */
export class FlowCatalog {
  readonly #store: TaskStore;
  /**
   * The last entry read for each name, including the names that are no flow. A cached entry may be stale, so every
   * commit that relies on one makes the store compare its revision.
   */
  readonly #listings = new LRUCache<string, { entry: Entry | undefined }>({ max: 2000 });
  /** The plans by the hash of their definition or, for a draft, by the name of its run's table. */
  readonly #plans = new LRUCache<string, Promise<Plan>>({ max: 500, maxSize: MAX_CACHED_LENGTH });

  constructor(store: TaskStore) {
    this.#store = store;
  }

  /** Loads these flows' entries into `tx` for `listing`, and makes the commit conflict if any of them has changed. */
  async load(tx: Transaction, names: Iterable<string>): Promise<void> {
    const addresses = Array.from(names, listingAddress);
    for (const address of addresses) {
      const cached = this.#listings.get(address.key);
      if (cached) tx.assumeEntry(address, cached.entry);
    }
    for (const [address, entry] of await tx.loadEntries(addresses))
      this.#listings.set(address.key, { entry });
    for (const address of addresses) tx.dependOn(address);
  }

  /**
   * If the name was no flow when it was last read, returns a write that changes nothing, but makes a commit conflict if
   * the name has become a flow. Otherwise it returns undefined.
   */
  assumeAbsent(name: string): EntryWrite | undefined {
    const cached = this.#listings.get(name);
    return cached && !cached.entry
      ? { table: TABLES.flows, key: name, expect: null, checkOnly: true }
      : undefined;
  }

  forget(name: string): void {
    this.#listings.delete(name);
  }

  /** Returns a flow's listing, or undefined if the name is no flow. Its entry must already be loaded into `tx`. */
  listing(tx: Transaction, name: string): FlowListing | undefined {
    const { value } = tx.entry(listingAddress(name));
    return value === undefined ? undefined : (JSON.parse(value) as FlowListing);
  }

  plan(hash: string): Promise<Plan> {
    return this.#compiled(
      hash,
      async () => (await this.#store.readEntries([definitionAddress(hash)]))[0]?.value,
    );
  }

  /** Returns one of the plans that a run uses. The definition of a draft is in the run's own table. */
  planOfRun(hash: string, table: string, read: RunCellReader): Promise<Plan> {
    return hash === DRAFT ? this.#compiled(table, async () => (await read([DRAFT]))[0]) : this.plan(hash);
  }

  async #compiled(name: string, read: () => Promise<string | undefined>): Promise<Plan> {
    const cached = this.#plans.get(name);
    if (cached) return cached;
    // The compiler is imported on demand, so that a queue without flows does not load JSONata.
    const [{ compileStored }, text] = await Promise.all([import('../parse/compile.js'), read()]);
    if (text === undefined) throw new Error(`The definition ${name} is missing from the store.`);
    const plan = this.#plans.get(name) ?? compileStored(JSON.parse(text));
    this.#plans.set(name, plan, { size: text.length });
    return plan;
  }

  /** Returns the latest version of every flow or, given a name, all versions of that flow. */
  async list(name?: string): Promise<FlowInfo[]> {
    const all = (await this.#store.listEntries(TABLES.flows)).sort((a, b) => compareText(a.key, b.key));
    const versions = all
      .filter(({ key }) => key === (name ?? key))
      .flatMap(({ key, value }) => {
        const numbered = (JSON.parse(value) as FlowListing).versions.map((each, index) => ({
          ...each,
          key,
          version: index + 1,
        }));
        return name === undefined ? numbered.slice(-1) : numbered;
      });
    if (name !== undefined && versions.length === 0) {
      const hint = didYouMean(
        name,
        all.map(({ key }) => key),
      );
      throw new MillraceError('NOT_FOUND', `No flow is named ${JSON.stringify(name)}.${hint}`);
    }
    const definitions = await this.#store.readEntries(versions.map(({ hash }) => definitionAddress(hash)));
    return versions.map(({ key, version, publishedAt }, index) => ({
      name: key,
      version,
      publishedAt,
      definition: JSON.parse(definitions[index]!.value) as FlowInfo['definition'],
    }));
  }
}
