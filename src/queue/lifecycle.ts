import type { PushSpec } from '../core/backend.js';
import { formatDuration } from '../core/duration.js';
import { ownError } from '../core/failure.js';
import { randomText } from '../core/ids.js';
import type { JsonText } from '../core/json.js';
import { isFinal, type FinalState, type TaskError } from '../core/record.js';
import type { RunHead, StoredTask } from '../store/store.js';
import { changed, copyOf, newTask, type Draft } from '../store/task-copy.js';
import type { JobResult } from './flow-hooks.js';
import { beginHistory, endHistory } from './history.js';
import { joinLine, leaveLine } from './key-line.js';
import { SMALL_INPUT_LENGTH, type Placement } from './packing.js';
import { place, save } from './placement.js';
import type { Transaction } from './transaction.js';

// Every change of a task's state. Two things hold throughout: an unfinished task that may run names one pack,
// which is with the broker or in the outbox; and a pack is acknowledged only when no task names it any more.

/** How long an expired record still answers those who were already waiting for it. */
const LINGER_MS = 10_000;
/** A retention longer than this has given waiters time enough. */
const SHORT_RETENTION_MS = 60_000;

/** How an attempt ended, and what follows from it. */
export type Outcome =
  | ({ kind: 'succeeded'; outputKey?: string; action?: string; recoveredFrom?: TaskError } & JobResult)
  | { kind: 'failed'; error: TaskError }
  | { kind: 'retry'; error: TaskError; delayMs: number; spendsAttempt: boolean; checkpointJson?: JsonText };

let lastOrder = 0;

/** `run` makes it a run, and `job` the task of a node. */
export function create(
  tx: Transaction,
  { id, type, inputJson, settings, parent }: PushSpec,
  inFlow?: Pick<StoredTask, 'run' | 'job'>,
): void {
  const { now } = tx;
  lastOrder = Math.max(lastOrder + 1, now * 1000);
  const task = newTask(id, type, lastOrder, now);
  if (parent !== undefined) task.parent = parent;
  if (inputJson.length > SMALL_INPUT_LENGTH) task.inputLength = inputJson.length;
  if (settings) {
    const { delay, at, expiresIn, priority, key, retry, timeout, metadata } = settings;
    const runAt = delay ? now + delay : at;
    const expiresAt = expiresIn === undefined ? undefined : now + expiresIn;
    Object.assign(task, { priority, key, retry, timeout, metadata, runAt, expiresAt });
  }
  if (inFlow?.run) Object.assign(task, { run: inFlow.run, table: newTable() });
  // A full store must still let accepted runs move on.
  if (inFlow?.job === undefined) tx.grows = true;
  else task.job = inFlow.job;
  enter(tx, task, inputJson);
}

/** Starts a waiting task as a run: it was pushed before its flow was published, or while that was paused. */
export function adopt(tx: Transaction, task: StoredTask, run: RunHead): void {
  place(tx, changed(task, { run, table: task.table ?? newTable() }));
}

function newTable(): string {
  return `r${randomText(15)}`;
}

function enter(tx: Transaction, task: Draft<StoredTask>, inputJson?: JsonText): void {
  if (task.key === undefined) place(tx, task, undefined, { inputJson });
  else joinLine(tx, save(tx, task, { inputJson }));
}

export function isExpired(task: StoredTask, now: number): boolean {
  return task.keepUntil !== undefined && (task.hidden === true || task.keepUntil <= now);
}

/** Begins an attempt, unless the task has left `pack` or its time is up. */
export function claim(tx: Transaction, task: StoredTask, pack: string, worker: string): void {
  if (task.pack !== pack || task.state !== 'queued') return;
  if (isOverdue(tx, task)) return expire(tx, task);
  const attempts = task.attempts + 1;
  const history = beginHistory(task.history, attempts, worker, tx.now);
  const next = copyOf(task);
  next.state = 'running';
  next.attempts = attempts;
  next.history = history;
  save(tx, next);
}

export function isHeldBy(task: StoredTask | undefined, pack: string): task is StoredTask {
  return task?.state === 'running' && task.pack === pack;
}

/** Records the outcome of the running attempt. The caller has checked `isHeldBy`. */
export function settle(tx: Transaction, task: StoredTask, outcome: Outcome): void {
  if (outcome.kind === 'succeeded') {
    const next = endAttempt(tx, task, outcome.recoveredFrom);
    if (outcome.outputKey !== undefined) next.outputKey = outcome.outputKey;
    if (outcome.action !== undefined) next.action = outcome.action;
    return finish(tx, next, 'succeeded', undefined, outcome);
  }
  const next = endAttempt(tx, task, outcome.error);
  if (outcome.kind === 'failed') return finish(tx, next, 'failed', outcome.error);
  if (!outcome.spendsAttempt) next.attempts--;
  next.runAt = tx.now + outcome.delayMs;
  next.checkpointJson = outcome.checkpointJson;
  place(tx, next);
}

