// One node of a running network. It takes items from its links and hands them to its instances for as long as it has
// room. When its inputs have ended it flushes, closes its instances and ends its outputs, which lets the next nodes
// end. The runtime creates it, and the scheduler calls `advance` whenever something has woken it.
//
// This code runs for every item. A synchronous call must not cost a promise.
import Denque from 'denque';
import { MillraceError } from '../../model/errors.js';
import { deferred, endsWithin } from '../../util/async.js';
import { ERRORS, type InstanceHooks } from '../definition.js';
import { addressText, outputsOf, type NodePlan } from '../wiring.js';
import { InputSet } from './inputs.js';
import { RunningInstance, type InstanceCall } from './instance.js';
import type { PortRequest, TracedItem } from './items.js';
import { ItemWithOrigin, type ItemOrigin } from './lane.js';
import type { RunningLink } from './link.js';
import type { RunningNodeHost } from './node-host.js';
import { NodeLanes } from './node-lanes.js';
import type { RunningNodePhase } from './node-phase.js';
import { OutputOrder } from './output-order.js';
import { RunningOutput } from './output.js';
import type { PortOwner } from './port-owner.js';
import type { Schedulable } from './scheduler.js';
import { NodeTimers } from './timers.js';

/** How long an abandoned node waits for calls that ignore their signal, before it closes its instances anyway. */
const ABANDONED_CALL_WAIT_MS = 1000;
/** If the calls between two readings of the clock took less than this, the node reads the clock less often. */
const QUICK_LAP_MS = 0.1;
const MAX_CALLS_PER_LAP = 32;

export class RunningNode implements Schedulable, PortOwner {
  readonly plan: NodePlan;
  readonly host: RunningNodeHost;
  readonly inputs: InputSet;
  /** The outputs by name, including `errors`. */
  readonly outputs: ReadonlyMap<string, RunningOutput>;
  readonly instances: readonly RunningInstance[];
  /** Present only if the node has parallel instances whose output must keep the order of the input. */
  readonly order: OutputOrder | undefined;
  readonly timers: NodeTimers;
  /** The instances that have awaited an emit and are waiting for room. */
  readonly waitingInstances = new Set<RunningInstance>();
  /** Present only if the node reads event time, or has fed a node that does. */
  lanes: NodeLanes | undefined;
  phase: RunningNodePhase = 'starting';

  // The next three flags are set from outside the node. They can hold together, and in any phase.
  isQueued = false;
  /** A paused node starts no calls, not even its `flush`. It still passes on the items that it holds. */
  isPaused = false;
  isBeingRemoved = false;

  /** The number of emitted items that no link has taken yet. */
  held = 0;
  /** The number of items that the node has taken from its links. */
  received = 0;
  /** The number of calls that have thrown. */
  failures = 0;
  /** The time spent in the synchronous parts of the calls. Each instance measures its asynchronous time itself. */
  workedMs = 0;
  readonly #ended = deferred();
  /** The instances that have a queued call and are not in a call. */
  readonly #runnable = new Denque<RunningInstance>();
  /** The `key` option, if there are several instances for it to choose between. */
  readonly #keyOf: NodePlan['key'];
  /** How many calls may be outstanding while they wait behind a slow one, for their turn or for their instance. */
  readonly #maxOutstanding: number;
  #creation: Promise<unknown> | undefined;
  #hasAcceptsHook = false;
  /** The number of calls that are under way or queued, over all instances. */
  #openCalls = 0;
  /** The index of the instance that got the last item without a key. */
  #lastInstance = -1;
  /** How many calls the node makes between two readings of the clock. A reading costs more than a quick call. */
  #callsPerLap = 1;

  constructor(plan: NodePlan, host: RunningNodeHost) {
    const { concurrency, ordered, key, buffer, definition } = plan;
    this.plan = plan;
    this.host = host;
    this.timers = new NodeTimers(host.clock);
    this.inputs = new InputSet(this, Object.keys(definition.inputs));
    this.outputs = new Map(
      Object.entries(outputsOf(plan)).map(([name, port]) => [name, new RunningOutput(this, port)]),
    );
    this.instances = Array.from({ length: concurrency }, (_, index) => new RunningInstance(this, index));
    this.order = concurrency > 1 && ordered && !this.isSource ? new OutputOrder() : undefined;
    this.lanes = definition.readsEventTime ? new NodeLanes(this) : undefined;
    this.#keyOf = concurrency > 1 ? key : undefined;
    this.#maxOutstanding = concurrency + buffer;
  }

