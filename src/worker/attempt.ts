import type { Span } from '@opentelemetry/api';
import type { Middleware, TaskContext } from '../model/context.js';
import { isError, isMillraceError, MillraceError } from '../model/errors.js';
import { describeThrown, systemTaskError, reviveThrown } from '../model/failure.js';
import { decodeJson, encodeJson, type JsonText } from '../model/json.js';
import type { TaskError } from '../model/record.js';
import { retryAdviceOf, type RetryAdvice } from '../model/retry.js';
import { validate, type Schema } from '../model/schema.js';
import type { TaskDefinition } from '../model/task.js';
import { endSpan, isTracing, startTaskSpan } from '../model/tracing.js';
import type { Outcome } from '../queue/lifecycle.js';
import type { StoredTask, Suspension } from '../store/store.js';
import type { Clock } from '../util/clock.js';
import { outcomeOfFailure, timeoutMessage } from './after-failure.js';
import { AttemptTimer } from './attempt-timer.js';
import { HandlerContext, type ContextHost, type ContextRole } from './context.js';

/** Calls a task's handler: directly, on a thread, or as one member of a batch. */
export type Invoke = (context: HandlerContext, inputJson: JsonText) => unknown;

/** Wraps each call of a handler or fallback. The test kit uses it to learn what the handlers are waiting for. */
export type Supervise = <T>(
  call: { context: TaskContext; definition: TaskDefinition; timeoutMs: number | undefined },
  work: () => Promise<T>,
) => Promise<T>;

/** What all attempts of one task type share. */
export interface AttemptParts {
  readonly definition: TaskDefinition;
  /** The queue's middleware, followed by that of the task's definition. The first layer is the outermost. */
  readonly middleware: readonly Middleware[];
  readonly clock: Clock;
  readonly maxValueBytes: number;
  readonly supervise?: Supervise;
  /** Whether the worker has begun to shut down. */
  isDraining(): boolean;
}

/**
 * How far an attempt has come. The phase keeps its last value when a step throws or the attempt ends, because it
 * decides what a failure leads to.
 * - `input`: the input is being decoded and checked. If the schema rejects it, there is no retry and no fallback.
 * - `handler`: the middleware and the handler are running. A failure is retried as the retry policy says.
 * - `output`: the handler or the fallback has returned, and its output is being checked and encoded. A failure is not
 *   retried, because another attempt would most likely return the same.
 */
type AttemptPhase = 'input' | 'handler' | 'output';

/** The owner of an attempt, which is the task's `Execution`. */
export interface AttemptHost extends ContextHost {
  /** Called once, unless the attempt is suspended. `outcome` is undefined if the attempt was stopped. */
  attemptEnded(outcome: Outcome | undefined): void;
  /** Called when the handler has failed for good and its fallback is about to start. */
  fallingBack(): void;
  /** Called with each error of the handler or its fallback, which may ask to hold back other tasks. */
  threw(advice: RetryAdvice | undefined): void;
}

const NOT_SUSPENDED: Suspension = {};

/** An encoded output. It is a promise only if some step on the way was asynchronous. */
type EncodedOutput = JsonText | Promise<JsonText>;

/**
 * Runs one attempt of a task: the input check, the middleware, the handler and the output check, all under the
 * timeout. If the attempt fails for good, the task's fallback runs next, under a fresh timeout. The host is then
 * given the outcome.
 *
 * The class uses callbacks, and makes no promise for a synchronous handler. Written with `async` functions it would
 * make a dozen promises for each task, which cost more than everything else that a worker does.
 */
export class AttemptRunner {
  /** The promise of a handler that was timed out or stopped before it returned. The handler may still be running. */
  lingering: Promise<unknown> | undefined;
  span: Span | undefined;
  readonly #parts: AttemptParts;
  readonly #task: StoredTask;
  readonly #host: AttemptHost;
  /** The handler's context, or the fallback's once the fallback has started. */
  #context: HandlerContext;
  /**
   * The context of the call that the attempt is waiting for. It is undefined once that call has ended or been
   * interrupted. Whatever a call with any other context returns or throws is ignored.
   */
  #activeContext: HandlerContext | undefined;
  /** The promise of the active call, if the call is asynchronous. */
  #activeCall: Promise<JsonText> | undefined;
  #timer: AttemptTimer | undefined;
  /** The error that the timeout raised. It is kept to tell it from a `TIMEOUT` error that the handler throws. */
  #timeoutError: MillraceError | undefined;
  #phase: AttemptPhase = 'input';
  /** Whether `stop` was called, which can happen in any phase. */
  #wasStopped = false;
  /** The failure that started the fallback: `cause` as the fallback gets it, and `error` as it is recorded. */
  #handlerFailure: { readonly cause: Error; readonly error: TaskError } | undefined;

  constructor(parts: AttemptParts, task: StoredTask, host: AttemptHost) {
    this.#parts = parts;
    this.#task = task;
    this.#host = host;
    this.#context = new HandlerContext(task, host, undefined, roleOf(parts.definition));
  }

