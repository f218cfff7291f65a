import { Worker } from 'node:worker_threads';
import { describeThrown } from '../../model/failure.js';
import type { JsonText } from '../../model/json.js';
import { checkThreadModule, packageFile } from '../../model/package-files.js';
import type { ThrownError } from '../../model/record.js';
import type { ThreadAnswer } from '../../modules/thread-answer.js';
import { deferred, type Deferred } from '../../util/async.js';
import { THREAD_STATE, type TaskLabel, type ThreadTask, type ThreadReport } from './protocol.js';

/** A thread that has been idle for this long is ended. */
const IDLE_MS = 60_000;
/**
 * How long a thread has to report on leftover work after its task's answer. A thread that stays silent is blocked by
 * that work or starved of CPU time, and counts as lingering.
 */
const REPORT_TIMEOUT_MS = 1000;
/** How long a task's leftover work gets to end by itself before the thread is terminated. */
const LINGER_MS = 10_000;
const POLL_MS = 250;
/** A thread counts as blocked if this many polls in a row find it in the same timer callback of an earlier task. */
const BLOCKED_AFTER_POLLS = 4;
/** How many past tasks are remembered, so that a log line can name the one whose timer has harmed the thread. */
const REMEMBERED_TASKS = 1000;

/**
 * What a thread is doing, as far as the main thread knows.
 * - `idle`: the thread can take a task.
 * - `running`: the thread has a task.
 * - `finishing`: the task has ended, and the thread is about to report whether it left work running.
 * - `lingering`: the task has left work running, and the thread takes no other task until that work has ended.
 * - `ended`: the thread has exited, or has been told to.
 */
export type ThreadPhase = 'running' | 'finishing' | 'lingering' | 'idle' | 'ended';

/**
 * How a task's time on one thread ended. A task is displaced if an earlier task's fault has cost it the thread, and
 * the pool then runs it again on a new one. A thread's first task is never displaced, so that happens at most once.
 */
export type ThreadTaskEnd = { answer: ThreadAnswer<JsonText> } | { isDisplaced: true };

export interface PoolThreadCallbacks {
  /** Called whenever the thread enters a phase. */
  changed(): void;
  /** Called when the thread must be replaced. `task` is the task at fault, if that is known. */
  troubled(task: TaskLabel | undefined, error: ThrownError): void;
  /** Called when a task has ended and left work of these kinds running. */
  leftBehind(task: TaskLabel, kinds: readonly string[]): void;
}

/**
 * One thread of the pool, as the main thread sees it. It follows the reports of the thread's `ThreadMonitor`, and
 * decides which task is to blame when the thread blocks or dies.
 */
export class PoolThread {
  phase: ThreadPhase = 'idle';
  readonly exited: Promise<void>;
  readonly #state = new Int32Array(new SharedArrayBuffer(4 * Object.keys(THREAD_STATE).length));
  readonly #worker = new Worker(packageFile('taskThread'), { workerData: this.#state });
  readonly #callbacks: PoolThreadCallbacks;
  /** The recent tasks by their numbers. The thread numbers its tasks in the same way, from 1. */
  readonly #tasks = new Map<number, TaskLabel>();
  #taskCount = 0;
  /** Settles the promise that `run` returned. It is undefined while no task is running. */
  #pendingTask: Deferred<ThreadTaskEnd> | undefined;
  /** The fault for which the thread must be replaced. A running task may still end first. */
  #trouble: ThrownError | undefined;
  /** The timer of the current phase. Entering a phase clears it. */
  #timer: NodeJS.Timeout | undefined;

