// A network from one start to its end. The runtime has a running node and a running link for each plan in the
// network's wiring. It applies the changes that are made while the network runs, and it decides when and how the
// network has ended. `NetworkController` makes a new runtime each time that the network is started.
import { formatDuration } from '../../model/duration.js';
import { ignore, isMillraceError, MillraceError } from '../../model/errors.js';
import { describeThrown } from '../../model/failure.js';
import { Notifier, deferred } from '../../util/async.js';
import type { Clock } from '../../util/clock.js';
import type { Logger } from '../../util/logger.js';
import { cyclesIn } from '../check.js';
import { addressText, type LinkPlan, type NodePlan } from '../wiring.js';
import type { TraceEvent } from './items.js';
import { LaneTracker } from './lane-tracker.js';
import { RunningLink } from './link.js';
import type { RunningNodeHost } from './node-host.js';
import { RunningNode } from './running-node.js';
import { NodeScheduler } from './scheduler.js';
import { endIdleCycle, endUnlinkedInputs, findDeadlock } from './stalls.js';

export interface NetworkRuntimeOptions {
  readonly clock: Clock;
  readonly logger: Logger;
  readonly trace?: (event: TraceEvent) => void;
}

/** A failure is not a phase. It can come in any phase before `ended`, and the nodes still have to close after it. */
type NetworkPhase =
  /** Nodes and links are being added, and no node has been started. */
  | 'new'
  /** The nodes work, except those that were paused by name. A node that is added starts at once. */
  | 'running'
  /** The whole network has been paused. A node that is added starts paused. */
  | 'paused'
  /** The sources have been stopped, and the items under way are let through. No node can be added or paused. */
  | 'stopping'
  /** Every node has ended, and `done` has resolved or rejected. The runtime is kept only for its statistics. */
  | 'ended';

