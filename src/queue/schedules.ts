import type { PushSpec } from '../model/backend.js';
import { MillraceError } from '../model/errors.js';
import { systemTaskError } from '../model/failure.js';
import type { RawSchedule, ScheduleSpec } from '../model/schedule.js';
import type { EntryAddress, TaskStore } from '../store/store.js';
import { TABLES } from '../store/tables.js';
import { copyOf } from '../store/task-copy.js';
import { compareText } from '../util/collections.js';
import { didYouMean } from '../util/suggest.js';
import { cronOf } from './cron.js';
import type { Admission } from './flow-hooks.js';
import { create, finish } from './lifecycle.js';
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
      const run = (await tx.flows.admit(tx, [nextPushOf(spec)]))(nextPushOf(spec));
      if (run instanceof MillraceError) return run;
      const sameTiming =
        old && old.cron === spec.cron && old.every === spec.every && old.timezone === spec.timezone;
      const nextRunAt = sameTiming ? old.nextRunAt : tickAfter(spec, tx.now, tx.now);
      const { paused = false, lastRunAt, lastTaskId } = old ?? {};
      tx.grows = !old;
      return writeSchedule(tx, {
        ...spec,
        paused,
        nextRunAt: paused ? undefined : nextRunAt,
        lastRunAt,
        lastTaskId,
      });
    });
    if (declared instanceof MillraceError) throw declared;
    return declared;
  }

  /** Stores a schedule again after the store has lost its data, unless one of that name has been declared since. */
  async restore(lost: RawSchedule): Promise<void> {
    await this.#change(lost.name, (tx, old) => {
      if (old) return;
      const isAhead = (lost.nextRunAt ?? 0) > tx.now;
      const nextRunAt = isAhead ? lost.nextRunAt : tickAfter(lost, lost.nextRunAt ?? tx.now, tx.now);
      writeSchedule(tx, { ...lost, nextRunAt: lost.paused ? undefined : nextRunAt });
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
      return writeSchedule(tx, {
        ...old,
        paused,
        nextRunAt: paused ? undefined : tickAfter(old, tx.now, tx.now),
      });
    });
    if (found) return;
    const names = (await this.list()).map((schedule) => schedule.name);
    throw new MillraceError(
      'NOT_FOUND',
      `No schedule is named ${JSON.stringify(name)}.${didYouMean(name, names)}`,
    );
  }

  async list(names?: readonly string[]): Promise<RawSchedule[]> {
    const entries = names
      ? await this.#store.readEntries(Array.from(new Set(names), addressOf))
      : await this.#store.listEntries(TABLES.schedules);
    return entries
      .filter((entry) => entry !== undefined)
      .sort((a, b) => compareText(a.key, b.key))
      .map(({ value }) => JSON.parse(value) as RawSchedule);
  }

  /** Handles the schedules that the timekeeper has found due. Another process may have handled some of them already. */
  async tick(addresses: readonly EntryAddress[]): Promise<void> {
    await this.#transactions.run(async (tx) => {
      await tx.loadEntries(addresses);
      const due = addresses
        .map((address) => readSchedule(tx, address))
        .filter((schedule): schedule is RawSchedule => (schedule?.nextRunAt ?? Infinity) <= tx.now);
      const [admission] = await Promise.all([
        tx.flows.admit(tx, due.map(nextPushOf)),
        tx.load(due.map((each) => nextPushOf(each).id)),
      ]);
      for (const schedule of due) applyTick(tx, schedule, admission);
    });
  }

  #change<T>(
    name: string,
    work: (tx: Transaction, old: RawSchedule | undefined) => T | Promise<T>,
  ): Promise<T> {
    return this.#transactions.run(async (tx) => {
      await tx.loadEntries([addressOf(name)]);
      return work(tx, readSchedule(tx, addressOf(name)));
    });
  }
}

function readSchedule(tx: Transaction, address: EntryAddress): RawSchedule | undefined {
  const { value } = tx.entry(address);
  return value === undefined ? undefined : (JSON.parse(value) as RawSchedule);
}

function writeSchedule(tx: Transaction, schedule: RawSchedule): RawSchedule {
  tx.setEntry(addressOf(schedule.name), JSON.stringify(schedule), schedule.nextRunAt);
  return schedule;
}

/** Returns the push for a schedule's next tick. Its id names the tick, so one tick cannot create two tasks. */
function nextPushOf({
  name,
  nextRunAt = 0,
  type,
  inputJson,
  options,
}: ScheduleSpec & { nextRunAt?: number }): PushSpec {
  return { id: `${name}@${new Date(nextRunAt).toISOString()}`, type, inputJson, settings: options };
}

/** Pushes the task of a due tick, and moves the schedule to its first tick in the future. */
function applyTick(tx: Transaction, schedule: RawSchedule, admission: Admission): void {
  const tick = schedule.nextRunAt!;
  const next = { ...schedule, nextRunAt: tickAfter(schedule, tick, tx.now) };
  if (schedule.missed === 'skip' && tx.now - tick > MISSED_AFTER_MS) {
    writeSchedule(tx, next);
    return;
  }
  const spec = nextPushOf(schedule);
  writeSchedule(tx, { ...next, lastRunAt: tick, lastTaskId: spec.id });
  if (tx.get(spec.id)) return;
  const run = admission(spec);
  if (!(run instanceof MillraceError)) return create(tx, spec, { run });
  // The flow has changed since the schedule was declared, and refuses the push. The error is stored as a failed task,
  // because that is where the schedule's owner will look.
  create(tx, { ...spec, settings: undefined });
  finish(tx, copyOf(tx.get(spec.id)!), 'failed', systemTaskError(run.code, run.message));
}

/** Returns the first tick after `now`. An interval is counted from `origin`, so that it does not drift. */
function tickAfter({ cron, every, timezone }: ScheduleSpec, origin: number, now: number): number {
  if (every === undefined) return cronOf(cron!, timezone).after(now);
  return origin + (Math.floor((now - origin) / every) + 1) * every;
}
