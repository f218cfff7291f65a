import { AsyncResource, createHook, executionAsyncResource } from 'node:async_hooks';
import { getHeapStatistics } from 'node:v8';
import { describeThrown } from '../../model/failure.js';
import type { JsonText } from '../../model/json.js';
import type { ThreadAnswer } from '../../modules/thread-answer.js';
import { leftoversSince, workSince } from './leftovers.js';
import { THREAD_STATE, type TaskLabel, type ThreadReport } from './protocol.js';

/** How long the writes and closes that a task did not await may take before they count as leftovers. */
const LEFTOVER_GRACE_MS = 50;
/** How often the monitor looks for leftovers during that time. */
const GRACE_POLL_MS = 5;
/** How often the monitor looks for a stuck task, and for the end of leftovers that it has reported. */
const POLL_MS = 100;
/** A task counts as stuck if this many polls in a row find it waiting for nothing. */
const STUCK_AFTER_POLLS = 50;

const OWNER = Symbol('millrace.task');
const IS_TIMER = Symbol('millrace.timer');

/** One task's execution on this thread. */
interface ThreadExecution {
  readonly task: TaskLabel;
  /** The task's position among those that this thread has been given, counted from 1. */
  readonly number: number;
  /** The resources that were active when the task's own code was called. It is undefined until then. */
  resourcesBefore?: string[];
}

/** An async resource, such as a promise, a timer or a socket. It belongs to the task whose code created it. */
interface OwnedResource {
  [OWNER]?: ThreadExecution;
  /** Whether the resource is a timer. It is undefined for a promise. */
  [IS_TIMER]?: boolean;
}

const currentOwner = (): ThreadExecution | undefined => (executionAsyncResource() as OwnedResource)[OWNER];

/**
 * Runs inside a thread of the pool, and keeps one task's faults from harming the next task. It uses async hooks to
 * know which task each callback belongs to, so an uncaught error fails only the task that caused it. After each task
 * it tells the pool whether the thread can be used again.
 */
export class ThreadMonitor {
  /** Memory that is shared with the main thread. `THREAD_STATE` names its indexes. */
  readonly #state: Int32Array;
  readonly #report: (message: ThreadReport) => void;
  #running: ThreadExecution | undefined;
  #taskCount = 0;
  /** The number of the running task's calls that the main thread has yet to answer. */
  #openCalls = 0;
  /** Whether an uncaught error has occurred on this thread. */
  #hasTrouble = false;
  #quietPolls = 0;
  #baselineBytes: number | undefined;

