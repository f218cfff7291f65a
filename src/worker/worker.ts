import { setMaxListeners } from 'node:events';
import { Pusher } from '../api/pusher.js';
import type { Backend } from '../model/backend.js';
import type { Middleware } from '../model/context.js';
import { ignore, isMillraceError, messageOf, MillraceError, type ErrorCode } from '../model/errors.js';
import { keyValueStore } from '../model/key-value.js';
import { CALL_TIMEOUT_MS } from '../model/limits.js';
import type { TaskDefinition } from '../model/task.js';
import type { Engine } from '../queue/engine.js';
import type { StoredTask } from '../store/store.js';
import { endsWithin } from '../util/async.js';
import { throttledWarning } from '../util/logger.js';
import type { Invoke, Supervise } from './attempt.js';
import { addProbe } from './claiming.js';
import { Dispatcher } from './dispatcher.js';
import type { WorkerEvents } from './events.js';
import type { ExecutionParts } from './execution-parts.js';
import { Executions } from './executions.js';
import { LeaseKeeper } from './lease-keeper.js';
import { Presence } from './presence.js';
import { Quarantine } from './quarantine.js';
import type { HandlerRegistry } from './registry.js';
import { RejectedInputTasks } from './rejected-input-tasks.js';
import { Retrier } from './retry-until-available.js';
import { Slots } from './slots.js';
import { resumeEarly, WENT_ON_ADVICE } from './steps/resume-early.js';
import { ThreadPool } from './threads/pool.js';
import { TypeConsumer } from './type-consumer.js';

const TOO_MANY_LOANS =
  'Too many handlers are waiting for their children in memory, so no more slots are lent, and children may not start. ' +
  'Wait for children with ctx.run.';

export interface WorkerSettings {
  readonly concurrency: number;
  readonly threads: number | undefined;
  readonly leaseMs: number;
  readonly maxRedeliveries: number;
  readonly maxValueBytes: number;
  readonly middleware: readonly Middleware[];
  readonly supervise?: Supervise;
}

/**
 * Runs this process's handlers. It puts the worker's parts together, and starts and stops them in order. The loop
 * that claims tasks and records their outcomes is in `dispatcher.ts`.
 *
 * A worker goes through three states. They are held in two abort signals, because its parts wait on the changes.
 * - Serving: neither signal has aborted, and the worker claims and runs tasks.
 * - Draining: `#draining` has aborted. Nothing more is claimed, but handlers may end and outcomes are recorded.
 * - Closed: `#closed` has aborted too, and writes that fail are no longer retried.
 */
export class NativeWorker {
  readonly #engine: Engine;
  readonly #settings: WorkerSettings;
  readonly #draining = new AbortController();
  readonly #closed = new AbortController();
  readonly #types: string[] = [];
  /** Retries the writes of outcomes, which go on until the worker has closed. */
  readonly #retrier: Retrier;
  /** Retries the announcement of new types, which is given up as soon as the worker drains. */
  readonly #startRetrier: Retrier;
  readonly #rejectedInputTasks: RejectedInputTasks;
  readonly #executions: Executions;
  readonly #threads: ThreadPool;
  readonly #presence: Presence;
  readonly #lease: LeaseKeeper;
  readonly #dispatcher: Dispatcher;
  readonly #quarantine: Quarantine;
  readonly #commonParts: Omit<ExecutionParts, 'definition' | 'middleware'>;
  /** The number of calls of `serve` that have not ended. */
  #starting = 0;

