// Serves `runSchedule` and `backfill`, which push a schedule's task on request. They change nothing of the schedule.
// Their tasks take the way of every other push, which bounds each commit and obeys the queue's limits.
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Backend, PushSpec } from '../model/backend.js';
import { parseRangeEnd, type BackfillResult, type BackfillSpec } from '../model/backfill.js';
import { invalid, MillraceError } from '../model/errors.js';
import type { TaskStore } from '../store/store.js';
import { chunks } from '../util/collections.js';
import { cronOf, DAY_MS } from './cron.js';
import { isPastRetention } from './lifecycle.js';
import type { Schedules } from './schedules.js';
import { originOf, pushOfTick, tickAfter, type StoredSchedule } from './ticks.js';
import type { TransactionRunner } from './transaction-runner.js';

const MAX_BACKFILL_TICKS = 10_000;
const RECORDS_PER_READ = 500;
/** Finding a tick of a cron line is slow, so the event loop gets a turn after this many. */
const TICKS_PER_TURN = 20;

export interface SchedulePusherParts {
  readonly schedules: Schedules;
  readonly transactions: TransactionRunner;
  readonly store: TaskStore;
  readonly push: Backend['push'];
}

export class SchedulePusher {
  readonly #parts: SchedulePusherParts;

  constructor(parts: SchedulePusherParts) {
    this.#parts = parts;
  }

  async runNow(name: string, id: string): Promise<void> {
    const { schedules, push } = this.#parts;
    const spec = pushOfTick(await schedules.find(name), await this.#now());
    await push([{ ...spec, id, resent: true }]);
  }

  /** Pushes the ticks in the range that have no task, oldest first. */
  async backfill(name: string, range: BackfillSpec): Promise<BackfillResult> {
    const { schedules, store, push } = this.#parts;
    const [schedule, now] = await Promise.all([schedules.find(name), this.#now()]);
    const specs = (await ticksIn(schedule, range, now)).map((tick) => pushOfTick(schedule, tick));
    // A repeated push would be refused if the schedule's input has changed, so the tasks that exist are left out.
    const missing: PushSpec[] = [];
    for (const some of chunks(specs, RECORDS_PER_READ)) {
      const found = await store.read(some.map(({ id }) => id));
      missing.push(...some.filter((_, index) => !found[index] || isPastRetention(found[index].task, now)));
    }
    await push(missing);
    return { ids: specs.map(({ id }) => id), pushed: missing.length };
  }

  /** Only a transaction is sure to have the store's time. */
  #now(): Promise<number> {
    return this.#parts.transactions.run((tx) => tx.now);
  }
}

async function ticksIn(schedule: StoredSchedule, range: BackfillSpec, now: number): Promise<number[]> {
  const from = momentOf(schedule, range.from, 'from');
  const to = range.to === undefined ? now : momentOf(schedule, range.to, 'to');
  if (from > now) throw invalid('range.from', 'is in the future. Only past ticks can be backfilled.');
  if (from > to) throw invalid('range.from', 'is after the end of the range.');
  const ticks: number[] = [];
  const after = (time: number): number => tickAfter(schedule, originOf(schedule) ?? 0, time);
  for (let tick = after(from - 1); tick <= Math.min(to, now); tick = after(tick)) {
    if (ticks.length === MAX_BACKFILL_TICKS) {
      const message =
        `A backfill takes at most ${MAX_BACKFILL_TICKS} ticks, and this range has more, so nothing was pushed. ` +
        `End it at ${new Date(ticks.at(-1)!).toISOString()}, and backfill the rest in another call.`;
      throw new MillraceError('TOO_LARGE', message, { path: 'range' });
    }
    if (ticks.push(tick) % TICKS_PER_TURN === 0) await nextTurn();
  }
  return ticks;
}

/** Reads one end of a range in the schedule's time zone, which for an interval is UTC. */
function momentOf({ cron, timezone }: StoredSchedule, text: string, end: 'from' | 'to'): number {
  const { kind, ms } = parseRangeEnd(text, `range.${end}`);
  if (kind === 'moment') return ms;
  const inZone = (wall: number): number =>
    cron === undefined ? wall : cronOf(cron, timezone).momentOf(wall);
  return kind === 'day' && end === 'to' ? inZone(ms + DAY_MS) - 1 : inZone(ms);
}
