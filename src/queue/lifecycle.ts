// The rules of a task's life, as functions that change records within a transaction. They cover every change of state
// but two kinds. The store itself takes a task from `queued` to `running`, in a claim (see `store/claims.ts`). And a
// run of a flow is started and moved between `running` and `waiting` by `flow/run/driver.ts`.
//
// A running task holds the token of its claim in the stored field `pack`. Only the holder of that token may record an
// outcome.
import type { PushSpec } from '../model/backend.js';
import { formatDuration } from '../model/duration.js';
import { systemTaskError } from '../model/failure.js';
import type { JsonText } from '../model/json.js';
import { isMergeable } from '../model/push-options.js';
import { isFinal, type FinalState, type TaskError } from '../model/record.js';
import { hasExpired } from '../store/claims.js';
import { endHistory } from '../store/history.js';
import type { RunHead, StoredTask, Suspension } from '../store/store.js';
import { copyWith, copyOf, newTask, type Draft } from '../store/task-copy.js';
import { limitAddress, type RateWindow } from '../store/type-limits.js';
import { randomText } from '../util/ids.js';
import type { NodeOutput } from './flow-hooks.js';
import { dropChildren } from './journal/drop-children.js';
import { reportToWaiters } from './journal/inbox.js';
import { joinLine, leaveLine } from './key-line.js';
import { debounceLineKey, freeUniqueValue } from './merge-keys.js';
import { collectNotes, hasNotesTable } from './notes.js';
import { pushOnFailure } from './on-failure.js';
import { enqueue, save } from './save-task.js';
import type { Transaction } from './transaction.js';

/** A record notes its input's length only above this, because a whole claim of shorter inputs is still small. */
const SMALL_INPUT_LENGTH = 2048;
/** How long a record with a short retention is kept hidden afterwards, to answer callers who were already waiting. */
const KEEP_HIDDEN_MS = 10_000;
/** A retention longer than this has given waiting callers time enough, so the record is deleted at once. */
const SHORT_RETENTION_MS = 60_000;

/**
 * How one attempt ended, and what follows from it.
 * - `succeeded`: the task succeeds. `recoveredFrom` is the handler's error if a fallback gave the output.
 * - `failed`: the task fails for good.
 * - `retry`: the task is tried again after `delayMs`, and its next attempt is given `checkpointJson`.
 */
export type Outcome =
  | ({ kind: 'succeeded'; outputKey?: string; action?: string; recoveredFrom?: TaskError } & NodeOutput)
  | { kind: 'failed'; error: TaskError }
  | { kind: 'retry'; error: TaskError; delayMs: number; spendsAttempt: boolean; checkpointJson?: JsonText };

/**
 * The `order` of this process's last push. Orders follow the clock in microseconds, so processes interleave by time.
 */
let lastOrder = 0;

/** Builds the record for a push. Its state is `queued` until `enqueue` decides otherwise. */
export function newRecordOf(
  { id, type, inputJson, settings, parent, inherited, scheduledAt, onFailure }: PushSpec,
  now: number,
): Draft<StoredTask> {
  lastOrder = Math.max(lastOrder + 1, now * 1000);
  const task = newTask(id, type, lastOrder, now);
  if (parent !== undefined) task.parent = parent;
  if (scheduledAt !== undefined) task.scheduledAt = scheduledAt;
  if (inputJson.length > SMALL_INPUT_LENGTH) task.inputLength = inputJson.length;
  if (inherited?.group !== undefined) task.group = inherited.group;
  if (inherited?.failureChain) task.failureChain = inherited.failureChain;
  if (!settings) return task;
  const { delay, at, expiresIn, priority, key, retry, timeout, metadata, group, unique, throttle, debounce } =
    settings;
  if (delay || at !== undefined) task.runAt = delay ? now + delay : at;
  if (expiresIn !== undefined) task.expiresAt = now + expiresIn;
  if (priority !== undefined) task.priority = priority;
  if (key !== undefined) task.key = key;
  if (retry !== undefined) task.retry = retry;
  if (timeout !== undefined) task.timeout = timeout;
  if (metadata !== undefined) task.metadata = metadata;
  if (onFailure !== undefined) task.onFailure = onFailure;
  if (group !== undefined) task.group = group;
  if (unique !== undefined) task.unique = unique;
  if (throttle) task.throttledUntil = now + throttle.per;
  if (debounce)
    Object.assign(task, {
      isDebounced: true,
      key: debounceLineKey(debounce.key),
      runAt: now + debounce.wait,
    });
  return task;
}

