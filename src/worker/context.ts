import { createHash } from 'node:crypto';
import { format } from 'node:util';
import type { Pusher } from '../api/pusher.js';
import type { Inheritance, PushSpec } from '../model/backend.js';
import { checkName } from '../model/checks.js';
import { RUN_ACCESS, type RunAccess, type TaskContext, type TaskHandle } from '../model/context.js';
import { MillraceError } from '../model/errors.js';
import { truncateText } from '../model/failure.js';
import { encodeJson, type JsonText } from '../model/json.js';
import type { KeyValueStore } from '../model/key-value.js';
import { MAX_LOG_LINE_LENGTH, MAX_NOTE_BYTES } from '../model/limits.js';
import type { PushOptions } from '../model/push-options.js';
import type { Metadata } from '../model/record.js';
import { ON_SUSPEND } from '../model/steps.js';
import { withoutRetry } from '../model/stored-error.js';
import type { StoredTask } from '../store/store.js';
import type { Clock } from '../util/clock.js';
import { ID_PREFIX_LENGTH } from '../util/ids.js';
import type { JournalPort, Replay } from './steps/protocol.js';
import { planRun, planSleep, planStep, planWaitFor, type PlannedStep } from './steps/step-arguments.js';
import { refusal, StepCaller } from './steps/step-caller.js';

/** The fields of a task's record that a context needs. They can be sent to a thread. */
export type ContextIdentity = Pick<
  StoredTask,
  'id' | 'type' | 'attempts' | 'order' | 'metadata' | 'scheduledAt' | 'group' | 'failureChain'
>;

/**
 * What a context's methods act on. On the main thread this is the task's `Execution`. On a pool thread it is a proxy
 * that forwards each call to the main thread.
 */
export interface ContextHost {
  readonly pusher: Pusher;
  readonly kv: KeyValueStore;
  progress(progressJson: JsonText): void;
  log(message: string): void;
  /** Lists a task that the handler has pushed among this task's children. */
  child(id: string): void;
  /** Sets the action by which a flow chooses its next nodes. The empty string clears the action. */
  route(action: string): void;
  /**
   * Lends the task's slot while its handler waits for a task of `awaitedType`, until the returned function is called.
   */
  lendSlot(awaitedType: string): () => void;
  readonly runAccess?: RunAccess;
  readonly clock: Clock;
  readonly maxValueBytes: number;
  /** The task's journal, which is made when this is first read. */
  readonly journal: JournalPort;
  readonly hasJournal: boolean;
  /** Set if the attempt is being resumed after a suspension. */
  readonly replay: Replay | undefined;
}

/** Who a context is given to. `threadMiddleware` is the middleware around a handler that runs on a thread. */
export type ContextRole = 'handler' | 'fallback' | 'batch' | 'threadMiddleware';

/** Why the contexts of some roles have no durable steps. */
const WITHOUT_STEPS: Partial<Record<ContextRole, string>> = {
  batch: 'a batch handler, because its tasks share one call and cannot be resumed one by one',
  threadMiddleware: 'the middleware of a thread task, because only the handler on the thread can have steps',
};

const NO_METADATA: Metadata = Object.freeze({});

/**
 * The `ctx` that handlers, middleware and fallbacks receive. Its functions and its signal are getters that make them
 * when they are read, because most handlers use none of them. The worker's own operations are static methods, which
 * keeps them off the object that users see.
 */
export class HandlerContext implements TaskContext {
  readonly id: string;
  readonly type: string;
  readonly attempt: number;
  readonly metadata: Metadata;
  readonly scheduledAt: number | undefined;
  readonly group: string | undefined;
  input: unknown;
  readonly #order: number;
  readonly #failureChain: readonly string[] | undefined;
  readonly #host: ContextHost;
  #controller: AbortController | undefined;
  /** How often this context has pushed each combination of type and input, by its digest. */
  #pushCounts: Map<string, number> | undefined;
  readonly #role: ContextRole;
  #steps: StepCaller | undefined;
  /** Whether the handler has come to something that it had not done before it was suspended. */
  #isPastReplay = false;
  #suspendListeners: (() => void)[] | undefined;

  constructor(task: ContextIdentity, host: ContextHost, input: unknown, role: ContextRole) {
    this.#role = role;
    this.id = task.id;
    this.type = task.type;
    this.attempt = task.attempts;
    this.metadata = task.metadata ? { ...task.metadata } : NO_METADATA;
    this.scheduledAt = task.scheduledAt;
    this.group = task.group;
    this.input = input;
    this.#order = task.order;
    this.#failureChain = task.failureChain;
    this.#host = host;
  }

