import { MAX_PAGE_SIZE, type Backend } from '../../src/for-cli/basics.js';
import type { NodeRecord, Visit } from '../../src/index.js';
import { flatNodes, nodeLine } from '../output/nodes.js';
import { note } from '../output/streams.js';

/** A node's count of finished items is printed at most this often, so that a long list does not flood a log. */
const ITEMS_EVERY_MS = 1000;

/**
 * For `millrace run`: prints on stderr the progress of one run's nodes. A node gets a line when it is first seen
 * running or waiting, and another when it ends.
 */
export class NodeProgress {
  readonly #backend: Backend;
  readonly #id: string;
  /**
   * The pages of the run's trail that may still change, by cursor. Each holds the indexes of the visits that are
   * printed.
   */
  readonly #pages = new Map<string | undefined, { printed: Set<number>; isLast: boolean }>([
    [undefined, { printed: new Set(), isLast: true }],
  ]);
  /** What was last printed for each node while it was running or waiting, by the node's path. */
  readonly #active = new Map<string, { status: string; done?: number; at: number }>();
  #width = 0;

  constructor(backend: Backend, id: string) {
    this.#backend = backend;
    this.#id = id;
  }

  async update(nodes: Record<string, NodeRecord> | undefined): Promise<void> {
    const byPath = new Map(flatNodes(nodes));
    const ended = await this.#newlyEnded();
    for (const path of [...byPath.keys(), ...ended.map(({ node }) => node)])
      this.#width = Math.max(this.#width, path.length);
    for (const visit of ended) {
      const node = byPath.get(visit.node);
      // The node's record is preferred, because only it has the number of items. A visit adds up the attempts of all
      // its items, which would look like retries, so that count is hidden.
      const isSameVisit = node?.visits === visit.visit && node.state === visit.state;
      const shownVisit = node?.items ? { ...visit, attempts: 1 } : visit;
      note(nodeLine(visit.node, isSameVisit ? node : shownVisit, this.#width));
      if (node?.visits === visit.visit) byPath.delete(visit.node);
    }
    for (const [path, node] of byPath)
      if (this.#shouldPrint(path, node)) note(nodeLine(path, node, this.#width));
  }

  /**
   * Returns the visits that have ended since the last call, in the order of their ends. They are read from the trail,
   * because it also has the visits that began and ended between two updates.
   */
  async #newlyEnded(): Promise<Visit[]> {
    const ended: Visit[] = [];
    for (const [cursor, page] of this.#pages) {
      const { items, cursor: next } = await this.#backend.trail(this.#id, { cursor, limit: MAX_PAGE_SIZE });
      for (const [index, visit] of items.entries()) {
        if (visit.finishedAt === undefined || page.printed.has(index)) continue;
        page.printed.add(index);
        // A path with an index belongs to a node inside an item of an `each`. There are too many of those to print.
        if (!visit.node.includes('[')) ended.push(visit);
      }
      if (next !== undefined && page.isLast) this.#pages.set(next, { printed: new Set(), isLast: true });
      page.isLast = next === undefined;
      if (!page.isLast && page.printed.size === items.length) this.#pages.delete(cursor);
    }
    const isWithin = (inner: Visit, outer: Visit): number => Number(inner.node.startsWith(`${outer.node}.`));
    return ended.sort((a, b) => a.finishedAt! - b.finishedAt! || isWithin(b, a) - isWithin(a, b));
  }

  #shouldPrint(path: string, { state, visits, items }: NodeRecord): boolean {
    if (state !== 'running' && state !== 'waiting') return false;
    const now = { status: `${state} ${visits}`, done: items?.done, at: Date.now() };
    const last = this.#active.get(path);
    const shouldPrint =
      now.status !== last?.status || (now.done !== last.done && now.at - last.at >= ITEMS_EVERY_MS);
    if (shouldPrint) this.#active.set(path, now);
    return shouldPrint;
  }
}
