import { LRUCache } from 'lru-cache';
import { ignore, isMillraceError } from '../../model/errors.js';
import { systemTaskError } from '../../model/failure.js';
import type { JsonText } from '../../model/json.js';
import type { TaskError } from '../../model/record.js';
import type { RetryAdvice } from '../../model/retry.js';
import { isPackId } from '../../queue/claim-token.js';
import type { Engine } from '../../queue/engine.js';
import { holdOthers } from '../../queue/holds.js';
import { handBack, isHeldBy, settle } from '../../queue/lifecycle.js';
import { addLogs, newNotesTable, setProgress } from '../../queue/notes.js';
import { commitOrSplit, isRefusal, outcomeOfRefusal, storeAcceptsWrites } from '../../queue/refusals.js';
import { settleOrLeave } from '../../queue/rejected-input.js';
import { save } from '../../queue/save-task.js';
import type { Transaction } from '../../queue/transaction.js';
import type { StoredTask } from '../../store/store.js';
import { copyWith, copyOf } from '../../store/task-copy.js';
import { FOR_WORKERS } from '../../store/topics.js';
import { deferred, endsWithin, type Deferred } from '../../util/async.js';
import { Batcher } from '../../util/batcher.js';
import { outcomeOfFailure, timeoutMessage } from '../after-failure.js';
import type { Ticket } from './ticket.js';

/**
 * What has become of a remote worker's lease on a task.
 * - `held`: the attempt is still this worker's.
 * - `cancelled`: the task was cancelled, or its record is gone.
 * - `timed_out`: the attempt was past its timeout, and this call has recorded that.
 * - `lost`: the task no longer names the worker's claim, for example because the lease ran out.
 */
export type LeaseStatus = 'held' | 'cancelled' | 'timed_out' | 'lost';
/** The answer to an outcome: it was `recorded`, or the lease was no longer held for the reason given. */
export type SettleStatus = 'recorded' | Exclude<LeaseStatus, 'held'>;

/** How a remote worker says that its attempt ended. The gateway applies the retry policy to a failure. */
export type RemoteOutcome =
  | { kind: 'output'; outputJson: JsonText; action?: string }
  | { kind: 'failure'; error: TaskError; advice?: RetryAdvice }
  | { kind: 'handBack' };

interface LeaseSnapshot {
  readonly status: LeaseStatus;
  /** The task's record after the operation. */
  readonly task: StoredTask | undefined;
}

/** Writes to a task whose lease is still held. It runs again whenever its transaction is repeated. */
type AttemptUpdate = (tx: Transaction, task: StoredTask) => void | Promise<void>;

/** One operation on one attempt. Without an `update`, it only finds out the lease's status. */
interface AttemptOperation {
  readonly ticket: Ticket;
  readonly update?: AttemptUpdate;
}

interface PendingOutcome extends AttemptOperation, Deferred<LeaseSnapshot> {
  /** The output's length in characters. It limits the size of the commit. */
  readonly length: number;
  /** Whether the worker is handing the task back. A hand-back that the store refuses never fails its task. */
  readonly isHandBack: boolean;
}

const MAX_COMMIT_OUTCOMES = 1000;
const MAX_COMMIT_LENGTH = 4 * 1024 * 1024;
const MAX_REMEMBERED = 2000;

/**
 * Serves the calls that remote workers make about attempts they have leased: renewing, reporting progress and
 * settling. Each call needs only its ticket and the store, so any gateway can serve it. A ticket's `pack` is its
 * claim's token. If a gateway of release 0.1.0 made the ticket, `pack` is the id of a pack, whose lease is at the
 * broker.
 */
