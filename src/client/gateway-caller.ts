import { closedError, ignore, MillraceError } from '../model/errors.js';
import { CALL_TIMEOUT_MS } from '../model/limits.js';
import { Notifier } from '../util/async.js';
import type {
  QueueMethod,
  QueueRequest,
  QueueResponse,
  StreamMethod,
  UnaryMethod,
} from '../wire/protocol.js';
import type { GatewayConnection, GrpcCall, ResponseReceiver } from './connection.js';
import { GatewaySelector } from './gateway-selector.js';
import type { ClientSettings } from './options.js';

/** How often the time limits of unanswered calls are checked, and waiting calls look for a gateway again. */
const TICK_MS = 100;
/**
 * The time limit of a call that a gateway has been sent. It is longer than a gateway waits for Redis, so that in an
 * outage of Redis the caller gets the gateway's own, more exact error.
 */
const ANSWER_TIMEOUT_MS = 8500;

/** Says how one call is retried and how long it may take. */
export interface GatewayCallPolicy {
  /** Whether to send the call again after its gateway was lost, even though it may have run. The default is true. */
  readonly repeat?: boolean;
  /**
   * Which part of the call must happen in time, or else it fails with `UNAVAILABLE`.
   *
   * - `untilAnswered`, the default: a gateway must be reached and send its first response.
   * - `untilSent`: a gateway must be reached, but may then take any time to answer.
   * - `none`: the call outlasts any outage.
   */
  readonly timeLimit?: 'untilAnswered' | 'untilSent' | 'none';
  /** Whether the call is sent even while `hold` keeps other calls back. */
  readonly ignoreHolds?: boolean;
  /** Aborting it ends the call without an error. A unary call then resolves with undefined in place of a response. */
  readonly signal?: AbortSignal;
}

/**
 * How a stream finished. It has `ended` if the gateway completed it or the caller aborted it. It is `lost` if the
 * gateway went away after its first response.
 */
export type GrpcStreamEnd = 'ended' | 'lost';

/** One call, from its start until its end, over all its tries at any gateways. */
interface PendingCall {
  readonly method: QueueMethod;
  readonly policy: GatewayCallPolicy;
  /** How long the call has gone without a response, over all its tries. */
  waitedMs: number;
  /** Whether the first response has arrived. */
  answered: boolean;
  /** The try that is under way. It is absent while the call waits for a gateway. */
  grpcCall?: GrpcCall;
  /** Why the call was stopped from this side: the error to reject with, or `aborted` for the policy's signal. */
  stopReason?: MillraceError | 'aborted';
}

/**
 * Sends a client's calls to whichever gateway can be reached. It waits for a connection, sends a call again if its
 * gateway goes away, and enforces time limits. Every failure that it reports is a `MillraceError`.
 */
export class GatewayCaller {
  /** Wakes the calls that are waiting for a gateway, whenever it is worth looking again. */
  readonly #changed = new Notifier();
  readonly #selector: GatewaySelector;
  readonly #calls = new Set<PendingCall>();
  /** The calls that have had no response yet. While there are any, `#ticker` runs and keeps the process alive. */
  readonly #unanswered = new Set<PendingCall>();
  readonly #unaryCalls = new Set<Promise<unknown>>();
  #ticker: NodeJS.Timeout | undefined;
  #tickedAt = 0;
  #holds = 0;
  #closed = false;

  constructor(settings: ClientSettings) {
    this.#selector = new GatewaySelector(settings, () => this.#changed.notify());
  }

