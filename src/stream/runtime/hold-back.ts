// Makes faster lanes (see lane.ts) wait for the slowest. Behind a merge all lanes share one link, so the reader of
// event time cannot choose between them. The nodes at which the other lanes join the slowest have to do that.
import { ignore } from '../../model/errors.js';
import { addressText } from '../wiring.js';
import { chainOf, type Lane } from './lane.js';
import type { RunningLink } from './link.js';
import type { RunningNode } from './running-node.js';

/** How long a node waits for one lane without getting an item, before it says why the stream stands still. */
const WARN_AFTER_MS = 30_000;

export class HoldBack {
  /** The links that are held back. */
  links: readonly RunningLink[] = [];
  readonly #node: RunningNode;
  #favoured: Lane | undefined;
  #cancelWarning = ignore;
  #hasWarned = false;

  constructor(node: RunningNode) {
    this.#node = node;
  }

  /** Holds back every link that joins this lane, and lets go of those held before. */
  favour(lane: Lane | undefined): void {
    if (lane === this.#favoured) return;
    this.#favoured = lane;
    for (const link of this.links) {
      link.holds--;
      link.to.node.wake();
    }
    this.links = lane ? linksJoining(lane) : [];
    for (const link of this.links) link.holds++;
    this.#cancelWarning();
    if (lane && !this.#hasWarned) this.#warnIfSilent(lane);
  }

  #warnIfSilent(lane: Lane): void {
    const { host, received } = this.#node;
    // A timer of the node itself would count as work to come, and would put off the report of a deadlock.
    this.#cancelWarning = host.clock.after(WARN_AFTER_MS, () => {
      if (this.#node.received > received || this.#node.backlog > 0) return this.#warnIfSilent(lane);
      this.#hasWarned = true;
      const way = chainOf(lane).map(({ link }) => addressText(link.plan.from));
      host.warn(
        this.#node,
        `holds back its other inputs until items come from ${way.join(' → ')}. If that input may be quiet, set the option idle.`,
      );
    });
  }
}

/** The other inputs of the last node are left alone, because each of them has a time of its own. */
function linksJoining(lane: Lane): RunningLink[] {
  return chainOf(lane).flatMap((part) =>
    part.node.inputs.links.filter(
      (link) => link !== part.link && (part !== lane || link.to === lane.link.to),
    ),
  );
}
