import { isMillraceError, messageOf } from '../model/errors.js';
import { DUE_SOON_MS, type ClaimingStore, type ClaimResult } from '../store/claims.js';
import type { Commit, Due } from '../store/store.js';
import { TABLES } from '../store/tables.js';
import type { StoreClock } from '../util/clock.js';
import type { Logger } from '../util/logger.js';

/** The store hides a due item from other processes for this long. If this process dies, another then takes the item. */
const HOLD_MS = 3000;
const MAX_DUE_PER_PASS = 1000;
const FAILURE_PAUSE_MS = 500;
/** The shortest time between two polls for work that other processes have scheduled. */
const POLL_MS = 500;

/**
 * How the timekeeper learns of due times.
 * - `unsubscribed`: it knows those of this process's commits and claims, and finds others only by polling.
 * - `subscribed`: the store also wakes it when any process makes something due soon. A worker's timekeeper is in this
 *   phase if the store is shared.
 * - `stopped`: the queue is closing, and no further pass starts.
 */
type TimekeeperPhase = 'unsubscribed' | 'subscribed' | 'stopped';

export interface TimekeeperOptions {
  readonly store: ClaimingStore;
  readonly clock: StoreClock;
  readonly logger: Logger;
  /** Whether other processes use the same store. */
  readonly shared: boolean;
  /** Whether to keep polling, because this process serves as a gateway or one of its callers waits for a change. */
  shouldPoll(): boolean;
  handle(due: Due): Promise<void>;
}

/**
 * Takes the records and entries whose `dueAt` has passed from the store, and hands them to the engine. Delays,
 * expiries, schedules, retention and remote leases all work this way. Every process has a timekeeper, and none of them
 * leads.
 *
 * It sets a timer for the earliest due time that it knows. In a worker, it learns the due times of other processes from
 * the store. Elsewhere it polls, but only while the process serves, waits or reads, so an idle producer sends nothing.
 */
export class Timekeeper {
  readonly #options: TimekeeperOptions;
  /** When the next pass is to start. */
  #wakeAt = Infinity;
  #polledAt = -Infinity;
  #cancelTimer: (() => void) | undefined;
  /** The pass that is under way. A pass takes what is due and handles it, and only one runs at a time. */
  #pass: Promise<void> | undefined;
  #phase: TimekeeperPhase = 'unsubscribed';
  #stopListening: (() => void) | undefined;

  constructor(options: TimekeeperOptions) {
    this.#options = options;
    this.#wakeBy(options.clock.now());
  }

  get busy(): boolean {
    return this.#pass !== undefined || this.#wakeAt <= this.#options.clock.now();
  }

  /** Sets the timer for the earliest due time in a commit of this process, or in the claim that went with it. */
  observeCommit({ tasks, entries }: Commit, claimed: ClaimResult | undefined): void {
    let earliest = Infinity;
    for (const { after } of tasks) earliest = Math.min(earliest, after?.dueAt ?? Infinity);
    // A worker's entry needs no timer, because the worker's next heartbeat moves its due time on.
    for (const { table, dueAt } of entries)
      if (table !== TABLES.workers) earliest = Math.min(earliest, dueAt ?? Infinity);
    // All tasks of one claim have the same due time, so the first stands for the others.
    for (const claim of claimed?.types ?? [])
      earliest = Math.min(earliest, claim.tasks[0]?.task.dueAt ?? Infinity, claim.entriesDueAt ?? Infinity);
    const { nextDueAt = Infinity } = claimed ?? {};
    if (nextDueAt < earliest && nextDueAt < this.#options.clock.now() + DUE_SOON_MS) earliest = nextDueAt;
    this.#wakeBy(earliest);
  }

  /** Polls for work that other processes have scheduled: at once, or `POLL_MS` after the last pass if that is later. */
  pollSoon(): void {
    if (this.#options.shared) this.#wakeBy(this.#polledAt + POLL_MS);
  }

  /**
   * Asks the store to wake this timekeeper whenever any process makes something due soon. The store calls back only
   * once, so this is repeated after each pass.
   */
  listen(): void {
    if (this.#phase === 'unsubscribed' && this.#options.shared) this.#phase = 'subscribed';
    if (this.#phase !== 'subscribed') return;
    this.#stopListening ??= this.#options.store.onceDueSoon(() => {
      this.#stopListening = undefined;
      this.pollSoon();
    });
  }

  async stop(): Promise<void> {
    this.#phase = 'stopped';
    this.#cancelTimer?.();
    this.#stopListening?.();
    await this.#pass;
  }

  /** Makes sure that a pass starts by `time`. During a pass the time is only noted, and the timer is set afterwards. */
  #wakeBy(time: number): void {
    if (time >= this.#wakeAt || this.#phase === 'stopped') return;
    this.#wakeAt = time;
    if (this.#pass) return;
    const { clock } = this.#options;
    this.#cancelTimer?.();
    this.#cancelTimer = clock.after(Math.max(0, time - clock.now()), () => {
      this.#wakeAt = Infinity;
      this.#pass = this.#takeAndHandle().then((next) => {
        const requestedMeanwhile = this.#wakeAt;
        this.#pass = undefined;
        this.#wakeAt = Infinity;
        this.#wakeBy(Math.min(next, requestedMeanwhile));
        if (this.#options.shouldPoll()) this.pollSoon();
        if (this.#phase === 'subscribed') this.listen();
      });
    });
  }

  /** Makes one pass, and resolves with the time of the next. It never rejects. */
  async #takeAndHandle(): Promise<number> {
    const { store, clock, logger, handle } = this.#options;
    try {
      const clockReading = clock.whenKnown?.();
      if (clockReading) await clockReading;
      const now = (this.#polledAt = clock.now());
      const due = await store.takeDue(now, now + HOLD_MS, MAX_DUE_PER_PASS);
      await handle(due);
      return due.nextAt ?? Infinity;
    } catch (error) {
      if (!isMillraceError(error)) logger.error({ err: error }, `Timed work failed: ${messageOf(error)}`);
      return clock.now() + FAILURE_PAUSE_MS;
    }
  }
}