  static abort(context: HandlerContext, reason: Error): void {
    (context.#controller ??= new AbortController()).abort(reason);
    context.#steps?.abort(reason);
  }

  static suspend(context: HandlerContext): void {
    context.#steps?.suspend();
    for (const listener of context.#suspendListeners ?? []) listener();
  }

  /** Drops the steps that are still pending when the handler has returned, or has thrown `failure.thrown`. */
  static endSteps(context: HandlerContext, failure?: { thrown: unknown }): void {
    context.#steps?.close(failure);
  }

  static hostOf(context: HandlerContext): ContextHost {
    return context.#host;
  }

  static identityOf(context: HandlerContext): ContextIdentity {
    const { id, type, attempt, metadata, scheduledAt } = context;
    return {
      id,
      type,
      attempts: attempt,
      metadata,
      scheduledAt,
      order: context.#order,
      ...context.#inheritance,
    };
  }

  get signal(): AbortSignal {
    return (this.#controller ??= new AbortController()).signal;
  }

  get kv(): KeyValueStore {
    return this.#host.kv;
  }

  get progress(): TaskContext['progress'] {
    return (value) => {
      const progressJson = encodeJson(value, 'progress', MAX_NOTE_BYTES);
      if (!this.#replay) this.#host.progress(progressJson);
    };
  }

  get log(): TaskContext['log'] {
    return (...parts) => {
      if (!this.#replay) this.#host.log(truncateText(format(...parts), MAX_LOG_LINE_LENGTH));
    };
  }

  get route(): TaskContext['route'] {
    return (action) => {
      checkName(action, 'action');
      // A handler that has timed out may still be running, and must not choose the action for its fallback.
      if (!this.#controller?.signal.aborted) this.#host.route(action);
    };
  }

  get [RUN_ACCESS](): RunAccess | undefined {
    return this.#host.runAccess;
  }

  [ON_SUSPEND](listener: () => void): void {
    (this.#suspendListeners ??= []).push(listener);
  }

  get push(): TaskContext['push'] {
    const push = (task: unknown, input?: unknown, options?: PushOptions): Promise<TaskHandle> =>
      this.#whileWorking(this.#push(task, input, options));
    return push as TaskContext['push'];
  }

  get step(): TaskContext['step'] {
    const step = (...args: Parameters<typeof planStep>): Promise<unknown> =>
      this.#call(() => planStep(...args));
    return step as TaskContext['step'];
  }

  get sleep(): TaskContext['sleep'] {
    return (name, until) => this.#call(() => planSleep(name, until)) as Promise<void>;
  }

  get waitFor(): TaskContext['waitFor'] {
    const waitFor = (...args: Parameters<typeof planWaitFor>): Promise<unknown> =>
      this.#call(() => planWaitFor(...args));
    return waitFor as TaskContext['waitFor'];
  }

  get run(): TaskContext['run'] {
    const run = (...args: Parameters<typeof planRun>[2]): Promise<unknown> =>
      this.#call(() => planRun(this.#host.pusher, this.id, args));
    return run as TaskContext['run'];
  }

  get #inheritance(): Inheritance {
    return { group: this.group, failureChain: this.#failureChain };
  }

  /** What the handler did before it was suspended, for as long as it is doing that again. */
  get #replay(): Replay | undefined {
    return this.#isPastReplay || this.#role === 'threadMiddleware' ? undefined : this.#host.replay;
  }

  #call(plan: () => PlannedStep): Promise<unknown> {
    const reason = WITHOUT_STEPS[this.#role];
    if (reason) {
      const message = `ctx.step, ctx.sleep, ctx.waitFor and ctx.run cannot be used in ${reason}.`;
      return refusal(withoutRetry(new MillraceError('INVALID_INPUT', message)));
    }
    // The attempt is over, and its journal may belong to the fallback by now.
    if (!this.#steps && this.#controller?.signal.aborted) return refusal(this.#controller.signal.reason);
    const { journal, clock, maxValueBytes, replay } = this.#host;
    this.#steps ??= new StepCaller({
      journal,
      clock,
      maxValueBytes,
      scope: this.#role === 'fallback' ? 'fallback:' : '',
      reached: (order) => void (this.#isPastReplay ||= order > (replay?.lastOrder ?? 0)),
    });
    return this.#steps.call(plan);
  }

  #whileWorking<T>(work: Promise<T>): Promise<T> {
    return this.#steps?.whileWorking(work) ?? work;
  }

  async #push(task: unknown, input: unknown, options: PushOptions | undefined): Promise<TaskHandle> {
    this.#controller?.signal.throwIfAborted();
    const host = this.#host;
    const checked = host.pusher.createSpec(task, input, options);
    const id = options?.id ?? this.#childId(checked);
    const spec = { ...checked, id, hasNewId: false, parent: this.id, inherited: this.#inheritance };
    // A replay must not push again. The child may be past its retention by now, and would run a second time.
    const isReplayed = this.#replay?.children.includes(id);
    const handle = host.pusher.createHandle(
      id,
      isReplayed ? undefined : await host.pusher.pushSpec(task, spec),
    );
    // An earlier task that the push was merged into is not this task's child.
    if (!isReplayed && !handle.duplicate) host.child(id);
    const result: TaskHandle['result'] = (waitOptions) => {
      const endLoan = host.lendSlot(spec.type);
      return this.#whileWorking(handle.result(waitOptions).finally(endLoan));
    };
    return { ...handle, result };
  }

  /**
   * Derives a child's id from its parent, type and input, and from the number of equal pushes before it. Every
   * attempt gets the same id for the same push, in whatever order it pushes, so a retry creates no duplicate
   * children. The pushes within a step are counted by themselves, because a replay skips the steps that are stored.
   */
  #childId({ type, inputJson }: PushSpec): string {
    const parentDigest = digest(`${this.#order}:${this.id}`);
    const step = this.#steps?.currentAttempt;
    const contentDigest = digest(`${step ? `${step.call.key}\n` : ''}${type}\n${inputJson}`);
    const counts = step
      ? (step.pushCounts ??= new Map<string, number>())
      : (this.#pushCounts ??= new Map<string, number>());
    const repeats = counts.get(contentDigest) ?? 0;
    counts.set(contentDigest, repeats + 1);
    return (
      parentDigest.slice(0, ID_PREFIX_LENGTH) + digest(parentDigest + contentDigest + repeats).slice(0, 18)
    );
  }
}

function digest(text: string): string {
  return createHash('sha256').update(text).digest('base64').replace(/\W/g, '');
}