/** Gives a debounced task that has not started the input of a later push, and puts its start off. */
export function postponeDebounced(
  tx: Transaction,
  task: StoredTask,
  { inputJson, settings }: PushSpec,
): void {
  const { wait, maxWait = Infinity } = settings!.debounce!;
  const runAt = Math.min(tx.now + tx.lagMs + wait, task.createdAt + maxWait);
  const inputLength = inputJson.length > SMALL_INPUT_LENGTH ? inputJson.length : undefined;
  enqueue(tx, copyWith(task, { runAt, inputLength }), { inputJson });
}

/**
 * Whether the record from `newRecordOf` can be stored as it is, without `create`, provided that the type is no flow.
 */
export function isPlainPush({ settings, parent, inherited }: PushSpec): boolean {
  if (parent !== undefined && !inherited) return false;
  if (!settings) return true;
  const { delay, at, expiresIn, key, version, targets } = settings;
  return (delay ?? at ?? expiresIn ?? key ?? version ?? targets) === undefined && !isMergeable(settings);
}

/**
 * Creates the task for a push. The caller has loaded its id. With `role.run` the task is a run of a flow, with
 * `role.job` it is the task of one of a run's nodes, and with `role.waiters` it is a child of `ctx.run`. With
 * `role.isAccepted` it follows from other work that the store has accepted.
 */
export function create(
  tx: Transaction,
  spec: PushSpec,
  role?: Pick<StoredTask, 'run' | 'job' | 'waiters'> & { isAccepted?: boolean },
): void {
  const task = newRecordOf(spec, tx.now);
  if (spec.settings?.delay || task.isDebounced) task.runAt! += tx.lagMs;
  if (role?.run) Object.assign(task, { run: role.run, table: newRunTable() });
  // These do not count as new work, because a full store must still let the work that it has accepted finish.
  if (role?.job !== undefined) task.job = role.job;
  else if (role?.waiters) task.waiters = role.waiters;
  else if (!role?.isAccepted) tx.grows = true;
  enqueueInKeyOrder(tx, task, spec.inputJson);
}

/**
 * Queues a task that has not started as a run. It was pushed before its flow was published, or while the flow was
 * paused.
 */
export function convertToRun(tx: Transaction, task: StoredTask, run: RunHead): void {
  const table = task.run ? task.table : newRunTable();
  enqueue(tx, copyWith(task, { run, table, journal: undefined, suspension: undefined }));
}

/** Returns a random name for the table that holds a run's state. */
function newRunTable(): string {
  return `r${randomText(15)}`;
}

/** Enqueues a task. If it has a key, it goes behind the unfinished tasks with the same type and key. */
function enqueueInKeyOrder(tx: Transaction, task: Draft<StoredTask>, inputJson?: JsonText): void {
  if (task.key === undefined) enqueue(tx, task, { inputJson });
  else joinLine(tx, save(tx, task, { inputJson }));
}

/** Whether a finished task's retention is over. Readers treat its record as gone, even before it is deleted. */
export function isPastRetention(task: StoredTask, now: number): boolean {
  return task.keepUntil !== undefined && (task.hidden === true || task.keepUntil <= now);
}

/** Whether the task is still running under the claim with this token. */
export function isHeldBy(task: StoredTask | undefined, token: string): task is StoredTask {
  return task?.state === 'running' && task.pack === token;
}

/** Records the outcome of the running attempt. The caller has made sure of `isHeldBy`. */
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
  // The clock's lag is added only to a real delay, so that a retry without a delay is queued at once.
  next.runAt = tx.now + (outcome.delayMs && outcome.delayMs + tx.lagMs);
  next.checkpointJson = outcome.checkpointJson;
  enqueue(tx, next);
}

