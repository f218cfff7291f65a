// The entries that limit the claims of a type. They are all in the table `limits`, under the key `<kind>:<type>`, and
// their values are JSON. A store wakes a type's workers whenever a commit writes one of the type's entries.

import type { RateLimit } from '../model/task.js';
import type { EntryAddress } from './store.js';
import { TABLES } from './tables.js';

/** The limits of a type for the whole fleet. A type without limits has no such entry. */
export interface FleetLimits {
  readonly concurrency?: number;
  readonly rateLimit?: RateLimit;
  /**
   * True while the type is left to workers of release 0.1.0, so that claims take none of its tasks. Those workers
   * count their starts elsewhere, so the two releases could not keep to one limit together.
   */
  readonly ceded?: true;
}

/** The current window of a type's rate limit. Claims write this entry. */
export interface RateWindow {
  /** The time of the window's first claim, by the store's clock. */
  readonly startedAt: number;
  /** The same moment by the clock of the process that claimed. It can be compared with the start of an attempt. */
  readonly claimedAt: number;
  /** The number of tasks that have started in this window. */
  readonly used: number;
}

/** `limits` holds a `FleetLimits`, and `window` holds a `RateWindow`. `pause` exists while the type is paused. */
export type LimitKind = 'limits' | 'pause' | 'window';

export function limitAddress(kind: LimitKind, type: string): EntryAddress {
  return { table: TABLES.limits, key: `${kind}:${type}` };
}

/** Returns the type whose claims this entry governs, if there is one. */
export function typeLimitedBy({ table, key }: EntryAddress): string | undefined {
  const colon = table === TABLES.limits ? key.indexOf(':') : -1;
  return colon === -1 ? undefined : key.slice(colon + 1);
}