  /**
   * Makes a unary call. If `request` is a function, it builds the request for each try, and is told whether an earlier
   * try may have run.
   */
  async call<M extends UnaryMethod>(
    method: M,
    request: QueueRequest<M> | ((mayHaveRun: boolean) => QueueRequest<M>),
    policy: GatewayCallPolicy = {},
  ): Promise<QueueResponse<M>> {
    let answer: QueueResponse<M> | undefined;
    const keepAnswer = (response: QueueResponse<M>): void => {
      answer = response;
    };
    const done = this.#runCall(method, request, keepAnswer, policy);
    this.#unaryCalls.add(done);
    await done.finally(() => this.#unaryCalls.delete(done));
    return answer!;
  }

  /**
   * Makes a streaming call, and passes each response to `receive`. Until the first response it retries as `call` does.
   * If the gateway goes away after that, it resolves with `lost`, and the caller decides how to go on.
   */
  stream<M extends StreamMethod>(
    method: M,
    request: QueueRequest<M> | ((mayHaveRun: boolean) => QueueRequest<M>),
    receive: ResponseReceiver<QueueResponse<M>>,
    policy: GatewayCallPolicy = {},
  ): Promise<GrpcStreamEnd> {
    return this.#runCall(method, request, receive, policy);
  }

  /** Keeps calls from being sent until the returned function is called. Their time limits keep running meanwhile. */
  hold(): () => void {
    let held = true;
    this.#holds++;
    return () => {
      if (held) this.#holds--;
      held = false;
      this.#changed.notify();
    };
  }

  /** Resolves once the unary calls that have been made so far have ended. */
  async idle(): Promise<void> {
    await Promise.allSettled(this.#unaryCalls);
  }

  async close(): Promise<void> {
    this.#closed = true;
    for (const call of this.#calls) this.#stop(call, closedError());
    this.#stopTicking();
    await this.#selector.close().catch(ignore);
  }

  /** Registers a call, so that its time limit, its signal and `close` can stop it, and then sends it. */
  async #runCall<M extends QueueMethod>(
    method: M,
    request: QueueRequest<M> | ((mayHaveRun: boolean) => QueueRequest<M>),
    receive: ResponseReceiver<QueueResponse<M>>,
    policy: GatewayCallPolicy,
  ): Promise<GrpcStreamEnd> {
    if (this.#closed) throw closedError();
    const call: PendingCall = { method, policy, waitedMs: 0, answered: false };
    const abort = (): void => this.#stop(call, 'aborted');
    if (policy.signal?.aborted) abort();
    policy.signal?.addEventListener('abort', abort);
    this.#calls.add(call);
    this.#unanswered.add(call);
    this.#startTicking();
    try {
      await this.#selector.load();
      return await this.#sendUntilAnswered(
        call,
        (mayHaveRun) => (typeof request === 'function' ? request(mayHaveRun) : request),
        (response: QueueResponse<M>) => {
          call.answered = true;
          this.#unanswered.delete(call);
          return call.stopReason ? undefined : receive(response);
        },
      );
    } finally {
      policy.signal?.removeEventListener('abort', abort);
      this.#calls.delete(call);
      this.#unanswered.delete(call);
      if (this.#calls.size === 0) this.#stopTicking();
    }
  }

  /** Tries one gateway after another until the call has had a response, is refused or is stopped. */
  async #sendUntilAnswered<R>(
    call: PendingCall,
    request: (mayHaveRun: boolean) => object,
    receive: ResponseReceiver<R>,
  ): Promise<GrpcStreamEnd> {
    let mayHaveRun = false;
    while (!call.stopReason) {
      const connection = this.#connectionFor(call);
      if (!connection) {
        await this.#changed.wait();
        continue;
      }
      const grpcCall: GrpcCall = connection.start(call.method, request(mayHaveRun), receive);
      call.grpcCall = grpcCall;
      const failure = await grpcCall.ended;
      call.grpcCall = undefined;
      if (call.stopReason) break;
      if (failure instanceof Error) throw failure;
      if (!failure && call.answered) return 'ended';
      const loss = failure ?? { reason: 'it ended the call without an answer', mayHaveRun: true };
      this.#selector.noteLoss(connection, loss);
      if (call.answered) return 'lost';
      mayHaveRun ||= loss.mayHaveRun;
      if (mayHaveRun && call.policy.repeat === false) throw mayHaveRunError(connection.address, loss.reason);
    }
    if (call.stopReason !== 'aborted') throw call.stopReason;
    return 'ended';
  }

  #connectionFor({ policy }: PendingCall): GatewayConnection | undefined {
    return this.#holds > 0 && !policy.ignoreHolds ? undefined : this.#selector.pick();
  }

  #stop(call: PendingCall, reason: NonNullable<PendingCall['stopReason']>): void {
    call.stopReason ??= reason;
    call.grpcCall?.cancel();
    this.#changed.notify();
  }

  #startTicking(): void {
    if (this.#ticker) return;
    this.#tickedAt = performance.now();
    this.#ticker = setInterval(() => this.#tick(), TICK_MS);
  }

  #stopTicking(): void {
    clearInterval(this.#ticker);
    this.#ticker = undefined;
  }

  #tick(): void {
    const now = performance.now();
    // A long gap between ticks means that this process's event loop was blocked, which must not count as an outage.
    const elapsed = Math.min(now - this.#tickedAt, 5 * TICK_MS);
    this.#tickedAt = now;
    const isTlsMismatched = this.#selector.allHaveTlsMismatch();
    let unreachable: MillraceError | undefined;
    for (const call of this.#unanswered) {
      call.waitedMs += elapsed;
      if (call.waitedMs >= timeLimitOf(call, isTlsMismatched))
        this.#stop(call, (unreachable ??= this.#selector.unreachableError()));
    }
    if (this.#unanswered.size === 0) this.#stopTicking();
    this.#changed.notify();
  }
}

/** Returns how long the call may go without a response, given whether a gateway has it at the moment. */
function timeLimitOf({ policy, grpcCall }: PendingCall, isTlsMismatched: boolean): number {
  if (policy.timeLimit === 'none') return Infinity;
  if (!grpcCall) return isTlsMismatched ? 0 : CALL_TIMEOUT_MS;
  return policy.timeLimit === 'untilSent' ? Infinity : ANSWER_TIMEOUT_MS;
}

function mayHaveRunError(address: string, reason: string): MillraceError {
  return new MillraceError(
    'UNAVAILABLE',
    `The gateway at ${address} did not answer (${reason}). The call may have taken effect: check before you repeat it.`,
  );
}