/**
 * Takes a running task from its worker because its handler only waits. The attempt stays open, and the task is queued
 * again at `wakeAt`, or when something reaches its inbox. The caller has made sure of `isHeldBy`.
 */
export function suspend(
  tx: Transaction,
  task: StoredTask,
  suspension: Suspension,
  wakeAt: number | undefined,
): void {
  // A task that has come this far neither waits for its start nor kills its worker. It may live for months, in which
  // time `expiresIn` or unrelated crashes would otherwise fail it.
  const cleared = { expiresAt: undefined, redeliveries: undefined, rejectedBy: undefined };
  const next = copyWith(task, { ...cleared, suspension, runAt: wakeAt });
  if (wakeAt !== undefined && wakeAt <= tx.now) enqueue(tx, next);
  else save(tx, Object.assign(next, { state: 'waiting', pack: undefined }));
}

/**
 * Queues a running task again because its worker shuts down. The task keeps its place in push order, and the attempt is
 * not counted. The caller has made sure of `isHeldBy`.
 */
export function handBack(tx: Transaction, task: StoredTask): void {
  const reason = systemTaskError('CLOSED', 'Its worker shut down and handed it back.');
  enqueue(tx, copyWith(endAttempt(tx, task, reason), { attempts: task.attempts - 1 }));
}

/**
 * Undoes the claim of a task whose handler never started. Unlike `handBack`, it leaves no trace in the task's history,
 * and gives the start back to the type's rate limit. The caller has made sure of `isHeldBy`.
 */
export function unclaim(tx: Transaction, task: StoredTask): void {
  // A claim that resumes an attempt counts nothing, so there is nothing to give back.
  if (task.suspension) return void enqueue(tx, copyOf(task));
  const history = task.history!.length > 1 ? task.history!.slice(0, -1) : undefined;
  enqueue(tx, copyWith(task, { attempts: task.attempts - 1, history }));
  const address = limitAddress('window', task.type);
  tx.followUp({
    entries: [address],
    async run() {
      const window = JSON.parse(tx.entry(address).value ?? 'null') as RateWindow | null;
      // A start that was counted in an earlier window must not be taken off the current one.
      if (!window?.used || task.history!.at(-1)!.startedAt < window.claimedAt) return;
      tx.setEntry(address, JSON.stringify({ ...window, used: window.used - 1 } satisfies RateWindow));
    },
  });
}

/** Keeps a waiting task from being claimed for `delayMs`. A delay of zero queues a scheduled task at once. */
export function postpone(tx: Transaction, task: StoredTask, delayMs: number): StoredTask {
  return enqueue(tx, copyWith(task, { runAt: tx.now + delayMs }));
}

/**
 * Queues a running task again because its worker was lost. That costs no attempt. The losses are counted apart, and the
 * task fails once there are more than `maxRedeliveries`.
 */
export function recover(tx: Transaction, task: StoredTask, maxRedeliveries: number): void {
  const next = endAttempt(tx, task, systemTaskError('UNAVAILABLE', 'Its worker was lost.'));
  const losses = (task.redeliveries ?? 0) + 1;
  if (losses <= maxRedeliveries) {
    enqueue(tx, copyWith(next, { attempts: task.attempts - 1, redeliveries: losses }));
    return;
  }
  const message =
    `Its worker was lost ${losses} times while it ran. ` +
    'The handler may crash the process, exhaust its memory, or block it for longer than the lease.';
  finish(tx, next, 'failed', systemTaskError('TASK_FAILED', message));
}

/**
 * Cancels a task or a run. Returns false if it has already ended or been cancelled. A run that has started is ended by
 * the flow machine, which may need further commits to stop its work and to run its `always` nodes.
 */
export function cancel(tx: Transaction, task: StoredTask): boolean {
  if (isFinal(task.state)) return false;
  const isStartedRun = task.run && (task.state === 'running' || task.state === 'waiting');
  if (isStartedRun) save(tx, copyOf(task), { quiet: true });
  else finishAsCancelled(tx, task);
  if (task.run) tx.flows.runCancelled(tx, task);
  return !task.run?.cancelling;
}

