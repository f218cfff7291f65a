// An *evaluator* decides how long its caller may be held up by expressions and input checks. Cheap ones run on the
// event loop. Costly ones need the sandbox, which is a child process, and not every caller may wait for that.
//
// A run of a flow first moves inside a transaction that it shares with other tasks and runs, with a
// `SharedEvaluator`. If that throws `CannotWaitError`, the run's events are deferred. They are then applied in a
// transaction of the run's own, with a `RepeatableEvaluator`. Stream networks use a `WaitingEvaluator`.
import { createHash } from 'node:crypto';
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { closedError, ignore } from '../../model/errors.js';
import { YIELD_INTERVAL_MS } from '../limits.js';
import type { EvaluationArgs, SandboxAnswer, SandboxCall } from '../sandbox/protocol.js';

/** How long a series of cheap evaluations may hold up the other tasks and runs of a shared transaction. */
const SHARED_TIME_MS = 500;

/** Schedules the work of expressions and input checks, on the event loop or in the sandbox. */
export abstract class Evaluator {
  #lastWork: Promise<unknown> = Promise.resolve();

  /**
   * Must be called before each piece of work on the event loop. It may return a promise to wait for first, and it
   * throws if the work may not go on.
   */
  abstract beforeWork(): Promise<void> | undefined;

  /** Has the sandbox answer a request. `makeRequest` copies the data, so it is called only if the request is needed. */
  abstract inSandbox(makeRequest: () => SandboxCall<EvaluationArgs>): Promise<SandboxAnswer>;

  /**
   * Runs `work` after all the work that was passed here before. If pieces of work began side by side, they would all
   * pass `beforeWork` before any of them had used time.
   */
  onEventLoop<T>(work: () => T | Promise<T>): Promise<T> {
    const result = this.#lastWork.then(() => this.beforeWork()?.then(work) ?? work());
    this.#lastWork = result.then(ignore, ignore);
    return result;
  }
}

/**
 * Says that an evaluation would hold up a shared transaction for too long. It passes through the flow machine to
 * `flow/run/driver.ts`, which discards the run's transition and defers its events.
 */
export class CannotWaitError extends Error {}

/**
 * The evaluator for a transaction that several tasks and runs share. It never waits. It throws `CannotWaitError` if
 * the sandbox is needed, or once `SHARED_TIME_MS` have passed since its first piece of work.
 */
export class SharedEvaluator extends Evaluator {
  #deadline: number | undefined;

  beforeWork(): undefined {
    const now = performance.now();
    this.#deadline ??= now + SHARED_TIME_MS;
    if (now > this.#deadline) throw new CannotWaitError();
  }

  inSandbox(): never {
    throw new CannotWaitError();
  }
}

/** The evaluator for work that holds up nothing else. It waits for the sandbox, and yields to the event loop. */
export class WaitingEvaluator extends Evaluator {
  readonly #owner: string;
  readonly #signal: AbortSignal | undefined;
  #yieldedAt: number | undefined;

  /** `owner` names the flow or network that the work is for. The sandbox serves its owners in rotation. */
  constructor(owner: string, signal?: AbortSignal) {
    super();
    this.#owner = owner;
    this.#signal = signal;
  }

  beforeWork(): Promise<void> | undefined {
    if (this.#signal?.aborted) throw closedError();
    const now = performance.now();
    this.#yieldedAt ??= now;
    if (now - this.#yieldedAt < YIELD_INTERVAL_MS) return undefined;
    return yieldToEventLoop().then(() => {
      this.#yieldedAt = performance.now();
    });
  }

  async inSandbox(makeRequest: () => SandboxCall<EvaluationArgs>): Promise<SandboxAnswer> {
    const { runInSandbox } = await import('../sandbox/pool.js');
    return runInSandbox(makeRequest(), this.#owner, this.#signal);
  }
}

/**
 * The evaluator for one transaction that may wait. It remembers the sandbox's answers, so that the costly work is not
 * done again when the transaction conflicts and is repeated.
 */
export class RepeatableEvaluator extends WaitingEvaluator {
  /** The answers by the hash of their request, in the order in which equal requests were made. */
  readonly #answers = new Map<string, SandboxAnswer[]>();
  /**
   * How often each request has been made in the current try of the transaction. Equal requests within one try are
   * each evaluated, because `$random()` must differ between them.
   */
  readonly #asked = new Map<string, number>();

  /** Must be called at the start of each try of the transaction. */
  beginTry(): void {
    this.#asked.clear();
  }

  override async inSandbox(makeRequest: () => SandboxCall<EvaluationArgs>): Promise<SandboxAnswer> {
    const request = makeRequest();
    const key = createHash('sha256')
      .update(`${request.kind} ${request.args.source}\0`)
      .update(request.args.dataJson)
      .digest('hex');
    const repetition = this.#asked.get(key) ?? 0;
    this.#asked.set(key, repetition + 1);
    const answers = this.#answers.get(key) ?? [];
    this.#answers.set(key, answers);
    return (answers[repetition] ??= await super.inSandbox(() => request));
  }
}
