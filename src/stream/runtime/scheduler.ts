// Decides when the nodes of a running network do their work. A node that may be able to move is put in a queue, and
// one loop calls the queued nodes in turn. A synchronous stage therefore costs a function call and no promise.
//
// A *pass* is one go of that loop, in a microtask. A *slice* is all the passes within one turn of the event loop.
// When a slice has lasted SLICE_MS, the queue waits for the next turn, so that timers and sockets are not starved.
import Denque from 'denque';
import { captureAsyncContext } from '../../util/async-context.js';

const SLICE_MS = 5;

/** What the scheduler needs from a node. */
export interface Schedulable {
  /** Whether the node is in the scheduler's queue. Only the scheduler changes this. */
  isQueued: boolean;
  /** Does what the node can do without waiting. A node that stops because the slice is over must queue itself again. */
  advance(): void;
}

export class NodeScheduler {
  /** The number of slices that have ended. */
  sliceCount = 0;
  /** The sum of all laps, which is the time that the nodes have spent in the synchronous parts of their calls. */
  workedMs = 0;
  readonly #queue = new Denque<Schedulable>();
  readonly #betweenSlices: () => void;
  /** When the current slice is over. It is undefined between slices. */
  #sliceEnd: number | undefined;
  /** The latest reading of the clock. */
  #lapStart = 0;
  /** Whether a pass is scheduled, under way or put off until the next slice. No second pass is needed then. */
  #isPassPending = false;

  /**
   * `betweenSlices` is called after each slice. No microtask is pending at that moment, so a node that looks idle is
   * not just about to be woken by a promise that has already resolved.
   */
  constructor(betweenSlices: () => void) {
    this.#betweenSlices = betweenSlices;
  }

  get isIdle(): boolean {
    return this.#queue.length === 0;
  }

  /** Whether the slice had used up its time at the latest lap. This does not read the clock. */
  get isSliceOver(): boolean {
    return this.#lapStart > this.#sliceEnd!;
  }

  /** Queues the node, unless it is queued already. */
  wake(node: Schedulable): void {
    if (node.isQueued) return;
    node.isQueued = true;
    this.#queue.push(node);
    this.requestPass();
  }

  /** Makes sure that a pass follows, and with it a call of `betweenSlices`, even if no node is queued. */
  requestPass(): void {
    if (this.#isPassPending) return;
    this.#isPassPending = true;
    queueMicrotask(this.#pass);
  }

  /** Reads the clock, and returns the time since the previous lap or the start of the pass. */
  lap(): number {
    const start = this.#lapStart;
    this.#lapStart = performance.now();
    this.workedMs += this.#lapStart - start;
    return this.#lapStart - start;
  }

  // The pass is bound to the async context in which the scheduler was made. Otherwise a node's handler would inherit
  // the AsyncLocalStorage of whichever code happened to wake the node.
  readonly #pass = captureAsyncContext().bind((): void => {
    this.#lapStart = performance.now();
    if (this.#sliceEnd === undefined) {
      this.#sliceEnd = this.#lapStart + SLICE_MS;
      setImmediate(this.#endSlice);
    }
    while (this.#queue.length > 0) {
      // `#isPassPending` stays set here, so that no pass starts before `#endSlice`.
      if (this.isSliceOver) return;
      const node = this.#queue.shift()!;
      node.isQueued = false;
      node.advance();
    }
    this.#isPassPending = false;
  });

  readonly #endSlice = (): void => {
    this.#sliceEnd = undefined;
    this.sliceCount++;
    this.#isPassPending = false;
    this.#betweenSlices();
    if (!this.isIdle) this.requestPass();
  };
}

/** Adds up the time that one instance of a node spends in asynchronous calls, for the `busyMs` in the statistics. */
export class Stopwatch {
  readonly #scheduler: NodeScheduler;
  #totalMs = 0;
  /** When the stopwatch was started. It is undefined while the stopwatch is stopped. */
  #startedAt: number | undefined;
  #sliceCountAtStart = 0;
  #workedMsAtStart = 0;

  constructor(scheduler: NodeScheduler) {
    this.#scheduler = scheduler;
  }

  get ms(): number {
    if (this.#startedAt === undefined) return this.#totalMs;
    // A call that is still in the slice in which it started has not waited for any timer or socket. It has only waited
    // while the scheduler ran other calls, and their time is not its own.
    const isSameSlice = this.#sliceCountAtStart === this.#scheduler.sliceCount;
    const othersMs = isSameSlice ? this.#scheduler.workedMs - this.#workedMsAtStart : 0;
    return this.#totalMs + Math.max(0, performance.now() - this.#startedAt - othersMs);
  }

  start(): void {
    this.#startedAt ??= performance.now();
    this.#sliceCountAtStart = this.#scheduler.sliceCount;
    this.#workedMsAtStart = this.#scheduler.workedMs;
  }

  stop(): void {
    this.#totalMs = this.ms;
    this.#startedAt = undefined;
  }
}