export function finishAsCancelled(tx: Transaction, task: StoredTask): void {
  const error = systemTaskError('CANCELLED', 'It was cancelled.');
  const inAttempt = (task.state === 'running' && !task.run) || task.suspension !== undefined;
  finish(tx, inAttempt ? endAttempt(tx, task, error) : copyOf(task), 'cancelled', error);
}

/**
 * Queues a failed or cancelled task again, with all its attempts. A run keeps its nodes, and a task its steps. A run
 * also repeats the node `retryFrom` and those after it.
 */
export function restart(tx: Transaction, task: StoredTask, retryFrom?: string): void {
  // The named fields belong to the task's earlier life, and are dropped.
  const {
    error,
    finishedAt,
    keepUntil,
    runAt,
    expiresAt,
    redeliveries,
    progressJson,
    hidden,
    rejectedBy,
    ...kept
  } = task;
  const run = kept.run && {
    ...kept.run,
    paused: undefined,
    cancelling: undefined,
    stopping: undefined,
    retryFrom,
  };
  enqueueInKeyOrder(tx, copyWith(kept, { state: 'queued', attempts: 0, run }));
}

/**
 * Makes the change that is due for a task that is not running. A task that has not ended expires, or is queued
 * because its delay or its wait is over. A finished task is deleted, or is first hidden if its retention was short.
 */
export function applyDueChange(tx: Transaction, task: StoredTask): void {
  if (task.dueAt === undefined || task.dueAt > tx.now) return;
  if (!isFinal(task.state)) {
    if (hasExpired(task, tx.now)) expire(tx, task);
    else enqueue(tx, copyOf(task));
    return;
  }
  if (task.hidden || task.keepUntil! - task.finishedAt! > SHORT_RETENTION_MS) return tx.remove(task.id);
  save(tx, copyWith(task, { hidden: true, keepUntil: tx.now + KEEP_HIDDEN_MS }), { quiet: true });
}

function expire(tx: Transaction, task: StoredTask): void {
  const span = formatDuration(task.expiresAt! - task.createdAt);
  finish(
    tx,
    copyOf(task),
    'failed',
    systemTaskError('TIMEOUT', `It expired: it was still waiting ${span} after its push.`),
  );
}

/** Returns a copy of the record in which the running attempt has ended. The caller sets its state and saves it. */
function endAttempt(tx: Transaction, task: StoredTask, error: TaskError | undefined): Draft<StoredTask> {
  const next = copyOf(task);
  next.history = endHistory(task.history!, tx.now, error);
  if (task.rejectedBy) next.rejectedBy = undefined;
  if (task.suspension) next.suspension = undefined;
  if (hasNotesTable(task)) collectNotes(tx, task);
  return next;
}

/** Saves a task in its final state, reports that to its run or its waiters, and does what else follows from its end. */
export function finish(
  tx: Transaction,
  task: Draft<StoredTask>,
  state: FinalState,
  error: TaskError | undefined,
  { outputJson, stateJson }: NodeOutput = {},
): void {
  task.state = state;
  task.pack = undefined;
  task.finishedAt = tx.now;
  task.keepUntil = tx.now + (state === 'failed' ? tx.retention.failedMs : tx.retention.succeededMs);
  if (task.throttledUntil) task.keepUntil = Math.max(task.keepUntil, task.throttledUntil);
  if (error) task.error = error;
  if (task.checkpointJson !== undefined) task.checkpointJson = undefined;
  if (task.waiters) reportToWaiters(tx, task, outputJson);
  if (task.journal?.hasOpenChildren && state !== 'failed') dropChildren(tx, task, cancel);
  save(tx, task, { outputJson });
  if (task.job !== undefined) tx.flows.nodeTaskEnded(tx, task, { outputJson, stateJson });
  if (task.key !== undefined) leaveLine(tx, task);
  if (task.unique !== undefined) freeUniqueValue(tx, task);
  if (state === 'failed' && !task.run) pushOnFailure(tx, task, create);
}
