// The place where the runtime calls a node's own code. A running node has one instance for each unit of its
// `concurrency`. The node decides which call an instance gets and when. The instance makes the call, and provides the
// context through which the call emits items.
//
// This code runs for every item. A call that neither returns a promise nor waits for room must not cost a promise.
import Denque from 'denque';
import { parseDuration } from '../../model/duration.js';
import { ignore, MillraceError } from '../../model/errors.js';
import { deferred, type Deferred } from '../../util/async.js';
import {
  checkHooks,
  ERRORS,
  isThenable,
  type InstanceHooks,
  type NodeContext,
  type Room,
} from '../definition.js';
import { PortRequest, type TracedItem } from './items.js';
import type { ItemOrigin } from './lane.js';
import type { OrderPosition } from './output-order.js';
import type { RunningOutput } from './output.js';
import type { RunningNode } from './running-node.js';
import { Stopwatch } from './scheduler.js';

/** One call into a node's own code: an input's handler, a timer's callback, or `produce`, `ended` or `flush`. */
export interface InstanceCall {
  /** The function to call. It is given `item`. */
  readonly work: (item: unknown) => unknown;
  /** The item that the call is for. It is undefined unless the call is to an input's handler. */
  readonly item: unknown;
  /** The request that the call answers, if the item came to a request port. */
  readonly request: PortRequest | undefined;
  /** The item's trace number, if the network is traced. The items that the call emits inherit it. */
  readonly trace: number | undefined;
  /** Where the item came from, if the node's lanes are followed. */
  readonly origin: ItemOrigin | undefined;
  /** The call's position in the node's output order, if the node keeps one. */
  readonly position: OrderPosition | undefined;
}

/** The wait of an instance that has awaited an `emit` on one output. */
interface WaitForRoom {
  /** The wait is over once the output has passed on this many items in total, or holds no more. */
  untilDelivered: number;
  readonly room: Deferred<void>;
}

/** One of the parallel instances of a running node. It makes one call at a time. */
export class RunningInstance {
  /** What the definition's `create` returned. It is undefined until `create` has finished. */
  hooks: InstanceHooks | undefined;
  currentCall: InstanceCall | undefined;
  /** The calls that must be made on this instance and have not started yet. */
  readonly queuedCalls = new Denque<InstanceCall>();
  /** The requests that this instance has sent and that have no reply yet. */
  readonly requests = new Set<PortRequest>();
  /** Runs while an asynchronous call is under way, except while the call waits for room. */
  readonly busyTime: Stopwatch;
  readonly #node: RunningNode;
  readonly #index: number;
  readonly #waits = new Map<RunningOutput, WaitForRoom>();
  #asyncCall: Promise<void> | undefined;
  #isClosed = false;

  constructor(node: RunningNode, index: number) {
    this.#node = node;
    this.#index = index;
    this.busyTime = new Stopwatch(node.host.scheduler);
  }

  get isFree(): boolean {
    return this.currentCall === undefined && this.queuedCalls.length === 0;
  }

  /** Whether the instance is in a call that is not waiting for another node, either for room or for a reply. */
  get isWorking(): boolean {
    return this.currentCall !== undefined && this.#waits.size + this.requests.size === 0;
  }

  /** While the current call is asynchronous, a promise that resolves when the call has returned or thrown. */
  get asyncCall(): Promise<void> | undefined {
    return this.#asyncCall;
  }

  async create(): Promise<void> {
    const { definition } = this.#node.plan;
    // The hooks are stored before they are checked, so that their `close` is called even if the check fails.
    this.hooks = await definition.create(this.#makeContext());
    if (this.#isClosed) await this.close();
    else checkHooks(this.hooks, definition.inputs);
  }

  /** Calls the `close` hook. If the instance is still being created, `create` calls the hook once it has one. */
  async close(): Promise<void> {
    this.#isClosed = true;
    await this.hooks?.close?.();
  }

  /** Starts a call. A synchronous call has ended by the time that this returns. */
  start(call: InstanceCall): void {
    this.currentCall = call;
    let returned: unknown;
    try {
      returned = call.work(call.item);
    } catch (error) {
      return this.#onThrow(call, error);
    }
    if (isThenable(returned)) this.#awaitCall(call, returned);
    else this.#onReturn(call, returned);
  }

  /** Resumes the awaited emits whose items have been passed on. Returns whether no emit is waiting any more. */
  resumeWaits(): boolean {
    for (const [output, wait] of this.#waits) {
      const delivered = output.emitted - output.held;
      if (delivered < Math.min(wait.untilDelivered, output.emitted) || this.#positionIfNotFirst()) continue;
      this.#waits.delete(output);
      if (this.#asyncCall && this.#waits.size === 0) this.busyTime.start();
      wait.room.resolve();
    }
    return this.#waits.size === 0;
  }

  /** Drops the queued calls. Rejects all that the instance waits for, and every request that it has yet to answer. */
  abandon(reason: Error): void {
    this.busyTime.stop();
    for (const wait of this.#waits.values()) wait.room.reject(reason);
    this.#waits.clear();
    for (const { reply } of this.requests) reply.reject(reason);
    for (const call of [this.currentCall, ...this.queuedCalls.toArray()]) call?.request?.reply.reject(reason);
    this.queuedCalls.clear();
  }

  #awaitCall(call: InstanceCall, returned: PromiseLike<unknown>): void {
    this.busyTime.start();
    this.#asyncCall = Promise.resolve(returned).then(
      (value) => this.#onReturn(call, value),
      (error: unknown) => this.#onThrow(call, error),
    );
  }

  #onReturn(call: InstanceCall, value: unknown): void {
    call.request?.reply.resolve(value);
    this.#endCall(call);
  }

  /**
   * The error goes to the sender if the call answers a request, and otherwise to the node's `errors` output. If that
   * output is not connected, the network fails. The errors of a node that has been abandoned are ignored.
   */
  #onThrow(call: InstanceCall, error: unknown): void {
    const node = this.#node;
    const errors = node.outputs.get(ERRORS)!;
    if (!node.isOver) {
      node.failures++;
      if (call.request) call.request.reply.reject(error);
      else if (errors.links.length > 0) this.#emit(errors, { node: node.plan.name, item: call.item, error });
      else node.host.onNodeFailed(node, error);
    }
    this.#endCall(call);
  }

  #endCall(call: InstanceCall): void {
    // A synchronous call ends while the node is being advanced, so only an asynchronous call has to wake the node.
    if (this.#asyncCall) {
      this.#asyncCall = undefined;
      this.busyTime.stop();
      this.#node.wake();
    }
    if (call.position) call.position.hasCallEnded = true;
    call.origin?.lane?.calls.delete(call.origin);
    this.currentCall = undefined;
    this.#node.onCallEnded(this);
  }

