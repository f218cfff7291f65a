import Denque from 'denque';
import type { Port, RequestPort } from '../definition.js';
import { discard, PortRequest } from './items.js';
import type { RunningLink } from './link.js';
import type { PortOwner } from './port-owner.js';

/**
 * One output of a running node. It passes each emitted item to all of its links, or to just one if its port is shared.
 * An item that cannot be passed on yet is *held* here. Held items keep the node from starting more calls, and that is
 * how a slow consumer slows its producer.
 */
export class RunningOutput {
  readonly node: PortOwner;
  readonly port: Port | RequestPort;
  /** The open links. A change replaces the array, so a loop over it is not disturbed. */
  links: readonly RunningLink[] = [];
  /** The number of items that have been sent to this output, including those that are still held. */
  emitted = 0;
  /** The number of items that were dropped because the output had no link. */
  dropped = 0;
  /** Whether the output lost its last link because the consumer stopped taking items, as a `take` node does. */
  isUnwanted = false;
  #hasEnded = false;
  /** For a shared port, the index of the link that was tried last. */
  #lastTried = 0;
  readonly #held = new Denque<unknown>();

  constructor(node: PortOwner, port: Port | RequestPort) {
    this.node = node;
    this.port = port;
  }

  get held(): number {
    return this.#held.length;
  }

  /** Whether the output has no link and holds its items until it gets one. Any other unlinked output drops them. */
  get isAwaitingLink(): boolean {
    return this.links.length === 0 && !this.port.optional && !this.isUnwanted && !this.node.isBeingRemoved;
  }

  add(link: RunningLink): void {
    if (this.#hasEnded) return link.close();
    this.links = [...this.links, link];
    this.isUnwanted = false;
    this.node.wake();
  }

  remove(link: RunningLink): void {
    this.links = this.links.filter((other) => other !== link);
    this.isUnwanted = false;
    this.node.wake();
  }

  /** Removes a link whose consumer has stopped taking items. */
  removeRefused(link: RunningLink): void {
    this.remove(link);
    this.isUnwanted = this.links.length === 0;
  }

  /** Closes one link while the node goes on, so that the link's consumer sees an ordinary end of its items. */
  closeLink(link: RunningLink): void {
    this.remove(link);
    link.close();
  }

  /** Passes the item on, or holds it. The item never overtakes one that is held already. */
  send(item: unknown): void {
    this.emitted++;
    if (this.#held.length === 0 && this.#deliver(item)) return;
    this.#held.push(item);
    this.node.held++;
  }

  /** Passes on as many of the held items as there is room for. */
  deliverHeld(): void {
    while (this.#held.length > 0 && this.#deliver(this.#held.peekFront())) {
      this.#held.shift();
      this.node.held--;
    }
  }

  /** Drops the held items and closes all links. Called when the node has ended. */
  end(): void {
    this.#hasEnded = true;
    while (this.#held.length > 0) discard(this.#held.shift());
    for (const link of this.links) link.close();
    this.links = [];
  }

  /** Returns false if the item has to be held. */
  #deliver(item: unknown): boolean {
    const { links } = this;
    if (links.length === 0) {
      if (this.isAwaitingLink) return false;
      this.dropped++;
      discard(item);
      return true;
    }
    if (this.port.shared) return this.#deliverToOne(item);
    for (const link of links) if (link.isFull) return false;
    for (const link of links) link.put(item);
    return true;
  }

  /** Gives the item only to a consumer that can start on it at once, so that no item waits behind a slow call. */
  #deliverToOne(item: unknown): boolean {
    const { links } = this;
    for (let tried = 0; tried < links.length; tried++) {
      this.#lastTried = (this.#lastTried + 1) % links.length;
      const link = links[this.#lastTried]!;
      if (link.size > 0 || !link.to.node.canStartOn(link.to.name)) continue;
      if (item instanceof PortRequest) item.replier = link.plan.to.node;
      link.put(item);
      return true;
    }
    return false;
  }
}
