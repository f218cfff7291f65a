// Keeps the listeners of `ClaimingStore.onceReady`, which are the idle workers that wait for tasks of a type.

import { getOrCreate } from '../util/collections.js';
import type { ReadyListener } from './claims.js';

/** The waiting listeners, by type. Each wake-up calls and removes the listener that has waited longest. */
export class ReadyListeners {
  readonly #byType = new Map<string, Set<{ listener: ReadyListener }>>();

  types(): string[] {
    return Array.from(this.#byType.keys());
  }

  has(type: string): boolean {
    return this.#byType.has(type);
  }

  /** Adds a listener, and returns the function that removes it. */
  add(type: string, listener: ReadyListener): () => void {
    const waiting = getOrCreate(this.#byType, type, () => new Set());
    const registration = { listener };
    waiting.add(registration);
    return () => {
      if (waiting.delete(registration) && waiting.size === 0) this.#byType.delete(type);
    };
  }

  /** Calls one listener of the type. Returns false if the type has no listener. */
  wakeOne(type: string, hasPacks?: boolean): boolean {
    const waiting = this.#byType.get(type);
    if (!waiting) return false;
    const [first] = waiting;
    waiting.delete(first!);
    if (waiting.size === 0) this.#byType.delete(type);
    first!.listener(hasPacks);
    return true;
  }
}

/** Delivers wake-ups within one process. A wake-up that finds no listener is kept for the type's next listener. */
export class LocalWakeups {
  readonly #listeners = new ReadyListeners();
  /** The types that have a wake-up which no listener has received yet. */
  readonly #pendingTypes = new Set<string>();

  once(type: string, listener: ReadyListener): () => void {
    const remove = this.#listeners.add(type, listener);
    // A kept wake-up is delivered in a microtask, so that the caller has `remove` before its listener runs.
    if (this.#pendingTypes.delete(type)) queueMicrotask(() => this.wake(type));
    return remove;
  }

  wake(type: string): void {
    if (!this.#listeners.wakeOne(type)) this.#pendingTypes.add(type);
  }

  /** Drops the type's kept wake-up. A store calls this when a claim makes the wake-up needless. */
  clear(type: string): void {
    this.#pendingTypes.delete(type);
  }
}
