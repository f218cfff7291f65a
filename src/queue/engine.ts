// The engine builds the parts of `src/queue` and connects them. `open-engine.ts` creates one engine for each queue.
// Producers reach it through `backend`, while the worker, the gateway and the flows use its parts directly.
import type { Broker } from '../broker/broker.js';
import type { Backend, RecordFeed, PushSpec, WatchFilter } from '../model/backend.js';
import { messageOf } from '../model/errors.js';
import { CALL_TIMEOUT_MS } from '../model/limits.js';
import type { ClaimingStore, ClaimResult, TypeClaim } from '../store/claims.js';
import type { Commit, Due, EntryAddress } from '../store/store.js';
import { TABLES } from '../store/tables.js';
import { endsWithin } from '../util/async.js';
import type { StoreClock } from '../util/clock.js';
import { groupBy } from '../util/collections.js';
import { throttledWarning, type Logger, type ThrottledWarning } from '../util/logger.js';
import { ActivityLog } from './activity.js';
import { maxRedeliveriesOf } from './claim-token.js';
import { TaskControls } from './controls.js';
import { readEpoch } from './epoch.js';
import { StoreFeed } from './feed.js';
import { FleetChange } from './fleet-limits.js';
import { FleetReader } from './fleet.js';
import type { FlowHooks, FlowReader } from './flow-hooks.js';
import { isLive, KeyValueTable } from './key-values.js';
import { applyDueChange } from './lifecycle.js';
import { LimitControls } from './limit-controls.js';
import { expireMergedPushes } from './merging.js';
import { OutageMonitor } from './outages.js';
import type { Outputs } from './outputs.js';
import { PackReceiver } from './packs/pack-receiver.js';
import { PackSender } from './packs/pack-sender.js';
import { Pauses } from './pauses.js';
import { PushWriter, type PushListener } from './push-writer.js';
import { RecordReader } from './records.js';
import { Recovery } from './recovery.js';
import { commitOrSplit } from './refusals.js';
import { SchedulePusher } from './schedule-pusher.js';
import { Schedules } from './schedules.js';
import { Timekeeper } from './timekeeper.js';
import { TransactionRunner } from './transaction-runner.js';
import type { Retention } from './transaction.js';
import { ResultWaiters } from './waiters.js';

export interface EngineOptions {
  readonly store: ClaimingStore;
  readonly broker: Broker;
  readonly outputs: Outputs;
  readonly clock: StoreClock;
  readonly logger: Logger;
  readonly retention: Retention;
  /** The most unfinished tasks that the queue may hold. A push beyond this number is refused. */
  readonly maxPending: number;
  readonly leaseMs: number;
  /** How often a task is queued again after the loss of its worker, before it fails. */
  readonly maxRedeliveries: number;
  /** Whether other processes use the same store. */
  readonly shared: boolean;
  readonly flowHooks: FlowHooks;
  readonly flowReader: FlowReader;
}

/** The calls of a `Backend` that need nothing from `src/flow`. `open-engine.ts` adds the others. */
export type TaskBackend = Omit<Backend, 'setPaused' | 'publish' | 'flows' | 'signal' | 'trail'>;

/** The time limit for each last step of closing. A queue must close even if the store is unreachable. */
export const CLEANUP_TIMEOUT_MS = 1000;

