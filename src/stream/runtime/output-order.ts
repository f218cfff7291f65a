import Denque from 'denque';
import type { RunningOutput } from './output.js';

/** One call's position in an `OutputOrder`. */
export interface OrderPosition {
  /** The items that the call emitted before its turn. They are sent to their outputs when its turn comes. */
  readonly earlyItems: { output: RunningOutput; item: unknown }[];
  hasCallEnded: boolean;
}

/**
 * Keeps the output of a node with parallel instances in the order of its input. Each call gets a position in a line.
 * Only the first call in the line sends its items on directly, and the others keep theirs until they are first.
 */
export class OutputOrder {
  /** The number of calls that have left the line. */
  passed = 0;
  readonly #positions = new Denque<OrderPosition>();

  /** The number of calls in the line, including those that have ended behind a slower call. */
  get size(): number {
    return this.#positions.length;
  }

  /** Adds a position at the end of the line. */
  append(): OrderPosition {
    const position = { earlyItems: [], hasCallEnded: false };
    this.#positions.push(position);
    return position;
  }

  isFirst(position: OrderPosition): boolean {
    return this.#positions.peekFront() === position;
  }

  /** If the first call has ended, gives the next call its turn and returns true. */
  advance(): boolean {
    if (!this.#positions.peekFront()?.hasCallEnded) return false;
    this.#positions.shift();
    this.passed++;
    const next = this.#positions.peekFront();
    if (next) for (const { output, item } of next.earlyItems.splice(0)) output.send(item);
    return true;
  }

  clear(): void {
    this.#positions.clear();
  }
}
