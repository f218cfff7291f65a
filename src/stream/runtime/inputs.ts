// The receiving side of a running node: which link the node takes its next item from, and when each of its inputs
// has ended. An input holds no items itself. They stay in the links until the node starts on them.
import type { RunningLink } from './link.js';
import type { PortOwner } from './port-owner.js';

type InputPhase =
  /**
   * The input has had no link yet, or its last open link was detached. It does not end for lack of links, because
   * the user may be about to connect another producer.
   */
  | 'awaitingLink'
  /** The input ends as soon as all of its links have ended. */
  | 'open'
  /** The input gets no more items, and no link can be connected to it. */
  | 'ended';

/** One input of a running node. Any number of links can lead to it. */
export class RunningInput {
  readonly node: PortOwner;
  readonly name: string;
  phase: InputPhase = 'awaitingLink';
  readonly #set: InputSet;

  constructor(node: PortOwner, name: string, set: InputSet) {
    this.node = node;
    this.name = name;
    this.#set = set;
  }

  /** Makes the input wait for a replacement if it has lost its last open link, unless its node is being removed. */
  onLinkDetached(): void {
    if (this.phase !== 'ended') {
      const hasOpenLink = this.#set.links.some((link) => link.to === this && link.phase === 'open');
      this.phase = hasOpenLink || this.node.isBeingRemoved ? 'open' : 'awaitingLink';
    }
    this.node.wake();
  }
}

/** All the inputs of one running node, and the links that lead to them. */
export class InputSet {
  readonly byName: ReadonlyMap<string, RunningInput>;
  /** The links into all inputs, oldest first. A change replaces the array, so a loop over it is not disturbed. */
  links: readonly RunningLink[] = [];
  readonly #node: PortOwner;
  /** The index of the link that `nextLink` chose last. */
  #lastChosen = 0;

  constructor(node: PortOwner, names: readonly string[]) {
    this.#node = node;
    this.byName = new Map(names.map((name) => [name, new RunningInput(node, name, this)]));
  }

  /** Whether every input has ended. This is always true for a source, which has no inputs. */
  get haveEnded(): boolean {
    for (const input of this.byName.values()) if (input.phase !== 'ended') return false;
    return true;
  }

  /** Whether any input is waiting for a link to be connected. */
  get areAwaitingLinks(): boolean {
    for (const input of this.byName.values()) if (input.phase === 'awaitingLink') return true;
    return false;
  }

  /** Adds a link. The input that it leads to must not have ended. */
  add(link: RunningLink): void {
    this.links = [...this.links, link];
    link.to.phase = 'open';
  }

  /** Lets the inputs that are waiting for a link end without one. */
  stopAwaitingLinks(): void {
    for (const input of this.byName.values()) if (input.phase === 'awaitingLink') input.phase = 'open';
  }

  /**
   * Chooses the link that the node takes its next item from, among those that have an item which the node accepts.
   * The link with the highest priority wins, and links of equal priority take turns.
   */
  nextLink(): RunningLink | undefined {
    const { links } = this;
    if (links.length === 1) {
      const only = links[0]!;
      return only.size > 0 && this.#node.accepts(only.to.name) ? only : undefined;
    }
    let chosen = -1;
    for (let step = 1; step <= links.length; step++) {
      const index = (this.#lastChosen + step) % links.length;
      const link = links[index]!;
      if (link.size === 0 || link.isHeldBack || !this.#node.accepts(link.to.name)) continue;
      if (chosen === -1 || this.#priorityAt(index) > this.#priorityAt(chosen)) chosen = index;
    }
    if (chosen === -1) return undefined;
    this.#lastChosen = chosen;
    return links[chosen];
  }

  /**
   * Wakes the producers that are holding items which this node would accept. A shared output hands an item only to
   * a consumer that is free, so its node has to be woken when this node becomes free.
   */
  wakeProducers(): void {
    for (const { from, to } of this.links) if (from.held > 0 && this.#node.accepts(to.name)) from.node.wake();
  }

  /** Drops the links that have delivered their last item. Ends the open inputs that have no link, and returns them. */
  endDrained(): RunningInput[] {
    for (const link of this.links) if (link.phase !== 'open' && link.size === 0) link.end();
    if (this.links.some(hasEnded)) this.links = this.links.filter((link) => !hasEnded(link));
    const ended: RunningInput[] = [];
    for (const input of this.byName.values()) {
      if (input.phase !== 'open' || this.links.some((link) => link.to === input)) continue;
      input.phase = 'ended';
      ended.push(input);
    }
    return ended;
  }

  /** Ends all inputs at once, and drops the items that wait in their links. */
  refuseAll(): void {
    for (const input of this.byName.values()) input.phase = 'ended';
    for (const link of this.links) link.end();
    this.links = [];
  }

  /**
   * Detached links come first, from the oldest on, because their items are older than those in any link that replaced
   * them. Links within a cycle come next. A cycle then takes in new items only while none are coming back round, so
   * new items cannot fill it up.
   */
  #priorityAt(index: number): number {
    const link = this.links[index]!;
    if (link.phase === 'detached') return 1 + this.links.length - index;
    return link.inCycle ? 1 : 0;
  }
}

function hasEnded(link: RunningLink): boolean {
  return link.phase === 'ended';
}
