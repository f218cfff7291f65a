import type { LimitReader } from './claim-limits.js';
import { isReadyTask } from './claims.js';
import type { MemoryGroups } from './memory-groups.js';
import type { EntryWrite, TaskWrite } from './store.js';
import { limitAddress, parseEntry, peersOf, typeLimitedBy } from './type-limits.js';

/**
 * Returns the types whose workers a `MemoryStore` wakes after these writes: those that have a new ready task, new room
 * under a concurrency limit, or a changed limit or pause.
 */
export function typesToWakeAfter(
  tasks: readonly TaskWrite[],
  entries: readonly EntryWrite[],
  reader: LimitReader,
  groups: MemoryGroups,
): Set<string> {
  const types = new Set<string>();
  const freed = new Set<string>();
  for (const { before, after } of tasks) {
    if (after && isReadyTask(after)) types.add(after.type);
    if (before?.state === 'running' && after?.state !== 'running') freed.add(before.type);
  }
  for (const type of freed) {
    const limits = reader.entry(limitAddress('limits', type));
    if (limits ?? groups.turnsOf(type)) types.add(type);
    for (const peer of peersOf(type, parseEntry(limits)))
      if (reader.entry(limitAddress('waiting', peer))) types.add(peer);
  }
  for (const write of entries) {
    const type = write.checkOnly ? undefined : typeLimitedBy(write);
    if (type !== undefined) types.add(type);
  }
  return types;
}
