import { Notifier } from './async.js';

export interface BatcherOptions<T> {
  /**
   * Handles one batch, and tells each item's caller how it went. It must not reject, or no further batch is flushed.
   */
  flush(items: T[]): Promise<void>;
  /**
   * Returns the share of a batch that the item takes up, where 1 is a full batch. A batch ends before the item that
   * would take it past 1, but always holds at least one item.
   */
  weigh(item: T): number;
}

/**
 * Merges items into batches. A batch holds the items that were added in one turn of the event loop, or while the batch
 * before it was being flushed. Batches are flushed one at a time and in order. There is no timer, so a lone item is
 * flushed at the end of its turn.
 */
export class Batcher<T> {
  readonly #options: BatcherOptions<T>;
  readonly #becameIdle = new Notifier();
  #items: T[] = [];
  /** The index in `#items` of the first item that has not been handed to `flush`. */
  #firstWaiting = 0;
  #busy = false;

  constructor(options: BatcherOptions<T>) {
    this.#options = options;
  }

  /** Whether any item is waiting or being flushed. */
  get busy(): boolean {
    return this.#busy;
  }

  add(item: T): void {
    this.#items.push(item);
    if (this.#busy) return;
    this.#busy = true;
    setImmediate(this.#flushNext);
  }

  /** Removes and returns the items that have not been handed to `flush` yet. */
  takeWaiting(): T[] {
    const waiting = this.#items.slice(this.#firstWaiting);
    this.#items = [];
    this.#firstWaiting = 0;
    return waiting;
  }

  /** Resolves once no item is waiting or being flushed. */
  async idle(): Promise<void> {
    if (this.#busy) await this.#becameIdle.wait();
  }

  readonly #flushNext = (): void => {
    if (this.#firstWaiting === this.#items.length) {
      this.#busy = false;
      this.#becameIdle.notify();
      return;
    }
    void this.#options.flush(this.#takeBatch()).then(() => setImmediate(this.#flushNext));
  };

  #takeBatch(): T[] {
    const start = this.#firstWaiting;
    let end = start;
    for (let weight = 0; end < this.#items.length; end++) {
      weight += this.#options.weigh(this.#items[end]!);
      if (weight > 1 && end > start) break;
    }
    const batch = this.#items.slice(start, end);
    this.#firstWaiting = end;
    // Flushed items are dropped only once they fill half of the array, so that a long backlog is not copied for every
    // batch.
    if (end * 2 >= this.#items.length) this.#items = this.takeWaiting();
    return batch;
  }
}
