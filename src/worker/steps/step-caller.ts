// The handler's side of durable steps (see `protocol.ts`). A context makes one `StepCaller` at its first durable call.
import { AsyncResource } from 'node:async_hooks';
import { MillraceError } from '../../model/errors.js';
import { decodeJson } from '../../model/json.js';
import { retryAdviceOf } from '../../model/retry.js';
import { validate } from '../../model/schema.js';
import { fromStoredError, toStoredError, withoutRetry } from '../../model/stored-error.js';
import type { StepCall } from '../../queue/journal/entries.js';
import type { Clock } from '../../util/clock.js';
import { errorsWithin } from './errors-within.js';
import { PlainWorkWatch } from './plain-work.js';
import type { JournalPort, KnownStep, StepEvent, StepRequest } from './protocol.js';
import { ResultOrder } from './result-order.js';
import type { PlannedStep } from './step-arguments.js';
import { StepAttempt, type StepAttemptParts } from './step-attempt.js';
import { StepNames } from './step-names.js';
import { StepPromise } from './step-promise.js';

/** How long a replay waits for a branch of the handler to reach the step that ended first (see `ResultOrder`). */
const BRANCH_WAIT_MS = 250;

export interface StepCallerOptions {
  readonly journal: JournalPort;
  readonly clock: Clock;
  readonly maxValueBytes: number;
  /** Put before the keys of this caller's steps. */
  readonly scope: string;
  /** Called before the handler is given a result, and with `Infinity` before a step's function is called. */
  reached(order: number): void;
}

/** A call whose promise has not settled. */
interface OpenCall {
  readonly call: StepCall;
  readonly planned: PlannedStep;
  /** The async context of the call. It is kept only if the step's function may be called after the call has returned. */
  resource: AsyncResource | undefined;
  hasBeenTried: boolean;
  resolve(value: unknown): void;
  reject(error: unknown): void;
}

/**
 * - `open`: the handler is running, and its calls are served.
 * - `suspended`: the task has left the worker. No promise settles any more, so the handler is garbage.
 * - `closed`: the handler has ended or was aborted. A further call never settles. If it rejected, a handler that
 *   catches errors in a loop would block the process.
 */
type StepCallerPhase = 'open' | 'suspended' | 'closed';

/**
 * Serves one handler's durable calls. It gives the handler one result in each macrotask, so that everything that
 * follows from one result has happened before the next, in a replay just as the first time. When no result is left
 * and the handler only waits, it tells the journal.
 */
export class StepCaller {
  readonly #options: StepCallerOptions;
  readonly #attemptParts: StepAttemptParts;
  readonly #names: StepNames;
  readonly #results: ResultOrder;
  readonly #open = new Map<string, OpenCall>();
  /** The open calls that the handler is waiting for. */
  readonly #awaited = new Set<OpenCall>();
  /** The steps whose functions are running or whose results are being stored, and any other known work. */
  readonly #underWay = new Set<object>();
  readonly #attempts = new Set<StepAttempt>();
  /** The errors that steps have thrown into the handler, each with its step. */
  readonly #thrown = new Map<unknown, KnownStep>();
  #phase: StepCallerPhase = 'open';
  #plainWork: PlainWorkWatch | undefined;
  #seenEvents = 0;
  /** The `calledAfter` of the handler's latest call. */
  #lastCalledAfter = 0;
  /** Whether the journal has been told that the handler is blocked, and has heard nothing since. */
  #isBlocked = false;
  #isScheduled = false;
  #branchTimer: NodeJS.Timeout | undefined;

  constructor(options: StepCallerOptions) {
    const { journal, clock, maxValueBytes, scope } = options;
    this.#options = options;
    const stored = journal.attach((event, within) => this.#onEvent(event, within));
    this.#names = new StepNames(scope, stored);
    this.#results = new ResultOrder(stored);
    this.#attemptParts = {
      owner: this,
      clock,
      maxValueBytes,
      ended: (attempt, report) => {
        this.#attempts.delete(attempt);
        const open = report.retry && this.#open.get(report.key);
        if (open) open.resource ??= new AsyncResource('millrace.step');
        this.#send(report);
      },
    };
  }

  /** The attempt of a step whose function the calling code belongs to, if there is one. */
  get currentAttempt(): StepAttempt | undefined {
    return StepAttempt.current(this);
  }

