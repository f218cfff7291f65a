/** The fields that an item needs to be in a `LinkedList`. An item can be in only one list at a time. */
export interface LinkedListItem<T> {
  older: T | undefined;
  newer: T | undefined;
}

/**
 * A doubly linked list that keeps items in the order in which they were added.
 *
 * It replaces a `Set` where items come and go by the thousand. The hash tables that a long-lived `Set` has outgrown
 * still point to deleted items, so V8 keeps those items alive until its next full garbage collection.
 */
export class LinkedList<T extends LinkedListItem<T>> {
  oldest: T | undefined;
  newest: T | undefined;
  size = 0;

  toArray(): T[] {
    const items: T[] = [];
    for (let item = this.oldest; item; item = item.newer) items.push(item);
    return items;
  }

  add(item: T): void {
    item.older = this.newest;
    if (this.newest) this.newest.newer = item;
    else this.oldest = item;
    this.newest = item;
    this.size++;
  }

  /** Removes an item, which must be in this list. Removing any other item corrupts the list. */
  remove(item: T): void {
    if (item.older) item.older.newer = item.newer;
    else this.oldest = item.newer;
    if (item.newer) item.newer.older = item.older;
    else this.newest = item.older;
    item.older = item.newer = undefined;
    this.size--;
  }
}
