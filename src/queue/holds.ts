import type { RetryAdvice } from '../model/retry.js';
import type { StoredTask } from '../store/store.js';
import { groupAddress, limitAddress, parseEntry, type TypeHold } from '../store/type-limits.js';
import type { Transaction } from './transaction.js';

/**
 * Keeps the other tasks of a task's group or type from starting, if its handler has asked for that with the `hold` of a
 * `RetryAfterError`. A hold is never shortened, and its entry is deleted when it ends.
 */
export function holdOthers(
  tx: Transaction,
  { type, group }: StoredTask,
  advice: RetryAdvice | undefined,
): void {
  if (!advice?.retry || !advice.hold) return;
  const until = tx.now + tx.lagMs + advice.after;
  const isNamedGroup = advice.hold === 'group' && group !== undefined;
  const address = isNamedGroup ? groupAddress('holds', type, group) : limitAddress('hold', type);
  const field = advice.hold === 'type' ? 'type' : 'ungrouped';
  tx.followUp({
    entries: [address],
    async run() {
      const { value, dueAt = 0 } = tx.entry(address);
      const end = Math.max(until, dueAt);
      if (isNamedGroup) return tx.setEntry(address, String(end), end);
      const hold = parseEntry<TypeHold>(value);
      tx.setEntry(address, JSON.stringify({ ...hold, [field]: Math.max(until, hold?.[field] ?? 0) }), end);
    },
  });
}
