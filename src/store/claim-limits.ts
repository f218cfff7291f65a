// Applies the limits of a type to one claim (rules 3, 7 and 8 in `claims.ts`), for the stores that choose tasks in this
// process. `redis-limits-script.ts` has the same rules in Lua, so a change here must be made there too.

import { overridden, type TaskLimits } from '../model/task-limits.js';
import { getOrCreate } from '../util/collections.js';
import type { EntryAddress, EntryWrite, StoredTask } from './store.js';
import {
  groupAddress,
  limitAddress,
  parseEntry,
  RESERVING_MS,
  RESERVING_PERIOD_MS,
  sharedWindowAddress,
  UNGROUPED,
  WAITING_RENEWAL_MS,
  WINDOW_KEPT_MS,
  type FleetLimits,
  type GroupSettings,
  type RateWindow,
  type SharedLimit,
  type TypeHold,
  type WaitingPlace,
} from './type-limits.js';

/** What the limits need to know of the store. */
export interface LimitReader {
  entry(address: EntryAddress): string | undefined;
  /** Counts the running tasks of a type, or of one of its groups. */
  running(type: string, group?: string): number;
}

/** What one limit leaves to a claim. */
export interface Allowance {
  /** How many more tasks may run. */
  readonly room: number;
  /** How many more tasks may start in the current window of the rate limit. */
  readonly starts: number;
  /** The end of a hold, which leaves no room until then. */
  readonly heldUntil?: number;
  readonly window?: { readonly address: EntryAddress; readonly value: RateWindow; readonly endsAt: number };
}

export interface GroupAllowance extends Allowance {
  readonly weight: number;
}

interface SharedAllowance extends Allowance {
  readonly name: string;
  /** The other types of this limit that have a place, the first in line first. */
  readonly others: readonly (WaitingPlace & { type: string })[];
  /** Whether the limit has room, but leaves it to a type that has waited longer. */
  readonly yields: boolean;
}

/** What a claim must do about its limits once it has chosen its tasks. */
export interface LimitEffects {
  readonly writes: EntryWrite[];
  /** The types that wait for a named limit, and whose turn may have come. */
  readonly typesToWake: string[];
  readonly retryInMs?: number;
  readonly entriesDueAt?: number;
}

/**
 * Returns the time at which a limit that has stopped a claim after `starts` starts is lifted, if time alone lifts it.
 */
export function liftedAt(
  { heldUntil, window, starts: allowed }: Allowance,
  starts: number,
): number | undefined {
  return heldUntil ?? (starts >= allowed ? window!.endsAt : undefined);
}

/** The limits of one type at the moment of one claim. */
export class ClaimLimits {
  readonly fleet: FleetLimits | undefined;
  readonly isPaused: boolean;
  /** How many more tasks all limits but those of the groups allow to run, and to start. */
  readonly room: number;
  readonly starts: number;
  readonly #type: string;
  readonly #reader: LimitReader;
  readonly #now: number;
  readonly #hold: TypeHold | undefined;
  readonly #place: WaitingPlace | undefined;
  readonly #own: Allowance;
  readonly #shared: SharedAllowance[];
  readonly #groups = new Map<string, GroupAllowance>();

