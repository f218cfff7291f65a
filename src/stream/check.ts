// Checks how the nodes of a network are connected. The controller does this before each start, and loading a network
// from a file does it too. The runtime also uses `cyclesIn`, to learn which links lie in a cycle.
import { MillraceError } from '../model/errors.js';
import { groupBy } from '../util/collections.js';
import type { LinkPlan, NodePlan, Wiring } from './wiring.js';

const MAX_PROBLEMS_SHOWN = 10;

export interface WiringProblem {
  /** The node that the problem is at. It is left out only for a network without nodes. */
  readonly node?: NodePlan;
  readonly message: string;
}

/** What the search for cycles knows of a node that it has visited. */
interface CycleSearchMark {
  /** The number of nodes that were visited before this one. */
  readonly order: number;
  /** The lowest `order` among the nodes on the stack that this node is known to reach. */
  low: number;
  /** The index of the node's next outgoing link to follow. */
  nextLink: number;
  isOnStack: boolean;
}

/**
 * Returns the groups of nodes whose items can come back to them. These are the strongly connected components, found by
 * Tarjan's algorithm. It is written without recursion, so that a long chain of nodes cannot overflow the call stack.
 */
export function cyclesIn(links: Iterable<LinkPlan>): NodePlan[][] {
  const linksFrom = groupBy(links, (link) => link.from.node);
  const marks = new Map<NodePlan, CycleSearchMark>();
  /** The visited nodes that have not been put in a group yet. */
  const stack: NodePlan[] = [];
  const cycles: NodePlan[][] = [];
  for (const root of linksFrom.keys()) {
    const path = marks.has(root) ? [] : [root];
    for (let node = path.at(-1); node; node = path.at(-1)) {
      if (!marks.has(node)) {
        marks.set(node, { order: marks.size, low: marks.size, nextLink: 0, isOnStack: true });
        stack.push(node);
      }
      const mark = marks.get(node)!;
      const onward = linksFrom.get(node) ?? [];
      const target = onward[mark.nextLink]?.to.node;
      const seen = target && marks.get(target);
      if (seen) {
        if (seen.isOnStack) mark.low = Math.min(mark.low, seen.low);
        mark.nextLink++;
      } else if (target) {
        // `nextLink` stays as it is, so that the link is looked at again once the target has been searched.
        path.push(target);
      } else {
        path.pop();
        if (mark.low < mark.order) continue;
        const group = stack.splice(stack.lastIndexOf(node));
        for (const member of group) marks.get(member)!.isOnStack = false;
        // A group of one node is a cycle only if the node feeds itself.
        if (group.length > 1 || onward.some((link) => link.to.node === group[0])) cycles.push(group);
      }
    }
  }
  return cycles;
}

/** Finds the cycles that are not allowed. A cycle is allowed only if every node in it may be part of one. */
export function findCycleProblems(links: Iterable<LinkPlan>): WiringProblem[] {
  return cyclesIn(links)
    .filter((cycle) => !cycle.every((node) => node.mayCycle))
    .map((cycle) => ({
      node: cycle[0],
      message: `There is a cycle through ${cycle.map(({ name }) => JSON.stringify(name)).join(', ')}. If that is meant, set cycles: true.`,
    }));
}

/** Finds all that keeps a network from starting: a lack of nodes, unconnected ports and forbidden cycles. */
export function findWiringProblems({ nodes, links }: Wiring): WiringProblem[] {
  if (nodes.size === 0) return [{ message: 'It has no nodes. Start with from(), inlet() or ticker().' }];
  const linksInto = groupBy(links, (link) => link.to.node);
  const linksFrom = groupBy(links, (link) => link.from.node);
  const problems: WiringProblem[] = [];
  for (const node of nodes.values()) {
    const note = (message: string): void => {
      problems.push({ node, message });
    };
    const name = JSON.stringify(node.name);
    if (!linksInto.has(node) && !linksFrom.has(node)) {
      note(`The node ${name} is connected to nothing.`);
      continue;
    }
    for (const input of Object.keys(node.definition.inputs)) {
      if (!linksInto.get(node)?.some(({ to }) => to.port === input))
        note(`Nothing feeds the input ${JSON.stringify(input)} of ${name}.`);
    }
    for (const [output, { optional }] of Object.entries(node.definition.outputs)) {
      if (!optional && !linksFrom.get(node)?.some(({ from }) => from.port === output))
        note(`Nothing takes the output ${JSON.stringify(output)} of ${name}.`);
    }
  }
  return [...problems, ...findCycleProblems(links)];
}

export function throwIfProblems(problems: readonly WiringProblem[]): void {
  if (problems.length === 0) return;
  const lines = problems.slice(0, MAX_PROBLEMS_SHOWN).map(({ message }) => message);
  if (problems.length > lines.length) lines.push(`And ${problems.length - lines.length} more.`);
  throw new MillraceError('INVALID_FLOW', `The network cannot run. ${lines.join(' ')}`);
}
