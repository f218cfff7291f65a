// `createQueue`, which puts a queue together: the store and the broker, the engine and the flows above them, a worker
// if the queue has handlers, and the typed API on top. The server, the command and the test kit reach those parts
// through `internalsOf`.
import type { AnySource, QueueApi, TaskSource } from './api/queue-api.js';
import { typedApi } from './api/typed-api.js';
import { declareFlows } from './flow/run/declare.js';
import type { Flows } from './flow/run/flows.js';
import type { Backend } from './model/backend.js';
import { closedError, invalid, type ErrorCode } from './model/errors.js';
import { isFlow } from './model/flow-data.js';
import type { Task, TaskDefinition } from './model/task.js';
import { openEngine } from './open-engine.js';
import { parseQueueOptions, type QueueOptions } from './queue-options.js';
import type { Engine } from './queue/engine.js';
import { Outputs } from './queue/outputs.js';
import { openStoreAndBroker } from './store-and-broker.js';
import { endsWithin } from './util/async.js';
import { systemClock, type Clock } from './util/clock.js';
import type { Logger } from './util/logger.js';
import type { Supervise } from './worker/attempt.js';
import { WorkerEvents, type TaskEvent, type TaskListener } from './worker/events.js';
import { definitionsIn, HandlerRegistry } from './worker/registry.js';
import { RemoteWorkers } from './worker/remote/remote-workers.js';
import { NativeWorker } from './worker/worker.js';

/** A queue, as `createQueue` opens it. It pushes tasks and, if it was given handlers, runs them too. */
export interface Queue<Source extends TaskSource = AnySource> extends QueueApi<Source> {
  /**
   * Adds to the queue's `tasks`: this process starts to run these tasks too, and publishes these flows. It resolves
   * once they are announced to other processes, but does not wait out an outage of Redis.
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
  /** Returns whether the queue is open and can reach its store right now. */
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
}

/** The key of a queue's internals. It is a registered symbol, so that another copy of the package finds them too. */
const INTERNALS = Symbol.for('millrace.queue');
const DEFAULT_MAX_LOCAL_PENDING = 1_000_000;
/** How long opening and `register` wait for the worker to announce its types. The worker keeps trying after that. */
const ANNOUNCE_WAIT_MS = 1000;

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
export function createQueue<const Source extends TaskSource = readonly Task[]>(
  options: QueueOptions<Source> = {},
): Promise<Queue<Source>> {
  return openQueue(options, systemClock);
}

/** Does the work of `createQueue`. The test kit calls it with its own clock, and with a hook around each handler. */
export async function openQueue<Source extends TaskSource>(
  options: QueueOptions<Source>,
  clock: Clock,
  supervise?: Supervise,
): Promise<Queue<Source>> {
  const settings = parseQueueOptions(options);
  const { logger, retention, maxValueBytes } = settings;
  const registry = new HandlerRegistry();
  const initialDefinitions = registry.add(settings.definitions);
  const outputs = new Outputs(settings.results, settings.namespace);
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
  let worker: NativeWorker | undefined;
  let remoteWorkers: RemoteWorkers | undefined;
  const closing = new AbortController();

  // Starts the worker on the tasks among `definitions`, and publishes the flows among them.
  const startServing = async (definitions: readonly TaskDefinition[]): Promise<void> => {
    const handlers = definitions.filter((definition) => !isFlow(definition));
    if (handlers.length > 0)
      worker ??= new NativeWorker(engine, backend, { ...settings, supervise }, registry, events);
    const announced =
      handlers.length > 0 && endsWithin(worker!.serve(handlers), store.isReady() ? ANNOUNCE_WAIT_MS : 0);
    await Promise.all([
      announced,
      declareFlows(engine, ownBackend, definitions.filter(isFlow), closing.signal),
    ]);
  };
  const close = async (graceMs: number): Promise<void> => {
    closing.abort();
    await Promise.all([worker?.close(graceMs), remoteWorkers?.close()]);
    await opened.close();
    await backends.close();
  };
  const internals: QueueInternals = {
    backend,
    engine,
    flows,
    logger,
    maxValueBytes,
    definition: (type) => registry.get(type),
    remoteWorkers() {
      if (!remoteWorkers && closing.signal.aborted) throw closedError();
      return (remoteWorkers ??= new RemoteWorkers(engine));
    },
    isOpen: () => !closing.signal.aborted,
    isReady: () => !closing.signal.aborted && store.isReady(),
    workerErrorCode: () => worker?.blockingErrorCode,
    isBusy: () => engine.busy || flows.busy || worker?.busy === true,
    runningHandlers: () => worker?.handling ?? 0,
    sendHeartbeat: async () => worker?.serve([]),
  };
  const queue: Queue = {
    ...typedApi({ ...internals, backend: ownBackend, close }),
    register(...tasks) {
      if (closing.signal.aborted) throw closedError();
      return startServing(registry.add(definitionsIn(tasks, 'tasks')));
    },
    on: (event, listener) => events.on(event, listener),
  };
  await startServing(initialDefinitions).catch(async (error: unknown) => {
    await queue.close({ grace: 0 });
    throw error;
  });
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