export class NetworkRuntime implements RunningNodeHost {
  readonly clock: Clock;
  readonly trace: NetworkRuntimeOptions['trace'];
  readonly scheduler = new NodeScheduler(() => this.#betweenSlices());
  readonly nodes = new Map<NodePlan, RunningNode>();
  readonly links = new Map<LinkPlan, RunningLink>();
  readonly #lanes = new LaneTracker(this.nodes);
  readonly #logger: Logger;
  readonly #done = deferred();
  readonly #idle = new Notifier();
  /** The functions that cancel the grace timers and remove the abort listeners when the network has ended. */
  readonly #cleanups: (() => void)[] = [];
  #cycles: RunningNode[][] = [];
  #failure: MillraceError | undefined;
  #phase: NetworkPhase = 'new';
  #lastTraceNumber = 0;

  constructor({ clock, logger, trace }: NetworkRuntimeOptions) {
    this.clock = clock;
    this.#logger = logger;
    this.trace = trace;
    // A caller that started the network by awaiting `collect()` or by a loop learns of a failure there. It may never
    // await `done`, so the rejection must not count as unhandled.
    this.#done.promise.catch(ignore);
  }

  /** Resolves when every node has ended. If the network has failed, it rejects with `failure` at that moment. */
  get done(): Promise<void> {
    return this.#done.promise;
  }

  get hasEnded(): boolean {
    return this.#phase === 'ended';
  }

  /** The first error that stopped the network. It is set at once, while the nodes may still be closing. */
  get failure(): MillraceError | undefined {
    return this.#failure;
  }

  start(): void {
    this.#phase = 'running';
    this.#findCycles();
    this.#lanes.onLinksChanged();
    // If the caller's signal was aborted beforehand, the nodes have been abandoned already.
    for (const node of this.nodes.values()) if (!node.isOver) node.start();
  }

  add(plan: NodePlan): void {
    if (this.#phase === 'stopping' || this.#failure)
      throw new MillraceError(
        'CLOSED',
        'The network is stopping. Add the node once the network has stopped.',
      );
    const node = new RunningNode(plan, this);
    this.nodes.set(plan, node);
    node.isPaused = this.#phase === 'paused';
    if (this.#phase !== 'new') node.start();
  }

  connect(plan: LinkPlan): void {
    const { inputs } = this.nodes.get(plan.to.node)!;
    const input = inputs.byName.get(plan.to.port)!;
    if (input.phase === 'ended') {
      const message = `The input ${addressText(plan.to)} has ended. Connect it once the network has stopped.`;
      throw new MillraceError('CONFLICT', message);
    }
    const output = this.nodes.get(plan.from.node)!.outputs.get(plan.from.port)!;
    const link = new RunningLink(plan, output, input);
    this.links.set(plan, link);
    if (this.#phase !== 'new') this.#findCycles();
    inputs.add(link);
    output.add(link);
    if (this.#phase !== 'new') this.#lanes.onLinksChanged();
  }

  /** Detaches the link. Resolves once its consumer has taken the items that were in it. */
  async disconnect(plan: LinkPlan): Promise<void> {
    await this.links.get(plan)!.detach();
    this.#forgetLinks([plan]);
    if (this.#failure) throw this.#failure;
  }

  /**
   * Cuts the nodes off from their producers. Resolves once they have worked through their items, flushed and ended.
   * A refusal is thrown synchronously and before any change, so that the caller can leave the wiring as it is.
   */
  remove(plans: readonly NodePlan[]): Promise<void> {
    const removed = plans.map((plan) => this.nodes.get(plan)!);
    for (const node of removed) checkLosesNoItems(node);
    for (const node of removed) {
      node.isBeingRemoved = true;
      // A node that was paused by name is resumed, because it could not end otherwise.
      node.isPaused = this.#phase === 'paused';
      node.inputs.stopAwaitingLinks();
      if (node.isSource) node.finish();
      node.wake();
    }
    const theirLinks = Array.from(this.links.values()).filter(
      ({ plan }) => plans.includes(plan.from.node) || plans.includes(plan.to.node),
    );
    for (const link of theirLinks) {
      // A link between two removed nodes needs nothing. It closes when its producer ends.
      if (link.from.node.isBeingRemoved && link.to.node.isBeingRemoved) continue;
      // An open link out of a removed node must still carry that node's last items.
      if (link.from.node.isBeingRemoved && link.phase === 'open') link.detachesOnClose = true;
      else void link.detach();
      // The consumer may have been holding the link back.
      link.to.node.wake();
    }
    return Promise.all(removed.map(({ ended }) => ended)).then(() => {
      for (const plan of plans) this.nodes.delete(plan);
      this.#forgetLinks(theirLinks.map(({ plan }) => plan));
      if (this.#failure) throw this.#failure;
    });
  }

  /** Pauses or resumes the given nodes, or the whole network if `plans` is left out. */
  setPaused(isPaused: boolean, plans?: readonly NodePlan[]): void {
    if (this.#phase === 'stopping') return;
    if (!plans) this.#phase = isPaused ? 'paused' : 'running';
    const nodes = plans ? plans.map((plan) => this.nodes.get(plan)!) : this.nodes.values();
    for (const node of nodes) {
      node.isPaused = isPaused;
      node.wake();
    }
  }

  /** Resolves after the next slice of the scheduler that leaves no node queued. */
  idle(): Promise<void> {
    this.scheduler.requestPass();
    return this.#idle.wait();
  }

  /** Resumes all nodes and stops the sources. The network fails if any node still has work after `graceMs`. */
  stop(graceMs: number): void {
    this.setPaused(false);
    this.#phase = 'stopping';
    for (const node of this.nodes.values()) if (node.isSource) node.finish();
    this.#cleanups.push(this.clock.after(graceMs, () => this.#failIfNotDrained(graceMs)));
  }

  /** Makes the network fail when the signal aborts, or at once if it has aborted already. */
  abortOn(signal: AbortSignal): void {
    const abort = (): void =>
      this.#fail(new MillraceError('CANCELLED', 'The network was aborted.', { cause: signal.reason }));
    if (signal.aborted) return abort();
    signal.addEventListener('abort', abort);
    this.#cleanups.push(() => signal.removeEventListener('abort', abort));
  }

  nextTraceNumber(): number {
    return ++this.#lastTraceNumber;
  }

  warn(node: RunningNode, predicate: string, fields?: Record<string, unknown>): void {
    const { name } = node.plan;
    try {
      this.#logger.warn({ node: name, ...fields }, `The node ${JSON.stringify(name)} ${predicate}`);
    } catch (error) {
      // The node may be closing, and would never end if the error were thrown there.
      this.onNodeFailed(node, error);
    }
  }

  onNodeFailed({ plan: { name } }: RunningNode, cause: unknown): void {
    const message = `The node ${JSON.stringify(name)} failed: ${describeThrown(cause).message}`;
    const code = isMillraceError(cause) ? cause.code : 'TASK_FAILED';
    this.#fail(new MillraceError(code, message, { cause, path: name }));
  }

  #failIfNotDrained(graceMs: number): void {
    const unfinished = Array.from(this.nodes.values()).filter(
      ({ backlog, phase }) => backlog > 0 || phase === 'starting',
    );
    if (unfinished.length === 0) return;
    const counts = unfinished.map(({ plan, backlog }) => `${backlog} at ${JSON.stringify(plan.name)}`);
    const message = `The network did not drain within its grace of ${formatDuration(graceMs)}. Items or calls were dropped: ${counts.join(', ')}.`;
    this.#fail(new MillraceError('TIMEOUT', message));
  }

  /** Records the failure and abandons every node. Only the first failure counts. */
  #fail(failure: MillraceError): void {
    if (this.#failure) return;
    this.#failure = failure;
    for (const node of this.nodes.values()) node.abandon(failure);
  }

  #forgetLinks(plans: readonly LinkPlan[]): void {
    for (const plan of plans) this.links.delete(plan);
    this.#findCycles();
    this.#lanes.onLinksChanged();
    this.scheduler.requestPass();
  }

  /** Brings `#cycles` and each link's `inCycle` up to date. It must be called after every change to the links. */
  #findCycles(): void {
    const cycles = cyclesIn(this.links.keys());
    const cycleOf = new Map(cycles.flatMap((cycle) => cycle.map((plan) => [plan, cycle])));
    for (const [{ from, to }, link] of this.links)
      link.inCycle = cycleOf.has(to.node) && cycleOf.get(to.node) === cycleOf.get(from.node);
    this.#cycles = cycles.map((cycle) => cycle.map((plan) => this.nodes.get(plan)!));
  }

  /** Deals with nodes that would wait for ever, resolves the calls of `idle`, and notices the end of the network. */
  #betweenSlices(): void {
    if (this.#phase === 'new' || this.#phase === 'ended') return this.#idle.notify();
    const nodes = Array.from(this.nodes.values());
    if (!this.#failure) {
      this.#lanes.betweenSlices();
      endUnlinkedInputs(nodes);
      for (const cycle of this.#cycles) endIdleCycle(cycle);
      const deadlock = findDeadlock(nodes);
      if (deadlock) this.#fail(deadlock);
    }
    if (this.scheduler.isIdle) this.#idle.notify();
    if (nodes.every(({ phase }) => phase === 'ended')) this.#end();
  }

  #end(): void {
    this.#phase = 'ended';
    this.#idle.notify();
    for (const cleanup of this.#cleanups) cleanup();
    if (this.#failure) this.#done.reject(this.#failure);
    else this.#done.resolve();
  }
}

/** Refuses the removal of a node that has work left and an output that is waiting for a link. */
function checkLosesNoItems({ plan, outputs, backlog }: RunningNode): void {
  if (backlog === 0) return;
  for (const [name, output] of outputs) {
    if (!output.isAwaitingLink) continue;
    const message = `The items in ${JSON.stringify(plan.name)} would be lost: nothing takes its output ${JSON.stringify(name)}. Connect that first.`;
    throw new MillraceError('CONFLICT', message);
  }
}