  /** Makes a durable call. `plan` checks its arguments, and whatever it throws becomes the call's rejection. */
  call(plan: () => PlannedStep): Promise<unknown> {
    if (this.#phase === 'suspended') this.#goOnLate();
    if (this.#phase !== 'open') return new Promise(() => {});
    try {
      const planned = plan();
      const outer = this.currentAttempt?.call.name;
      if (outer !== undefined) throw nestingError(planned, outer);
      return this.#start(planned);
    } catch (error) {
      return refusal(error);
    }
  }

  /** Keeps the handler from counting as blocked until `work` has ended, and passes `work` on. */
  whileWorking<T>(work: Promise<T>): Promise<T> {
    const ended = (): void => {
      this.#underWay.delete(work);
      this.#schedule();
    };
    this.#underWay.add(work);
    this.#unblock();
    work.then(ended, ended);
    return work;
  }

  suspend(): void {
    this.#leave('suspended');
    this.#open.clear();
  }

  /** Rejects the open calls and aborts their functions, because the attempt has timed out or was stopped. */
  abort(reason: Error): void {
    if (this.#phase !== 'open') return;
    this.#leave('closed');
    for (const attempt of this.#attempts) attempt.abort(reason);
    for (const open of this.#open.values()) open.reject(reason);
  }

  /** Drops what is still pending, because the handler has returned, or has thrown `failure.thrown`. */
  close(failure?: { thrown: unknown }): void {
    if (this.#phase === 'suspended') this.#goOnLate();
    if (this.#phase !== 'open') return;
    if (failure) this.#reportEscaped(failure.thrown);
    this.#unblock();
    this.#leave('closed');
    for (const attempt of this.#attempts)
      attempt.abort(new MillraceError('CANCELLED', 'The handler has ended without waiting for this step.'));
  }

  #start(planned: PlannedStep): StepPromise {
    const { kind, name, digest, work } = planned;
    const call = this.#names.next(kind, name, digest, this.#results.lastGiven);
    this.#lastCalledAfter = call.calledAfter;
    const isKnown = this.#results.askFor(call.key);
    let open!: OpenCall;
    const promise = new StepPromise((resolve, reject) => {
      const rejectQuietly = (error: unknown): void => {
        promise.markHandled();
        reject(error);
      };
      open = { call, planned, resource: undefined, hasBeenTried: false, resolve, reject: rejectQuietly };
    });
    promise.onAwait = () => this.#onAwait(open);
    this.#open.set(call.key, open);
    this.#unblock();
    if (isKnown) this.#schedule();
    else this.#request(open);
    if (work && !isKnown && (work.retry || !open.hasBeenTried))
      open.resource = new AsyncResource('millrace.step');
    return promise;
  }

  #request(open: OpenCall): void {
    const refuse = (error: unknown): void => {
      this.#forget(open);
      setImmediate(open.reject, error);
    };
    if (open.planned.work) this.#underWay.add(open);
    try {
      const request = open.planned.request(open.call);
      if ('kind' in request) this.#send(request);
      else void this.whileWorking(request.then((checked) => this.#send(checked), refuse));
    } catch (error) {
      refuse(error);
    }
  }

  #onAwait(open: OpenCall): void {
    if (this.#open.get(open.call.key) !== open) return;
    this.#awaited.add(open);
    // The handler has come to a step that it needs, so whatever it has started before has led up to this wait.
    this.#endPlainWork();
    if (!this.#underWay.has(open)) this.#schedule();
  }

  #onEvent(event: StepEvent, within?: (work: () => void) => void): void {
    if (this.#phase !== 'open') return;
    this.#seenEvents++;
    this.#isBlocked = false;
    const open = this.#open.get(event.kind === 'settled' ? event.step.key : event.key);
    if (open && event.kind === 'try') {
      const attempt = new StepAttempt(this.#attemptParts, open.call, open.planned.work!, event.attempt);
      const start = within ? () => within(() => attempt.start()) : () => attempt.start();
      open.hasBeenTried = true;
      this.#underWay.add(open);
      this.#attempts.add(attempt);
      this.#options.reached(Infinity);
      return open.resource ? open.resource.runInAsyncScope(start) : start();
    }
    if (open) this.#underWay.delete(open);
    if (event.kind === 'settled') this.#results.add(event.step, open !== undefined);
    this.#schedule();
  }

  #schedule(): void {
    if (this.#isScheduled || this.#phase !== 'open') return;
    this.#isScheduled = true;
    setImmediate(this.#proceed);
  }

  /** Gives the handler its next result or, if there is none, finds out whether it is blocked. */
  readonly #proceed = (): void => {
    this.#isScheduled = false;
    if (this.#phase !== 'open') return;
    if (this.#results.isEmpty) return this.#reportIfBlocked();
    if (this.#results.isNextEarly()) {
      this.#branchTimer ??= setTimeout(() => {
        this.#results.expectNothing();
        this.#schedule();
      }, BRANCH_WAIT_MS);
      return;
    }
    clearTimeout(this.#branchTimer);
    this.#branchTimer = undefined;
    this.#give(this.#results.take());
    if (this.#open.size > 0) this.#schedule();
  };

  #give(step: KnownStep): void {
    const open = this.#open.get(step.key)!;
    const fail = (error: unknown): void => {
      this.#thrown.set(error, step);
      open.reject(error);
    };
    this.#forget(open);
    this.#options.reached(step.order!);
    if (this.#awaited.size > 0) {
      this.#plainWork ??= new PlainWorkWatch(() => this.#schedule());
      this.#plainWork.followMicrotasks();
    }
    if (step.error) return fail(fromStoredError(step.error));
    const { schema } = open.planned;
    try {
      const value = decodeJson(step.outputJson);
      const checked = schema ? validate(schema, value, 'signal') : value;
      if (checked instanceof Promise) void this.whileWorking(checked.then(open.resolve, fail));
      else open.resolve(checked);
    } catch (error) {
      fail(error);
    }
  }

  #reportIfBlocked(): void {
    if (this.#plainWork?.isWorking) return;
    this.#endPlainWork();
    if (this.#isBlocked || this.#underWay.size > 0 || this.#awaited.size === 0) return;
    this.#isBlocked = true;
    this.#send({ kind: 'blocked', seen: this.#seenEvents });
  }

  #unblock(): void {
    if (!this.#isBlocked) return;
    this.#isBlocked = false;
    this.#send({ kind: 'unblocked' });
    this.#schedule();
  }

  /**
   * Reports the steps whose errors have left the handler. An error does not count if the handler has made further calls
   * and then given it as the cause of a final failure. Those calls may have undone earlier steps, so `retry` must not
   * take another course.
   */
  #reportEscaped(thrown: unknown): void {
    const isFinal = retryAdviceOf(thrown)?.retry === false;
    const escaped = errorsWithin(thrown).filter((error) => {
      const step = this.#thrown.get(error);
      return step && (error === thrown || !isFinal || this.#lastCalledAfter < step.order!);
    });
    if (escaped.length === 0) return;
    const failures = escaped.map((error) => {
      const step = this.#thrown.get(error)!;
      return { key: step.key, error: step.error ?? toStoredError(error) };
    });
    this.#send({ kind: 'escaped', failures, open: Array.from(this.#open.keys()) });
  }

  #goOnLate(): void {
    this.#phase = 'closed';
    this.#options.journal.send({ kind: 'wentOn' });
  }

  #forget(open: OpenCall): void {
    this.#open.delete(open.call.key);
    this.#awaited.delete(open);
  }

  #endPlainWork(): void {
    this.#plainWork?.close();
    this.#plainWork = undefined;
  }

  #leave(phase: StepCallerPhase): void {
    this.#phase = phase;
    this.#endPlainWork();
    clearTimeout(this.#branchTimer);
  }

  #send(request: StepRequest): void {
    if (this.#phase === 'open') this.#options.journal.send(request);
  }
}

/** Rejects in a later macrotask, so that a handler that catches the error in a loop can still be timed out. */
export function refusal(error: unknown): Promise<never> {
  return new Promise((_resolve, reject) => setImmediate(reject, error));
}

function nestingError({ kind, name }: PlannedStep, outer: string): Error {
  const message =
    `ctx.${kind}(${JSON.stringify(name)}) was called inside the step ${JSON.stringify(outer)}. ` +
    'A stored step does not run again, so it cannot hold other steps. Call it from the handler itself.';
  return withoutRetry(new MillraceError('INVALID_INPUT', message));
}
