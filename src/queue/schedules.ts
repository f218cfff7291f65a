import { optional } from '../model/checks.js';
import { MillraceError } from '../model/errors.js';
import { systemTaskError } from '../model/failure.js';
import { isFinal } from '../model/record.js';
import type { RawSchedule, ScheduleSpec } from '../model/schedule.js';
import type { EntryAddress, TaskStore } from '../store/store.js';
import { TABLES } from '../store/tables.js';
import { copyOf } from '../store/task-copy.js';
import { compareText } from '../util/collections.js';
import { didYouMean } from '../util/suggest.js';
import type { Admission } from './flow-hooks.js';
import { create, finish } from './lifecycle.js';
import { originOf, pushOfTick, tickAfter, type StoredSchedule } from './ticks.js';
import type { TransactionRunner } from './transaction-runner.js';
import type { Transaction } from './transaction.js';

/** A tick counts as missed if it is handled more than this long after its time. */
const MISSED_AFTER_MS = 10_000;

const addressOf = (name: string): EntryAddress => ({ table: TABLES.schedules, key: name });

/**
 * Stores schedules and pushes their tasks. A schedule is an entry that is due at its next tick, when the timekeeper of
 * some process passes it to `tick`. The push and the move to the next tick are one transaction, so a tick happens
 * exactly once.
 */
export class Schedules {
  readonly #transactions: TransactionRunner;
  readonly #store: TaskStore;

  constructor(transactions: TransactionRunner, store: TaskStore) {
    this.#transactions = transactions;
    this.#store = store;
  }

  /**
   * Creates or replaces a schedule. A replaced schedule keeps its pause, and its next tick if its timing is the same.
   */
  async declare(spec: ScheduleSpec): Promise<RawSchedule> {
    const declared = await this.#change(spec.name, async (tx, old) => {
      // Refuse the schedule at once if its pushes would be refused, for example for an unknown version of a flow.
      const push = pushOfTick(spec, tx.now);
      const run = (await tx.flows.admit(tx, [push]))(push);
      if (run instanceof MillraceError) return run;
      const sameTiming =
        old && old.cron === spec.cron && old.every === spec.every && old.timezone === spec.timezone;
      const nextTick = sameTiming ? (old.nextRunAt ?? old.pausedTick) : tickAfter(spec, tx.now, tx.now);
      const { paused = false, lastRunAt, lastTaskId, skippedTicks, lastSkippedAt } = old ?? {};
      tx.grows = !old;
      return writeSchedule(
        tx,
        { ...spec, paused, lastRunAt, lastTaskId, skippedTicks, lastSkippedAt },
        nextTick,
      );
    });
    if (declared instanceof MillraceError) throw declared;
    return toRawSchedule(declared);
  }

  /** Stores a schedule again after the store has lost its data, unless one of that name has been declared since. */
  async restore(lost: RawSchedule): Promise<void> {
    await this.#change(lost.name, (tx, old) => {
      if (old) return;
      const isAhead = (lost.nextRunAt ?? 0) > tx.now;
      const nextTick = isAhead ? lost.nextRunAt : tickAfter(lost, lost.nextRunAt ?? tx.now, tx.now);
      writeSchedule(tx, lost, nextTick);
    });
  }

  remove(name: string): Promise<boolean> {
    return this.#change(name, (tx, old) => {
      if (old) tx.setEntry(addressOf(name), undefined);
      return old !== undefined;
    });
  }

  async setPaused(name: string, paused: boolean): Promise<void> {
    const found = await this.#change(name, (tx, old) => {
      if (!old || old.paused === paused) return old;
      return writeSchedule(tx, { ...old, paused }, tickAfter(old, originOf(old) ?? tx.now, tx.now));
    });
    if (!found) throw await this.#notFoundError(name);
  }

  async list(names?: readonly string[]): Promise<RawSchedule[]> {
    const entries = names
      ? await this.#store.readEntries(Array.from(new Set(names), addressOf))
      : await this.#store.listEntries(TABLES.schedules);
    return entries
      .filter((entry) => entry !== undefined)
      .sort((a, b) => compareText(a.key, b.key))
      .map(({ value }) => toRawSchedule(JSON.parse(value) as StoredSchedule));
  }

  /** Reads one schedule, or rejects with `NOT_FOUND`. */
  async find(name: string): Promise<StoredSchedule> {
    const found = await this.#change(name, (_, schedule) => schedule);
    if (!found) throw await this.#notFoundError(name);
    return found;
  }

  /** Handles the schedules that the timekeeper has found due. Another process may have handled some of them already. */
  async tick(addresses: readonly EntryAddress[]): Promise<void> {
    await this.#transactions.run(async (tx) => {
      await tx.loadEntries(addresses);
      const due = addresses
        .map((address) => readSchedule(tx, address))
        .filter((schedule): schedule is StoredSchedule => (schedule?.nextRunAt ?? Infinity) <= tx.now);
      const pushes = due.map((schedule) => pushOfTick(schedule, schedule.nextRunAt!));
      const [admission] = await Promise.all([
        tx.flows.admit(tx, pushes),
        tx.load([...pushes.map(({ id }) => id), ...due.map(taskToFinishFirst)]),
      ]);
      for (const schedule of due) applyTick(tx, schedule, admission);
    });
  }

  async #notFoundError(name: string): Promise<MillraceError> {
    const names = (await this.list()).map((schedule) => schedule.name);
    return new MillraceError(
      'NOT_FOUND',
      `No schedule is named ${JSON.stringify(name)}.${didYouMean(name, names)}`,
    );
  }

  #change<T>(
    name: string,
    work: (tx: Transaction, old: StoredSchedule | undefined) => T | Promise<T>,
  ): Promise<T> {
    return this.#transactions.run(async (tx) => {
      await tx.loadEntries([addressOf(name)]);
      return work(tx, readSchedule(tx, addressOf(name)));
    });
  }
}