  constructor(
    engine: Engine,
    backend: Backend,
    settings: WorkerSettings,
    registry: HandlerRegistry,
    events: WorkerEvents,
  ) {
    const { store, clock, logger, outputs } = engine.options;
    const { concurrency, maxValueBytes } = settings;
    const draining = this.#draining.signal;
    setMaxListeners(0, draining, this.#closed.signal);
    this.#engine = engine;
    this.#settings = settings;
    this.#retrier = new Retrier(logger, this.#closed.signal);
    this.#startRetrier = new Retrier(logger, draining);
    const retry = this.#retrier.run;
    const executions = new Executions(engine);
    this.#executions = executions;
    this.#threads = new ThreadPool(settings.threads, backend, maxValueBytes, logger, () => slots.lentThreads);
    this.#presence = new Presence(engine, { concurrency, running: () => executions.handling });
    const workerId = this.#presence.id;
    const slots: Slots = new Slots(concurrency, this.#threads.size);
    const lease = new LeaseKeeper(engine, { workerId, acquired: () => dispatcher.schedule() });
    this.#lease = lease;
    const foundSuspects = (consumer: TypeConsumer, ids: readonly string[]): void =>
      void this.#quarantine.handleSuspects(consumer, ids);
    this.#rejectedInputTasks = new RejectedInputTasks(
      engine,
      (type) => this.#presence.schemaIdOf(type),
      () => dispatcher.schedule(),
    );
    const dispatcher: Dispatcher = new Dispatcher({
      engine,
      workerId,
      slots,
      lease,
      executions,
      rejectedInputTasks: this.#rejectedInputTasks,
      closed: this.#closed.signal,
      retry,
      foundSuspects,
    });
    this.#dispatcher = dispatcher;
    this.#quarantine = new Quarantine({ engine, dispatcher, slots, draining, retry });
    // Handlers use the engine's backend and not the public queue, so that they can still push during a shutdown.
    const access = { backend: () => backend, maxValueBytes };
    const warn = throttledWarning(logger);
    this.#commonParts = {
      submit: (change) => dispatcher.submit(change),
      lend(user, slot, awaitedType) {
        const end = slots.lend(user, slot, awaitedType);
        if (end) dispatcher.schedule();
        else warn('loans', { type: user.type }, TOO_MANY_LOANS);
        return end;
      },
      resumeEarly(task, ms) {
        const { id, type } = task;
        if (draining.aborted && !store.isReady()) return;
        warn(`went on ${type}`, { id, type }, `The handler of task ${type} (${id}) ${WENT_ON_ADVICE}`);
        retry(() => engine.transactions.run((tx) => resumeEarly(tx, task, ms))).catch(ignore);
      },
      journals: { store, backend, clock, maxValueBytes, retry, mayStay: !settings.supervise },
      pusher: new Pusher({ ...access, definition: (type) => registry.get(type) }),
      kv: keyValueStore(access),
      isDraining: () => draining.aborted,
      supervise: settings.supervise,
      flows: engine.options.flowReader,
      outputs,
      events,
      clock,
      maxValueBytes,
    };
    engine.recovery.listeners.add(this.#onRecovered);
    engine.timekeeper.listen();
  }

  /** Whether the worker is still starting, lacks its lease, or has something to claim or to write. */
  get busy(): boolean {
    return this.#starting > 0 || !this.#lease.isHeld || this.#dispatcher.busy || this.#executions.hasUnsaved;
  }

  /** The code of an error that has kept the worker from working for several tries in a row, if there is one. */
  get blockingErrorCode(): ErrorCode | undefined {
    return (
      this.#startRetrier.blockingErrorCode ?? this.#lease.blockingErrorCode ?? this.#retrier.blockingErrorCode
    );
  }

  /** The number of tasks whose handlers are running. */
  get handling(): number {
    return this.#executions.handling;
  }

  /** Starts to take tasks of these types. Their limits and pauses are written to the store before the first claim. */
  async serve(definitions: readonly TaskDefinition[]): Promise<void> {
    const { signal } = this.#draining;
    const types = definitions.map(({ name }) => name);
    const prepare = (): Promise<unknown> =>
      Promise.all([this.#presence.beat(), this.#engine.pauses.copyFlags(types)]);
    this.#types.push(...types);
    this.#presence.add(definitions);
    this.#starting++;
    try {
      await this.#startRetrier.run(prepare);
      if (!signal.aborted)
        for (const definition of definitions) this.#dispatcher.add(this.#consumerOf(definition));
    } catch (error) {
      if (!signal.aborted && !isMillraceError(error, 'CLOSED'))
        this.#engine.options.logger.error({ err: error }, `The worker could not start: ${messageOf(error)}`);
    } finally {
      this.#starting--;
    }
  }

  /**
   * Stops claiming, and gives the running handlers `graceMs` to end. It then aborts the rest, whose tasks are handed
   * back. Calling it during `close` shortens that call's grace period.
   */
  async drain(graceMs: number): Promise<void> {
    this.#draining.abort();
    this.#rejectedInputTasks.close();
    this.#dispatcher.stopClaiming();
    this.#dispatcher.schedule();
    await endsWithin(this.#executions.handlersEnded(), graceMs);
    this.#executions.stopAll(
      new MillraceError('CLOSED', 'The worker is shutting down and hands the task back.'),
    );
  }

  /**
   * Shuts the worker down in this order:
   * 1. It drains.
   * 2. It records what is left, releases its lease and removes its listing. This step has a time limit.
   * 3. It stops its timers and threads.
   */
  async close(graceMs: number): Promise<void> {
    const { store } = this.#engine.options;
    await this.drain(graceMs);
    const finalWrites = Promise.allSettled([this.#finishWrites(), this.#presence.withdraw()]);
    // If the store is unreachable and no task is left to record, the shutdown does not wait for the store.
    await endsWithin(finalWrites, store.isReady() || this.#executions.size > 0 ? CALL_TIMEOUT_MS : 0);
    this.#closed.abort();
    this.#executions.close();
    this.#engine.recovery.listeners.delete(this.#onRecovered);
    await Promise.all([this.#lease.close(), this.#threads.close()]);
  }

  async #finishWrites(): Promise<void> {
    const dispatcher = this.#dispatcher;
    const executions = this.#executions;
    while (dispatcher.busy || executions.size > 0 || this.#quarantine.busy) await dispatcher.progress.wait();
    if (!executions.hasUnrecordedTasks) await this.#lease.release();
    // This worker may have taken a wake-up that it has not used. The probe passes it on to another worker.
    if (this.#engine.options.shared)
      await this.#engine.transactions.run((tx) => addProbe(this.#engine, tx, this.#types));
  }

  #consumerOf(definition: TaskDefinition): TypeConsumer {
    const { threadModule } = definition;
    const invoke: Invoke = threadModule
      ? (context, inputJson) => this.#threads.run(threadModule, context, inputJson)
      : (context) => definition.run(context.input, context);
    const parts = {
      ...this.#commonParts,
      definition,
      middleware: [...this.#settings.middleware, ...definition.middleware],
    };
    return new TypeConsumer(this.#engine, parts, invoke, this.#dispatcher.schedule);
  }

  /**
   * Called when this process has recovered a task from a lost worker, which may be this worker itself. If the task
   * has failed because it lost too many workers, no execution reports that, so the `failure` event is emitted here.
   */
  readonly #onRecovered = (task: StoredTask): void => {
    this.#executions.audit([task.id]);
    if (task.state !== 'failed' || !this.#types.includes(task.type)) return;
    this.#engine.options.store
      .read([task.id], 'input')
      .then(([found]) => this.#commonParts.events.emit('failure', task, found?.inputJson ?? ''), ignore);
  };
}
