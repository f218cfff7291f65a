// Saves task records, and keeps their due times and waiting states in step with their other fields. The rules in
// `lifecycle.ts` are built on these two functions, and the worker and the flows also call them.
import { isFinal } from '../model/record.js';
import type { StoredTask } from '../store/store.js';
import type { Draft } from '../store/task-copy.js';
import type { Transaction } from './transaction.js';

/** The end of a retention is rounded up to a multiple of this, so that finished records are deleted in batches. */
const SWEEP_GRID_MS = 100;

type PutExtras = Parameters<Transaction['put']>[1];

/** Writes a record, and sets its `dueAt` to when the timekeeper must next change it. `task` must be a fresh copy. */
export function save(tx: Transaction, task: Draft<StoredTask>, extra?: PutExtras): StoredTask {
  task.dueAt = dueAtOf(task);
  return tx.put(task, extra);
}

function dueAtOf(task: StoredTask): number | undefined {
  const { state } = task;
  if (isFinal(state)) return Math.ceil(task.keepUntil! / SWEEP_GRID_MS) * SWEEP_GRID_MS;
  if (state === 'scheduled') return Math.min(task.runAt!, task.expiresAt ?? Infinity);
  if (state === 'queued') return task.expiresAt;
  if (state === 'waiting' && !task.run) return task.runAt;
  // A running task keeps its due time, which is when a remote worker's lease runs out. A run has none, because its
  // timers are entries of their own.
  return task.run ? undefined : task.dueAt;
}

/**
 * Saves a task that waits for an attempt. It is `scheduled` until its `runAt`, and `queued` from then on. If it is
 * queued and no task of its key is ahead of it, a run is started, and any other task is noted as ready for a claim.
 */
export function enqueue(tx: Transaction, task: Draft<StoredTask>, extra?: PutExtras): StoredTask {
  const isLater = task.runAt !== undefined && task.runAt > tx.now;
  task.state = isLater ? 'scheduled' : 'queued';
  task.pack = undefined;
  if (!isLater && task.ahead === undefined) {
    if (task.run) tx.flows.runQueued(tx, task);
    else tx.readyTaskIds.push(task.id);
  }
  return save(tx, task, extra);
}
