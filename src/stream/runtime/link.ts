import Denque from 'denque';
import { deferred, type Deferred } from '../../util/async.js';
import type { LinkPlan } from '../wiring.js';
import type { RunningInput } from './inputs.js';
import { discard } from './items.js';
import type { RunningOutput } from './output.js';

type LinkPhase =
  /** The producer can put items into the link. */
  | 'open'
  /** The producer will put no more items in. The link delivers what it holds, and its input may then end. */
  | 'closed'
  /**
   * A change to the network has taken the link off its producer. The link delivers what it holds ahead of the
   * consumer's other links. Unlike a closed link, it lets its input wait for a replacement.
   */
  | 'detached'
  /** The consumer takes nothing more from the link, and the link is empty. */
  | 'ended';

/**
 * A bounded queue from one node's output (the producer) to another node's input (the consumer). The link wakes the
 * consumer when an item arrives, and wakes the producer when there is room again.
 */
export class RunningLink {
  readonly plan: LinkPlan;
  readonly from: RunningOutput;
  readonly to: RunningInput;
  readonly carriesRequests: boolean;
  phase: LinkPhase = 'open';
  /**
   * Whether `close` detaches the link instead. This is set while the producer is being removed, because the end of
   * that producer must not end the consumer's input.
   */
  detachesOnClose = false;
  /** Whether the producer and the consumer lie in the same cycle. The runtime keeps this up to date. */
  inCycle = false;
  /** Whether the lanes of the producer or the consumer are followed. An item may then be an `ItemWithOrigin`. */
  hasLanes = false;
  /** The number of `HoldBack`s that want the consumer to leave this link's items for now. */
  holds = 0;
  /** The number of items that the consumer has taken. */
  passed = 0;
  /** The largest number of items that the link has held at once. */
  peak = 0;
  readonly #items = new Denque<unknown>();
  readonly #capacity: number;
  /** The time that the link has spent full, without the period that began at `#fullSince`. */
  #fullMs = 0;
  #fullSince = 0;
  /** Resolved when the link ends. It exists only once `detach` has been called. */
  #ended: Deferred<void> | undefined;

  constructor(plan: LinkPlan, from: RunningOutput, to: RunningInput) {
    this.plan = plan;
    this.from = from;
    this.to = to;
    this.carriesRequests = from.port.kind === 'requests';
    this.#capacity = plan.capacity;
  }

  get size(): number {
    return this.#items.length;
  }

  get isFull(): boolean {
    return this.#items.length >= this.#capacity;
  }

  /** A link that is about to end is never held back. It has few items left, and a removal may be waiting for them. */
  get isHeldBack(): boolean {
    return this.holds > 0 && this.phase === 'open' && !this.detachesOnClose;
  }

  /** The total time that the link has spent full. */
  get fullMs(): number {
    return this.#fullMs + (this.isFull ? performance.now() - this.#fullSince : 0);
  }

  /** Adds an item. The caller must have checked that the link is not full. */
  put(item: unknown): void {
    const size = this.#items.push(item);
    if (size > this.peak) this.peak = size;
    if (size === this.#capacity) this.#fullSince = performance.now();
    this.to.node.wake();
  }

  /** Removes the oldest item. The caller must have checked that there is one. */
  take(): unknown {
    if (this.isFull) this.#fullMs = this.fullMs;
    if (this.from.held > 0) this.from.node.wake();
    this.passed++;
    return this.#items.shift();
  }

  /** Takes the link off its producer. Resolves once the consumer has taken the items left in it, or refused them. */
  detach(): Promise<void> {
    if (this.phase === 'ended') return Promise.resolve();
    this.from.remove(this);
    this.phase = 'detached';
    this.to.onLinkDetached();
    this.#ended ??= deferred();
    return this.#ended.promise;
  }

  /** Called by the producer when it will put no more items into the link. */
  close(): void {
    if (this.detachesOnClose) {
      void this.detach();
      return;
    }
    this.phase = 'closed';
    this.to.node.wake();
  }

  /** Called by the consumer when it will take nothing more. Any items that are left in the link are dropped. */
  end(): void {
    if (this.phase === 'open') this.from.removeRefused(this);
    this.phase = 'ended';
    this.#fullMs = this.fullMs;
    while (this.#items.length > 0) discard(this.#items.shift());
    this.#ended?.resolve();
  }
}
