import { availableParallelism } from 'node:os';
import { MessageChannel, receiveMessageOnPort } from 'node:worker_threads';
import type { Backend } from '../../model/backend.js';
import { closedError } from '../../model/errors.js';
import { reviveThrown } from '../../model/failure.js';
import { decodeJson, type JsonText } from '../../model/json.js';
import type { ThrownError } from '../../model/record.js';
import { answerOf, unwrapAnswer } from '../../modules/thread-answer.js';
import { Notifier } from '../../util/async.js';
import type { Logger } from '../../util/logger.js';
import { HandlerContext } from '../context.js';
import type { ContextMessage, TaskLabel } from './protocol.js';
import { PoolThread, type ThreadTaskEnd, type ThreadPhase } from './thread.js';

/**
 * Threads that wait for a task's leftover work to end do not count towards the pool's size. The pool keeps as many of
 * them as its size, or this many if that is more.
 */
const MIN_LINGERING = 4;

/**
 * Runs the handlers of thread tasks on worker threads, which it starts as they are needed. Aborting a task's signal
 * terminates its thread. A thread is used again only once it has reported that its last task left nothing running.
 */
export class ThreadPool {
  readonly size: number;
  readonly #backend: Backend;
  readonly #maxValueBytes: number;
  readonly #logger: Logger;
  /** The threads, oldest first. A thread stays in the set until it has exited. */
  readonly #threads = new Set<PoolThread>();
  readonly #changes = new Notifier();
  /** The task types whose leftover work has been logged. Each type is logged only once. */
  readonly #warned = new Set<string>();
  #isClosed = false;

  constructor(size: number | undefined, backend: Backend, maxValueBytes: number, logger: Logger) {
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
    if (this.#threadsIn('running').length >= this.size) return undefined;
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

  /** Runs the task on one thread, and meanwhile serves the calls that its context sends to the main thread. */
  async #runOn(
    thread: PoolThread,
    module: string,
    context: HandlerContext,
    inputJson: JsonText,
  ): Promise<ThreadTaskEnd> {
    const { port1: port, port2: threadPort } = new MessageChannel();
    const host = HandlerContext.hostOf(context);
    const onMessage = (message: ContextMessage): void => {
      if (message.kind !== 'call') return host[message.kind](message.text);
      const method = this.#backend[message.method] as (...args: unknown[]) => Promise<unknown>;
      void answerOf(() => method(...message.args)).then((answer) =>
        port.postMessage([message.serial, answer]),
      );
    };
    port.on('message', onMessage);
    const { signal } = context;
    const abort = (): void => thread.end(signal.reason);
    signal.addEventListener('abort', abort);
    const identity = HandlerContext.identityOf(context);
    try {
      return await thread.run({
        module,
        identity,
        inputJson,
        maxValueBytes: this.#maxValueBytes,
        port: threadPort,
      });
    } finally {
      signal.removeEventListener('abort', abort);
      // The task's answer travels on another port, and can overtake the context's last messages.
      for (let late = receiveMessageOnPort(port); late; late = receiveMessageOnPort(port)) {
        onMessage(late.message as ContextMessage);
      }
      port.close();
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
