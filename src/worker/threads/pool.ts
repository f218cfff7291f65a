import { availableParallelism } from 'node:os';
import type { Backend } from '../../model/backend.js';
import { closedError } from '../../model/errors.js';
import { reviveThrown } from '../../model/failure.js';
import { decodeJson, type JsonText } from '../../model/json.js';
import type { ThrownError } from '../../model/record.js';
import { onSuspend } from '../../model/steps.js';
import { unwrapAnswer } from '../../modules/thread-answer.js';
import { endsWithin, Notifier } from '../../util/async.js';
import type { Logger } from '../../util/logger.js';
import { HandlerContext } from '../context.js';
import { ContextServer } from './context-server.js';
import type { TaskLabel } from './protocol.js';
import { PoolThread, type ThreadTaskEnd, type ThreadPhase } from './thread.js';

/**
 * Threads that wait for a task's leftover work to end do not count towards the pool's size. The pool keeps as many of
 * them as its size, or this many if that is more.
 */
const MIN_LINGERING = 4;
/** How long a thread has to drop a handler that was suspended. After that it counts as blocked, and is ended. */
const SUSPEND_TIMEOUT_MS = 5000;

/**
 * Runs the handlers of thread tasks on worker threads, which it starts as they are needed. Aborting a task's signal
 * terminates its thread. A thread is used again only once it has reported that its last task left nothing running.
 */
export class ThreadPool {
  readonly size: number;
  readonly #backend: Backend;
  readonly #maxValueBytes: number;
  readonly #logger: Logger;
  /** Returns the number of threads whose handlers wait for a child. They do not count towards the size. */
  readonly #lent: () => number;
  /** The threads, oldest first. A thread stays in the set until it has exited. */
  readonly #threads = new Set<PoolThread>();
  readonly #changes = new Notifier();
  /** The task types whose leftover work has been logged. Each type is logged only once. */
  readonly #warned = new Set<string>();
  #isClosed = false;

  constructor(
    size: number | undefined,
    backend: Backend,
    maxValueBytes: number,
    logger: Logger,
    lent: () => number,
  ) {
    this.#lent = lent;
    this.size = size ?? availableParallelism();
    this.#backend = backend;
    this.#maxValueBytes = maxValueBytes;
    this.#logger = logger;
  }

  /**
   * Runs a task's handler on a thread, and resolves with its output. If an earlier task's fault costs it that thread,
   * the handler starts again on a new thread, within the same attempt.
   */
  async run(module: string, context: HandlerContext, inputJson: JsonText): Promise<unknown> {
    for (let needsNew = false; ; needsNew = true) {
      let thread = this.#take(context.signal, needsNew);
      while (!thread) {
        await this.#changes.wait();
        thread = this.#take(context.signal, needsNew);
      }
      const end = await this.#runOn(thread, module, context, inputJson);
      // The middleware around a suspended handler must not go on, so this never settles.
      if (!end) return new Promise(() => {});
      if ('answer' in end) return decodeJson(unwrapAnswer(end.answer));
    }
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    for (const thread of this.#threads) thread.end(closedError());
    await Promise.all(Array.from(this.#threads, ({ exited }) => exited));
  }

  #threadsIn(phase: ThreadPhase): PoolThread[] {
    return Array.from(this.#threads).filter((thread) => thread.phase === phase);
  }

  /**
   * Returns an idle or a new thread, or undefined if the caller must wait. It prefers waiting for a thread that is
   * finishing, because such a thread is free far sooner than a new one has started.
   */
  #take(signal: AbortSignal, needsNew: boolean): PoolThread | undefined {
    signal.throwIfAborted();
    if (this.#isClosed) throw closedError();
    const [idle] = this.#threadsIn('idle');
    if (idle && !needsNew) return idle;
    if (this.#threadsIn('running').length >= this.size + this.#lent()) return undefined;
    if (!needsNew && this.#threadsIn('finishing').length > 0) return undefined;
    const thread = new PoolThread({
      changed: () => this.#onPhaseChange(),
      troubled: (task, error) => this.#logTrouble(task, error),
      leftBehind: (task, kinds) => this.#logLeftovers(task, kinds),
    });
    this.#threads.add(thread);
    void thread.exited.then(() => this.#threads.delete(thread));
    return thread;
  }

  /** Runs the task on one thread. It resolves with undefined if the handler was suspended. */
  async #runOn(
    thread: PoolThread,
    module: string,
    context: HandlerContext,
    inputJson: JsonText,
  ): Promise<ThreadTaskEnd | undefined> {
    const server = new ContextServer(HandlerContext.hostOf(context), this.#backend);
    const { signal } = context;
    const abort = (): void => thread.end(signal.reason);
    signal.addEventListener('abort', abort);
    const identity = HandlerContext.identityOf(context);
    let isSuspended = false;
    try {
      const running = thread.run({
        module,
        identity,
        inputJson,
        maxValueBytes: this.#maxValueBytes,
        ...server.open(),
      });
      onSuspend(context, () => {
        isSuspended = true;
        server.suspend();
        void endsWithin(running, SUSPEND_TIMEOUT_MS).then((hasEnded) => hasEnded || thread.end());
      });
      const end = await running;
      return isSuspended ? undefined : end;
    } catch (error) {
      if (isSuspended) return undefined;
      throw error;
    } finally {
      signal.removeEventListener('abort', abort);
      server.close();
    }
  }

  /** Ends a thread if too many are lingering or idle, and wakes the tasks that wait for a thread. */
  #onPhaseChange(): void {
    const lingering = this.#threadsIn('lingering');
    const idle = this.#threadsIn('idle');
    if (lingering.length > Math.max(this.size, MIN_LINGERING)) lingering[0]!.end();
    else if (idle.length > 0 && idle.length + this.#threadsIn('running').length > this.size)
      idle.at(-1)!.end();
    this.#changes.notify();
  }

  #logTrouble(task: TaskLabel | undefined, error: ThrownError): void {
    const cause = task ? `Task ${task.type} (${task.id})` : 'Code outside any task';
    this.#logger.error(
      { ...task, err: reviveThrown(error) },
      `${cause} has left its thread in a bad state, so the thread is replaced: ${error.message}`,
    );
  }

  #logLeftovers(task: TaskLabel, kinds: readonly string[]): void {
    if (this.#warned.has(task.type)) return;
    this.#warned.add(task.type);
    this.#logger.warn(
      { ...task },
      `Task ${task.type} (${task.id}) has ended and left work running (${Array.from(new Set(kinds)).join(', ')}), ` +
        'so its thread cannot take the next task. Await or clear what the handler starts.',
    );
  }
}
