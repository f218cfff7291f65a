// The entries that limit the claims of a type. Their values are JSON. Those of a whole type are in the table `limits`,
// under the key `<kind>:<type>`. Those of one group are in tables of their own, under the group's name, a zero byte and
// the type. A store wakes a type's workers whenever a commit writes one of the type's entries in `limits` or `groups`.

import type { Limit, TaskLimits } from '../model/task-limits.js';
import type { EntryAddress } from './store.js';
import { TABLES } from './tables.js';

/** The name of the group that a type's tasks without a group form. No real group has an empty name. */
export const UNGROUPED = '';

/** A named limit, with all the types that share it. */
export interface SharedLimit extends Limit {
  readonly types: readonly string[];
}

/** The limits of a type for the whole fleet, with their overrides applied. A type without limits has no such entry. */
export interface FleetLimits extends TaskLimits {
  /** The limits of each group that has no settings of its own. */
  readonly groups?: TaskLimits;
  readonly shared?: readonly SharedLimit[];
  /**
   * True while the type is left to workers of release 0.1.0, so that claims take none of its tasks. Those workers
   * count their starts elsewhere, so the two releases could not keep to one limit together.
   */
  readonly ceded?: true;
}

/** The current window of a rate limit. Claims write this entry. */
export interface RateWindow {
  /** The time of the window's first claim, by the store's clock. */
  readonly startedAt: number;
  /** The same moment by the clock of the process that claimed. It can be compared with the start of an attempt. */
  readonly claimedAt: number;
  /** The number of tasks that have started in this window. */
  readonly used: number;
}

/** The times until which a `RetryAfterError` holds back a whole type, or those of its tasks that have no group. */
export interface TypeHold {
  readonly type?: number;
  readonly ungrouped?: number;
}

/** A type's place in the line of the types that wait for a named limit. Claims write this entry. */
export interface WaitingPlace {
  /** The limit that has stopped the type. */
  readonly limit: string;
  /** The type with the lowest position is served first. The position holds for all its named limits. */
  readonly position: number;
  /** When the type took this place. */
  readonly since: number;
  /** Whether its other limits keep room for it. They do not while it waits for a window to end, which can take long. */
  readonly reserves: boolean;
  /** The place is given up at this time unless a claim renews it, because the type's workers may be gone or full. */
  readonly until: number;
}

/** What `setLimits` and `pause` have set for one group. */
export interface GroupSettings extends TaskLimits {
  readonly weight?: number;
  readonly paused?: true;
}

/**
 * `limits` holds a `FleetLimits`, `window` a `RateWindow`, `hold` a `TypeHold` and `waiting` a `WaitingPlace`. `pause`
 * exists while the type is paused. `on-failure` holds the name of the type's `onFailure`, which claims do not read.
 */
export type LimitKind = 'limits' | 'pause' | 'window' | 'hold' | 'waiting' | 'on-failure';

/** The window of a group or a named limit is deleted this long after its end, so that one in use is never deleted. */
export const WINDOW_KEPT_MS = 1000;
/**
 * A type that waits for a place under a named limit claims again this often, to renew its `WaitingPlace`. The place
 * lasts this much longer than the wait.
 */
export const WAITING_RENEWAL_MS = 1000;

/**
 * A waiting type keeps room in its other limits for the first `RESERVING_MS` of every `RESERVING_PERIOD_MS`. It must
 * let go now and then, because the tasks that it waits for may themselves be waiting for a child that needs that room.
 */
export const RESERVING_MS = 8000;
export const RESERVING_PERIOD_MS = 10_000;

export function limitAddress(kind: LimitKind, type: string): EntryAddress {
  return { table: TABLES.limits, key: `${kind}:${type}` };
}

/**
 * A group's entry in `groups` holds `GroupSettings`, in `holds` the end of its hold, and in `windows` a `RateWindow`.
 */
export function groupAddress(
  table: 'groups' | 'holds' | 'windows',
  type: string,
  group: string,
): EntryAddress {
  return { table: TABLES[table], key: `${group}\0${type}` };
}

/** The inverse of `groupAddress`. */
export function groupAt({ key }: EntryAddress): { type: string; group: string } {
  const end = key.indexOf('\0');
  return { type: key.slice(end + 1), group: key.slice(0, end) };
}

export function sharedWindowAddress(limit: string): EntryAddress {
  return { table: TABLES.windows, key: limit };
}

/** Returns the type whose claims this entry governs, if a write of the entry should wake its workers. */
export function typeLimitedBy(address: EntryAddress): string | undefined {
  const { table, key } = address;
  if (table === TABLES.groups) return groupAt(address).type;
  const colon = table === TABLES.limits ? key.indexOf(':') : -1;
  return colon === -1 ? undefined : key.slice(colon + 1);
}

/** Returns the other types that share a named limit with this one. */
export function peersOf(type: string, limits: FleetLimits | undefined): string[] {
  return Array.from(new Set(limits?.shared?.flatMap(({ types }) => types))).filter((peer) => peer !== type);
}

/** Parses the value of one of these entries. */
export function parseEntry<Value>(json: string | undefined): Value | undefined {
  return json === undefined ? undefined : (JSON.parse(json) as Value);
}