  /** Resolves when the node reaches the phase `ended`. It never rejects. */
  get ended(): Promise<void> {
    return this.#ended.promise;
  }

  get isSource(): boolean {
    return this.inputs.byName.size === 0;
  }

  /** Whether the node is in a phase in which it takes items. */
  get takesItems(): boolean {
    return this.phase === 'working' || this.phase === 'flushedEarly';
  }

  get isOver(): boolean {
    return this.phase === 'closing' || this.phase === 'ended';
  }

  /** The node's unfinished work: the items in its input links, its outstanding calls and the items that it holds. */
  get backlog(): number {
    const calls = Math.max(this.#openCalls, this.order?.size ?? 0);
    return this.inputs.links.reduce((sum, link) => sum + link.size, calls + this.held);
  }

  /** Whether the node's open calls and held items leave it room to take another item. */
  get hasRoom(): boolean {
    const limit = this.#keyOf ? this.#maxOutstanding : this.plan.concurrency;
    // A call that waits for room and the held item that it waits on count as one. If they counted as two, the node
    // would stop taking items too early, and a full cycle would stop turning.
    const load =
      this.#openCalls + (this.held === 0 ? 0 : Math.max(0, this.held - this.waitingInstances.size));
    return load < limit && (this.order === undefined || this.order.size < this.#maxOutstanding);
  }

  /** Whether the node holds so many items that it starts no call at all, not even a queued one. */
  get isBlocked(): boolean {
    return this.held >= this.plan.concurrency;
  }

  /** Every instance must accept the input, because an item's instance is chosen only after the item is taken. */
  accepts(input: string): boolean {
    if (!this.#hasAcceptsHook) return true;
    try {
      return this.instances.every(({ hooks }) => hooks!.accepts?.(input) ?? true);
    } catch (error) {
      this.host.onNodeFailed(this, error);
      return false;
    }
  }

  canStartOn(input: string): boolean {
    return this.takesItems && !this.isPaused && this.hasRoom && this.accepts(input);
  }

  wake(): void {
    this.host.scheduler.wake(this);
  }

  /** Creates the instances. The node starts to work once all of them exist. */
  start(): void {
    const creations = this.instances.map((instance) =>
      instance.create().catch((error: unknown) => this.host.onNodeFailed(this, error)),
    );
    this.#creation = Promise.all(creations).then(() => {
      if (this.phase !== 'starting') return;
      this.phase = 'working';
      this.#hasAcceptsHook = this.instances.some(({ hooks }) => hooks!.accepts);
      if (this.isSource) this.#queueOnAllInstances((hooks) => hooks.produce!());
      this.wake();
    });
  }

  /** Passes held items on, starts as many calls as it can, and then moves to the next phase if that is due. */
  advance(): void {
    if (this.phase === 'starting' || this.isOver) return;
    if (this.#isUnwanted())
      return this.abandon(new MillraceError('CANCELLED', 'Nothing takes the items of this node any more.'));
    if (this.held > 0) for (const output of this.outputs.values()) output.deliverHeld();
    this.#advanceOrder();
    for (const instance of this.waitingInstances)
      if (instance.resumeWaits()) this.waitingInstances.delete(instance);
    if (this.isPaused) return;
    const hasStartedAll = this.#startCalls();
    if (this.isOver) return;
    if (!hasStartedAll) return this.wake();
    if (this.takesItems) this.#handleEndedInputs();
    else if (this.phase === 'flushing' && this.backlog === 0) void this.#close();
  }

  /** Sets a timer whose callback is queued as a call on `instance`. Returns a function that cancels the callback. */
  after(instance: RunningInstance, ms: number, callback: () => unknown): () => void {
    // The flag covers the time in which the timer has fired and its call is still queued.
    let isCancelled = false;
    const cancelTimer = this.timers.after(ms, () =>
      this.queueCall(instance, () => (isCancelled ? undefined : callback())),
    );
    return () => {
      isCancelled = true;
      cancelTimer();
    };
  }

  onCallEnded(instance: RunningInstance): void {
    this.#openCalls--;
    if (instance.queuedCalls.length > 0) this.#runnable.push(instance);
  }

  /** Flushes a working node whose inputs have not ended. `endIdleCycle` does this to the nodes of an idle cycle. */
  flushEarly(): void {
    this.phase = 'flushedEarly';
    this.#queueFlush();
  }

  /** Stops taking items, so that the node flushes and ends. A source has no inputs to end, so its signal is aborted. */
  finish(): void {
    if (this.isSource) this.timers.abort(new MillraceError('CANCELLED', 'The source was stopped.'));
    this.inputs.refuseAll();
    this.wake();
  }

  /** Ends the node without a flush. Its items and queued calls are dropped, and its signal aborts with `reason`. */
  abandon(reason: Error): void {
    if (this.isOver) return;
    this.phase = 'closing';
    this.inputs.refuseAll();
    this.timers.abort(reason);
    for (const instance of this.instances) instance.abandon(reason);
    void this.#close();
  }

  /**
   * Returns whether the node's consumers have stopped taking its items, and no output has a link or waits for one.
   * The `errors` output and request ports do not count, because they are no reason to keep a node going.
   */
  #isUnwanted(): boolean {
    let isUnwanted = false;
    for (const [name, output] of this.outputs) {
      if (name === ERRORS || output.port.kind === 'requests') continue;
      if (output.links.length > 0 || output.isAwaitingLink) return false;
      isUnwanted ||= output.isUnwanted;
    }
    return isUnwanted;
  }

  /** Gives the next calls in the output order their turns, for as long as the links take their items. */
  #advanceOrder(): void {
    while (this.order && this.held === 0 && this.order.advance()) {
      // The call whose turn has come may be one that is waiting.
      if (this.waitingInstances.size > 0) this.wake();
    }
  }