/** Stores, reads and changes tasks on any store and broker. It runs no handlers; `src/worker` does that. */
export class Engine {
  readonly options: EngineOptions;
  readonly transactions: TransactionRunner;
  readonly backend: TaskBackend;
  readonly controls: TaskControls;
  readonly schedules: Schedules;
  readonly activity: ActivityLog;
  readonly pauses: Pauses;
  readonly limits: LimitControls;
  readonly recovery: Recovery;
  readonly timekeeper: Timekeeper;
  /** Sends tasks to workers of release 0.1.0. It is undefined if no other process uses the store. */
  readonly packSender: PackSender | undefined;
  /** Takes over the tasks that release 0.1.0 has queued. It is undefined if no other process uses the store. */
  readonly packReceiver: PackReceiver | undefined;
  /** Tracks outages of the store. It is undefined if the store lives in this process. */
  readonly outages: OutageMonitor | undefined;
  /**
   * Listeners that are called after this process has used the store. That is the time to find out whether the store has
   * lost its data, because an idle process should send nothing.
   */
  readonly storeUseListeners = new Set<() => void>();
  /** Listeners that are called after every commit and claim that this process makes. They must not throw. */
  readonly observers = new Set<(commit: Commit, claims: readonly TypeClaim[]) => void>();
  readonly #pushWriter: PushWriter;
  readonly #waiters: ResultWaiters;
  readonly #records: RecordReader;
  readonly #warn: ThrottledWarning;
  readonly #feeds = new Set<RecordFeed>();
  /**
   * Resolves when the newly opened watches have subscribed, or have had their time to. It is undefined if no watch is
   * opening. Changes wait for it, so that a watch sees every change that was asked for after `watch()`.
   */
  #openingFeeds: Promise<unknown> | undefined;
  #isServing = false;
  /** Resolves when the background work has stopped. It is undefined until `finishPushes` is called. */
  #stopping: Promise<unknown> | undefined;

  constructor(options: EngineOptions) {
    const { store, broker, outputs, clock, logger, retention, maxPending, shared, flowHooks, flowReader } =
      options;
    this.options = options;
    this.#warn = throttledWarning(logger);
    this.packSender = shared ? new PackSender(store, broker) : undefined;
    const transactions = new TransactionRunner({
      flows: flowHooks,
      store,
      clock,
      retention,
      packSender: this.packSender,
      committed: (commit, claimed) => this.#afterCommit(commit, claimed),
    });
    this.transactions = transactions;
    this.activity = new ActivityLog(transactions, store, clock, retention.succeededMs);
    this.controls = new TaskControls(transactions, store);
    this.#pushWriter = new PushWriter(transactions, store, maxPending);
    this.#waiters = new ResultWaiters(store, outputs, clock);
    this.#records = new RecordReader(store, outputs, clock, flowReader);
    this.schedules = new Schedules(transactions, store);
    this.pauses = new Pauses(transactions, broker);
    this.limits = new LimitControls(transactions, store, clock, flowReader);
    this.recovery = new Recovery(outputs);
    const { pauses, recovery } = this;
    this.packReceiver = shared ? new PackReceiver({ options, transactions, pauses, recovery }) : undefined;
    this.timekeeper = new Timekeeper({
      store,
      clock,
      logger,
      shared,
      shouldPoll: () => this.#isServing || !this.#waiters.isEmpty || this.#feeds.size > 0,
      handle: (due) => this.#handleDue(due),
    });
    this.backend = this.#createBackend();
    this.outages = shared ? new OutageMonitor(store, options.leaseMs, () => this.noteStoreUse()) : undefined;
  }

  /** Whether the engine is storing pushes or has due work to handle. */
  get busy(): boolean {
    return this.#pushWriter.busy || this.timekeeper.busy;
  }

  /**
   * Makes this process poll for due work from here on. A gateway calls it, because a gateway may be the only process
   * that is running.
   */
  startServing(): void {
    this.#isServing = true;
    this.timekeeper.pollSoon();
  }

  noteStoreUse(): void {
    for (const listener of this.storeUseListeners) listener();
  }

  /** Runs `change` as soon as the watches that are being opened have subscribed, so that they see the change. */
  onceWatchesListen<T>(change: () => Promise<T>): Promise<T> {
    return this.#openingFeeds ? this.#openingFeeds.then(change) : change();
  }

