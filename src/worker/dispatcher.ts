// The worker's main loop, which works in exchanges. An exchange is one round trip to the store that commits the
// waiting changes (mostly outcomes) and claims tasks for the free slots. Every task passes through here, so the code
// avoids allocations and promises for each task.

import { ignore } from '../model/errors.js';
import type { Engine } from '../queue/engine.js';
import { isRefusal } from '../queue/refusals.js';
import type { Transaction } from '../queue/transaction.js';
import { MAX_CLAIMED_TASKS, MAX_CLAIMED_TYPES, type TypeClaim, type TypeRequest } from '../store/claims.js';
import { Notifier } from '../util/async.js';
import { chunks } from '../util/collections.js';
import { addClaim, undoClaim } from './claiming.js';
import { inCleanContext } from './clean-context.js';
import { ExchangePacer } from './exchange-pacer.js';
import type { Executions } from './executions.js';
import type { LeaseKeeper } from './lease-keeper.js';
import { applyAll, PendingChanges, type WorkerChange } from './pending-changes.js';
import { RefusedChanges } from './refused-changes.js';
import type { RejectedInputTasks } from './rejected-input-tasks.js';
import type { RetryUntilAvailable } from './retry-until-available.js';
import type { Slots } from './slots.js';
import type { TypeConsumer } from './type-consumer.js';

/**
 * The most exchanges that are under way at once. With two, each for half of the slots, the store works on one while
 * this process works on the other.
 */
const MAX_EXCHANGES = 2;
/** A claim takes no further task once its inputs have about this many characters in all. */
const MAX_CLAIMED_LENGTH = 4 * 1024 * 1024;
/** Waiting changes are not split into groups smaller than this, because such a group is not worth a round trip. */
const MIN_CHANGES_PER_EXCHANGE = 16;
/** The worker stops claiming while it holds this many changes that the store has refused. */
const MAX_REFUSED = 256;

export interface DispatcherParts {
  readonly engine: Engine;
  readonly workerId: string;
  readonly slots: Slots;
  readonly lease: LeaseKeeper;
  readonly executions: Executions;
  readonly rejectedInputTasks: RejectedInputTasks;
  /** Aborts when the worker has closed. */
  readonly closed: AbortSignal;
  /** Repeats a call to the store until it succeeds or the worker has closed. */
  readonly retry: RetryUntilAvailable;
  /** Called when a claim has stopped at suspects, which are tasks that may have killed their workers. */
  foundSuspects(consumer: TypeConsumer, ids: readonly string[]): void;
}

/** Slots that are set aside for one task type while a claim is under way. */
interface Reservation {
  readonly consumer: TypeConsumer;
  readonly slots: number;
  readonly request: TypeRequest;
  /** The consumer's count of wake-ups when the slots were reserved. */
  readonly wakeups: number;
  /**
   * Only the claim of a suspect has this callback. It is called when the task has left the worker, or as soon as it
   * is known that the task was not claimed.
   */
  readonly ended?: () => void;
}

/**
 * Decides when to make an exchange and what goes into it, and starts the tasks that it claims. The slots are reserved
 * before the claim is sent, so the worker never claims a task that it cannot start at once.
 */
export class Dispatcher {
  /** The quarantine sets this to stop ordinary claims. Outcomes are still recorded, and `claimOnly` still works. */
  areClaimsSuspended = false;
  /** Notified after each pass of the loop. A pass follows whenever an exchange ends or a slot comes free. */
  readonly progress = new Notifier();
  readonly #parts: DispatcherParts;
  readonly #consumers: TypeConsumer[] = [];
  readonly #changes = new PendingChanges();
  readonly #refused: RefusedChanges;
  readonly #pacer = new ExchangePacer();
  /** The most slots that one reservation round may take. */
  readonly #slotsPerExchange: number;
  /** The number of exchanges that are under way. */
  #openExchanges = 0;
  #isScheduled = false;
  /** The timer of a pass that is delayed to gather more outcomes. A call of `schedule` overtakes it. */
  #delayTimer: NodeJS.Timeout | undefined;

  constructor(parts: DispatcherParts) {
    this.#parts = parts;
    this.#refused = new RefusedChanges(parts.engine, parts.retry, parts.closed, this.schedule);
    this.#slotsPerExchange = Math.min(Math.ceil(parts.slots.size / MAX_EXCHANGES), MAX_CLAIMED_TASKS);
  }

  /** Whether a pass is scheduled, an exchange is under way, or a change is still to be written. */
  get busy(): boolean {
    return this.#isScheduled || this.#openExchanges > 0 || this.#changes.size + this.#refused.size > 0;
  }

  add(consumer: TypeConsumer): void {
    this.#consumers.push(consumer);
    this.schedule();
  }