  constructor(type: string, reader: LimitReader, now: number) {
    this.#type = type;
    this.#reader = reader;
    this.#now = now;
    this.fleet = parseEntry(reader.entry(limitAddress('limits', type)));
    this.isPaused = reader.entry(limitAddress('pause', type)) !== undefined;
    this.#hold = parseEntry(reader.entry(limitAddress('hold', type)));
    this.#place = this.fleet?.shared && parseEntry(reader.entry(limitAddress('waiting', type)));
    const address = limitAddress('window', type);
    this.#own = this.#allowance(this.fleet, address, this.#hold?.type, () => reader.running(type));
    this.#shared = this.fleet?.shared?.map((limit) => this.#sharedAllowance(limit)) ?? [];
    this.room = Math.min(this.#own.room, ...this.#shared.map(({ room }) => room));
    this.starts = Math.min(this.#own.starts, ...this.#shared.map(({ starts }) => starts));
  }

  /** Whether the tasks without a group are limited as a group. */
  get limitsUngrouped(): boolean {
    return (this.fleet?.groups ?? this.#hold?.ungrouped) !== undefined;
  }

  readonly ofGroup = (group: string): GroupAllowance =>
    getOrCreate(this.#groups, group, () => {
      const reader = this.#reader;
      const type = this.#type;
      const settings = parseEntry<GroupSettings>(reader.entry(groupAddress('groups', type, group)));
      const weight = settings?.weight ?? 1;
      if (settings?.paused) return { room: 0, starts: Infinity, weight };
      const heldUntil =
        group === UNGROUPED
          ? this.#hold?.ungrouped
          : parseEntry<number>(reader.entry(groupAddress('holds', type, group)));
      const limits = overridden(this.fleet?.groups, settings);
      const address = groupAddress('windows', type, group);
      return { ...this.#allowance(limits, address, heldUntil, () => reader.running(type, group)), weight };
    });

  /** `wasStopped` says whether `room` or `starts` has kept the claim from taking more than `tasks`. */
  effectsOf(tasks: readonly StoredTask[], wasStopped: boolean): LimitEffects {
    const started = tasks.filter(({ suspension }) => !suspension);
    const writes: EntryWrite[] = [];
    for (const allowance of [this.#own, ...this.#shared])
      this.#countStarts(writes, allowance, started.length);
    if (this.#groups.size > 0) {
      const startsByGroup = new Map<string, number>();
      for (const { group = UNGROUPED } of started)
        startsByGroup.set(group, (startsByGroup.get(group) ?? 0) + 1);
      for (const [group, starts] of startsByGroup) this.#countStarts(writes, this.ofGroup(group), starts);
    }

    const isUsedUp = ({ room, starts }: Allowance): boolean =>
      wasStopped && (tasks.length >= room || started.length >= starts);
    const awaited = isUsedUp(this.#own) ? undefined : this.#shared.find(isUsedUp);
    const until = wasStopped ? liftedAt(awaited ?? this.#own, started.length) : undefined;
    const retryInMs = until === undefined ? awaited && WAITING_RENEWAL_MS : until - this.#now;
    const awaiting = awaited && { limit: awaited.name, isTimed: until !== undefined, retryInMs: retryInMs! };
    const typesToWake = this.#updatePlace(writes, awaiting, tasks.length > 0);
    const dueTimes = writes.flatMap(({ dueAt }) => dueAt ?? []);
    const entriesDueAt = dueTimes.length > 0 ? Math.min(...dueTimes) : undefined;
    return { writes, typesToWake, retryInMs, entriesDueAt };
  }

  /** Moves the type in the line for a named limit, and returns the types to wake. */
  #updatePlace(
    writes: EntryWrite[],
    awaiting: { limit: string; isTimed: boolean; retryInMs: number } | undefined,
    wasServed: boolean,
  ): string[] {
    const place = this.#place;
    const keepsPlace = !wasServed && this.#isLive(place);
    const last = Math.max(0, ...this.#shared.map(({ others }) => others.at(-1)?.position ?? 0));
    const since = keepsPlace ? place!.since : this.#now;
    const value: WaitingPlace | undefined = awaiting && {
      limit: awaiting.limit,
      since,
      reserves: !awaiting.isTimed && (this.#now - since) % RESERVING_PERIOD_MS < RESERVING_MS,
      position: keepsPlace ? place!.position : last + 1,
      until: this.#now + awaiting.retryInMs + WAITING_RENEWAL_MS,
    };
    if (value ?? place)
      writes.push({ ...limitAddress('waiting', this.#type), value: JSON.stringify(value), untimed: true });
    const hasMoved =
      place && !(keepsPlace && place.limit === value?.limit && place.reserves === value.reserves);
    return this.#shared.flatMap(({ name, others, yields }) =>
      yields || hasMoved ? (others.find(({ limit }) => limit === name)?.type ?? []) : [],
    );
  }

  #countStarts(writes: EntryWrite[], allowance: Allowance, starts: number): void {
    if (!allowance.window || starts === 0) return;
    const { address, value, endsAt } = allowance.window;
    const expiry = allowance === this.#own ? { untimed: true } : { dueAt: endsAt + WINDOW_KEPT_MS };
    writes.push({ ...address, value: JSON.stringify({ ...value, used: value.used + starts }), ...expiry });
  }

  #allowance(
    { concurrency, rateLimit }: TaskLimits = {},
    address: EntryAddress,
    heldUntil: number | undefined,
    running: () => number,
  ): Allowance {
    const now = this.#now;
    if (heldUntil !== undefined && heldUntil > now) return { room: 0, starts: Infinity, heldUntil };
    const room = concurrency === undefined ? Infinity : concurrency - running();
    if (!rateLimit) return { room, starts: Infinity };
    let value = parseEntry<RateWindow>(this.#reader.entry(address));
    if (!value || now >= value.startedAt + rateLimit.perMs)
      value = { startedAt: now, claimedAt: now, used: 0 };
    const endsAt = value.startedAt + rateLimit.perMs;
    return { room, starts: rateLimit.max - value.used, window: { address, value, endsAt } };
  }

  #sharedAllowance(limit: SharedLimit): SharedAllowance {
    const { name, types } = limit;
    const reader = this.#reader;
    const allowance = this.#allowance(limit, sharedWindowAddress(name), undefined, () =>
      types.reduce((sum, type) => sum + reader.running(type), 0),
    );
    const others = types
      .flatMap((type) => {
        const place = parseEntry<WaitingPlace>(reader.entry(limitAddress('waiting', type)));
        return type !== this.#type && this.#isLive(place) ? { ...place!, type } : [];
      })
      .sort((a, b) => a.position - b.position);
    const position = this.#isLive(this.#place) ? this.#place!.position : Infinity;
    const ahead = others.filter((other) => other.position < position);
    const reserved = ahead.filter(({ limit: awaited, reserves }) => reserves && awaited !== name).length;
    const { room, starts } = allowance;
    const yields = room > 0 && starts > 0 && ahead.some((other) => other.limit === name);
    // Starts that are kept for others count against the room, because no end of a window has to be waited for.
    const left = reserved > 0 && starts > 0 ? Math.min(room, starts) - reserved : room;
    return { ...allowance, room: yields ? 0 : left, name, others, yields };
  }

  #isLive(place: WaitingPlace | undefined): boolean {
    return place !== undefined && place.until > this.#now;
  }
}
