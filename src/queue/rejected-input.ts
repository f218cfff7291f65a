// During a rollout, workers with different versions of a type's input schema are live together. If one worker's schema
// rejects an input, the task is left for a worker with another schema. It fails only once every live schema has
// rejected it. `worker/left-tasks.ts` is the side that picks such tasks up.
import type { TypeInfo } from '../model/record.js';
import type { StoredTask } from '../store/store.js';
import { TABLES } from '../store/tables.js';
import { copyWith } from '../store/task-copy.js';
import { hashOf } from '../util/hash.js';
import { listedWorkers, type ListedWorker } from './fleet-limits.js';
import { isHeldBy, settle, unclaim, type Outcome } from './lifecycle.js';
import type { Transaction } from './transaction.js';

/**
 * A task that is left stays `scheduled` for this share of its age, within the bounds below. It is then queued for every
 * worker again, in case no worker with another schema has taken it.
 */
const WAIT_SHARE = 0.25;
const MIN_WAIT_MS = 1000;
const MAX_WAIT_MS = 15_000;
const SCHEMA_ID_LENGTH = 8;

/**
 * Returns a short hash that identifies a type's input schema. All schemas that cannot be written as JSON Schema share
 * one id, and all types without a schema share another.
 */
export function schemaIdOf({ inputSchema }: TypeInfo, hasSchema = inputSchema !== undefined): string {
  return hashOf(inputSchema ?? hasSchema).slice(0, SCHEMA_ID_LENGTH);
}

/**
 * Records an attempt's outcome, as `settle` does. But if the worker's schema has rejected the input, and a live worker
 * has a schema that has not, the claim is undone and the task is left for that worker.
 */
export function settleOrLeave(tx: Transaction, held: StoredTask, outcome: Outcome): void {
  if (outcome.kind !== 'failed' || outcome.error.code !== 'INVALID_INPUT') return settle(tx, held, outcome);
  tx.followUp({
    async run() {
      const workers = listedWorkers(await tx.listEntries(TABLES.workers), tx.now);
      const task = tx.get(held.id);
      if (!isHeldBy(task, held.pack!)) return;
      const schemaOf = (worker: ListedWorker | undefined): string | undefined =>
        worker?.declarations?.[worker.types.indexOf(task.type)]?.schemaId;
      const ownSchemaId = schemaOf(workers.find(({ id }) => id === task.history!.at(-1)!.worker));
      if (ownSchemaId === undefined) return settle(tx, task, outcome);
      const rejectedBy = Array.from(new Set([...(task.rejectedBy ?? []), ownSchemaId]));
      const isUntried = (id: string | undefined): boolean => id !== undefined && !rejectedBy.includes(id);
      if (!workers.map(schemaOf).some(isUntried)) return settle(tx, task, outcome);
      const waitMs = Math.min(Math.max((tx.now - task.createdAt) * WAIT_SHARE, MIN_WAIT_MS), MAX_WAIT_MS);
      unclaim(tx, copyWith(task, { rejectedBy, runAt: tx.now + Math.round(waitMs) }));
    },
  });
}
