// The lanes (see lane.ts) that lead to one node. Only a reader of event time and the nodes that feed it have this.
import { getOrCreate } from '../../util/collections.js';
import type { EventTimeAccess, TimeWatch, TimeWatchOptions } from '../event-time.js';
import { InputTime } from './input-time.js';
import type { InstanceCall } from './instance.js';
import { ItemWithOrigin, untilPassed, type ItemOrigin, type Lane } from './lane.js';
import type { RunningLink } from './link.js';
import type { RunningNode } from './running-node.js';

/** Each split that is merged again doubles the lanes. Past this number, a node's output counts as one lane. */
const MAX_LANES = 10_000;
/** What a link continues if its producer passes no lanes on: the link starts one lane of its own. */
const NO_PARENT: ReadonlySet<undefined> = new Set([undefined]);
const UNKNOWN_ORIGIN: ItemOrigin = { lane: undefined, earliestToCome: Infinity };

export class NodeLanes implements EventTimeAccess {
  readonly all = new Set<Lane>();
  /** For a node that reads event time, the time at each of its inputs. */
  readonly times: InputTime[] = [];
  /** Whether what the node emits for an item stays on that item's lane. `LaneTracker` keeps this up to date. */
  keepsLanes = false;
  /** The origin of the item that the node took last. */
  latest = UNKNOWN_ORIGIN;
  earliestToCome = Infinity;
  readonly #node: RunningNode;
  /** The lanes by their link, and then by their parent. */
  readonly #byLink = new Map<RunningLink, Map<Lane | undefined, Lane>>();
  /** The lanes that get no more items, each with the wait for its last items to pass. */
  readonly #ending = new Map<Lane, Iterator<void>>();

  constructor(node: RunningNode) {
    this.#node = node;
  }

  watch(input: string, options: TimeWatchOptions): TimeWatch {
    const time = new InputTime(this.#node, input, options);
    this.times.push(time);
    time.onLanesChanged();
    return time;
  }

  /** Returns the origin for the call that an item from this link gets. The call's end removes it from its lane. */
  onItemTaken(link: RunningLink, taken: unknown): ItemOrigin {
    const sent = taken instanceof ItemWithOrigin ? taken : UNKNOWN_ORIGIN;
    const lane = this.#byLink.get(link)?.get(sent.lane);
    this.latest = { lane, earliestToCome: sent.earliestToCome };
    lane?.calls.add(this.latest);
    return this.latest;
  }

  /** Wraps an item that the call emits. What a timer or a flush emits goes on the lane of the latest item. */
  withOrigin(item: unknown, call: InstanceCall | undefined): ItemWithOrigin {
    if (!this.#passesLanesOn) return new ItemWithOrigin(item, undefined, this.earliestToCome);
    const origin = call?.origin ?? (call?.item === undefined ? this.latest : UNKNOWN_ORIGIN);
    const { lane } = origin;
    // In a node that does not keep the order, an item that overtakes another says nothing of the lane's time.
    const overtakes =
      !this.#node.order && lane?.calls.has(origin) && lane.calls.values().next().value !== origin;
    return new ItemWithOrigin(item, lane, overtakes ? -Infinity : origin.earliestToCome);
  }

  /** Adds the producers' new lanes, and starts to end those that they have lost. Returns whether it added any. */
  followProducers(): boolean {
    const sizeBefore = this.all.size;
    for (const link of this.#node.inputs.links) {
      const producer = link.from.node.lanes;
      const parents: ReadonlySet<Lane | undefined> =
        producer && producer.#passesLanesOn ? producer.all : NO_PARENT;
      const lanes = getOrCreate(this.#byLink, link, () => new Map<Lane | undefined, Lane>());
      for (const parent of parents)
        this.all.add(
          getOrCreate(lanes, parent, () => ({ node: this.#node, link, parent, calls: new Set() })),
        );
      for (const [parent, lane] of lanes) if (!parents.has(parent)) this.#startEnding(lane);
    }
    return this.all.size > sizeBefore;
  }

  /** Removes the lanes whose last items have left the node. Returns whether there were any. */
  removeEnded(): boolean {
    const { inputs, isBeingRemoved, isOver } = this.#node;
    // The producers of a node that is being removed have not ended. Their items may go on through its replacement.
    if (isBeingRemoved || isOver) return false;
    for (const [link, lanes] of this.#byLink) {
      if (link.phase !== 'ended') continue;
      for (const lane of lanes.values()) this.#startEnding(lane);
      this.#byLink.delete(link);
    }
    const sizeBefore = this.all.size;
    for (const [lane, passing] of this.#ending) {
      // One lane stays for what the node emits when it flushes.
      const isForFlush = (lane === this.latest.lane || this.all.size === 1) && inputs.haveEnded;
      if (isForFlush || !passing.next().done) continue;
      this.#ending.delete(lane);
      this.#byLink.get(lane.link)?.delete(lane.parent);
      this.all.delete(lane);
    }
    return this.all.size < sizeBefore;
  }

  /** Called when the node closes. It holds back no link any more, and reports the late items that nobody took. */
  close(): void {
    if (this.times.length === 0) return;
    for (const { holdBack } of this.times) holdBack.favour(undefined);
    const node = this.#node;
    const dropped = node.outputs.get('late')?.dropped ?? 0;
    if (dropped === 0) return;
    const items = `${dropped} late ${dropped === 1 ? 'item' : 'items'}`;
    node.host.warn(node, `dropped ${items}. Raise its lateness, or read its output "late".`, { dropped });
  }

  get #passesLanesOn(): boolean {
    return this.keepsLanes && this.all.size <= MAX_LANES;
  }

  #startEnding(lane: Lane): void {
    getOrCreate(this.#ending, lane, () => untilPassed(lane));
  }
}