  constructor(callbacks: PoolThreadCallbacks) {
    this.#callbacks = callbacks;
    let failure: unknown;
    this.#worker.on('message', (report: ThreadReport | undefined) => this.#onReport(report));
    this.#worker.on('error', (error) => (failure = error));
    this.exited = new Promise((resolve) => {
      this.#worker.on('exit', (code) => {
        this.#onExit(describeThrown(failure ?? new Error(`Its thread exited with code: ${code}`)));
        resolve();
      });
    });
  }

  run(task: ThreadTask): Promise<ThreadTaskEnd> {
    try {
      checkThreadModule(task.module);
    } catch (error) {
      this.end();
      throw error;
    }
    this.#tasks.set(++this.#taskCount, { id: task.identity.id, type: task.identity.type });
    this.#tasks.delete(this.#taskCount - REMEMBERED_TASKS);
    this.#pendingTask = deferred();
    this.#enter('running');
    if (this.#taskCount > 1) this.#watchForBlockingTimer();
    this.#worker.postMessage(task, [task.port]);
    return this.#pendingTask.promise;
  }

  /** Terminates the thread. If a task is running, its promise rejects with `reason`. */
  end(reason?: unknown): void {
    if (this.phase === 'ended') return;
    this.#pendingTask?.reject(reason);
    this.#pendingTask = undefined;
    void this.#worker.terminate();
    this.#enter('ended');
  }

  /** Handles a message from the thread. A report of trouble is passed on even if the thread has been told to end. */
  #onReport(report: ThreadReport | undefined): void {
    if (report?.millrace === 'trouble') return this.#onTrouble(report.task, report.error);
    if (this.phase === 'ended') return;
    switch (report?.millrace) {
      case 'answer':
        this.#resolveTask({ answer: report.answer });
        return this.#trouble ? this.end() : this.#enter('finishing', REPORT_TIMEOUT_MS, () => this.#linger());
      case 'rested':
        return this.#enter('idle', IDLE_MS, () => this.end());
      case 'leftovers':
        this.#callbacks.leftBehind(this.#tasks.get(this.#taskCount)!, report.kinds);
        return this.#linger();
      case 'stuck':
        return this.#giveUp(this.#trouble!, this.#taskCount > 1);
    }
  }

  #onTrouble(task: TaskLabel | undefined, error: ThrownError): void {
    this.#trouble = error;
    this.#callbacks.troubled(task, error);
    if (this.phase !== 'running') this.end();
  }

  #linger(): void {
    this.#enter('lingering', LINGER_MS, () => {
      const message = `What it left running had not ended after ${LINGER_MS / 1000} s.`;
      this.#onTrouble(this.#tasks.get(this.#taskCount), { name: 'Error', message });
    });
  }

  /** Polls the shared memory while a task runs, and displaces the task if an earlier one's timer blocks the thread. */
  #watchForBlockingTimer(): void {
    let lastCallbacks = 0;
    let blockedPolls = 0;
    this.#timer = setInterval(() => {
      const timerOwner = Atomics.load(this.#state, THREAD_STATE.timerOwner);
      const callbacks = Atomics.load(this.#state, THREAD_STATE.callbacks);
      blockedPolls = timerOwner !== 0 && callbacks === lastCallbacks ? blockedPolls + 1 : 0;
      lastCallbacks = callbacks;
      if (blockedPolls < BLOCKED_AFTER_POLLS) return;
      const error = { name: 'Error', message: 'A timer that it left behind has blocked the thread.' };
      this.#onTrouble(this.#tasks.get(timerOwner), error);
      this.#giveUp(error, true);
    }, POLL_MS).unref();
  }

  /**
   * Handles an exit that nobody asked for. An earlier task is to blame if its timer was running, or if the current
   * task's code had not been called yet.
   */
  #onExit(error: ThrownError): void {
    if (this.phase === 'ended') return;
    const timerOwner = Atomics.load(this.#state, THREAD_STATE.timerOwner);
    const started = Atomics.load(this.#state, THREAD_STATE.started);
    const isEarlierFault = this.#taskCount > 1 && (timerOwner !== 0 || started < this.#taskCount);
    if (!this.#pendingTask || isEarlierFault) this.#onTrouble(this.#tasks.get(timerOwner || started), error);
    this.#giveUp(error, isEarlierFault);
  }

  /** Ends the thread. Its running task is displaced if it is innocent, and fails with `error` otherwise. */
  #giveUp(error: ThrownError, isInnocent: boolean): void {
    this.#resolveTask(isInnocent ? { isDisplaced: true } : { answer: { error } });
    this.end();
  }

  #resolveTask(end: ThreadTaskEnd): void {
    this.#pendingTask?.resolve(end);
    this.#pendingTask = undefined;
  }

  /** Enters a phase. If the thread is still in it after `ms`, `afterwards` is called. */
  #enter(phase: ThreadPhase, ms?: number, afterwards?: () => void): void {
    clearTimeout(this.#timer);
    this.phase = phase;
    if (afterwards) this.#timer = setTimeout(afterwards, ms).unref();
    this.#callbacks.changed();
  }
}
