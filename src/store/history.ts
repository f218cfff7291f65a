// Adds attempts to a task's history. A history is never changed in place, so tasks that start and end together can
// share one array. Each function therefore remembers its last result and returns it for the same arguments. Sharing
// saves memory, and lets the Redis store compare two histories by identity (see `BodyEncoder`).

import { MAX_HISTORY } from '../model/limits.js';
import type { AttemptRecord, TaskError } from '../model/record.js';

type AttemptHistory = readonly AttemptRecord[];

let lastBegun: { before: AttemptHistory | undefined; after: AttemptHistory } | undefined;
let lastEnded: { before: AttemptHistory; after: AttemptHistory } | undefined;

/** Returns the history with a new attempt at its end. The oldest attempts are dropped to stay within `MAX_HISTORY`. */
export function beginHistory(
  before: AttemptHistory | undefined,
  attempt: number,
  worker: string,
  now: number,
): AttemptHistory {
  const last = lastBegun && lastBegun.before === before ? lastBegun.after.at(-1) : undefined;
  if (last?.startedAt === now && last.worker === worker && last.attempt === attempt) return lastBegun!.after;
  const after = [...(before?.slice(1 - MAX_HISTORY) ?? []), { attempt, worker, startedAt: now }];
  lastBegun = { before, after };
  return after;
}

/** Returns the history with its last attempt marked as finished. */
export function endHistory(
  before: AttemptHistory,
  now: number,
  error: TaskError | undefined,
): AttemptHistory {
  const last = lastEnded?.before === before ? lastEnded.after.at(-1) : undefined;
  if (last?.finishedAt === now && last.error === error) return lastEnded!.after;
  const { attempt, worker, startedAt } = before.at(-1)!;
  const attemptRecord: AttemptRecord = { attempt, worker, startedAt, finishedAt: Math.max(now, startedAt) };
  if (error) attemptRecord.error = error;
  lastEnded = { before, after: before.with(-1, attemptRecord) };
  return lastEnded.after;
}
