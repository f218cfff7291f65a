import type { Span } from '@opentelemetry/api';
import type { PushSpec } from '../../model/backend.js';
import { formatDuration } from '../../model/duration.js';
import { STEP_OUTPUTS_FACTOR } from '../../model/limits.js';
import { storedSystemError, storedWithoutRetry, type StoredError } from '../../model/stored-error.js';
import { endSpan, startStepSpan, tracePush } from '../../model/tracing.js';
import { newStep, type InboxItem, type StepCall, type StoredStep } from '../../queue/journal/entries.js';
import type { StoreClock } from '../../util/clock.js';
import type { JournalChange } from './journal-writer.js';
import { OpenWaits } from './open-waits.js';
import type { StepListener, StepRequest } from './protocol.js';

export interface StepStatesHost {
  readonly clock: StoreClock;
  readonly maxValueBytes: number;
  /** Returns the attempt's span, if it is traced. */
  span(): Span | undefined;
  write(change: JournalChange): void;
  readonly emit: StepListener;
}

type StepResult = Pick<StoredStep, 'outputJson' | 'error'>;
type RequestOf<Kind extends StepRequest['kind']> = Extract<StepRequest, { kind: Kind }>;

/**
 * The rules of a step's life. It holds a task's steps as they will be once the changes that it has asked for are
 * stored. `Journal` feeds it the handler's calls, the inbox's items and the time.
 */
export class StepStates {
  readonly waits = new OpenWaits({
    timeIsUp: (step) => this.#onTimeUp(step),
    received: (item, steps) => this.#onReceived(item, steps),
  });
  /** The `order` of the latest result. */
  lastOrder = 0;
  readonly #host: StepStatesHost;
  readonly #steps = new Map<string, StoredStep>();
  /** The keys of the running steps that have not been stored as running. */
  readonly #unshown = new Set<string>();
  /** The spans of the steps whose functions are running, by key. */
  readonly #spans = new Map<string, Span>();
  #signalsTaken = 0;
  #outputsLength = 0;

  constructor(host: StepStatesHost) {
    this.#host = host;
  }

  get size(): number {
    return this.#steps.size;
  }

  all(): Iterable<StoredStep> {
    return this.#steps.values();
  }

  load(steps: readonly StoredStep[], signalsTaken: number): void {
    this.#signalsTaken = signalsTaken;
    for (const step of steps) {
      this.#steps.set(step.key, step);
      this.lastOrder = Math.max(this.lastOrder, step.order ?? 0);
      this.#outputsLength += step.outputJson?.length ?? 0;
      // A step between two attempts needs its function, so it waits only once the handler has called it.
      if (step.state === 'waiting' && step.kind !== 'step') this.waits.add(step);
    }
  }

  startStep(call: StepCall): void {
    const step = this.#current(call) ?? this.#newStep(call);
    if (step.order !== undefined) return;
    // A step that is stored as running has lost its worker, which costs it no attempt.
    if (step.state === 'running') return this.#beginAttempt(step, Math.max(1, step.attempts));
    this.#pause(step);
  }

  startWait(request: RequestOf<'sleep' | 'waitFor' | 'run'>): void {
    if (this.#current(request.call)) return;
    const step = { ...this.#newStep(request.call), state: 'waiting' } as const;
    if (request.kind === 'run') return this.#startChild(step, request.spec);
    const ms = request.kind === 'sleep' ? request.ms : request.timeoutMs;
    const until = ms === undefined ? (request as RequestOf<'sleep'>).at : this.#timeIn(ms);
    this.waits.add(this.#write({ ...step, until }));
  }

  endAttempt({ key, outputJson, error, retry }: RequestOf<'tried'>): void {
    const step = this.#steps.get(key)!;
    this.#unshown.delete(key);
    this.#endSpan(key, error);
    if (!retry) return this.#host.write({ steps: [this.#settle(step, { outputJson, error })] });
    const attempts = step.attempts - (retry.spendsAttempt ? 0 : 1);
    this.#pause(
      this.#write({ ...step, state: 'waiting', attempts, error, until: this.#timeIn(retry.delayMs) }),
    );
  }

  /** Makes the next attempt run the failed steps afresh. */
  discardFailed({ failures, open }: RequestOf<'escaped'>): void {
    const discard = (step: StoredStep, error: StoredError | undefined): void => {
      this.#outputsLength -= step.outputJson?.length ?? 0;
      this.#write({ ...step, state: 'failed', outputJson: undefined, error, isDiscarded: true });
    };
    for (const { key, error } of failures) discard(this.#steps.get(key)!, error);
    for (const key of open) {
      const step = this.#steps.get(key);
      if (step?.state === 'failed') discard(step, step.error);
    }
  }

  /** Ends the waits for signals, which would otherwise take those that are meant for the fallback. */
  dropSignalWaits(): void {
    const finishedAt = this.#host.clock.now();
    for (const step of this.waits.takeSignalWaits())
      this.#write({ ...step, state: 'cancelled', finishedAt, isDiscarded: true });
  }

  /**
   * Returns the steps whose functions are running and which have not been stored as running. The caller stores them.
   */
  takeUnshown(): StoredStep[] {
    const steps = Array.from(this.#unshown, (key) => this.#steps.get(key)!);
    this.#unshown.clear();
    return steps;
  }

  endSpans(): void {
    for (const key of this.#spans.keys()) this.#endSpan(key, undefined);
  }

  #current({ key }: StepCall): StoredStep | undefined {
    const step = this.#steps.get(key);
    return step?.isDiscarded ? undefined : step;
  }

  #newStep(call: StepCall): StoredStep {
    const number = this.#steps.get(call.key)?.number ?? this.#steps.size + 1;
    return newStep(call, number, this.#host.clock.now());
  }

  /** The clock's lag is added only to a real delay, so that a wait of zero is over at once. */
  #timeIn(ms: number): number {
    const { clock } = this.#host;
    return clock.now() + (ms && ms + (clock.lagMs ?? 0));
  }

  #write(step: StoredStep): StoredStep {
    this.#steps.set(step.key, step);
    this.#host.write({ steps: [step] });
    return step;
  }

  #pause(step: StoredStep): void {
    this.waits.add(step);
    this.#host.emit({ kind: 'paused', key: step.key });
  }

  #beginAttempt(step: StoredStep, attempts: number): void {
    const { key } = step;
    this.#steps.set(key, { ...step, state: 'running', attempts, until: undefined, error: undefined });
    this.#unshown.add(key);
    const parent = this.#host.span();
    const traced = parent && startStepSpan(parent, step);
    if (traced) this.#spans.set(key, traced.span.setAttribute('millrace.step.attempt', attempts));
    this.#host.emit({ kind: 'try', key, attempt: attempts }, traced?.within);
  }