/** Moves a task out of `pack` and back to the broker. A running attempt is not counted. */
export function handBack(tx: Transaction, task: StoredTask, pack: string, placement: Placement): void {
  if (task.pack !== pack) return;
  if (task.state === 'queued') return void place(tx, copyOf(task), placement, { quiet: true });
  const reason = ownError('CLOSED', 'Its worker shut down and handed it back.');
  place(tx, changed(endAttempt(tx, task, reason), { attempts: task.attempts - 1 }), placement);
}

/** Like `handBack`, for a task that was claimed and whose handler never started. No trace of the claim stays. */
export function unclaim(tx: Transaction, task: StoredTask, pack: string, placement: Placement): void {
  if (!isHeldBy(task, pack)) return;
  const history = task.history!.length > 1 ? task.history!.slice(0, -1) : undefined;
  place(tx, changed(task, { attempts: task.attempts - 1, history }), placement);
}

/** Like `handBack`, for a task that this worker cannot start for a while. */
export function postpone(tx: Transaction, task: StoredTask, pack: string, delayMs: number): void {
  if (task.pack === pack) place(tx, changed(task, { runAt: tx.now + delayMs }));
}

/** For each task of a pack whose worker was lost. That costs no attempt, but has a cap of its own. */
export function recover(
  tx: Transaction,
  task: StoredTask,
  pack: string,
  placement: Placement,
  maxRedeliveries: number,
): void {
  if (!isHeldBy(task, pack)) return handBack(tx, task, pack, placement);
  const next = endAttempt(tx, task, ownError('UNAVAILABLE', 'Its worker was lost.'));
  const losses = (task.redeliveries ?? 0) + 1;
  if (losses <= maxRedeliveries) {
    return void place(tx, changed(next, { attempts: task.attempts - 1, redeliveries: losses }), placement);
  }
  const message =
    `Its worker was lost ${losses} times while it ran. ` +
    'The handler may crash the process, exhaust its memory, or block it for longer than the lease.';
  finish(tx, next, 'failed', ownError('TASK_FAILED', message));
}

export function cancel(tx: Transaction, task: StoredTask): boolean {
  if (isFinal(task.state)) return false;
  const error = ownError('CANCELLED', 'It was cancelled.');
  const inAttempt = task.state === 'running' && !task.run;
  finish(tx, inAttempt ? endAttempt(tx, task, error) : copyOf(task), 'cancelled', error);
  if (task.run) tx.flows.cancelled(tx, task);
  return true;
}

/** Gives a task that failed or was cancelled a fresh start, with all its attempts. A run goes on from its failed nodes. */
export function restart(tx: Transaction, task: StoredTask): void {
  const { error, finishedAt, keepUntil, runAt, expiresAt, redeliveries, progressJson, hidden, ...kept } =
    task;
  enter(
    tx,
    changed(kept, { state: 'queued', attempts: 0, run: kept.run && { ...kept.run, paused: undefined } }),
  );
}

/** Does what the passing of time calls for. */
export function advance(tx: Transaction, task: StoredTask): void {
  if (task.dueAt === undefined || task.dueAt > tx.now) return;
  if (!isFinal(task.state)) return isOverdue(tx, task) ? expire(tx, task) : void place(tx, copyOf(task));
  if (task.hidden || task.keepUntil! - task.finishedAt! > SHORT_RETENTION_MS) return tx.remove(task.id);
  save(tx, changed(task, { hidden: true, keepUntil: tx.now + LINGER_MS }), { quiet: true });
}

function isOverdue(tx: Transaction, task: StoredTask): boolean {
  return task.expiresAt !== undefined && task.expiresAt <= tx.now;
}

function expire(tx: Transaction, task: StoredTask): void {
  const span = formatDuration(task.expiresAt! - task.createdAt);
  finish(
    tx,
    copyOf(task),
    'failed',
    ownError('TIMEOUT', `It expired: it was still waiting ${span} after its push.`),
  );
}

function endAttempt(tx: Transaction, task: StoredTask, error: TaskError | undefined): Draft<StoredTask> {
  const next = copyOf(task);
  next.history = endHistory(task.history!, tx.now, error);
  return next;
}

export function finish(
  tx: Transaction,
  task: Draft<StoredTask>,
  state: FinalState,
  error: TaskError | undefined,
  { outputJson, stateJson }: JobResult = {},
): void {
  task.state = state;
  task.pack = undefined;
  task.finishedAt = tx.now;
  task.keepUntil = tx.now + (state === 'failed' ? tx.retention.failedMs : tx.retention.succeededMs);
  if (error) task.error = error;
  if (task.checkpointJson !== undefined) task.checkpointJson = undefined;
  save(tx, task, { outputJson });
  if (task.job !== undefined) tx.flows.jobEnded(tx, task, { outputJson, stateJson });
  if (task.key !== undefined) leaveLine(tx, task);
}
