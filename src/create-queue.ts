// `createQueue`, which puts a queue together: the store and the broker, the engine and the flows above them, a worker
// if the queue has handlers, and the typed API on top. The server, the command and the test kit reach those parts
// through `internalsOf`.
import type { AnySource, QueueApi, TaskSource } from './api/queue-api.js';
import { typedApi } from './api/typed-api.js';
import type { Flows } from './flow/run/flows.js';
import { MissingHandlerWarning, warnOfUnfinishedTasks, warnOfUnsetUrl } from './local-warnings.js';
import type { Backend } from './model/backend.js';
import { closedError, invalid, type ErrorCode } from './model/errors.js';
import { isSetup } from './model/setup.js';
import type { Task, TaskDefinition } from './model/task.js';
import { openEngine } from './open-engine.js';
import { parseQueueOptions, type QueueOptions } from './queue-options.js';
import type { Engine } from './queue/engine.js';
import { Outputs } from './queue/outputs.js';
import { openStoreAndBroker } from './store-and-broker.js';
import { systemClock, type Clock } from './util/clock.js';
import type { Logger } from './util/logger.js';
import type { Supervise } from './worker/attempt.js';
import { WorkerEvents, type TaskEvent, type TaskListener } from './worker/events.js';
import { HandlerRegistry } from './worker/registry.js';
import { RemoteWorkers } from './worker/remote/remote-workers.js';
import { WorkloadRunner } from './workload-runner.js';
import { workloadOf } from './workload.js';

/** A queue, as `createQueue` opens it. It pushes tasks and, if it was given handlers, runs them too. */
export interface Queue<Source extends TaskSource = AnySource> extends QueueApi<Source> {
  /**
   * Adds to the queue's `tasks`: this process starts to run these tasks too, and publishes these flows. It resolves
   * once they are announced to other processes, but does not wait out an outage of Redis. It takes no setups,
   * because those must be in effect from the first task on.
   */
  register(...tasks: Task[]): Promise<void>;
  /**
   * Calls `listener` with a task's record after this process has recorded a `start`, `success`, `failure` or `retry` of
   * that task. To see what other processes do, use `watch`. Returns a function that removes the listener.
   */
  on(event: TaskEvent, listener: TaskListener): () => void;
}

/** Any queue from `createQueue`, whatever its tasks. A client does not fit this type. */
export type AnyQueue = Pick<Queue, 'register' | 'on' | 'close'>;

/** The parts of a queue that the server, the command and the test kit use, and that users do not see. */
export interface QueueInternals {
  /** The backend for serving other callers. It does not remember their flows and schedules for a data loss. */
  readonly backend: Backend;
  readonly engine: Engine;
  readonly flows: Flows;
  readonly logger: Logger;
  readonly maxValueBytes: number;
  /** Returns the definition of a type, if this queue was given it. */
  definition(type: string): TaskDefinition | undefined;
  /** Returns the service for remote workers, which is created at the first call. */
  remoteWorkers(): RemoteWorkers;
  /** Returns false from the moment at which `close` is called. */
  isOpen(): boolean;
  /** Returns whether the queue is open, has started its setups and can reach its store right now. */
  isReady(): boolean;
  /**
   * Returns the code of the error that keeps holding up the queue's worker, if there is one. That can happen even
   * though the store can be reached, as when Redis refuses every write.
   */
  workerErrorCode(): ErrorCode | undefined;
  /** Returns whether the queue has work of its own under way, such as a write. A running handler does not count. */
  isBusy(): boolean;
  /** Returns the number of handlers that are running. */
  runningHandlers(): number;
  /** Sends the worker's heartbeat now, without waiting for its timer. */
  sendHeartbeat(): Promise<void>;
  /** Starts the setups and then the tasks of a queue from `prepareQueue`. If that fails, it closes the queue. */
  start(): Promise<void>;
  /** Replaces the tasks, flows and setups of a queue that has started. See `WorkloadRunner.replace`. */
  replace(tasks: TaskSource, graceMs: number): Promise<void>;
  /** Closes the queue and aborts its handlers at once. Unlike with a grace period of 0, the setups get time to stop. */
  closeWithoutDrain(): Promise<void>;
}

/** How the test kit and the command want a queue to differ from that of `createQueue`. */
export interface QueueVariation {
  readonly clock?: Clock;
  /** A hook around each handler. */
  readonly supervise?: Supervise;
  /** Whether a local queue warns of tasks that will never run (see local-warnings.ts). The default is true. */
  readonly warns?: boolean;
}

/** The key of a queue's internals. It is a registered symbol, so that another copy of the package finds them too. */
const INTERNALS = Symbol.for('millrace.queue');
const DEFAULT_MAX_LOCAL_PENDING = 1_000_000;

