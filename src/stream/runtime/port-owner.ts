import type { NodeLanes } from './node-lanes.js';

/** All that inputs, outputs and links need from the running node that they belong to. `RunningNode` implements it. */
export interface PortOwner {
  /** Whether the node is being removed from the network. Its ports then do not wait for new links. */
  readonly isBeingRemoved: boolean;
  /** The lanes that lead to the node, if they are followed. */
  readonly lanes: NodeLanes | undefined;
  /** The number of emitted items that no link has taken yet, over all outputs. The outputs keep this up to date. */
  held: number;
  /** Asks the scheduler to advance the node, because something that the node may be waiting for has changed. */
  wake(): void;
  /** Returns whether the node's `accepts` hook lets it take from this input. Without a hook, the answer is yes. */
  accepts(input: string): boolean;
  /** Returns whether the node could start a call at once for an item on this input. */
  canStartOn(input: string): boolean;
}