  constructor(state: Int32Array, report: (message: ThreadReport) => void) {
    this.#state = state;
    this.#report = report;
    createHook({
      init(_id, type, _trigger, resource: OwnedResource) {
        resource[OWNER] = currentOwner();
        if (type !== 'PROMISE') resource[IS_TIMER] = type === 'Timeout' || type === 'Immediate';
      },
      before: () => this.#noteCallback(executionAsyncResource()),
    }).enable();
    setInterval(() => this.#detectStuckTask(), POLL_MS).unref();
    process.on('uncaughtException', (error) => {
      // A user's module that has its own listener has chosen to go on after uncaught errors.
      if (process.listenerCount('uncaughtException') === 1) this.#onUncaught(error);
    });
    const exit = process.exit.bind(process);
    // While a task's code runs, only that task may end the thread. A leftover of an earlier task gets an error.
    process.exit = (code) => {
      if (!this.#running?.resourcesBefore || currentOwner() === this.#running) exit(code);
      throw new Error(`process.exit(${code ?? ''}) was called while the thread ran another task.`);
    };
  }

  begin({ id, type }: TaskLabel): void {
    this.#running = { task: { id, type }, number: ++this.#taskCount };
  }

  /**
   * Calls the task's own code in a new async resource, which marks the task as the owner of all that the code starts.
   * Values that the code sets with `AsyncLocalStorage.enterWith` therefore reach no other task.
   */
  asTask<T>(work: () => T): T {
    const execution = this.#running!;
    execution.resourcesBefore = process.getActiveResourcesInfo();
    Atomics.store(this.#state, THREAD_STATE.started, execution.number);
    return Object.assign(new AsyncResource('millrace.task'), { [OWNER]: execution }).runInAsyncScope(work);
  }

  /** Awaits a reply from the main thread. A task does not count as stuck while it waits for one. */
  async whileCalling<T>(reply: Promise<T>): Promise<T> {
    const isOwn = currentOwner() === this.#running;
    if (isOwn) this.#openCalls++;
    try {
      return await reply;
    } finally {
      if (isOwn && currentOwner() === this.#running) this.#openCalls--;
    }
  }

  /** Reports the running task's answer, and then looks for what the task has left running. */
  end(answer: ThreadAnswer<JsonText>): void {
    const execution = this.#running;
    if (!execution) return;
    this.#running = undefined;
    this.#openCalls = 0;
    this.#report({ millrace: 'answer', answer });
    // By the next turn of the event loop, Node has reported the rejections that the task left unhandled.
    setImmediate(() => this.#awaitLeftovers(execution, performance.now() + LEFTOVER_GRACE_MS));
  }

  /**
   * Polls until the task has nothing left running, and then reports that the thread is free. Work that is still
   * running at `deadline` is reported once, and the polling goes on more slowly with a deadline of `Infinity`.
   */
  #awaitLeftovers(execution: ThreadExecution, deadline: number): void {
    const kinds = execution.resourcesBefore ? leftoversSince(execution.resourcesBefore) : [];
    if (kinds.length === 0) {
      this.#reportMemoryGrowth(execution);
      return this.#report({ millrace: 'rested' });
    }
    const isLate = performance.now() > deadline;
    if (isLate) this.#report({ millrace: 'leftovers', kinds });
    const wait = deadline === Infinity ? POLL_MS : GRACE_POLL_MS;
    setTimeout(() => this.#awaitLeftovers(execution, isLate ? Infinity : deadline), wait).unref();
  }

  /**
   * Asks for the thread to be replaced once tasks have used up half of the memory that was free after the first task.
   * The first task sets the baseline, because a module may fill a large cache then and keep it on purpose.
   */
  #reportMemoryGrowth({ task }: ThreadExecution): void {
    const { used_heap_size: heap, external_memory: external, heap_size_limit: limit } = getHeapStatistics();
    this.#baselineBytes ??= Math.min(heap + external, limit / 2);
    const baseline = this.#baselineBytes;
    if (heap + external - baseline < (limit - baseline) / 2) return;
    const message = `The thread holds ${Math.round((heap + external) / 2 ** 20)} MiB of memory after the task.`;
    this.#report({ millrace: 'trouble', task, error: { name: 'Error', message } });
  }

  /** Handles an uncaught error. It fails the running task only if that task's own code threw it. */
  #onUncaught(thrown: unknown): void {
    const owner = currentOwner();
    const running = this.#running;
    const error = describeThrown(thrown);
    // Only the first error is reported, since a timer may throw again and again.
    if (!this.#hasTrouble) this.#report({ millrace: 'trouble', task: owner?.task, error });
    this.#hasTrouble = true;
    if (owner && owner === running) this.end({ error });
  }

  /**
   * Runs before every callback, and notes in the shared memory whether the callback is a timer of an earlier task.
   * The main thread reads that to find who has blocked or killed this thread. A promise callback of an earlier task
   * leaves the note as it is, so it counts as part of the timer that ran before it.
   */
  #noteCallback({ [OWNER]: owner, [IS_TIMER]: isTimer }: OwnedResource): void {
    const isForeign = owner !== undefined && owner !== this.#running;
    if (isTimer !== undefined) this.#state[THREAD_STATE.callbacks]!++;
    if (!isForeign || isTimer !== undefined)
      this.#state[THREAD_STATE.timerOwner] = isForeign && isTimer ? owner.number : 0;
  }

  /**
   * Reports a running task that seems to wait for nothing after an uncaught error. Another task's error may have
   * broken what this task waits for, such as a connection that they share.
   */
  #detectStuckTask(): void {
    if (!this.#hasTrouble || !this.#running) return;
    const isWorking =
      this.#openCalls > 0 ||
      workSince(this.#running.resourcesBefore ?? process.getActiveResourcesInfo()).length > 0;
    this.#quietPolls = isWorking ? 0 : this.#quietPolls + 1;
    if (this.#quietPolls === STUCK_AFTER_POLLS) this.#report({ millrace: 'stuck' });
  }
}