/**
 * Opens a queue. With `url` or `redis` it keeps its tasks on Redis, where other processes can share them. Without
 * either it runs in local mode, entirely in this process's memory.
 *
 * It resolves even while Redis is unreachable, but rejects if Redis refuses the credentials. The queue keeps the
 * process alive until you call `close`.
 *
 * @example
 * const queue = await createQueue({ url: 'redis://localhost', tasks: [resize] });
 * const output = await queue.run(resize, { url, width: 200 });
 * await queue.close();
 */
export async function createQueue<const Source extends TaskSource = readonly Task[]>(
  options: QueueOptions<Source> = {},
): Promise<Queue<Source>> {
  const queue = await prepareQueue(options);
  await internalsOf(queue).start();
  return queue;
}

/**
 * Opens a queue that is not ready and takes no task until `start` is called on its internals. The command opens its
 * ports in between, so that it answers health checks while a setup starts.
 */
export async function prepareQueue<Source extends TaskSource>(
  options: QueueOptions<Source>,
  { clock = systemClock, supervise, warns = true }: QueueVariation = {},
): Promise<Queue<Source>> {
  const settings = parseQueueOptions(options);
  const { logger, retention, maxValueBytes, results, workload } = settings;
  // Two tasks of one name are refused here, before there is a connection to close.
  new HandlerRegistry().add(workload.definitions);
  if (warns) warnOfUnsetUrl(options, logger);
  const outputs = new Outputs(settings.namespace);
  const backends = await openStoreAndBroker(settings, outputs, clock);
  const { store, broker, shared } = backends;
  const maxPending = settings.maxPending ?? (shared ? Infinity : DEFAULT_MAX_LOCAL_PENDING);
  const { leaseMs, maxRedeliveries } = settings;
  const opened = openEngine(
    {
      store,
      broker,
      shared,
      outputs,
      clock: backends.clock,
      logger,
      retention,
      maxPending,
      leaseMs,
      maxRedeliveries,
    },
    maxValueBytes,
  );
  const { engine, flows, backend, ownBackend } = opened;
  const events = new WorkerEvents(logger);
  let remoteWorkers: RemoteWorkers | undefined;
  const closing = new AbortController();
  const runner = new WorkloadRunner(
    { opened, settings: { ...settings, supervise }, results, events, closing: closing.signal },
    workload,
  );
  const definition = (type: string): TaskDefinition | undefined => runner.definition(type);
  const warnsOfLoss = warns && !shared;
  const missingHandlers = warnsOfLoss
    ? new MissingHandlerWarning(engine, (type) => definition(type) !== undefined)
    : undefined;
  let maxDrainMs = Infinity;

  const close = async (graceMs: number): Promise<void> => {
    const deadline = performance.now() + graceMs;
    closing.abort();
    missingHandlers?.close();
    await Promise.all([runner.closeWorkers(Math.min(graceMs, maxDrainMs)), remoteWorkers?.close()]);
    await opened.close();
    if (warnsOfLoss) await warnOfUnfinishedTasks(engine);
    // The setups stop after the engine, which may read their results store until it has answered its last caller.
    await runner.stopSetups(deadline);
    await backends.close();
  };
  const internals: QueueInternals = {
    backend,
    engine,
    flows,
    logger,
    maxValueBytes,
    definition,
    remoteWorkers() {
      if (!remoteWorkers && closing.signal.aborted) throw closedError();
      return (remoteWorkers ??= new RemoteWorkers(engine));
    },
    isOpen: () => !closing.signal.aborted,
    isReady: () => !closing.signal.aborted && runner.phase === 'serving' && store.isReady(),
    workerErrorCode: () => runner.worker?.blockingErrorCode,
    isBusy: () => engine.busy || flows.busy || runner.worker?.busy === true,
    runningHandlers: () => runner.handling,
    sendHeartbeat: async () => runner.worker?.serve([]),
    start: () =>
      runner.start().catch(async (error: unknown) => {
        await internals.closeWithoutDrain();
        throw error;
      }),
    async replace(tasks, graceMs) {
      await runner.replace(workloadOf(tasks, 'tasks'), graceMs);
      missingHandlers?.lookSoon();
    },
    closeWithoutDrain() {
      maxDrainMs = 0;
      return queue.close();
    },
  };
  const queue: Queue = {
    ...typedApi({ ...internals, backend: ownBackend, close }),
    register(...tasks) {
      if (closing.signal.aborted) throw closedError();
      if (tasks.some(isSetup))
        throw invalid('tasks', 'must not hold a setup. Give it to createQueue, among its tasks.');
      return runner.register(workloadOf(tasks, 'tasks').definitions);
    },
    on: (event, listener) => events.on(event, listener),
  };
  return Object.defineProperty(queue, INTERNALS, { value: internals }) as unknown as Queue<Source>;
}

/**
 * Returns a queue's internals. It throws `INVALID_INPUT` for anything else, such as a client or a promise of a queue.
 */
export function internalsOf(queue: AnyQueue): QueueInternals {
  const internals = (queue as { [INTERNALS]?: QueueInternals } | undefined)?.[INTERNALS];
  if (!internals) throw invalid('queue', 'must be what createQueue resolved with.');
  return internals;
}
