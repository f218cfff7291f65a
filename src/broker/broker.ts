// The contract of a broker, which users may implement for the `broker` option. A broker delivers a pack to one holder
// at a time, and delivers it again if the holder stops renewing its lease.
//
// Its main use is to find lost workers. Each native worker holds one empty pack of the type `LEASES_TYPE`, and the
// process that is next given that pack recovers the worker's tasks. The broker also keeps each type's pause flag.
// Release 0.1.0 sent every task through the broker, and the rest of this interface serves processes of that release
// (see `queue/packs/`).
import { MAX_PRIORITY } from '../model/limits.js';
import type { RateLimit } from '../model/task.js';

/** The highest value of `Pack.depth`. */
export const MAX_PACK_DEPTH = 7;
/** The most tasks in one pack. */
export const MAX_PACK_SIZE = 2 ** MAX_PACK_DEPTH;

/** The unit that a broker delivers. It lists the ids of some tasks of one type, or none if it is a worker's lease. */
export interface Pack {
  /** The pack's id, which starts with a letter and holds only letters and digits. */
  readonly id: string;
  readonly type: string;
  readonly tasks: readonly string[];
  readonly priority: number;
  /**
   * How often the pack's tasks were handed back. Of two packs with the same priority the deeper goes first, so that
   * tasks that were handed back keep their place.
   */
  readonly depth: number;
}

/**
 * Returns a pack's place in the order of delivery. A lower rank goes first, and equal ranks go in the order in which
 * they were sent. The rank fits the range of BullMQ's priorities, 1 to 2²¹ − 1.
 */
export function rankOf({ priority, depth }: Pack): number {
  return 1 + (MAX_PRIORITY - priority) * (MAX_PACK_DEPTH + 1) + (MAX_PACK_DEPTH - depth);
}

/** Identifies one delivery of a pack. It is plain data, so any process can renew or acknowledge it. */
export interface Lease {
  readonly type: string;
  /** The pack's id. */
  readonly pack: string;
  /** A text that differs for each delivery of the pack. */
  readonly token: string;
}

export interface Delivery {
  readonly pack: Pack;
  readonly lease: Lease;
  /** Whether the pack was delivered before, under a lease that ran out. */
  readonly redelivered: boolean;
}

/** A type's limits for the whole fleet. The store enforces them for claims; a broker applies them only to packs. */
export interface TypeLimits {
  readonly rateLimit?: RateLimit;
  readonly concurrency?: number;
}

/**
 * One process's access to the packs of one type. While it is open, and at the latest from its first `wait`, packs whose
 * leases have run out are put back for another delivery.
 */
export interface Consumer {
  /** Leases up to `max` packs that are available right now. It does not wait for more. */
  take(max: number): Promise<Delivery[]>;
  /**
   * Waits until a `take` may succeed. It may return early, and it never rejects. It must return promptly only when a
   * pack's lease has run out, because the store wakes the workers for everything else. It resolves with true if it has
   * used up a wake-up that no other consumer was given.
   */
  wait(): Promise<boolean>;
  close(): Promise<void>;
}

/** Hands each pack to one holder at a time. A broker knows nothing about the states or retries of tasks. */
export interface Broker {
  /**
   * Adds the packs in the given order. If the broker still has a pack with the same id, it leaves that one as it is.
   */
  send(packs: readonly Pack[]): Promise<void>;
  /** Opens a consumer whose leases run out after `leaseMs` unless they are renewed. */
  consume(type: string, leaseMs: number): Consumer;
  /** Wakes a waiting consumer, to pass on a wake-up that could not be used or to announce room under a limit. */
  wake(type: string): Promise<void>;
  /** Extends the leases to `leaseMs` from now, and resolves with those that were already lost. */
  renew(leases: readonly Lease[], leaseMs: number): Promise<Lease[]>;
  /** Removes the leased packs for good. A lease that was lost is ignored. */
  acknowledge(leases: readonly Lease[]): Promise<void>;
  setLimits(type: string, limits: TypeLimits): Promise<void>;
  setPaused(type: string, paused: boolean): Promise<void>;
  /** Resolves with those of `types` that are paused. */
  paused(types: readonly string[]): Promise<string[]>;
  close(): Promise<void>;
}

/** Returns how often, in milliseconds, a consumer scans for leases that have run out. */
export function recoveryInterval(leaseMs: number): number {
  return Math.min(Math.ceil(leaseMs / 2), 5000);
}
