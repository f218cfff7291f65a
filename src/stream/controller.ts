import { MillraceError } from '../model/errors.js';
import { findCycleProblems, findWiringProblems, throwIfProblems } from './check.js';
import { NetworkRuntime, type NetworkRuntimeOptions } from './runtime/runtime.js';
import { addressText, outputsOf, Wiring, type LinkPlan, type NodePlan, type PortAddress } from './wiring.js';

/**
 * The untyped core behind a `Network` and all of its builders and streams. It owns the wiring, which lasts as long as
 * the network, and the runtime, which lasts from one start to the following end. Every change goes through the
 * controller, so that a change to a running network reaches both.
 */
export class NetworkController {
  readonly wiring = new Wiring();
  readonly #options: NetworkRuntimeOptions;
  /**
   * The sinks that `collect()` and `for await` have added. Each serves one runtime, and is `used` once it is part of
   * one. Used sinks leave the wiring when their runtime is discarded.
   */
  readonly #oneTimeSinks = new Map<NodePlan, 'unused' | 'used'>();
  /** The latest runtime. After its end it is kept for its statistics, until the next change or start. */
  #runtime: NetworkRuntime | undefined;

  constructor(options: NetworkRuntimeOptions) {
    this.#options = options;
  }

  /** The runtime, while the network is running. */
  get activeRuntime(): NetworkRuntime | undefined {
    return this.#runtime?.hasEnded ? undefined : this.#runtime;
  }

  /**
   * The runtime that statistics and graphs describe. That is the active one, or else the one that ended last if the
   * network has not been changed since. Otherwise it is a new runtime that is never started.
   */
  get runtimeToReport(): NetworkRuntime {
    return this.#runtime ?? this.#createRuntime();
  }

  add(plan: NodePlan): void {
    this.#beginChange()?.add(plan);
    this.wiring.nodes.set(plan.name, plan);
  }

  /** Marks a sink that has just been added, so that it is not part of the network after its first runtime. */
  markOneTimeSink(name: string): void {
    this.#oneTimeSinks.set(this.wiring.nodes.get(name)!, this.activeRuntime ? 'used' : 'unused');
  }

  connect(from: PortAddress, to: PortAddress, capacity: number): void {
    const runtime = this.#beginChange();
    const link: LinkPlan = { from: this.checkInNetwork(from), to: this.checkInNetwork(to), capacity };
    const ends = `${addressText(from)} and ${addressText(to)}`;
    if (outputsOf(from.node)[from.port]!.kind !== to.node.definition.inputs[to.port]!.kind)
      throw new MillraceError(
        'INVALID_INPUT',
        `Of ${ends}, only one is a request port. Both must be, or neither.`,
      );
    if (this.wiring.linkBetween(from, to))
      throw new MillraceError('CONFLICT', `${ends} are connected already.`);
    // A network that is not running is checked for cycles when it starts.
    if (runtime) throwIfProblems(findCycleProblems([...this.wiring.links, link]));
    runtime?.connect(link);
    this.wiring.links.add(link);
  }

  async disconnect(from: PortAddress, to: PortAddress): Promise<void> {
    const runtime = this.#beginChange();
    const link = this.wiring.linkBetween(from, to);
    if (!link)
      throw new MillraceError('NOT_FOUND', `${addressText(from)} is not connected to ${addressText(to)}.`);
    this.wiring.links.delete(link);
    await runtime?.disconnect(link);
  }

  /** Removes the node of that name, or all nodes of the sub-network of that name. */
  async remove(name: string): Promise<void> {
    const runtime = this.#beginChange();
    const plans = this.wiring.named(name);
    // The runtime goes first, because it may refuse the removal. The wiring must then stay as it is.
    const removal = runtime?.remove(plans);
    this.wiring.remove(plans);
    await removal;
  }

  /** Starts the network unless it is running, and returns its runtime. In both cases `signal` can abort it. */
  run(signal?: AbortSignal): NetworkRuntime {
    const active = this.#beginChange();
    if (active) {
      if (signal) active.abortOn(signal);
      return active;
    }
    throwIfProblems(findWiringProblems(this.wiring));
    const runtime = this.#createRuntime();
    this.#runtime = runtime;
    for (const plan of this.#oneTimeSinks.keys()) this.#oneTimeSinks.set(plan, 'used');
    // The signal is attached before the start, so that no node is started if it has aborted already.
    if (signal) runtime.abortOn(signal);
    runtime.start();
    return runtime;
  }

  /** Returns the address if its node is part of this network, and throws otherwise. */
  checkInNetwork(address: PortAddress): PortAddress {
    if (this.wiring.nodes.get(address.node.name) === address.node) return address;
    const name = JSON.stringify(address.node.name);
    throw new MillraceError('NOT_FOUND', `The node ${name} was removed, or belongs to another network.`);
  }

  /**
   * Returns the active runtime, which a change must also reach. If the latest runtime has ended, this discards it
   * together with the one-time sinks that it used.
   */
  #beginChange(): NetworkRuntime | undefined {
    if (!this.#runtime?.hasEnded) return this.#runtime;
    this.#runtime = undefined;
    for (const [plan, usage] of this.#oneTimeSinks) {
      if (usage === 'unused') continue;
      this.#oneTimeSinks.delete(plan);
      // The user may have removed the sink, and given its name to another node.
      if (this.wiring.nodes.get(plan.name) === plan) this.wiring.remove([plan]);
    }
    return undefined;
  }

  #createRuntime(): NetworkRuntime {
    const runtime = new NetworkRuntime(this.#options);
    for (const plan of this.wiring.nodes.values()) runtime.add(plan);
    for (const link of this.wiring.links) runtime.connect(link);
    return runtime;
  }
}
