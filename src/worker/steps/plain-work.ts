// After a handler is given a step's result, it may still have other waits open, and those mean one of two things. In
// `Promise.all` it is blocked on them, and should be suspended. After `Promise.race` they are losers, and the handler
// may have gone on to *plain work*: a query or a request outside any step. Suspending it then could leave the task
// waiting for a signal that never comes. The two cases differ in whether the handler has made a new promise that is
// still pending, which V8's promise hooks show.
import { StepPromise } from './step-promise.js';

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
  readonly #onQuiet: () => void;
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
    if (--openWatches === 0) removeHooks?.();
  }

  static #setResumed(this: void, watch: PlainWorkWatch | undefined): void {
    current = resumed = watch;
  }

  /** Returns the function that removes the hooks. A runtime that has no promise hooks sees no plain work. */
  static #installHooks(): (() => void) | undefined {
    try {
      return process.getBuiltinModule('node:v8').promiseHooks.createHook({
        init(promise, parent) {
          if (!current || !current.#isOpen) return;
          owners.set(promise, current);
          if (!parent && !(promise instanceof StepPromise)) current.#pending.add(promise);
        },
        before: (promise) => void (current = resumed ?? owners.get(promise)),
        after: () => void (current = resumed),
        settled(promise) {
          const watch = owners.get(promise);
          if (watch && watch.#pending.delete(promise) && !watch.isWorking) watch.#onQuiet();
        },
      }) as () => void;
    } catch {
      return undefined;
    }
  }
}