  #startChild(given: StoredStep, untraced: PushSpec): void {
    const step = { ...given, task: untraced.id };
    const isAfresh = this.#steps.has(step.key);
    const start = async ([spec]: readonly PushSpec[]): Promise<void> => {
      this.#steps.set(step.key, step);
      this.waits.add(step);
      this.#host.write({ steps: [step], child: { spec: spec!, isAfresh }, head: { hasOpenChildren: true } });
    };
    void (this.#host.span() ? tracePush([untraced], start) : start([untraced]));
  }

  #onTimeUp(step: StoredStep): void {
    if (step.kind === 'step') return this.#beginAttempt(step, step.attempts + 1);
    const span = formatDuration(Math.max(0, step.until! - step.startedAt));
    const message = `No signal ${JSON.stringify(step.name)} came within ${span}.`;
    const error = step.kind === 'waitFor' ? storedSystemError('TIMEOUT', message) : undefined;
    this.#host.write({ steps: [this.#settle(step, { error }, step.until)] });
  }

  #onReceived({ number, at, signal, outputJson, error }: InboxItem, steps: readonly StoredStep[]): void {
    const head =
      signal === undefined
        ? { hasOpenChildren: this.waits.hasChildren || undefined }
        : { signalsTaken: ++this.#signalsTaken };
    const settled = steps.map((step) => this.#settle(step, { outputJson, error }, at));
    this.#host.write({ steps: settled, taken: number, head });
  }

  /** Gives a step its result and its place in the order. The caller writes it. */
  #settle(step: StoredStep, given: StepResult, at = this.#host.clock.now()): StoredStep {
    const { outputJson, error } = this.#withinLimit(step, given);
    const settled: StoredStep = {
      ...step,
      state: error ? 'failed' : 'succeeded',
      finishedAt: Math.max(at, step.startedAt),
      until: undefined,
      order: ++this.lastOrder,
      outputJson,
      error,
    };
    this.#steps.set(step.key, settled);
    // A wait can outlive any process, so its span is recorded when it is over.
    const parent = step.kind === 'step' ? undefined : this.#host.span();
    if (parent) endSpan(startStepSpan(parent, step, step.startedAt).span, error, settled.finishedAt);
    return settled;
  }

  /** Counts a result's output, and returns a failure in its place if the task's outputs have become too long. */
  #withinLimit({ name }: StoredStep, result: StepResult): StepResult {
    const limit = STEP_OUTPUTS_FACTOR * this.#host.maxValueBytes;
    const length = this.#outputsLength + (result.outputJson?.length ?? 0);
    if (length <= limit) {
      this.#outputsLength = length;
      return result;
    }
    const message =
      `With that of ${JSON.stringify(name)}, the outputs of this task's steps have over ${limit} characters. ` +
      'Keep large data elsewhere, and return its address.';
    return { error: storedWithoutRetry(storedSystemError('TOO_LARGE', message)) };
  }

  #endSpan(key: string, error: StoredError | undefined): void {
    const span = this.#spans.get(key);
    if (span) endSpan(span, error);
    this.#spans.delete(key);
  }
}