export class RemoteAttempts {
  readonly #engine: Engine;
  /** Outcomes that arrive together share a commit, whichever workers they come from. */
  readonly #outcomes = new Batcher<PendingOutcome>({
    flush: (outcomes) => this.#settleAll(outcomes),
    weigh: ({ length }) => Math.max(1 / MAX_COMMIT_OUTCOMES, length / MAX_COMMIT_LENGTH),
  });

  /**
   * The records as this gateway claimed them. They let it settle an attempt without a read. If a record has changed
   * since, the commit conflicts and the transaction reads it.
   */
  readonly #claimed = new LRUCache<string, StoredTask>({ max: MAX_REMEMBERED });

  constructor(engine: Engine) {
    this.#engine = engine;
  }

  /** Caches a claimed record if this is its first attempt. Later records can hold long logs and errors. */
  remember(task: StoredTask): void {
    if (task.history!.length === 1) this.#claimed.set(task.id, task);
  }

  /**
   * Extends the leases, and resolves with their statuses. It resolves as soon as one of them is no longer held, so
   * that the worker learns of a cancellation at once. Otherwise it resolves after `waitMs`, or when `signal` aborts.
   */
  async renew(tickets: readonly Ticket[], waitMs: number, signal: AbortSignal): Promise<LeaseStatus[]> {
    const { store, broker, clock, leaseMs } = this.#engine.options;
    const packs = tickets.filter(({ pack }) => isPackId(pack));
    if (packs.length > 0) await broker.renew(packs, leaseMs);
    // A lease that has run out is still extended if its task has not been recovered, since this worker's outcome may
    // yet be the first.
    const update: AttemptUpdate = (tx, task) => {
      if (!isPackId(task.pack!)) save(tx, copyWith(task, { dueAt: tx.now + leaseMs }), { quiet: true });
    };
    const renewals = tickets.map((ticket) => ({ ticket, update }));
    if (waitMs === 0) return statusesOf(await this.#apply(renewals));
    const interrupted = deferred();
    const endWait = (): void => interrupted.resolve();
    const ids = new Set(tickets.map(({ id }) => id));
    const cancellations = store.subscribe(FOR_WORKERS, {
      changed: (changes) => {
        if (changes.some(({ task }) => ids.has(task.id))) endWait();
      },
      gap: endWait,
    });
    signal.addEventListener('abort', endWait);
    try {
      await cancellations.ready;
      const snapshots = await this.#apply(renewals);
      if (signal.aborted || snapshots.some(({ status }) => status !== 'held')) return statusesOf(snapshots);
      const deadline = Math.min(...snapshots.map(({ task }, index) => deadlineOf(task!, tickets[index]!)));
      await endsWithin(interrupted.promise, Math.min(waitMs, deadline + 1 - clock.now()), clock);
      return statusesOf(await this.#apply(tickets.map((ticket) => ({ ticket }))));
    } finally {
      signal.removeEventListener('abort', endWait);
      cancellations.close();
    }
  }

  /** Writes the progress and log lines that a worker has sent. An empty `progressJson` leaves the progress as it is. */
  async report(ticket: Ticket, progressJson: JsonText, logs: readonly string[]): Promise<LeaseStatus> {
    const update: AttemptUpdate = async (tx, task) => {
      const next = copyOf(task);
      const lines = logs.map((message) => ({ at: tx.now, attempt: task.attempts, message }));
      if (lines.length > 0) await addLogs(tx, next, lines);
      if (progressJson) setProgress(tx, next, progressJson, newNotesTable());
      save(tx, next);
    };
    const [snapshot] = await this.#apply([{ ticket, update }]);
    return snapshot!.status;
  }

  /** Records how an attempt ended, provided that its lease is still held. */
  async settle(ticket: Ticket, outcome: RemoteOutcome): Promise<SettleStatus> {
    const outputKey =
      outcome.kind === 'output' ? await this.#storeOutputExternally(ticket, outcome) : undefined;
    const update: AttemptUpdate = (tx, task) => {
      if (outcome.kind === 'handBack') {
        handBack(tx, task);
      } else if (outcome.kind === 'failure') {
        holdOthers(tx, task, outcome.advice);
        settleOrLeave(tx, task, outcomeOfFailure(task, ticket.retry, outcome.error, outcome.advice));
      } else {
        const outputJson = outputKey === undefined ? outcome.outputJson : undefined;
        settle(tx, task, { kind: 'succeeded', outputJson, outputKey, action: outcome.action });
      }
    };
    const length = outcome.kind === 'output' ? outcome.outputJson.length : 0;
    const pending = {
      ticket,
      update,
      length,
      isHandBack: outcome.kind === 'handBack',
      ...deferred<LeaseSnapshot>(),
    };
    this.#outcomes.add(pending);
    const { status, task } = await pending.promise;
    if (task?.outputKey !== outputKey) this.#engine.options.outputs.discard(outputKey);
    return status === 'held' ? 'recorded' : status;
  }

  /** Puts the output in the external `results` store if it belongs there, and then resolves with its key. */
  async #storeOutputExternally(
    { id, pack }: Ticket,
    given: { outputJson: JsonText },
  ): Promise<string | undefined> {
    const { store, outputs } = this.#engine.options;
    if (!outputs.areExternal || !given.outputJson) return undefined;
    const task = (await store.read([id]))[0]?.task;
    // A repeated call would use the same key, and must not overwrite the output that was recorded.
    if (!isHeldBy(task, pack) || !outputs.holds(task)) return undefined;
    const key = outputs.keyOf(id, pack);
    await outputs.put(key, given.outputJson);
    return key;
  }

  async #settleAll(outcomes: PendingOutcome[]): Promise<void> {
    const commit = async (some: readonly PendingOutcome[]): Promise<void> => {
      const snapshots = await this.#apply(some, true);
      some.forEach(({ resolve }, index) => resolve(snapshots[index]!));
    };
    try {
      await commitOrSplit(outcomes, commit, (refused) => {
        // This is not awaited, so that the remaining outcomes do not wait for the refused one.
        this.#settleRefused(refused).catch(refused.reject);
      });
    } catch (error) {
      // The outcomes that wait behind this commit fail too. Otherwise each group would wait out the outage in turn.
      const behind = isMillraceError(error, 'UNAVAILABLE') ? this.#outcomes.takeWaiting() : [];
      for (const { reject } of [...outcomes, ...behind]) reject(error);
    }
  }

  /**
   * Tries once more to record an outcome that the store has refused. If the store refuses it again, the worker's call
   * rejects with the store's error. If the store accepts other writes meanwhile, the task is also failed.
   */
  async #settleRefused(outcome: PendingOutcome): Promise<void> {
    const isAtFault = await storeAcceptsWrites(this.#engine.transactions);
    try {
      outcome.resolve((await this.#apply([outcome]))[0]!);
    } catch (error) {
      const update: AttemptUpdate = (tx, task) => settle(tx, task, outcomeOfRefusal(error));
      if (isAtFault && isRefusal(error) && !outcome.isHandBack)
        await this.#apply([{ ticket: outcome.ticket, update }]);
      throw error;
    }
  }

  /**
   * Finds the status of each operation's lease, and runs its update if the lease is held, all in one transaction.
   * Cached records are used only if `alwaysWrites` is set, because only a write makes the commit notice a stale one.
   */
  async #apply(operations: readonly AttemptOperation[], alwaysWrites = false): Promise<LeaseSnapshot[]> {
    const { transactions, options } = this.#engine;
    const cached: StoredTask[] = [];
    for (const { ticket } of operations) {
      const task = this.#claimed.peek(ticket.id);
      if (alwaysWrites && task?.pack === ticket.pack) cached.push(task);
      this.#claimed.delete(ticket.id);
    }
    const snapshots = await transactions.run(async (tx) => {
      tx.assumeAll(cached);
      await tx.load(operations.map(({ ticket }) => ticket.id));
      const found: LeaseSnapshot[] = [];
      for (const { ticket, update } of operations) {
        const status = statusOrTimeOut(tx, ticket);
        const applying = status === 'held' ? update?.(tx, tx.get(ticket.id)!) : undefined;
        if (applying) await applying;
        found.push({ status, task: tx.get(ticket.id) });
      }
      return found;
    });
    const endedPacks = operations.flatMap(({ ticket }, index) =>
      isPackId(ticket.pack) && snapshots[index]!.task?.pack !== ticket.pack ? ticket : [],
    );
    // If this fails, the broker delivers the pack again. That is harmless, because no task names it any more.
    if (endedPacks.length > 0) await options.broker.acknowledge(endedPacks).catch(ignore);
    return snapshots;
  }
}

/**
 * Returns the status of a ticket's lease, and records a timeout if the attempt is past its deadline. No gateway keeps
 * a timer for an attempt, so the timeout is recorded by whichever call comes first after the deadline.
 */
function statusOrTimeOut(tx: Transaction, ticket: Ticket): LeaseStatus {
  const task = tx.get(ticket.id);
  if (!task || task.state === 'cancelled') return 'cancelled';
  if (!isHeldBy(task, ticket.pack)) return 'lost';
  if (tx.now >= deadlineOf(task, ticket)) {
    settle(
      tx,
      task,
      outcomeOfFailure(task, ticket.retry, systemTaskError('TIMEOUT', timeoutMessage(ticket.timeoutMs!))),
    );
    return 'timed_out';
  }
  return 'held';
}

function deadlineOf(task: StoredTask, { timeoutMs = Infinity }: Ticket): number {
  return task.history!.at(-1)!.startedAt + timeoutMs;
}

function statusesOf(snapshots: readonly LeaseSnapshot[]): LeaseStatus[] {
  return snapshots.map(({ status }) => status);
}
