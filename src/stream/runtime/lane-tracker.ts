// Keeps the lanes (see lane.ts) of a whole network up to date. A new lane is known everywhere as soon as its link is
// connected. A lane ends only between the scheduler's slices, which keeps that work away from the single items. It also
// lets a user who awaits a removal connect the replacement before time moves on without the lane.
import type { NodePlan } from '../wiring.js';
import { NodeLanes } from './node-lanes.js';
import type { RunningNode } from './running-node.js';
import { findStarved } from './stalls.js';

/** Items that come round a cycle or are emitted for a request belong to no lane, so such a node starts a new one. */
function keepsLanes({ plan: { definition }, isSource, inputs }: RunningNode): boolean {
  if (isSource || definition.regroups || inputs.links.some(({ inCycle }) => inCycle)) return false;
  return Object.values(definition.inputs).every(({ kind }) => kind === 'items');
}

export class LaneTracker {
  readonly #nodes: ReadonlyMap<NodePlan, RunningNode>;
  /** The nodes that have lanes. There are none in a network that uses no event time. */
  #tracked = new Set<RunningNode>();

  constructor(nodes: ReadonlyMap<NodePlan, RunningNode>) {
    this.#nodes = nodes;
  }

  /** Gives lanes to the nodes that feed a reader of event time. It must be called after every change to the links. */
  onLinksChanged(): void {
    this.#tracked = new Set(Array.from(this.#nodes.values()).filter(({ lanes }) => lanes));
    // The set grows while the loop walks it.
    for (const node of this.#tracked) {
      node.lanes ??= new NodeLanes(node);
      node.lanes.keepsLanes = keepsLanes(node);
      for (const output of node.outputs.values()) for (const link of output.links) link.hasLanes = true;
      for (const link of node.inputs.links) {
        link.hasLanes = true;
        const producer = this.#nodes.get(link.plan.from.node);
        if (producer && keepsLanes(producer)) this.#tracked.add(producer);
      }
    }
    this.#update(new Set(this.#tracked), false);
  }

  /** Ends the lanes that are over, notices the idle ones, and lets go of links that are held back in vain. */
  betweenSlices(): void {
    if (this.#tracked.size === 0) return;
    const tracked = Array.from(this.#tracked);
    const shrunk = tracked.filter(({ lanes }) => lanes!.removeEnded());
    for (const { lanes } of shrunk) for (const time of lanes!.times) time.onLanesChanged();
    this.#update(new Set(shrunk.flatMap((node) => this.#consumersOf(node))), true);
    const times = tracked.flatMap(({ lanes }) => lanes!.times);
    for (const time of times) time.noticeIdleLanes();
    const holding = times.filter(({ holdBack }) => holdBack.links.length > 0);
    if (holding.length === 0) return;
    const starved = findStarved(Array.from(this.#nodes.values()));
    for (const time of holding)
      if (time.holdBack.links.some(({ plan }) => starved.has(this.#nodes.get(plan.to.node)!)))
        time.raiseLimit();
  }

  /** Brings these nodes up to date with their producers, and then the consumers of each one that has changed. */
  #update(stale: Set<RunningNode>, mayRemove: boolean): void {
    for (const node of stale) {
      stale.delete(node);
      const lanes = node.lanes!;
      const hasAdded = lanes.followProducers();
      const hasRemoved = mayRemove && lanes.removeEnded();
      if (!hasAdded && !hasRemoved) continue;
      for (const time of lanes.times) time.onLanesChanged();
      for (const consumer of this.#consumersOf(node)) stale.add(consumer);
    }
  }

  #consumersOf({ outputs }: RunningNode): RunningNode[] {
    return Array.from(outputs.values())
      .flatMap(({ links }) => links.map(({ plan }) => this.#nodes.get(plan.to.node)!))
      .filter((consumer) => this.#tracked.has(consumer));
  }
}