  /** The first step of closing. It stops the background work and waits for the pushes that are under way. */
  async finishPushes(): Promise<void> {
    this.outages?.close();
    this.#stopping = Promise.all([this.timekeeper.stop(), this.packReceiver?.close()]);
    await endsWithin(this.#pushWriter.idle(), CALL_TIMEOUT_MS + CLEANUP_TIMEOUT_MS);
    this.#pushWriter.close();
  }

  /** The second step of closing. It answers the callers whose tasks have ended, and rejects all other waits. */
  async close(): Promise<void> {
    if (this.options.store.isReady())
      await endsWithin(
        Promise.all([this.#stopping, this.#waiters.catchUp(), this.activity.save()]),
        CLEANUP_TIMEOUT_MS,
      );
    this.activity.close();
    this.#waiters.close();
    for (const feed of this.#feeds) feed.close();
  }

  #createBackend(): TaskBackend {
    const { store, broker, clock, flowReader } = this.options;
    const { controls, schedules, transactions } = this;
    const fleet = new FleetReader(store, broker, clock, flowReader);
    const values = new KeyValueTable(this.transactions, store, clock);
    const push = (specs: readonly PushSpec[], listener: PushListener): void => {
      if (this.#openingFeeds) void this.#openingFeeds.then(() => this.#pushWriter.push(specs, listener));
      else this.#pushWriter.push(specs, listener);
    };
    const pushAll: Backend['push'] = (specs) =>
      new Promise((resolve, refused) =>
        push(specs, { stored: (_repeated, merged) => resolve(merged), refused }),
      );
    const schedulePusher = new SchedulePusher({ schedules, transactions, store, push: pushAll });
    // Without a worker, no process may be handling due times. So a call that reads or waits also polls for due work.
    // Otherwise a task whose delay is over could stay `scheduled`, and an expired task might never fail.
    const withDuePoll = <T>(answer: T): T => {
      this.timekeeper.pollSoon();
      return answer;
    };
    return {
      push: pushAll,
      run: (spec, options) => withDuePoll(this.#waiters.waitForPush(spec, options, push)),
      wait: (id, options) => withDuePoll(this.#waiters.wait(id, options)),
      get: (id) => withDuePoll(this.#records.get(id)),
      list: (query) => withDuePoll(this.#records.list(query)),
      watch: (filter) => withDuePoll(this.#watch(filter)),
      stats: () => withDuePoll(fleet.stats()),
      types: () => fleet.types(),
      workers: () => fleet.workers(),
      cancel: (id) => this.onceWatchesListen(() => controls.cancel(id)),
      retry: (target) => this.onceWatchesListen(() => controls.retry(target)),
      delete: (target) => controls.delete(target),
      setLimits: (target, settings) => this.limits.set(target, settings),
      limits: () => this.limits.list(),
      groups: (query) => withDuePoll(this.limits.largestGroups(query)),
      schedule: (spec) => this.schedules.declare(spec),
      unschedule: (name) => this.schedules.remove(name),
      schedules: (names) => withDuePoll(this.schedules.list(names)),
      runSchedule: (name, id) => schedulePusher.runNow(name, id),
      backfill: (name, range) => schedulePusher.backfill(name, range),
      restoreSchedule: (lost) => this.schedules.restore(lost),
      epoch: () => readEpoch(this.transactions),
      getValue: (address) => values.get(address),
      setValue: (address, value, ttlMs) => values.set(address, value, ttlMs),
      deleteValue: (address) => values.delete(address),
    };
  }

  #watch(filter: WatchFilter): RecordFeed {
    const { store, clock } = this.options;
    const onClose = (): void => {
      this.#feeds.delete(feed);
    };
    const feed: RecordFeed = new StoreFeed({ store, clock, records: this.#records, onClose }, filter);
    this.#feeds.add(feed);
    const opening = Promise.all([this.#openingFeeds, endsWithin(feed.ready, CLEANUP_TIMEOUT_MS)]);
    this.#openingFeeds = opening;
    void opening.then(() => {
      if (this.#openingFeeds === opening) this.#openingFeeds = undefined;
    });
    return feed;
  }

  /** Passes a commit of this process, and the claim that went with it, to the parts that follow commits. */
  #afterCommit(commit: Commit, claimed: ClaimResult | undefined): void {
    const claims = claimed?.types ?? [];
    this.timekeeper.observeCommit(commit, claimed);
    this.activity.observeCommit(commit, claims);
    if (commit.tasks.length > 0) this.noteStoreUse();
    for (const claim of claims) {
      this.packReceiver?.observeClaim(claim);
      const { type, damage } = claim;
      if (damage)
        this.#warn(
          `type ${type}`,
          { type },
          `No task of the type ${type} can start, because its data in the store is damaged: ${damage}`,
        );
    }
    for (const observe of this.observers) observe(commit, claims);
    if (!this.options.outputs.areExternal) return;
    // Delete the outputs in the user's `results` store that no record points to any more.
    for (const { before, after } of commit.tasks) {
      if (before?.outputKey !== after?.outputKey) this.options.outputs.discard(before?.outputKey);
    }
  }

  /** Handles the records and entries that the timekeeper has found due. */
  async #handleDue({ tasks, entries }: Due): Promise<void> {
    this.noteStoreUse();
    // An item whose change the store refuses is only logged. It becomes due again when the timekeeper's hold ends.
    const handleOrSplit = <T>(
      items: readonly T[],
      handle: (some: readonly T[]) => Promise<unknown>,
    ): Promise<void> =>
      commitOrSplit(items, handle, (due, error) =>
        this.#warn(
          'due',
          { due, err: error },
          `Timed work for ${JSON.stringify(due)} failed, and is tried again: ${messageOf(error)}`,
        ),
      );
    const work = Array.from(
      groupBy(entries, (entry) => entry.table),
      ([table, addresses]) => handleOrSplit(addresses, (some) => this.#handleDueEntries(table, some)),
    );
    if (tasks.length > 0) work.push(handleOrSplit(tasks, (ids) => this.#handleDueTasks(ids)));
    await Promise.all(work);
  }

  async #handleDueEntries(table: string, addresses: readonly EntryAddress[]): Promise<void> {
    if (table === TABLES.outbox) return this.packSender?.resend(addresses);
    if (table === TABLES.workers) return this.#removeLostWorkers(addresses);
    if (table === TABLES.merged) return this.transactions.run((tx) => expireMergedPushes(tx, addresses));
    if (table === TABLES.alarms) return this.transactions.run((tx) => tx.flows.alarmsDue(tx, addresses));
    return table === TABLES.schedules ? this.schedules.tick(addresses) : this.#removeExpired(addresses);
  }

  /** Changes the records that are due. A running task is due only if a remote worker has not renewed its lease. */
  #handleDueTasks(ids: readonly string[]): Promise<void> {
    return this.transactions.run(async (tx) => {
      await tx.load(ids);
      for (const id of ids) {
        const task = tx.get(id);
        if (task && task.state !== 'running') applyDueChange(tx, task);
        else if (task?.dueAt !== undefined && task.dueAt <= tx.now && !this.outages?.graceLeftMs)
          this.recovery.recover(tx, task, maxRedeliveriesOf(task.pack!));
      }
    });
  }

  /** Removes the workers whose heartbeats have stopped, and updates the limits that they had declared. */
  #removeLostWorkers(addresses: readonly EntryAddress[]): Promise<void> {
    return this.transactions.run(async (tx) => {
      await tx.loadEntries(addresses);
      const lost = addresses.filter((address) => !isLive(tx.entry(address), tx.now));
      if (lost.length === 0) return;
      const fleet = await FleetChange.begin(tx, this.options.store);
      for (const { key } of lost) fleet.remove(key);
      await fleet.finish();
    });
  }

  /** Deletes the entries whose time to live is over. */
  #removeExpired(addresses: readonly EntryAddress[]): Promise<void> {
    return this.transactions.run(async (tx) => {
      await tx.loadEntries(addresses);
      const expired = addresses.filter((address) => !isLive(tx.entry(address), tx.now));
      for (const address of expired) tx.setEntry(address, undefined);
      if (expired[0]?.table !== TABLES.types) return;
      const fleet = await FleetChange.begin(tx, this.options.store);
      for (const { key } of expired) fleet.forget(key);
      await fleet.finish();
    });
  }
}
