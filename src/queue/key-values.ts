import type { ValueAddress } from '../model/backend.js';
import type { JsonText } from '../model/json.js';
import type { EntryAddress, TaskStore } from '../store/store.js';
import { TABLES } from '../store/tables.js';
import type { Clock } from '../util/clock.js';
import type { TransactionRunner } from './transaction-runner.js';

function entryOf({ scope, key }: ValueAddress): EntryAddress {
  return { table: TABLES.values, key: JSON.stringify([...scope, key]) };
}

/** Returns the scope and key of the key-value pair that an entry holds. It is the inverse of `entryOf`. */
export function valueAddressOf(entry: EntryAddress): ValueAddress {
  const steps = JSON.parse(entry.key) as string[];
  return { scope: steps.slice(0, -1), key: steps.at(-1)! };
}

/** Whether an entry with a time to live exists. One past its `dueAt` counts as gone, even before it is deleted. */
export function isLive(entry: { value?: string; dueAt?: number } | undefined, now: number): boolean {
  return entry?.value !== undefined && (entry.dueAt ?? Infinity) > now;
}

/** Serves `kv`, the key-value store for handlers and other callers. Each pair is one entry in the queue's store. */
export class KeyValueTable {
  readonly #transactions: TransactionRunner;
  readonly #store: TaskStore;
  readonly #clock: Clock;

  constructor(transactions: TransactionRunner, store: TaskStore, clock: Clock) {
    this.#transactions = transactions;
    this.#store = store;
    this.#clock = clock;
  }

  async get(address: ValueAddress): Promise<JsonText | undefined> {
    const [entry] = await this.#store.readEntries([entryOf(address)]);
    return isLive(entry, this.#clock.now()) ? entry!.value : undefined;
  }

  set(address: ValueAddress, value: JsonText, ttlMs?: number): Promise<void> {
    return this.#transactions.run((tx) => {
      tx.grows = true;
      tx.setEntry(entryOf(address), value, ttlMs === undefined ? undefined : tx.now + ttlMs);
    });
  }

  /** Deletes a pair, and resolves with whether it existed. */
  delete(address: ValueAddress): Promise<boolean> {
    const entry = entryOf(address);
    return this.#transactions.run(async (tx) => {
      await tx.loadEntries([entry]);
      const existed = isLive(tx.entry(entry), tx.now);
      if (existed) tx.setEntry(entry, undefined);
      return existed;
    });
  }
}
