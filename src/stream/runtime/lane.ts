// A *lane* is one way by which items can reach a node: a chain of links that starts at a source, or at a node that
// regroups its items. Behind a merge of two sources, every node has two lanes. Items of different lanes overtake each
// other, but each lane keeps its order. So event time is the time that the slowest lane has reached.
//
// Only the operator at the end of the chain can read an item's time, because the nodes before it may have changed the
// item. That is why an item carries its lane there, and no time is sent along the links.
import type { RunningLink } from './link.js';
import type { RunningNode } from './running-node.js';

export interface Lane {
  /** The node that the lane leads to. */
  readonly node: RunningNode;
  /** The last link of the chain. */
  readonly link: RunningLink;
  /** The lane of the link's producer that this one continues. It is undefined if the chain starts with `link`. */
  readonly parent: Lane | undefined;
  /** One entry for each open call of the node for an item of this lane, oldest first. */
  readonly calls: Set<ItemOrigin>;
}

export interface ItemOrigin {
  readonly lane: Lane | undefined;
  /** Items as early as this may still follow on the lane. It is Infinity for an item that has kept its place. */
  readonly earliestToCome: number;
}

/** What travels on a link out of a node whose lanes are followed. It goes around a `TracedItem`. */
export class ItemWithOrigin implements ItemOrigin {
  readonly item: unknown;
  readonly lane: Lane | undefined;
  readonly earliestToCome: number;

  constructor(item: unknown, lane: Lane | undefined, earliestToCome: number) {
    this.item = item;
    this.lane = lane;
    this.earliestToCome = earliestToCome;
  }
}

/** Returns the lane and all that it continues, starting at the source. */
export function chainOf(lane: Lane): Lane[] {
  const chain: Lane[] = [];
  for (let part: Lane | undefined = lane; part; part = part.parent) chain.push(part);
  return chain.reverse();
}

/** Yields until the items that are now in the lane's link or node have left the node. Later items do not count. */
export function* untilPassed({ node, link, calls }: Lane): Generator<void> {
  const lastInLink = link.passed + link.size;
  while (link.size > 0 && link.passed < lastInLink) yield;
  for (const call of Array.from(calls)) while (calls.has(call)) yield;
  const { order } = node;
  if (order) {
    const lastInLine = order.passed + order.size;
    while (order.size > 0 && order.passed < lastInLine) yield;
  }
  for (const output of node.outputs.values()) {
    const lastHeld = output.emitted;
    while (output.emitted - output.held < lastHeld) yield;
  }
}
