import { AsyncLocalStorage, createHook } from 'node:async_hooks';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { HandlerActivity, HandlerResource } from './handler-activity.js';

type ChannelListener = (message: unknown) => void;

/**
 * Follows the running handlers of a test queue through Node's async hooks. It records the async resources that each
 * handler creates in that handler's `HandlerActivity`, so that `drain` can tell whether any is still working.
 */
export class HandlerTracker {
  /** The activity of the handler whose code is running now. */
  readonly #current = new AsyncLocalStorage<HandlerActivity>();
  readonly #activities = new Set<HandlerActivity>();
  /** The open resources and their handlers, by async id or, for `fetch`, by request object. */
  readonly #owners = new Map<unknown, { activity: HandlerActivity; resource: HandlerResource }>();
  readonly #hook = createHook({
    init: (id, type, _trigger, handle) => this.#onResourceCreated(id, type, handle),
    destroy: (id) => this.#onResourceDestroyed(id),
  });
  /**
   * Listeners for the diagnostics channels of `fetch`. It reuses its connections, so the async hooks would see only the
   * first request to each host.
   */
  readonly #channels: Record<string, ChannelListener> = {
    'undici:request:create': (message) => this.#onResourceCreated(requestIn(message), 'fetch', {}),
    'undici:request:trailers': (message) => this.#onResourceDestroyed(requestIn(message)),
    'undici:request:error': (message) => this.#onResourceDestroyed(requestIn(message)),
  };

  constructor() {
    for (const [name, listener] of Object.entries(this.#channels)) subscribe(name, listener);
  }

  get isAnyWorking(): boolean {
    for (const activity of this.#activities) if (activity.isWorking) return true;
    return false;
  }

  /** Runs `handler`, and records in `activity` what it starts. */
  async track<T>(activity: HandlerActivity, handler: () => Promise<T>): Promise<T> {
    // The hooks are on only while a handler runs, because they slow down every promise in the process.
    if (this.#activities.size === 0) this.#hook.enable();
    this.#activities.add(activity);
    try {
      return await this.#current.run(activity, handler);
    } finally {
      this.forget(activity);
    }
  }

  forget(activity: HandlerActivity): void {
    if (this.#activities.delete(activity) && this.#activities.size === 0) this.#disableHooks();
  }

  /** Passes `result` on. If a handler is the caller, that handler counts as waiting for another task meanwhile. */
  async awaitTask<T>(result: Promise<T>): Promise<T> {
    const activity = this.#current.getStore();
    if (!activity) return result;
    activity.awaitedTasks++;
    try {
      return await result;
    } finally {
      activity.awaitedTasks--;
    }
  }

  close(): void {
    this.#disableHooks();
    this.#activities.clear();
    for (const [name, listener] of Object.entries(this.#channels)) unsubscribe(name, listener);
  }

  #disableHooks(): void {
    this.#hook.disable();
    this.#current.disable();
    this.#owners.clear();
  }

  #onResourceCreated(key: unknown, type: string, handle: object): void {
    const activity = this.#current.getStore();
    if (!activity || !this.#activities.has(activity)) return;
    activity.activeAt = performance.now();
    if (type === 'PROMISE') return;
    // Node has no public way to read a timer's delay.
    const resource = { type, handle, delayMs: (handle as { _idleTimeout?: number })._idleTimeout };
    activity.resources.add(resource);
    this.#owners.set(key, { activity, resource });
  }

  #onResourceDestroyed(key: unknown): void {
    const owner = this.#owners.get(key);
    owner?.activity.resources.delete(owner.resource);
    this.#owners.delete(key);
  }
}

function requestIn(message: unknown): unknown {
  return (message as { request: unknown }).request;
}
