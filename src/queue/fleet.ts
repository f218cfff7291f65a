import type { Broker } from '../broker/broker.js';
import { TASK_STATES, zeroCounts, type Stats, type TypeInfo, type WorkerInfo } from '../model/record.js';
import type { TaskStore } from '../store/store.js';
import { TABLES } from '../store/tables.js';
import type { Clock } from '../util/clock.js';
import { compareText } from '../util/collections.js';
import { liveWorkers } from './fleet-limits.js';
import type { FlowReader } from './flow-hooks.js';
import { isLive } from './key-values.js';

/** Serves `types`, `workers` and `stats`: what the workers have announced, and how many tasks each type has. */
export class FleetReader {
  readonly #store: TaskStore;
  readonly #broker: Broker;
  readonly #clock: Clock;
  readonly #flows: FlowReader;

  constructor(store: TaskStore, broker: Broker, clock: Clock, flows: FlowReader) {
    this.#flows = flows;
    this.#store = store;
    this.#broker = broker;
    this.#clock = clock;
  }

  async types(): Promise<TypeInfo[]> {
    const entries = await this.#store.listEntries(TABLES.types);
    return entries
      .filter((entry) => isLive(entry, this.#clock.now()))
      .sort((a, b) => compareText(a.key, b.key))
      .map((entry) => JSON.parse(entry.value) as TypeInfo);
  }

  async workers(): Promise<WorkerInfo[]> {
    return (await liveWorkers(this.#store, this.#clock.now())).map(({ declarations, ...info }) => info);
  }

  async stats(): Promise<Stats> {
    const [counts, announced, workers] = await Promise.all([
      this.#store.counts(),
      this.types(),
      this.workers(),
    ]);
    const names = [...new Set([...counts.keys(), ...announced.map((info) => info.type)])].sort(compareText);
    const [paused, flows] = await Promise.all([this.#broker.paused(names), this.#flows.flowsAmong(names)]);
    const types = names.map((type) => ({
      type,
      ...(counts.get(type) ?? zeroCounts()),
      paused: flows.get(type) ?? paused.includes(type),
      flow: flows.has(type),
      workers: workers.filter((worker) => worker.types.includes(type)).length,
    }));
    const total = zeroCounts();
    for (const type of types) for (const state of TASK_STATES) total[state] += type[state];
    return { ...total, types };
  }
}