  /**
   * Aborts the handler and ends the attempt without an outcome. It is called when the task was cancelled, when this
   * worker no longer holds it, when its journal has failed, and when a shutdown hands it back.
   */
  stop(reason: Error): void {
    this.#wasStopped = true;
    this.#interrupt(reason);
  }

  /**
   * Leaves the handler where it waits, without aborting it, and returns what the attempt needs in order to be resumed.
   * It returns undefined if the attempt has ended already.
   */
  suspend(): Suspension | undefined {
    const context = this.#activeContext;
    if (!context) return undefined;
    const suspension = { ranMs: this.#timer?.usedMs, handlerError: this.#handlerFailure?.error };
    this.#endActiveCall();
    HandlerContext.suspend(context);
    if (this.span) endSpan(this.span.setAttribute('millrace.outcome', 'suspended'));
    return suspension;
  }

  /** Stops the timeout while the handler only waits, and returns the function that starts it again. */
  pauseTimeout(): () => void {
    const timer = this.#timer;
    timer?.pause();
    return () => void (this.#timer === timer && timer?.start());
  }

  /** `prepare` is called first, once the attempt has its span. */
  run(inputJson: JsonText, invoke: Invoke, prepare?: () => void): void {
    const handle = (): EncodedOutput => {
      prepare?.();
      return this.#checkInputAndCall(inputJson, invoke);
    };
    const ranMs = this.#task.suspension?.ranMs;
    if (!isTracing()) return this.#runWithTimeout(handle, ranMs);
    const { span, within } = startTaskSpan('process', this.#task);
    this.span = span.setAttribute('millrace.attempt', this.#task.attempts);
    within(() => this.#runWithTimeout(handle, ranMs));
  }

  /**
   * Returns the outcome that the retry policy gives to an error. The host calls it too, for a failure after the
   * handler's end, such as an output that could not be stored.
   */
  retryOrFail(thrown: unknown): Outcome {
    const { retry } = this.#parts.definition;
    return outcomeOfFailure(this.#task, retry, this.#describe(thrown), retryAdviceOf(thrown));
  }

  #checkInputAndCall(inputJson: JsonText, invoke: Invoke): EncodedOutput {
    const { input: schema } = this.#parts.definition;
    const input = schema ? validate(schema, decodeJson(inputJson), 'input') : decodeJson(inputJson);
    if (!(input instanceof Promise)) return this.#callHandler(input, inputJson, invoke);
    const context = this.#context;
    // An attempt that has timed out or was stopped during the check must not start its handler afterwards.
    return input.then((checked) =>
      this.#activeContext === context ? this.#callHandler(checked, inputJson, invoke) : '',
    );
  }

  #callHandler(input: unknown, inputJson: JsonText, invoke: Invoke): EncodedOutput {
    const { middleware, definition } = this.#parts;
    const context = this.#context;
    context.input = input;
    this.#phase = 'handler';
    const { handlerError, ranMs } = this.#task.suspension ?? NOT_SUSPENDED;
    if (handlerError) {
      // It is the fallback that was suspended, so the handler has had its last attempt.
      this.#endActiveCall();
      this.#fallBack(reviveThrown(handlerError), handlerError, ranMs);
      return '';
    }
    const output =
      middleware.length > 0
        ? runMiddleware(middleware, 0, context, () => invoke(context, inputJson))
        : invoke(context, inputJson);
    // The thread of a thread task has already checked the output, before turning it into JSON.
    return this.#encodeOutput(context, output, definition.threadModule ? undefined : definition.output);
  }

  /** Waits for `output` if it is a promise, checks it against `schema`, and turns it into JSON text. */
  #encodeOutput(context: HandlerContext, output: unknown, schema: Schema | undefined): EncodedOutput {
    if (typeof (output as PromiseLike<unknown> | undefined)?.then === 'function') {
      return Promise.resolve(output).then((value) => this.#encodeOutput(context, value, schema));
    }
    HandlerContext.endSteps(context);
    // The call was interrupted, so its output will be ignored and need not be encoded.
    if (this.#activeContext !== context) return '';
    this.#phase = 'output';
    if (schema) return this.#encodeOutput(context, validate(schema, output, 'output'), undefined);
    return encodeJson(output, 'output', this.#parts.maxValueBytes);
  }

  /**
   * Runs `work` until it ends, times out or is stopped. Whatever it returns or throws after that is ignored. `ranMs` is
   * how much of the timeout was used before a suspension.
   */
  #runWithTimeout(work: () => EncodedOutput, ranMs = 0): void {
    const { clock, definition, supervise } = this.#parts;
    const timeoutMs = this.#task.timeout ?? definition.timeoutMs;
    const context = this.#context;
    this.#activeContext = context;
    if (timeoutMs !== undefined)
      this.#timer = new AttemptTimer(clock, timeoutMs, ranMs, () => this.#timeOut());
    let output: EncodedOutput;
    try {
      output = supervise ? supervise({ context, definition, timeoutMs }, async () => work()) : work();
    } catch (thrown) {
      return this.#threw(context, thrown);
    }
    if (typeof output === 'string') return this.#returned(context, output);
    this.#activeCall = output;
    output.then(
      (outputJson) => this.#returned(context, outputJson),
      (thrown: unknown) => this.#threw(context, thrown),
    );
  }

  #returned(context: HandlerContext, outputJson: JsonText): void {
    if (this.#activeContext !== context) return;
    if (this.#timer?.isOverdue) return this.#timeOut();
    this.#endActiveCall();
    this.#end({ kind: 'succeeded', outputJson, recoveredFrom: this.#handlerFailure?.error });
  }

  #threw(context: HandlerContext, thrown: unknown): void {
    HandlerContext.endSteps(context, { thrown });
    if (this.#activeContext !== context) return;
    this.#endActiveCall();
    this.#host.threw(retryAdviceOf(thrown));
    this.#afterFailure(thrown);
  }

  #timeOut(): void {
    // A timeout may be retried even if it came while the output was being checked.
    if (this.#phase === 'output') this.#phase = 'handler';
    this.#timeoutError = new MillraceError('TIMEOUT', timeoutMessage(this.#timer!.ms));
    this.#interrupt(this.#timeoutError);
  }

  #interrupt(reason: Error): void {
    const context = this.#activeContext;
    if (!context) return;
    this.lingering = this.#activeCall;
    this.#endActiveCall();
    HandlerContext.abort(context, reason);
    this.#afterFailure(reason);
  }

  #endActiveCall(): void {
    this.#timer?.pause();
    this.#activeContext = undefined;
    this.#timer = undefined;
    this.#activeCall = undefined;
  }

  /** Ends the attempt with the outcome that fits the failure, or starts the fallback. */
  #afterFailure(thrown: unknown): void {
    // A handler that failed because it used the queue during a shutdown is not at fault, so its task is handed back.
    if (this.#wasStopped || (this.#parts.isDraining() && isMillraceError(thrown, 'CLOSED')))
      return this.#end(undefined);
    if (this.#handlerFailure) {
      // The fallback has failed too. Unless it rethrew the handler's error, that error becomes the cause of its own.
      const { cause, error } = this.#handlerFailure;
      const { code, path, ...handlerError } = error;
      return this.#end({
        kind: 'failed',
        error: thrown === cause ? error : { cause: handlerError, ...this.#describe(thrown) },
      });
    }
    if (this.#phase === 'input' && isMillraceError(thrown, 'INVALID_INPUT')) {
      return this.#end({
        kind: 'failed',
        error: systemTaskError('INVALID_INPUT', thrown.message, thrown.path),
      });
    }
    const outcome = this.retryOrFail(thrown);
    if (outcome.kind === 'succeeded' || (outcome.kind === 'retry' && this.#phase !== 'output'))
      return this.#end(outcome);
    const { error } = outcome;
    if (!this.#parts.definition.fallback) return this.#end({ kind: 'failed', error });
    this.#host.fallingBack();
    this.#fallBack(isError(thrown) ? thrown : reviveThrown(error), error);
  }

  #fallBack(cause: Error, error: TaskError, ranMs?: number): void {
    const { definition } = this.#parts;
    this.#handlerFailure = { cause, error };
    // The fallback gets a new context, because a timeout may have aborted the signal of the handler's.
    const context = new HandlerContext(
      this.#task,
      this.#host,
      this.#context.input,
      roleOf(definition) === 'batch' ? 'batch' : 'fallback',
    );
    this.#context = context;
    this.#runWithTimeout(
      () =>
        this.#encodeOutput(context, definition.fallback!(cause, context.input, context), definition.output),
      ranMs,
    );
  }

  #end(outcome: Outcome | undefined): void {
    if (this.span) {
      this.span.setAttribute('millrace.outcome', outcome?.kind ?? 'stopped');
      endSpan(this.span, outcome && 'error' in outcome ? outcome.error : undefined);
    }
    this.#host.attemptEnded(outcome);
  }

  #describe(thrown: unknown): TaskError {
    if (this.#timeoutError && thrown === this.#timeoutError)
      return systemTaskError('TIMEOUT', this.#timeoutError.message);
    const error: TaskError = { code: 'TASK_FAILED', ...describeThrown(thrown) };
    if (this.#phase === 'output' && isMillraceError(thrown) && thrown.path) error.path = thrown.path;
    return error;
  }
}

function roleOf({ batch, threadModule }: TaskDefinition): ContextRole {
  return batch ? 'batch' : threadModule ? 'threadMiddleware' : 'handler';
}

/** Calls the layers from `index` on, each around the next, with `call` innermost. */
async function runMiddleware(
  layers: readonly Middleware[],
  index: number,
  context: TaskContext,
  call: () => unknown,
): Promise<unknown> {
  const layer = layers[index];
  return layer ? layer(context, () => runMiddleware(layers, index + 1, context, call)) : call();
}
