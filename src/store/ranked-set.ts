import TinyQueue from 'tinyqueue';
import { LinkedList, type LinkedListItem } from '../util/linked-list.js';

/** An item's position in a `RankedSet`. The caller keeps the handle in order to remove the item later. */
export interface RankedHandle<T> extends LinkedListItem<RankedHandle<T>> {
  readonly rank: number;
  readonly order: number;
  readonly isInHeap: boolean;
  /** Cleared on removal, so that a handle that stays in the heap does not keep its item from being collected. */
  item: T | undefined;
}

const lowestFirst = <T>(a: RankedHandle<T>, b: RankedHandle<T>): number =>
  a.rank === b.rank ? a.order - b.order : a.rank - b.rank;

/**
 * A priority queue that sorts items by rank and then by order, the lowest first, and can remove any item.
 *
 * Most items arrive already sorted, and are appended to a linked list in constant time. The others go into a heap.
 * Removing an item from the heap only clears its handle, and the heap is rebuilt once most of its handles are cleared.
 */
export class RankedSet<T> {
  readonly #list = new LinkedList<RankedHandle<T>>();
  #heap = new TinyQueue<RankedHandle<T>>([], lowestFirst);
  #liveInHeap = 0;

  get size(): number {
    return this.#list.size + this.#liveInHeap;
  }

  add(item: T, rank: number, order: number): RankedHandle<T> {
    const last = this.#list.newest;
    const isInHeap = last !== undefined && (rank === last.rank ? order < last.order : rank < last.rank);
    const handle: RankedHandle<T> = { rank, order, isInHeap, item, older: undefined, newer: undefined };
    if (isInHeap) {
      this.#heap.push(handle);
      this.#liveInHeap++;
    } else {
      this.#list.add(handle);
    }
    return handle;
  }

  /** Removes an item. It does nothing if the item has been removed already. */
  remove(handle: RankedHandle<T> | undefined): void {
    if (handle?.item === undefined) return;
    handle.item = undefined;
    if (!handle.isInHeap) return this.#list.remove(handle);
    this.#liveInHeap--;
    if (this.#heap.length > 2 * this.#liveInHeap + 64) {
      const living = this.#heap.data.filter((other) => other.item !== undefined);
      this.#heap = new TinyQueue(living, lowestFirst);
    }
  }

  /** Returns the handle of the first item, which stays in the set. */
  first(): RankedHandle<T> | undefined {
    while (this.#heap.length > 0 && this.#heap.peek()!.item === undefined) this.#heap.pop();
    const listed = this.#list.oldest;
    const heaped = this.#heap.peek();
    return listed && heaped && lowestFirst(heaped, listed) < 0 ? heaped : (listed ?? heaped);
  }

  /**
   * Yields the items in order, and does only the work that those which are read need. The set must not change
   * meanwhile.
   */
  *ascending(): Generator<T, undefined> {
    const { data } = this.#heap;
    // In a heap, the items at 2n + 1 and 2n + 2 come after the item at n.
    const next = new TinyQueue<number>(data.length > 0 ? [0] : [], (a, b) => lowestFirst(data[a]!, data[b]!));
    for (let listed = this.#list.oldest; listed || next.length > 0;) {
      if (listed && (next.length === 0 || lowestFirst(listed, data[next.peek()!]!) <= 0)) {
        yield listed.item!;
        listed = listed.newer;
        continue;
      }
      const index = next.pop()!;
      for (const child of [2 * index + 1, 2 * index + 2]) if (child < data.length) next.push(child);
      const { item } = data[index]!;
      if (item !== undefined) yield item;
    }
  }

  /** Removes and returns the first item. */
  shift(): T | undefined {
    const handle = this.first();
    const item = handle?.item;
    this.remove(handle);
    return item;
  }
}