  /** Starts calls until no more can start. Returns false if the end of the scheduler's slice or a pause came first. */
  #startCalls(): boolean {
    const { scheduler } = this.host;
    let callsInLap = 0;
    while (!this.isBlocked && !this.isPaused && !this.isOver && this.#startNextCall()) {
      if (this.order) this.#advanceOrder();
      if (++callsInLap < this.#callsPerLap) continue;
      const ms = scheduler.lap();
      this.workedMs += ms;
      this.#callsPerLap = ms < QUICK_LAP_MS ? Math.min(2 * callsInLap, MAX_CALLS_PER_LAP) : 1;
      callsInLap = 0;
      if (scheduler.isSliceOver) return false;
    }
    if (callsInLap > 0) this.workedMs += scheduler.lap();
    return !this.isPaused;
  }

  /** Starts a queued call if one can start, and otherwise takes a new item. Returns false if it could do neither. */
  #startNextCall(): boolean {
    if (this.#runnable.length === 0) return this.#takeItem();
    const instance = this.#runnable.shift()!;
    instance.start(instance.queuedCalls.shift()!);
    return true;
  }

  /** Takes one item from a link, and starts or queues the call for it. Returns false if it took none. */
  #takeItem(): boolean {
    if (!this.takesItems || !this.hasRoom) return false;
    const link = this.inputs.nextLink();
    // Choosing a link calls the `accepts` hook. If the hook has thrown, the node has been abandoned.
    if (!link || this.isOver) {
      this.inputs.wakeProducers();
      return false;
    }
    let taken = link.take();
    let origin: ItemOrigin | undefined;
    if (link.hasLanes) {
      origin = this.lanes?.onItemTaken(link, taken);
      if (taken instanceof ItemWithOrigin) taken = taken.item;
    }
    const request = link.carriesRequests ? (taken as PortRequest) : undefined;
    const value = request ? request.value : taken;
    const traced = this.host.trace && (value as TracedItem);
    const item = traced ? traced.item : value;
    this.received++;
    // A node that was flushed early needs another flush after this item.
    this.phase = 'working';
    let instance: RunningInstance;
    let work: InstanceCall['work'];
    try {
      if (traced) this.#reportTrace(link, traced);
      instance = this.#keyOf ? this.#instanceForKey(this.#keyOf(item)) : this.#nextFreeInstance();
      work = instance.hooks!.on![link.to.name]!;
    } catch (error) {
      // An error from the user's `trace` or `key` function is treated like an error from the item's handler.
      instance = this.instances[0]!;
      work = throwing(error);
    }
    const call = { work, item, request, trace: traced?.trace, origin, position: this.order?.append() };
    this.#openCalls++;
    if (instance.isFree) instance.start(call);
    else instance.queuedCalls.push(call);
    return true;
  }

  #reportTrace({ plan }: RunningLink, { trace, item }: TracedItem): void {
    this.host.trace!({ trace, from: addressText(plan.from), to: addressText(plan.to), item });
  }

  /** Picks the free instances in turn. One is always free, because `hasRoom` has been checked. */
  #nextFreeInstance(): RunningInstance {
    const { instances } = this;
    if (instances.length === 1) return instances[0]!;
    do this.#lastInstance = (this.#lastInstance + 1) % instances.length;
    while (!instances[this.#lastInstance]!.isFree);
    return instances[this.#lastInstance]!;
  }

  /** Picks an instance by the FNV-1a hash of the key, so that equal keys always go to the same instance. */
  #instanceForKey(key: unknown): RunningInstance {
    const text = typeof key === 'object' ? JSON.stringify(key) : String(key);
    let hash = 0x811c9dc5;
    for (let at = 0; at < text.length; at++) hash = Math.imul(hash ^ text.charCodeAt(at), 0x01000193);
    return this.instances[((hash ^ (hash >>> 16)) >>> 0) % this.instances.length]!;
  }

  /** Queues a call that is not for an item. */
  queueCall(instance: RunningInstance, work: () => unknown): void {
    if (instance.isFree) this.#runnable.push(instance);
    instance.queuedCalls.push({
      work,
      item: undefined,
      request: undefined,
      trace: undefined,
      origin: undefined,
      position: this.order?.append(),
    });
    this.#openCalls++;
    this.wake();
  }

  #queueOnAllInstances(work: (hooks: InstanceHooks) => unknown): void {
    for (const instance of this.instances) this.queueCall(instance, () => work(instance.hooks!));
  }

  #queueFlush(): void {
    this.#queueOnAllInstances((hooks) => hooks.flush?.());
  }

  /** Queues the `ended` hook for each input that has just ended. Moves to `flushing` after the last input and call. */
  #handleEndedInputs(): void {
    for (const { name } of this.inputs.endDrained())
      this.#queueOnAllInstances((hooks) => hooks.ended?.(name));
    if (!this.inputs.haveEnded || this.#openCalls > 0) return;
    const needsFlush = this.phase === 'working';
    this.phase = 'flushing';
    this.timers.close();
    if (needsFlush) this.#queueFlush();
    this.wake();
  }

  async #close(): Promise<void> {
    this.phase = 'closing';
    this.timers.close();
    this.order?.clear();
    this.lanes?.close();
    // Only an abandoned node can still be creating its instances or have calls under way.
    await endsWithin(
      Promise.all([this.#creation, ...this.instances.map(({ asyncCall }) => asyncCall)]),
      ABANDONED_CALL_WAIT_MS,
    );
    const closings = this.instances.map(async (instance) => {
      try {
        await instance.close();
      } catch (error) {
        this.host.onNodeFailed(this, error);
      }
    });
    await Promise.all(closings);
    this.phase = 'ended';
    this.held = 0;
    this.#openCalls = 0;
    for (const output of this.outputs.values()) output.end();
    this.#ended.resolve();
    // After the pass, the runtime checks whether this was the last node to end.
    this.host.scheduler.requestPass();
  }
}

function throwing(error: unknown): () => never {
  return () => {
    throw error;
  };
}
