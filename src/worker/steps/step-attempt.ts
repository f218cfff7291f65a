import { AsyncLocalStorage } from 'node:async_hooks';
import { formatDuration } from '../../model/duration.js';
import { MillraceError } from '../../model/errors.js';
import { encodeJson, joinPath } from '../../model/json.js';
import { retryAdviceOf, type RetryPolicy } from '../../model/retry.js';
import type { DurableStepContext } from '../../model/steps.js';
import { storedSystemError, storedWithoutRetry, toStoredError } from '../../model/stored-error.js';
import type { StepCall } from '../../queue/journal/entries.js';
import type { Clock } from '../../util/clock.js';
import { nextRetry } from '../after-failure.js';
import { AttemptTimer } from '../attempt-timer.js';
import type { StepRequest } from './protocol.js';

/** The checked arguments of one call of `ctx.step`. */
export interface StepWork {
  readonly work: (step: DurableStepContext) => unknown;
  readonly retry: RetryPolicy | undefined;
  readonly timeoutMs: number | undefined;
}

export interface StepAttemptParts {
  /** The object that stands for the handler whose step this is. */
  readonly owner: object;
  readonly clock: Clock;
  readonly maxValueBytes: number;
  /** Called at most once, and not if the attempt was aborted. */
  ended(attempt: StepAttempt, report: TriedRequest): void;
}

export type TriedRequest = Extract<StepRequest, { kind: 'tried' }>;

/** Holds a controller that is made at its first use, because most steps never read their signal. */
interface LazyController {
  made?: AbortController;
}

const controllerOf = (lazy: LazyController): AbortController => (lazy.made ??= new AbortController());

class StepContext implements DurableStepContext {
  readonly attempt: number;
  readonly #controller: LazyController;

  constructor(attempt: number, controller: LazyController) {
    this.attempt = attempt;
    this.#controller = controller;
  }

  get signal(): AbortSignal {
    return controllerOf(this.#controller).signal;
  }
}

/** The attempt whose function is running. It costs nothing until the first step of the process runs. */
const running = new AsyncLocalStorage<StepAttempt>();

/** One call of the function of a `ctx.step`, under the step's timeout. */
export class StepAttempt {
  readonly call: StepCall;
  /** How often the function has pushed each combination of type and input (see `HandlerContext.push`). */
  pushCounts: Map<string, number> | undefined;
  readonly #parts: StepAttemptParts;
  readonly #given: StepWork;
  readonly #number: number;
  readonly #controller: LazyController = {};
  #timer: AttemptTimer | undefined;
  #hasEnded = false;

  constructor(parts: StepAttemptParts, call: StepCall, given: StepWork, number: number) {
    this.call = call;
    this.#parts = parts;
    this.#given = given;
    this.#number = number;
  }

  /** Returns the attempt of one of `owner`'s steps that the calling code belongs to, if there is one. */
  static current(owner: object): StepAttempt | undefined {
    const attempt = running.getStore();
    return attempt && attempt.#parts.owner === owner ? attempt : undefined;
  }

  start(): void {
    const { clock } = this.#parts;
    const { work, timeoutMs } = this.#given;
    if (timeoutMs !== undefined) this.#timer = new AttemptTimer(clock, timeoutMs, 0, () => this.#timeOut());
    const context = new StepContext(this.#number, this.#controller);
    // Each promise is costly while an `AsyncLocalStorage` is in use, so a function that makes none gets none here.
    try {
      const output = running.run(this, work, context);
      if (typeof (output as PromiseLike<unknown> | undefined)?.then !== 'function')
        return this.#returned(output);
      Promise.resolve(output).then(
        (value) => this.#returned(value),
        (thrown: unknown) => this.#threw(thrown),
      );
    } catch (thrown) {
      // Reported at once, the failures of a step that is retried without a pause would block the process.
      queueMicrotask(() => this.#threw(thrown));
    }
  }

  #threw(thrown: unknown): void {
    const retry = nextRetry(this.#number, this.#given.retry, retryAdviceOf(thrown));
    this.#end({ error: toStoredError(thrown), retry });
  }

  #returned(output: unknown): void {
    if (this.#timer?.isOverdue) return this.#timeOut();
    if (!this.#hasEnded) this.#end(this.#encode(output));
  }

  abort(reason: Error): void {
    this.#hasEnded = true;
    this.#timer?.pause();
    controllerOf(this.#controller).abort(reason);
  }

  /** An output that is refused is not retried, because another attempt would most likely return the same. */
  #encode(output: unknown): Partial<TriedRequest> {
    try {
      return {
        outputJson: encodeJson(output, joinPath('steps', [this.call.name]), this.#parts.maxValueBytes),
      };
    } catch (error) {
      return { error: storedWithoutRetry(toStoredError(error)) };
    }
  }

  #timeOut(): void {
    if (this.#hasEnded) return;
    const { retry, timeoutMs } = this.#given;
    const message = `The step ${JSON.stringify(this.call.name)} took longer than its timeout of ${formatDuration(timeoutMs!)}.`;
    this.#end({ error: storedSystemError('TIMEOUT', message), retry: nextRetry(this.#number, retry) });
    this.abort(new MillraceError('TIMEOUT', message));
  }

  #end({ outputJson, error, retry }: Partial<TriedRequest>): void {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    this.#timer?.pause();
    this.#parts.ended(this, { kind: 'tried', key: this.call.key, outputJson, error, retry });
  }
}
