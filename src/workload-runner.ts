// Runs a queue's workload: it starts the setups, then a worker for the task types, and publishes the flows. It also
// replaces the workload while the queue stays open, which is how `millrace dev` reloads.
import { declareFlows } from './flow/run/declare.js';
import { withdrawTypes } from './flow/run/withdraw.js';
import { ignore, messageOf } from './model/errors.js';
import { isFlow } from './model/flow-data.js';
import type { ResultsStore } from './model/results-store.js';
import type { TaskDefinition } from './model/task.js';
import type { OpenedEngine } from './open-engine.js';
import { deferred, endsWithin } from './util/async.js';
import type { WorkerEvents } from './worker/events.js';
import { HandlerRegistry } from './worker/registry.js';
import { StartedSetups } from './worker/started-setups.js';
import { NativeWorker, type WorkerSettings } from './worker/worker.js';
import type { Workload } from './workload.js';

/** How long opening and `register` wait for the worker to announce its types. The worker keeps trying after that. */
const ANNOUNCE_WAIT_MS = 1000;

export interface WorkloadRunnerParts {
  readonly opened: OpenedEngine;
  readonly settings: WorkerSettings;
  /** The queue's own option `results`, which wins over that of a setup. */
  readonly results: ResultsStore | undefined;
  readonly events: WorkerEvents;
  /** Aborts when the queue's `close` is called. */
  readonly closing: AbortSignal;
}

/**
 * - `starting`: the setups have not all started, at first or while the workload is replaced. No task is taken.
 * - `serving`: the setups have started.
 */
type WorkloadPhase = 'starting' | 'serving';

export class WorkloadRunner {
  phase: WorkloadPhase = 'starting';
  /** The worker of the current workload. There is none until the workload has a handler. */
  worker: NativeWorker | undefined;
  readonly #parts: WorkloadRunnerParts;
  readonly #setups: StartedSetups;
  /** The workers that take no more tasks and have not yet closed, each with the promise of its closing. */
  readonly #closingWorkers = new Map<NativeWorker, Promise<void>>();
  #workload: Workload;
  #registry = new HandlerRegistry();
  /** The latest `start` or `replace`. It never rejects. */
  #change: Promise<void> = Promise.resolve();
  /** Resolves when the phase becomes `serving`. */
  #started = deferred();

  constructor(parts: WorkloadRunnerParts, workload: Workload) {
    this.#parts = parts;
    this.#setups = new StartedSetups(parts.opened.engine.options.logger);
    this.#workload = workload;
    this.#adopt(workload);
  }

  /** The number of handlers that are running, also those of a workload that has been replaced. */
  get handling(): number {
    let count = this.worker?.handling ?? 0;
    for (const worker of this.#closingWorkers.keys()) count += worker.handling;
    return count;
  }

  definition(type: string): TaskDefinition | undefined {
    return this.#registry.get(type);
  }

  /** Starts the workload. If it rejects, the caller must close the queue, which stops what has started. */
  start(): Promise<void> {
    return this.#track(this.#start());
  }

  /** Adds task types and flows to a workload that has started. */
  register(definitions: readonly TaskDefinition[]): Promise<void> {
    return this.#serve(this.#registry.add(definitions));
  }

  /**
   * Stops the workload and starts `next`. If that fails, it starts the old workload again and rejects. Calls must not
   * overlap.
   *
   * Running handlers go on beside the new ones, unless a setup has a `stop`. Then they get `graceMs` to end first,
   * because the old `stop` may free what the new `start` needs, or close what it has opened.
   */
  replace(next: Workload, graceMs: number): Promise<void> {
    const previous = this.#workload;
    const restore = async (error: unknown): Promise<never> => {
      await this.#switchTo(previous, graceMs).catch((again: unknown) => {
        const message = `The earlier code did not start again either. ${messageOf(again)}`;
        this.#parts.opened.engine.options.logger.error({ err: again }, message);
      });
      throw error;
    };
    return this.#track(this.#switchTo(next, graceMs).catch(restore));
  }

  /** The first step of closing. It gives the running handlers, and a `start` that is under way, `graceMs` to end. */
  async closeWorkers(graceMs: number): Promise<void> {
    const earlier = Array.from(this.#closingWorkers, ([worker, closed]) =>
      worker.drain(graceMs).then(() => closed),
    );
    await Promise.all([...earlier, this.#closeWorker(graceMs), endsWithin(this.#change, graceMs)]);
  }

  /** The last step of closing. `deadline` is a time of `performance.now()`. */
  stopSetups(deadline: number): Promise<void> {
    return this.#setups.stop(deadline);
  }

  #track(change: Promise<void>): Promise<void> {
    this.#change = change.catch(ignore);
    return change;
  }

  #adopt(workload: Workload): void {
    this.#workload = workload;
    this.#registry = new HandlerRegistry();
    this.#registry.add(workload.definitions);
    const { results, opened } = this.#parts;
    opened.engine.options.outputs.use(
      results ?? workload.results,
      results ? undefined : this.#started.promise,
    );
  }

  async #start(): Promise<void> {
    const { closing } = this.#parts;
    const { setups, definitions } = this.#workload;
    await this.#setups.start(setups, closing);
    if (closing.aborted) return;
    this.phase = 'serving';
    this.#started.resolve();
    await this.#serve([...new Set(definitions)]);
  }

  async #switchTo(next: Workload, graceMs: number): Promise<void> {
    const { closing, opened } = this.#parts;
    const deadline = performance.now() + graceMs;
    if (this.phase === 'serving') this.#started = deferred();
    this.phase = 'starting';
    if (this.#setups.hasAnyStop || this.worker?.handling === 0) await this.#closeWorker(graceMs);
    else void this.#closeWorker(Infinity);
    if (closing.aborted) return;
    const { definitions } = this.#workload;
    this.#adopt(next);
    await this.#setups.stop(deadline);
    const isGone = (old: TaskDefinition): boolean => {
      const current = this.definition(old.name);
      return !current || isFlow(current) !== isFlow(old);
    };
    await withdrawTypes(opened.engine, definitions.filter(isGone));
    await this.#start();
  }

  async #closeWorker(graceMs: number): Promise<void> {
    const { worker } = this;
    if (!worker) return;
    this.worker = undefined;
    const closed = worker.close(graceMs).finally(() => this.#closingWorkers.delete(worker));
    this.#closingWorkers.set(worker, closed);
    await closed;
  }

  /**
   * Starts the worker on the tasks among `definitions`, and publishes the flows among them and in their `onFailure`.
   */
  async #serve(definitions: readonly TaskDefinition[]): Promise<void> {
    const { engine, ownBackend } = this.#parts.opened;
    const handlers = definitions.filter((definition) => !isFlow(definition));
    const named = handlers.flatMap(({ onFailureDefinition }) => onFailureDefinition ?? []);
    const flows = Array.from(new Set([...definitions, ...named])).filter(isFlow);
    const waitMs = engine.options.store.isReady() ? ANNOUNCE_WAIT_MS : 0;
    await Promise.all([
      handlers.length > 0 && endsWithin((this.worker ??= this.#createWorker()).serve(handlers), waitMs),
      declareFlows(engine, ownBackend, flows, this.#parts.closing),
    ]);
  }

  #createWorker(): NativeWorker {
    const { opened, settings, events } = this.#parts;
    const middleware = [settings, ...this.#workload.setups].flatMap((giver) => giver.middleware);
    return new NativeWorker(
      opened.engine,
      opened.backend,
      { ...settings, middleware },
      this.#registry,
      events,
    );
  }
}
