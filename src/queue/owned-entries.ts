import type { Entry, EntryAddress, EntryWrite, TaskStore } from '../store/store.js';
import { deferred, type Deferred } from '../util/async.js';
import { getOrCreate } from '../util/collections.js';

/**
 * A transaction's view of the tables that belong to single records, such as the state of a run or the notes of an
 * attempt. The commit does not compare the revisions of these entries. That is safe because whoever changes one has
 * read the owning record first and writes that too, so concurrent changes conflict on the record.
 */
export class OwnedEntries {
  readonly #store: TaskStore;
  readonly #written = new Map<string, Map<string, string | undefined>>();
  /** The read that goes to the store on the next tick. Until then, further keys can join it. */
  #pendingRead: { addresses: EntryAddress[]; found: Deferred<(Entry | undefined)[]> } | undefined;

  constructor(store: TaskStore) {
    this.#store = store;
  }

  /** Reads values, with this transaction's own writes on top. Reads in the same tick share one call to the store. */
  async read(table: string, keys: readonly string[]): Promise<(string | undefined)[]> {
    if (!this.#pendingRead) {
      const next = (this.#pendingRead = { addresses: [], found: deferred<(Entry | undefined)[]>() });
      process.nextTick(() => {
        this.#pendingRead = undefined;
        this.#store.readEntries(next.addresses).then(next.found.resolve, next.found.reject);
      });
    }
    const { addresses, found } = this.#pendingRead;
    const first = addresses.length;
    for (const key of keys) addresses.push({ table, key });
    const entries = await found.promise;
    const written = this.#written.get(table);
    return keys.map((key, index) => (written?.has(key) ? written.get(key) : entries[first + index]?.value));
  }

  /** Returns this transaction's writes to a table, by key. An undefined value is a deletion. */
  writtenTo(table: string): ReadonlyMap<string, string | undefined> | undefined {
    return this.#written.get(table);
  }

  /** Writes an entry, or deletes it if `value` is undefined. */
  set(table: string, key: string, value: string | undefined): void {
    getOrCreate(this.#written, table, () => new Map()).set(key, value);
  }

  addWritesTo(writes: EntryWrite[]): void {
    for (const [table, values] of this.#written)
      values.forEach((value, key) => writes.push({ table, key, value, untimed: true }));
  }
}
