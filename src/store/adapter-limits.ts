// Reads the state of a type's limits from a user's own store, for a claim of `ClaimAdapter`. Such a store cannot count
// and claim in one step. So every claim under a limit writes one entry as a lock, which it has read before it counted.
// The claim then conflicts if another claim has started tasks since.

import type { LimitReader } from './claim-limits.js';
import { readAllTasks } from './positions.js';
import type { Entry, EntryWrite, TaskStore } from './store.js';
import { addressKey, TABLES } from './tables.js';
import { limitAddress, parseEntry, UNGROUPED, type FleetLimits } from './type-limits.js';

const CLAIM_LOCK = { table: TABLES.limits, key: 'claim-lock' };

export interface LimitReading {
  readonly reader: LimitReader;
  /** The entries that the claim must add to its commit, so that it conflicts if the reading is out of date. */
  readonly conditions: EntryWrite[];
}

/** `hasGroups` says whether any of the type's ready tasks has a group. */
export async function readLimits(store: TaskStore, type: string, hasGroups: boolean): Promise<LimitReading> {
  const values = new Map<string, string>();
  const keep = (entries: readonly (Entry | undefined)[]): void =>
    entries.forEach((entry) => entry && values.set(addressKey(entry), entry.value));

  const own = (['limits', 'pause', 'hold'] as const).map((kind) => limitAddress(kind, type));
  const [lock, ...found] = await store.readEntries([CLAIM_LOCK, ...own]);
  keep(found);
  const conditions: EntryWrite[] = own.map((address, index) => ({
    ...address,
    checkOnly: true,
    expect: found[index]?.revision ?? null,
  }));
  const limits = parseEntry<FleetLimits>(found[0]?.value);
  const usesGroups = hasGroups || limits?.groups !== undefined;
  const tables: string[] = limits ? [TABLES.limits] : [];
  if (usesGroups) tables.push(TABLES.groups, TABLES.holds);
  if (usesGroups || limits?.shared) tables.push(TABLES.windows);
  for (const entries of await Promise.all(tables.map((table) => store.listEntries(table)))) keep(entries);
  if (tables.length > 0)
    conditions.push({ ...CLAIM_LOCK, value: '', expect: lock?.revision ?? null, untimed: true });

  const counts = limits && (await store.counts());
  const runningByGroup = new Map<string, number>();
  if (usesGroups) {
    for await (const tasks of readAllTasks(store, type, 'running'))
      for (const { group = UNGROUPED } of tasks)
        runningByGroup.set(group, (runningByGroup.get(group) ?? 0) + 1);
  }
  const reader: LimitReader = {
    entry: (address) => values.get(addressKey(address)),
    running: (name, group) =>
      (group === undefined ? counts?.get(name)?.running : runningByGroup.get(group)) ?? 0,
  };
  return { reader, conditions };
}
