import { Gauge, type Registry } from 'prom-client';
import { ignore } from '../../model/errors.js';
import { isFinal, TASK_STATES, zeroCounts, type StateCounts } from '../../model/record.js';
import { msWaited } from '../../queue/activity.js';
import type { TaskStore } from '../../store/store.js';
import { TABLES } from '../../store/tables.js';
import { endsWithin } from '../../util/async.js';
import type { Clock } from '../../util/clock.js';
import { groupBy } from '../../util/collections.js';
import { MAX_TYPE_LABELS, OTHER_TYPES } from './type-labels.js';

/** How long a scrape waits for the store. This is well within the 10 s that Prometheus allows by default. */
const READ_TIMEOUT_MS = 2000;
const UNFINISHED_STATES = TASK_STATES.filter((state) => !isFinal(state));

interface TypeBacklog {
  readonly type: string;
  readonly counts: StateCounts;
  /** How long the type's oldest queued task has waited, or 0 if none is queued. */
  readonly oldestSeconds: number;
}

/**
 * The Prometheus gauges of unfinished tasks. They are read from the store, so every process that shares the store
 * reports the same values.
 */
export class BacklogMetrics {
  readonly #store: TaskStore;
  readonly #clock: Clock;
  readonly #up: Gauge;
  readonly #tasks: Gauge;
  readonly #oldest: Gauge;

  constructor(registry: Registry, store: TaskStore, clock: Clock) {
    const registers = [registry];
    this.#store = store;
    this.#clock = clock;
    this.#up = new Gauge({ registers, name: 'millrace_store_up', help: 'Whether the store answered.' });
    this.#tasks = new Gauge({
      registers,
      name: 'millrace_tasks',
      help: 'Unfinished tasks in the whole queue.',
      labelNames: ['type', 'state'],
    });
    this.#oldest = new Gauge({
      registers,
      name: 'millrace_oldest_queued_seconds',
      help: 'How long the queued task that was pushed first has waited.',
      labelNames: ['type'],
    });
  }

  /**
   * Sets the gauges from the store. If the store does not answer, the gauges of tasks are left without values,
   * because a zero would tell an autoscaler that there is no work.
   */
  async refresh(): Promise<void> {
    const reading = this.#store.isReady() ? this.#read().catch(ignore) : undefined;
    const backlogs = reading && (await endsWithin(reading, READ_TIMEOUT_MS)) ? await reading : undefined;
    this.#up.set(backlogs ? 1 : 0);
    this.#tasks.reset();
    this.#oldest.reset();
    if (!backlogs) return;
    // The types with the most queued tasks get labels of their own.
    backlogs.sort((a, b) => b.counts.queued - a.counts.queued);
    const labelled = new Set(backlogs.slice(0, MAX_TYPE_LABELS));
    for (const [type, group] of groupBy(backlogs, (backlog) =>
      labelled.has(backlog) ? backlog.type : OTHER_TYPES,
    )) {
      for (const state of UNFINISHED_STATES) {
        for (const { counts } of group) this.#tasks.inc({ type, state }, counts[state]);
      }
      this.#oldest.set(
        { type },
        group.reduce((most, backlog) => Math.max(most, backlog.oldestSeconds), 0),
      );
    }
  }

  async #read(): Promise<TypeBacklog[]> {
    const store = this.#store;
    const [counts, oldestIds, announced] = await Promise.all([
      store.counts(),
      store.oldest('queued'),
      store.listEntries(TABLES.types),
    ]);
    // A type that workers have announced is reported even without tasks. A query can then tell an idle type, which
    // reads zero, from an outage, in which the series is missing.
    for (const { key } of announced) if (!counts.has(key)) counts.set(key, zeroCounts());
    const waited = new Map<string, number>();
    for (const found of await store.read(Array.from(oldestIds.values()))) {
      if (found) waited.set(found.task.type, msWaited(found.task, this.#clock.now()) / 1000);
    }
    return Array.from(counts, ([type, ofType]) => ({
      type,
      counts: ofType,
      oldestSeconds: waited.get(type) ?? 0,
    }));
  }
}
