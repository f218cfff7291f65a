import { ignore, messageOf } from '../model/errors.js';
import type { RedisConnection } from '../redis/connection.js';
import type { RedisAccess } from '../redis/open.js';
import { Notifier, sleep } from '../util/async.js';
import { randomText } from '../util/ids.js';
import type { ReadyListener } from './claims.js';
import { ReadyListeners } from './ready-listeners.js';

const BLOCK_SECONDS = 45;
/** The connection counts as dead if the blocking command has no reply for this long. */
const SILENCE_MS = BLOCK_SECONDS * 1000 + 5000;
/** While the connection is down, listeners are woken this often, so that workers fall back to polling. */
const FAILURE_PAUSE_MS = 1000;
/**
 * How long to wait for a woken listener to be added again, as it mostly is after one claim. A blocking command that
 * began before then would have to be interrupted to include the listener's type.
 */
const RETURN_WAIT_MS = 2;

/** The type under which the listeners of `onceDueSoon` are kept. No real type has an empty name. */
export const DUE_SOON = '';

/**
 * Wakes the idle workers of this process when another process has work for them. A script that makes a type claimable
 * sets the type's *marker*, a sorted set with one member. This class waits for the markers of all types that have
 * listeners with one BZPOPMIN, on a connection of its own. Popping removes the member, so a marker wakes one process.
 */
export class RedisWakeups {
  readonly #redis: RedisAccess;
  readonly #setMarker: (marker: string) => Promise<unknown>;
  readonly #connection: RedisConnection;
  /** A marker that only this process waits for. Setting it ends the blocking command, so that a new one can begin. */
  readonly #interruptMarker: string;
  readonly #listeners = new ReadyListeners();
  /** Notified when a listener is added, the connection becomes ready or this object is closed. */
  readonly #changed = new Notifier();
  readonly #closing = new AbortController();
  /** The types that the current blocking command waits for. It is undefined once that command is being interrupted. */
  #blockedOn: Set<string> | undefined;
  /**
   * Whether the command also waits for BullMQ's markers, which announce the packs of release 0.1.0. On a Cluster it
   * cannot, because those keys are in other slots. There the workers' heartbeats find the packs.
   */
  #watchesPacks: boolean;

  constructor(redis: RedisAccess, setMarker: (marker: string) => Promise<unknown>) {
    this.#redis = redis;
    this.#setMarker = setMarker;
    this.#interruptMarker = redis.keys.interruptMarker(randomText(12));
    this.#connection = redis.connection.openAnother(SILENCE_MS);
    this.#watchesPacks = !this.#connection.client.isCluster;
    this.#connection.client.on('ready', () => this.#changed.notify());
    void this.#listen();
  }

  /** Adds a listener for one wake-up, and returns the function that removes it. */
  once(type: string, listener: ReadyListener): () => void {
    const remove = this.#listeners.add(type, listener);
    if (this.#blockedOn?.has(type) === false) {
      this.#blockedOn = undefined;
      this.#setMarker(this.#interruptMarker).catch(ignore);
    }
    this.#changed.notify();
    return remove;
  }

  hasListener(type: string): boolean {
    return this.#listeners.has(type);
  }

  wake(type: string): void {
    this.#listeners.wakeOne(type);
  }

  close(): void {
    this.#closing.abort();
    this.#changed.notify();
    this.#connection.close();
  }

  async #listen(): Promise<void> {
    const { signal } = this.#closing;
    while (!signal.aborted) {
      const types = this.#listeners.types();
      if (types.length === 0) {
        await this.#changed.wait();
        continue;
      }
      try {
        if (this.#connection.isReady) await this.#block(types);
        else if (!(await this.#changesWithin(FAILURE_PAUSE_MS))) this.#wakeAll();
      } catch (error) {
        this.#blockedOn = undefined;
        // A Cluster of one shard, or a proxy in front of one, looks like a single server until it gives this error.
        if (messageOf(error).includes('CROSSSLOT')) this.#watchesPacks = false;
        await sleep(FAILURE_PAUSE_MS / 4, signal);
        // Redis may have popped a marker for the reply that was lost.
        this.#wakeAll();
      }
    }
  }

  /** Waits for one marker of these types, and wakes a listener of its type. */
  async #block(types: string[]): Promise<void> {
    const { keys } = this.#redis;
    const markers = types.map((type) => (type === DUE_SOON ? keys.dueMarker : keys.ofType(type).marker));
    const packMarkers = this.#watchesPacks ? types.map((type) => keys.queueMarker(type)) : [];
    const all = [...markers, ...packMarkers, this.#interruptMarker];
    this.#blockedOn = new Set(types);
    const popped = await this.#connection.client.bzpopmin(all, BLOCK_SECONDS);
    this.#blockedOn = undefined;
    const index = popped ? all.indexOf(popped[0]) : all.length - 1;
    // The command has timed out or was interrupted.
    if (index === all.length - 1) return;
    const type = types[index % types.length]!;
    const hasPacks = index >= types.length;
    if (this.#listeners.wakeOne(type, hasPacks)) {
      if (!this.#listeners.has(type)) await this.#changesWithin(RETURN_WAIT_MS);
    } else if (!hasPacks) {
      // The type's listener was removed meanwhile, so the marker is set again for another process.
      this.#setMarker(markers[index]!).catch(ignore);
    }
  }

  /** Resolves with true as soon as `#changed` is notified, or with false after `ms`. */
  #changesWithin(ms: number): Promise<boolean> {
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, ms, false);
      void this.#changed.wait().then(() => {
        clearTimeout(timer);
        resolve(true);
      });
    });
  }

  #wakeAll(): void {
    if (this.#closing.signal.aborted) return;
    for (const type of this.#listeners.types()) this.#listeners.wakeOne(type);
  }
}