  stopClaiming(): void {
    for (const consumer of this.#consumers) consumer.stop();
  }

  /** Queues a change for one of the next exchanges. */
  submit(change: WorkerChange): void {
    this.#changes.add(change);
    if (change.isAwaited) this.schedule();
    else this.#scheduleAtPace();
  }

  /** Schedules a pass of the loop. All calls in one turn of the event loop share one pass. */
  readonly schedule = (): void => {
    if (this.#isScheduled) return;
    this.#isScheduled = true;
    setImmediate(this.#dispatch);
  };

  /**
   * Commits `changes` and claims one task by its id, even if it is a suspect. `ended` is called when the task has
   * left this worker, or if it could not be claimed.
   */
  claimOnly(consumer: TypeConsumer, id: string, changes: WorkerChange[], ended: () => void): Promise<void> {
    this.#parts.slots.take(consumer, 1);
    const request = { type: consumer.type, max: 1, only: id };
    return this.#exchange(changes, [{ consumer, slots: 1, request, wakeups: 0, ended }]);
  }

  /**
   * Schedules a pass, perhaps after a few milliseconds, so that more outcomes share one exchange. The pass is delayed
   * only if over three quarters of the slots are taken and some type has a backlog. The tasks of a backlog have
   * already waited far longer than the delay.
   */
  #scheduleAtPace(): void {
    if (this.#isScheduled) return;
    const { slots } = this.#parts;
    const ms = 4 * slots.free < slots.size ? this.#pacer.pauseMs(slots.size - slots.free) : 0;
    if (ms > 0 && this.#consumers.some(({ hasBacklog }) => hasBacklog))
      this.#delayTimer ??= setTimeout(this.#dispatch, ms);
    else this.schedule();
  }

  // Listeners and log lines must not inherit the AsyncLocalStorage values of the handler that caused this pass.
  readonly #dispatch = (): void => inCleanContext(() => this.#startExchanges());

  /** Makes one pass of the loop: starts exchanges while there is room for one and something to write or to claim. */
  #startExchanges(): void {
    const { rejectedInputTasks, slots } = this.#parts;
    clearTimeout(this.#delayTimer);
    this.#delayTimer = undefined;
    this.#isScheduled = false;
    if (rejectedInputTasks.size > 0 && this.#openExchanges < MAX_EXCHANGES && !this.areClaimsSuspended)
      for (const change of rejectedInputTasks.take(Math.min(Math.max(0, slots.free), this.#slotsPerExchange)))
        this.#changes.add(change);
    while (this.#openExchanges < MAX_EXCHANGES) {
      const maxChanges = Math.min(
        this.#slotsPerExchange,
        Math.ceil(this.#parts.executions.size / MAX_EXCHANGES),
      );
      const changes = this.#changes.take(Math.max(maxChanges, MIN_CHANGES_PER_EXCHANGE));
      const reservations = this.#reserve(this.#consumers);
      if (changes.length === 0 && reservations.length === 0) break;
      void this.#exchange(changes, reservations);
    }
    this.progress.notify();
  }

  /** Shares the free slots among the consumers that may have work, and returns what to ask the store for. */
  #reserve(consumers: readonly TypeConsumer[]): Reservation[] {
    const { slots, lease, engine } = this.#parts;
    const wanting = consumers.filter((consumer) => consumer.wantsSlots);
    if (wanting.length === 0 || !lease.isHeld) return [];
    const largestBatch = Math.max(...wanting.map(({ batchSize }) => batchSize));
    // Every slot may go to a different type, so limiting the slots also limits the types in the claim.
    const typeLimit = wanting.length > MAX_CLAIMED_TYPES ? MAX_CLAIMED_TYPES : Infinity;
    const maxSlots = Math.min(this.#slotsPerExchange, Math.ceil(MAX_CLAIMED_TASKS / largestBatch), typeLimit);
    const mayClaim = !this.areClaimsSuspended && this.#refused.size < MAX_REFUSED;
    const shares = slots.share(wanting, mayClaim ? maxSlots : 0);
    const reservations: Reservation[] = [];
    wanting.forEach((consumer, index) => {
      const count = shares[index]!;
      const { type, wakeups } = consumer;
      if (count > 0) {
        reservations.push({ consumer, slots: count, request: consumer.request(count), wakeups });
      } else if (consumer.owesWakeup && engine.options.shared && reservations.length < MAX_CLAIMED_TYPES) {
        // This worker cannot use the wake-up that it took. A claim of no tasks passes it on to another worker.
        consumer.owesWakeup = false;
        reservations.push({ consumer, slots: 0, request: { type, max: 0 }, wakeups });
      }
    });
    return reservations;
  }

  /**
   * Adds reservations for the tasks that this transaction makes ready, such as the next node of a flow or the next
   * task of a key. The round trip that records an outcome can then claim its successor too.
   */
  #reserveForReadied(tx: Transaction, reservations: Reservation[]): void {
    const types = new Set(tx.readyTaskIds.map((id) => tx.get(id)?.type));
    for (const { consumer } of reservations) types.delete(consumer.type);
    const consumers = this.#consumers.filter(({ type }) => types.has(type));
    for (const consumer of consumers) consumer.wake();
    reservations.push(...this.#reserve(consumers));
  }

  /** Commits `changes`, claims tasks for `reservations`, and starts their handlers. */
  async #exchange(changes: WorkerChange[], reservations: Reservation[]): Promise<void> {
    const { engine, lease, retry } = this.#parts;
    const token = lease.newToken();
    let unanswered = reservations;
    let tries = 0;
    // These are the types for which the store may have claimed tasks without this worker getting the answer.
    const typesInDoubt = new Set<string>();
    this.#openExchanges++;
    try {
      const tx = await retry(
        () =>
          engine.transactions
            .run((fresh) => this.#fillTransaction(fresh, changes, unanswered, token, tries++ === 0))
            .catch((error: unknown) => {
              // The changes are retried until they are recorded. The claim is dropped, because it may have been made.
              for (const { consumer } of unanswered) typesInDoubt.add(consumer.type);
              this.#abandon(unanswered);
              unanswered = [];
              throw error;
            }),
        // Repeating a refused commit would not help. `RefusedChanges` looks for the change that is at fault.
        changes.length > 0 ? isRefusal : undefined,
      );
      for (const change of changes) change.recorded(tx.get(change.known.id));
      const claims = tx.claimed?.types;
      if (claims) claims.forEach((claim, index) => this.#startClaimed(unanswered[index]!, claim, token));
      else this.#abandon(unanswered);
      if (tx.claimed && !claims) for (const { consumer } of unanswered) typesInDoubt.add(consumer.type);
      if (tx.claimed?.failure) await this.#reportAndPause(tx.claimed.failure);
    } catch (error) {
      if (changes.length > 0 && isRefusal(error)) this.#refused.add(changes);
      else for (const change of changes) change.failed(error);
    }
    if (typesInDoubt.size > 0)
      await retry(() => this.#undoLostClaim(token, Array.from(typesInDoubt))).catch(ignore);
    this.#changes.finished(changes);
    this.#openExchanges--;
    this.#scheduleAtPace();
  }

  /**
   * Fills one try of an exchange's transaction. Only the first try has `mayReserve` set, so that a repeated
   * transaction does not reserve slots again.
   */
  async #fillTransaction(
    tx: Transaction,
    changes: WorkerChange[],
    reservations: Reservation[],
    token: string,
    mayReserve: boolean,
  ): Promise<Transaction> {
    const { engine, lease, workerId } = this.#parts;
    await applyAll(tx, changes);
    if (tx.hasFollowUps) await tx.runFollowUps();
    if (mayReserve && tx.readyTaskIds.length > 0) this.#reserveForReadied(tx, reservations);
    if (reservations.length === 0 || !(await lease.dependOnLease(tx, token))) return tx;
    const types = reservations.map(({ request }) => request);
    const max = types.reduce((sum, request) => sum + request.max, 0);
    addClaim(engine, tx, { token, worker: workerId, max, maxInputLength: MAX_CLAIMED_LENGTH, types });
    return tx;
  }

  /** Starts the tasks that were claimed for one reservation, and frees the slots that they do not need. */
  #startClaimed(
    { consumer, slots: reserved, wakeups, ended }: Reservation,
    claim: TypeClaim,
    token: string,
  ): void {
    const { slots, executions, foundSuspects } = this.#parts;
    if (reserved === 0) return;
    slots.release(consumer, reserved - Math.ceil(claim.tasks.length / consumer.batchSize));
    if (!ended) consumer.answered(claim, wakeups);
    else if (claim.tasks.length === 0) ended();
    if (claim.stop === 'suspect') foundSuspects(consumer, claim.ids!);
    // An exchange with a store in this process is too cheap to be worth a delay, so its tasks are not timed.
    const startedAt = this.#parts.engine.options.shared ? Date.now() : undefined;
    const freed = (): void => {
      slots.release(consumer, 1);
      if (startedAt !== undefined) this.#pacer.record(Math.max(0, Date.now() - startedAt));
      this.#scheduleAtPace();
    };
    const callbacks = { token, invoke: consumer.invoke, freed, ended, consumer };
    if (consumer.parts.definition.batch) {
      for (const batch of chunks(claim.tasks, consumer.batchSize))
        executions.startBatch(consumer.parts, batch, callbacks);
    } else {
      executions.startEach(consumer.parts, claim.tasks, callbacks);
    }
  }

  /** Frees the slots of reservations that got no answer, and makes their consumers ask again. */
  #abandon(reservations: readonly Reservation[]): void {
    for (const { consumer, slots, ended } of reservations) {
      this.#parts.slots.release(consumer, slots);
      ended?.();
      consumer.owesWakeup = true;
      consumer.wake();
    }
  }

  /**
   * Gives back the tasks of a claim whose answer was lost. The lease's entry is rewritten first, so that the store
   * refuses the claim if it is still on its way.
   */
  async #undoLostClaim(token: string, types: readonly string[]): Promise<void> {
    await this.#parts.lease.rewriteEntry();
    await undoClaim(this.#parts.engine, token, types);
  }

  /**
   * Passes a claim's failure through the retrier once. The retrier logs it like any other failure of the store and
   * then pauses, which keeps the claim from being repeated at once.
   */
  async #reportAndPause(failure: Error): Promise<void> {
    let tries = 0;
    await this.#parts.retry(async () => (tries++ === 0 ? Promise.reject(failure) : undefined)).catch(ignore);
  }
}