  /** Returns the current call's position in the output order, but only while other calls are ahead of it. */
  #positionIfNotFirst(): OrderPosition | undefined {
    const position = this.currentCall?.position;
    return position && !this.#node.order!.isFirst(position) ? position : undefined;
  }

  /** In a traced network, wraps the item with the trace number of the current call, or else with a new number. */
  #withTrace(item: unknown): unknown {
    const { host } = this.#node;
    if (!host.trace) return item;
    return { trace: this.currentCall?.trace ?? host.nextTraceNumber(), item } satisfies TracedItem;
  }

  /** Takes the item even if there is no room for it. In that case it returns something for the caller to await. */
  #emit(output: RunningOutput, item: unknown): Room {
    if (this.#node.isOver) return this.#rejectAsEnded();
    const { lanes } = this.#node;
    const sent = lanes ? lanes.withOrigin(this.#withTrace(item), this.currentCall) : this.#withTrace(item);
    const position = this.#positionIfNotFirst();
    if (position) {
      // A call that is ahead of its turn may put a buffer's worth of items aside before it is asked to wait.
      const count = position.earlyItems.push({ output, item: sent });
      return count < this.#node.plan.buffer ? undefined : this.#lazyWait(output, Infinity);
    }
    output.send(sent);
    return output.held === 0 ? undefined : this.#lazyWait(output, output.emitted);
  }

  /**
   * Returns a thenable that starts the wait only when it is awaited. With a real promise, the runtime could not tell
   * whether the call is waiting, and every caller that ignores the return value would still pay for the promise.
   */
  #lazyWait(output: RunningOutput, untilDelivered: number): Room {
    return { then: (onRoom, onEnd) => this.#waitForRoom(output, untilDelivered).then(onRoom, onEnd) };
  }

  #waitForRoom(output: RunningOutput, untilDelivered: number): Promise<void> {
    if (this.#node.isOver) return this.#rejectAsEnded();
    let wait = this.#waits.get(output);
    if (!wait) {
      wait = { untilDelivered, room: deferred() };
      this.#waits.set(output, wait);
    }
    wait.untilDelivered = Math.max(wait.untilDelivered, untilDelivered);
    this.busyTime.stop();
    this.#node.waitingInstances.add(this);
    this.#node.wake();
    return wait.room.promise;
  }

  /** Sends a request, and returns the promise of its reply. Requests do not wait for a turn in the output order. */
  #sendRequest(output: RunningOutput, value: unknown): Promise<unknown> {
    if (this.#node.isOver) return this.#rejectAsEnded();
    const request = new PortRequest(this.#withTrace(value));
    const forget = (): void => {
      this.requests.delete(request);
    };
    this.requests.add(request);
    request.reply.promise.then(forget, forget);
    output.send(request);
    this.#node.wake();
    return request.reply.promise;
  }

  /**
   * Returns what an emit gets after the node has ended. The rejection breaks a loop that awaits its emits. It is marked
   * as handled, so that a caller that does not await it, such as an event listener, cannot crash the process.
   */
  #rejectAsEnded(): Promise<never> {
    const message = `The node ${JSON.stringify(this.#node.plan.name)} has ended, and emits nothing more.`;
    const rejection = Promise.reject(new MillraceError('CLOSED', message));
    rejection.catch(ignore);
    return rejection;
  }

  #makeContext(): NodeContext {
    const node = this.#node;
    const { name, params, definition } = node.plan;
    const emitters = Object.entries(definition.outputs).map(([outputName, { kind }]) => {
      const output = node.outputs.get(outputName)!;
      return [
        outputName,
        (item: unknown) => (kind === 'items' ? this.#emit(output, item) : this.#sendRequest(output, item)),
      ];
    });
    return {
      name,
      params,
      instance: this.#index,
      signal: node.timers.signal,
      emit: Object.fromEntries(emitters) as NodeContext['emit'],
      now: () => node.host.clock.now(),
      after: (delay, callback) => node.after(this, parseDuration(delay, 'delay'), callback),
      sleep: (duration) => node.timers.sleep(parseDuration(duration, 'duration')),
      finish: () => node.finish(),
      ...(definition.readsEventTime && { eventTime: node.lanes }),
    };
  }
}
