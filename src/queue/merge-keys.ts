// Where the store keeps the task that a push with `unique`, `throttle` or `debounce` is merged into. `merging.ts` does
// the merging. This file has the parts that the rules in `lifecycle.ts` and `retry` need too.
import { isFinal } from '../model/record.js';
import type { EntryAddress, StoredTask } from '../store/store.js';
import { TABLES } from '../store/tables.js';
import type { Transaction } from './transaction.js';

/** The fields by which a task, or a push, asks for a value of `unique`. */
export type UniqueTask = Pick<StoredTask, 'id' | 'type' | 'unique'>;

function uniqueAddress({ type, unique }: UniqueTask): EntryAddress {
  return { table: TABLES.unique, key: JSON.stringify([type, unique]) };
}

export function throttleAddress(type: string, key: string): EntryAddress {
  return { table: TABLES.throttles, key: JSON.stringify([type, key]) };
}

/**
 * The tasks of one key of `debounce` form a line (see `key-line.ts`). So they run one at a time, and the line's entry
 * names the last of them, which is the one that a push may be merged into. The prefix keeps them apart from the tasks
 * that were pushed with the same text as their `key`.
 */
export function debounceLineKey(key: string): string {
  return `\0debounce:${key}`;
}

/** Frees the value of a task that has ended, unless another task has taken it since. */
export function freeUniqueValue(tx: Transaction, task: StoredTask): void {
  const address = uniqueAddress(task);
  const run = async (): Promise<void> => {
    if (tx.entry(address).value === task.id) tx.setEntry(address, undefined);
  };
  tx.followUp({ entries: [address], run });
}

/** The values of `unique` that some tasks have or ask for, as one transaction sees them. */
export class UniqueValues {
  readonly #tx: Transaction;

  private constructor(tx: Transaction) {
    this.#tx = tx;
  }

  static async load(tx: Transaction, tasks: readonly UniqueTask[]): Promise<UniqueValues> {
    const addresses = tasks.filter(({ unique }) => unique !== undefined).map(uniqueAddress);
    await tx.loadEntries(addresses);
    await tx.load(addresses.map((address) => tx.entry(address).value));
    return new UniqueValues(tx);
  }

  /**
   * Returns the id of the unfinished task that has this task's value. The holder's record decides, and not the entry
   * alone, because a process of release 0.1.0 can end a task without freeing its value.
   */
  holderOf(task: UniqueTask): string | undefined {
    const id = task.unique === undefined ? undefined : this.#tx.entry(uniqueAddress(task)).value;
    const holder = id === undefined ? undefined : this.#tx.get(id);
    const isSame = holder?.type === task.type && (holder.unique ?? task.unique) === task.unique;
    return isSame && !isFinal(holder.state) ? id : undefined;
  }

  /** Gives the task its value, if it has one. Returns false if another unfinished task has that value. */
  take(task: UniqueTask): boolean {
    if ((this.holderOf(task) ?? task.id) !== task.id) return false;
    if (task.unique !== undefined) this.#tx.setEntry(uniqueAddress(task), task.id);
    return true;
  }
}