function readSchedule(tx: Transaction, address: EntryAddress): StoredSchedule | undefined {
  const { value } = tx.entry(address);
  return value === undefined ? undefined : (JSON.parse(value) as StoredSchedule);
}

/** Writes a schedule, which is due at `nextTick` unless it is paused. */
function writeSchedule(
  tx: Transaction,
  schedule: StoredSchedule,
  nextTick: number | undefined,
): StoredSchedule {
  const [nextRunAt, pausedTick] = schedule.paused ? [undefined, nextTick] : [nextTick, undefined];
  const written = { ...schedule, nextRunAt, pausedTick };
  tx.setEntry(addressOf(schedule.name), JSON.stringify(written), nextRunAt);
  return written;
}

function toRawSchedule({ pausedTick, ...schedule }: StoredSchedule): RawSchedule {
  return schedule;
}

/** Returns the id of the task that must have ended for the schedule's next tick to count, if there is such a task. */
function taskToFinishFirst({ overlap, lastTaskId }: StoredSchedule): string | undefined {
  return overlap === 'skip' ? lastTaskId : undefined;
}

/** Pushes the task of a due tick, unless the tick is dropped, and moves the schedule to its first tick in the future. */
function applyTick(tx: Transaction, schedule: StoredSchedule, admission: Admission): void {
  const tick = schedule.nextRunAt!;
  const moveOn = (fields?: Partial<StoredSchedule>): void =>
    void writeSchedule(tx, { ...schedule, ...fields }, tickAfter(schedule, tick, tx.now));
  if (schedule.missed === 'skip' && tx.now - tick > MISSED_AFTER_MS) return moveOn();
  const spec = pushOfTick(schedule, tick);
  const pushed = { lastRunAt: tick, lastTaskId: spec.id };
  if (tx.get(spec.id)) return moveOn(pushed);
  const earlier = optional(taskToFinishFirst(schedule), (id) => tx.get(id));
  if (earlier && !isFinal(earlier.state))
    return moveOn({ skippedTicks: (schedule.skippedTicks ?? 0) + 1, lastSkippedAt: tick });
  moveOn(pushed);
  const run = admission(spec);
  if (!(run instanceof MillraceError)) return create(tx, spec, { run });
  // The flow has changed since the schedule was declared, and refuses the push. The error is stored as a failed task,
  // because that is where the schedule's owner will look.
  create(tx, { ...spec, settings: undefined });
  finish(tx, copyOf(tx.get(spec.id)!), 'failed', systemTaskError(run.code, run.message));
}
