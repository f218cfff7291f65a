// After a handler is given a step's result, it may still have other waits open, and those mean one of two things. In
// `Promise.all` it is blocked on them, and should be suspended. After `Promise.race` they are losers, and the handler
// may have gone on to *plain work*: a query or a request outside any step. Suspending it then could leave the task
// waiting for a signal that never comes. The two cases differ in whether the handler has made a new promise that is
// still pending, which V8's promise hooks show.
//
// A new promise can also be waiting for a branch of the handler that began earlier, as in `Promise.all([branch])`. The
// hooks were off when that branch was made, so all that shows is a *join*: a wait for a promise from before the watch.
// Libraries make joins too, such as for a connection, so only a join that lasts counts as a wait for a step.
import { StepPromise } from './step-promise.js';

/** How long a join must last before the promises that are pending no longer count as plain work. */
const JOIN_MS = 1000;

/** The watch that each promise was made under. */
const owners = new WeakMap<Promise<unknown>, PlainWorkWatch>();
/** The watch of the handler whose code is running now. */
let current: PlainWorkWatch | undefined;
/** The watch of the handler that has just been given a result. All microtasks until the next tick are that handler's. */
let resumed: PlainWorkWatch | undefined;
let openWatches = 0;
let removeHooks: (() => void) | undefined;

/** Follows the promises that a handler makes after it is given a result. The hooks are on only while a watch is open. */
export class PlainWorkWatch {
  /** The pending promises that do not derive from another. A derived one may be waiting for a step. */
  readonly #pending = new Set<Promise<unknown>>();
  /** The pending joins, oldest first, each with the time at which it was made. */
  readonly #joins = new Map<Promise<unknown>, number>();
  readonly #onQuiet: () => void;
  #joinTimer: NodeJS.Timeout | undefined;
  #isOpen = true;

  /** `onQuiet` is called whenever the last pending promise settles. */
  constructor(onQuiet: () => void) {
    this.#onQuiet = onQuiet;
    if (openWatches++ === 0) removeHooks = PlainWorkWatch.#installHooks();
  }

  get isWorking(): boolean {
    return this.#pending.size > 0;
  }

  /** Counts the microtasks that are about to run as the handler's. It must be called from a macrotask of its own. */
  followMicrotasks(): void {
    PlainWorkWatch.#setResumed(this);
    // A tick that is asked for in a microtask runs when no microtask is left.
    queueMicrotask(() => process.nextTick(PlainWorkWatch.#setResumed, undefined));
  }

  close(): void {
    if (!this.#isOpen) return;
    this.#isOpen = false;
    this.#pending.clear();
    this.#joins.clear();
    clearTimeout(this.#joinTimer);
    if (--openWatches === 0) removeHooks?.();
  }

  #onMade(promise: Promise<unknown>, parent: Promise<unknown> | undefined): void {
    owners.set(promise, this);
    if (!parent) return void (promise instanceof StepPromise || this.#pending.add(promise));
    // `await` wraps a thenable in a promise whose parent is the function's own. That is no join, and it gets a child.
    this.#joins.delete(parent);
    if (owners.get(parent) === this) return;
    this.#joins.set(promise, performance.now());
    this.#joinTimer ??= setTimeout(this.#checkJoins, JOIN_MS);
  }

  readonly #checkJoins = (): void => {
    const [oldest] = this.#joins.values();
    const leftMs = (oldest ?? Infinity) + JOIN_MS - performance.now();
    this.#joinTimer = leftMs > 0 && oldest !== undefined ? setTimeout(this.#checkJoins, leftMs) : undefined;
    if (leftMs > 0) return;
    this.#pending.clear();
    this.#onQuiet();
  };

  static #setResumed(this: void, watch: PlainWorkWatch | undefined): void {
    current = resumed = watch;
  }

  /** Returns the function that removes the hooks. A runtime that has no promise hooks sees no plain work. */
  static #installHooks(): (() => void) | undefined {
    try {
      return process.getBuiltinModule('node:v8').promiseHooks.createHook({
        init(promise, parent) {
          if (current && current.#isOpen) current.#onMade(promise, parent);
        },
        before: (promise) => void (current = resumed ?? owners.get(promise)),
        after: () => void (current = resumed),
        settled(promise) {
          const watch = owners.get(promise);
          if (!watch) return;
          watch.#joins.delete(promise);
          if (watch.#pending.delete(promise) && !watch.isWorking) watch.#onQuiet();
        },
      }) as () => void;
    } catch {
      return undefined;
    }
  }
}
