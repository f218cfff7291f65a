import { ignore, isMillraceError, messageOf } from '../model/errors.js';
import type { Engine } from '../queue/engine.js';
import type { Subscription, TaskValues } from '../store/store.js';
import { FOR_WORKERS } from '../store/topics.js';
import { endsWithin, Notifier } from '../util/async.js';
import type { Clock } from '../util/clock.js';
import { LinkedList } from '../util/linked-list.js';
import type { Invoke } from './attempt.js';
import { BatchCall } from './batch-call.js';
import { inCleanContext } from './clean-context.js';
import type { ExecutionParts } from './execution-parts.js';
import { Execution, type ExecutionCallbacks } from './execution.js';
import type { SlotUser } from './slots.js';

/**
 * How long an aborted handler that has not returned keeps its slot. Without a limit, a handler that ignores its
 * signal and never returns would keep the slot for good.
 */
const LINGER_MS = 1000;
/** How often the executions are compared with their records, which catches what no notice has announced. */
const AUDIT_MS = 1000;

/** What the tasks of one type in one claim share. */
export interface ClaimContext {
  readonly token: string;
  readonly invoke: Invoke;
  readonly consumer: SlotUser;
  /** Called for each slot that comes free. */
  freed(): void;
  /** Called for each task when the worker is done with it. */
  readonly ended?: () => void;
}

/**
 * Starts and tracks a worker's executions, one for each claimed task. It also audits them: it reads their records,
 * and stops the handler of any task that was cancelled or that no longer names its claim. An audit follows the
 * store's notice of a cancellation or of a new item in a task's inbox, and runs periodically for handlers that take
 * long.
 */
export class Executions {
  /**
   * Whether an execution ended without being recorded, so that its task may still be `running` under this worker's
   * lease. The worker must then let the lease run out and not release it, so that another worker recovers the task.
   */
  hasUnrecordedTasks = false;
  readonly #engine: Engine;
  readonly #all = new LinkedList<Execution>();
  readonly #handlerEnded = new Notifier();
  readonly #cancellations: Subscription;
  readonly #auditTimer: NodeJS.Timeout;

  constructor(engine: Engine) {
    const { store } = engine.options;
    this.#engine = engine;
    this.#cancellations = store.subscribe(FOR_WORKERS, {
      changed: (changes) => this.audit(changes.map(({ task }) => task.id)),
      gap: () => this.#audit(this.#all.toArray()),
    });
    this.#auditTimer = setInterval(() => {
      if (store.isReady()) this.#audit(this.#all.toArray().filter((execution) => execution.audited));
      for (const execution of this.#all.toArray()) execution.audited = true;
    }, AUDIT_MS);
  }

  /** The number of tasks that are claimed and whose outcomes are not yet recorded. */
  get size(): number {
    return this.#all.size;
  }

  /** The number of tasks whose attempts are running. */
  get handling(): number {
    return this.#all.toArray().filter((execution) => execution.isHandling).length;
  }

  get hasUnsaved(): boolean {
    return this.#all.toArray().some((execution) => execution.hasUnsaved);
  }

  /** Starts each task on a slot of its own. */
  startEach(parts: ExecutionParts, tasks: readonly TaskValues[], claimed: ClaimContext): void {
    const callbacks: ExecutionCallbacks = {
      token: claimed.token,
      invoke: claimed.invoke,
      lend: (execution, type) => parts.lend(claimed.consumer, execution, type),
      handlerEnded: ({ lingering }) => this.#freeSlot(claimed, lingering, parts.clock),
      done: (execution, error) => this.#remove(execution, error, claimed),
    };
    for (const task of tasks) this.#start(new Execution(parts, task, callbacks));
  }

  /** Starts tasks that share one slot and one call of their batch handler. */
  startBatch(parts: ExecutionParts, tasks: readonly TaskValues[], claimed: ClaimContext): void {
    const call = new BatchCall(parts.definition, tasks.length);
    let stillHandling = tasks.length;
    let lingering: Promise<unknown> | undefined;
    tasks.forEach((task, position) => {
      const callbacks: ExecutionCallbacks = {
        token: claimed.token,
        invoke: (context) => call.join(position, context),
        lend: (_execution, type) => parts.lend(claimed.consumer, call, type),
        handlerEnded: (execution) => {
          call.leave(position);
          lingering ??= execution.lingering;
          if (--stillHandling === 0) this.#freeSlot(claimed, lingering, parts.clock);
        },
        done: (execution, error) => this.#remove(execution, error, claimed),
      };
      this.#start(new Execution(parts, task, callbacks));
    });
  }

  /** Reads the records of these tasks, and stops each execution whose record no longer names its claim. */
  audit(ids: readonly string[]): void {
    const wanted = new Set(ids);
    this.#audit(this.#all.toArray().filter((execution) => wanted.has(execution.known.id)));
  }

  async handlersEnded(): Promise<void> {
    while (this.handling > 0) await this.#handlerEnded.wait();
  }

  stopAll(reason: Error): void {
    for (const execution of this.#all.toArray()) execution.stop(reason);
  }

  close(): void {
    clearInterval(this.#auditTimer);
    this.#cancellations.close();
  }

  #start(execution: Execution): void {
    this.#all.add(execution);
    inCleanContext(() => execution.start());
  }

  /** Frees a slot. If an aborted handler is still running in it, the slot stays taken for up to `LINGER_MS`. */
  #freeSlot({ freed }: ClaimContext, lingering: Promise<unknown> | undefined, clock: Clock): void {
    if (lingering) void endsWithin(lingering, LINGER_MS, clock).then(freed);
    else freed();
    this.#handlerEnded.notify();
  }

  #remove(execution: Execution, error: unknown, { ended }: ClaimContext): void {
    this.#all.remove(execution);
    ended?.();
    if (error === undefined) return;
    this.hasUnrecordedTasks = true;
    if (isMillraceError(error, 'CLOSED')) return;
    const { id } = execution.known;
    this.#engine.options.logger.error({ err: error, id }, `Task ${id} was not recorded: ${messageOf(error)}`);
  }

  #audit(executions: Execution[]): void {
    if (executions.length === 0) return;
    this.#engine.options.store.read(executions.map(({ known }) => known.id)).then((found) => {
      executions.forEach((execution, index) => {
        const task = found[index]?.task;
        // A record keeps its claim's token in the field `pack`.
        if (task?.pack === execution.token) execution.refresh(task);
        else execution.lose(task);
      });
    }, ignore);
  }
}
