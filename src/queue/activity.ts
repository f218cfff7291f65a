import { ignore } from '../model/errors.js';
import type { TypeClaim } from '../store/claims.js';
import type { Commit, EntryAddress, TaskStore, StoredTask } from '../store/store.js';
import { TABLES } from '../store/tables.js';
import type { Clock } from '../util/clock.js';
import { getOrCreate } from '../util/collections.js';
import type { TransactionRunner } from './transaction-runner.js';

/** Activity is summed in steps of this length, and each step is one entry in the store. */
const STEP_MS = 5000;
const KEEP_MS = 3_600_000;
const SAVE_AFTER_MS = 2000;
/** The most types that a step counts by name. Any producer can invent types, so the rest are counted as one. */
const MAX_TYPES = 200;
const OTHER_TYPES = '(other)';

/** What happened to the tasks of one type in one step of time. */
export interface ActivityTally {
  succeeded: number;
  failed: number;
  /** The number of attempts that started. */
  started: number;
  /** The total time for which the tasks had waited before those attempts started. */
  waitMs: number;
  /** The number of attempts, and of runs, that ended. */
  ended: number;
  /** The total time that those attempts and runs took. */
  runMs: number;
}

export interface ActivityReport {
  stepMs: number;
  now: number;
  /** The steps, oldest first. Steps in which nothing happened are left out. */
  steps: { at: number; types: ({ type: string } & ActivityTally)[] }[];
}

type TalliesByType = Map<string, ActivityTally>;

const addressAt = (at: number): EntryAddress => ({ table: TABLES.activity, key: String(at) });
const stepStartOf = (time: number): number => time - (time % STEP_MS);

/** Returns how long a queued task has waited by `now`. A delay, or the pause before a retry, does not count. */
export function msWaited({ createdAt, runAt = 0, history }: StoredTask, now: number): number {
  return Math.max(0, now - Math.max(createdAt, runAt, history?.at(-1)?.finishedAt ?? 0));
}

/** Returns how long a running task had waited when it was claimed, counted as in `msWaited`. */
export function msWaitedForClaim({ createdAt, runAt = 0, history }: StoredTask): number {
  return Math.max(
    0,
    history!.at(-1)!.startedAt - Math.max(createdAt, runAt, history!.at(-2)?.finishedAt ?? 0),
  );
}

function tallyOf(step: TalliesByType, type: string): ActivityTally {
  const name = step.size < MAX_TYPES || step.has(type) ? type : OTHER_TYPES;
  return getOrCreate(step, name, () => ({
    succeeded: 0,
    failed: 0,
    started: 0,
    waitMs: 0,
    ended: 0,
    runMs: 0,
  }));
}

function countStateChange(
  tally: ActivityTally,
  before: StoredTask | undefined,
  after: StoredTask,
  now: number,
): void {
  if (after.state === 'succeeded') tally.succeeded++;
  else if (after.state === 'failed') tally.failed++;
  // A run that only changes between `running` and `waiting` has not ended, and neither has a suspended attempt.
  if (!before || after.suspension || (after.run && after.finishedAt === undefined)) return;
  if (before.state === 'running' || before.state === 'waiting' || before.suspension) {
    tally.ended++;
    tally.runMs += Math.max(0, now - (after.run?.startedAt ?? after.history?.at(-1)?.startedAt ?? now));
  }
}

/**
 * Records the whole fleet's throughput and latency of the last hour, for the dashboard's charts. Each process counts
 * its own commits, and adds its counts to the store every few seconds. If a process dies or cannot reach the store, its
 * counts of those seconds are lost.
 */
export class ActivityLog {
  readonly #transactions: TransactionRunner;
  readonly #store: TaskStore;
  readonly #clock: Clock;
  readonly #keepMs: number;
  /** The counts that are not yet in the store, by the start time of their step. */
  #unsaved = new Map<number, TalliesByType>();
  #timer: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(transactions: TransactionRunner, store: TaskStore, clock: Clock, retentionMs: number) {
    this.#transactions = transactions;
    this.#store = store;
    this.#clock = clock;
    this.#keepMs = Math.min(KEEP_MS, retentionMs);
  }

  /** Counts the changes of state in a commit of this process, and the attempts that its claim has started. */
  observeCommit({ tasks }: Commit, claims: readonly TypeClaim[]): void {
    const now = this.#clock.now();
    // Neighbouring writes mostly have the same type, so the last tally is kept to save a lookup.
    let last: { type: string; tally: ActivityTally } | undefined;
    for (const { before, after } of tasks) {
      if (!after || after.state === before?.state || (!before && after.finishedAt === undefined)) continue;
      if (last?.type !== after.type) last = { type: after.type, tally: this.#tally(after.type, now) };
      countStateChange(last.tally, before, after, now);
    }
    for (const { type, tasks: claimed } of claims) {
      if (claimed.length === 0) continue;
      last = { type, tally: this.#tally(type, now) };
      for (const { task } of claimed) {
        if (task.suspension) continue;
        last.tally.started++;
        last.tally.waitMs += msWaitedForClaim(task);
      }
    }
    // The delay is random because all processes write the same entry, and would otherwise conflict.
    if (last && !this.#closed)
      this.#timer ??= setTimeout(() => void this.save(), SAVE_AFTER_MS * (0.5 + Math.random())).unref();
  }

  /** Adds the unsaved counts to those in the store. It never rejects: counts that cannot be saved are dropped. */
  async save(): Promise<void> {
    clearTimeout(this.#timer);
    const steps = Array.from(this.#unsaved).filter(([at]) => at + this.#keepMs > this.#clock.now());
    this.#timer = undefined;
    this.#unsaved = new Map();
    if (steps.length === 0) return;
    const adding = this.#transactions.run(async (tx) => {
      await tx.loadEntries(steps.map(([at]) => addressAt(at)));
      for (const [at, step] of steps) {
        const sum = decodeStep(tx.entry(addressAt(at)).value);
        for (const [type, tally] of step) {
          const total = tallyOf(sum, type);
          for (const field of Object.keys(tally) as (keyof ActivityTally)[]) total[field] += tally[field];
        }
        tx.setEntry(addressAt(at), JSON.stringify(Array.from(sum)), at + this.#keepMs);
      }
    });
    await adding.catch(ignore);
  }

  async read(since = 0): Promise<ActivityReport> {
    const now = this.#clock.now();
    const times: number[] = [];
    for (let at = stepStartOf(Math.max(since, now - KEEP_MS)); at <= now; at += STEP_MS) times.push(at);
    const entries = await this.#store.readEntries(times.map(addressAt));
    const steps = times.map((at, index) => ({
      at,
      types: Array.from(decodeStep(entries[index]?.value), ([type, tally]) => ({ type, ...tally })),
    }));
    return { stepMs: STEP_MS, now, steps: steps.filter(({ types }) => types.length > 0) };
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#timer);
  }

  #tally(type: string, now: number): ActivityTally {
    return tallyOf(
      getOrCreate(this.#unsaved, stepStartOf(now), (): TalliesByType => new Map()),
      type,
    );
  }
}

function decodeStep(text = '[]'): TalliesByType {
  return new Map(JSON.parse(text) as [string, ActivityTally][]);
}
