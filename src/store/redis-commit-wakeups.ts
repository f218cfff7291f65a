import type { RedisKeys } from '../redis/keys.js';
import { DUE_SOON_MS } from './claims.js';
import type { DeclareKey } from './redis-key-writes.js';
import type { ScriptCallContext } from './redis-script-call.js';
import { TABLES } from './tables.js';
import { limitAddress } from './type-limits.js';

/** Works out whom one commit on Redis wakes. `redis-commit.ts` tells it what the commit's writes mean for claims. */
export class CommitWakeups {
  /** The types of which a claim may succeed because of this commit. */
  readonly claimableTypes = new Set<string>();
  /** The types that have fewer running tasks after this commit. They are woken only if they have limits. */
  readonly freedTypes = new Set<string>();
  #earliestDue = Infinity;

  noteDue(dueAt: number): void {
    this.#earliestDue = Math.min(this.#earliestDue, dueAt);
  }

  /**
   * Returns the plan's `markers` and `limitedMarkers`, and the types whose listeners in this process are woken instead.
   * It leaves out `claimedTypes`, whose markers the claim in the same call sets or removes.
   */
  toPlan(
    keys: RedisKeys,
    { hasListener, clock, peersByType }: ScriptCallContext,
    claimedTypes: ReadonlySet<string>,
    declare: DeclareKey,
  ): { typesToWake: string[]; markers: number[]; limitedMarkers: unknown[] } {
    const markerOf = (type: string): number => declare(keys.ofType(type).marker, 'zset').keyIndex;
    const typesToWake: string[] = [];
    const markers: number[] = [];
    for (const type of this.claimableTypes) {
      if (claimedTypes.has(type)) continue;
      if (hasListener(type)) typesToWake.push(type);
      else markers.push(markerOf(type));
    }
    if (this.#earliestDue < clock.now() + DUE_SOON_MS) markers.push(declare(keys.dueMarker, 'zset').keyIndex);
    const limitedMarkers: unknown[] = [];
    const wakeIfItHas = (kind: 'limits' | 'waiting', type: string): void => {
      if (claimedTypes.has(type)) return;
      const limits = declare(keys.table(TABLES.limits), 'hash').keyIndex;
      limitedMarkers.push([limits, limitAddress(kind, type).key, markerOf(type)]);
    };
    for (const type of this.freedTypes) {
      wakeIfItHas('limits', type);
      for (const peer of peersByType.get(type) ?? []) wakeIfItHas('waiting', peer);
    }
    return { typesToWake, markers, limitedMarkers };
  }
}
