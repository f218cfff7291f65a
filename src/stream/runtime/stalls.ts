// Deals with nodes that would wait for ever. Nodes that have no work left are made to end, and nodes that have work
// but wait only for each other are reported as a deadlock. The runtime calls these functions between the scheduler's
// slices, when no microtask is pending that could still wake a node.
import { MillraceError } from '../../model/errors.js';
import { appendToGroup } from '../../util/collections.js';
import { addressText, type NodePlan } from '../wiring.js';
import type { RunningLink } from './link.js';
import type { RunningNode } from './running-node.js';

const MAX_LINKS_SHOWN = 6;

/** Returns whether the node has ended, or has nothing to do until another item comes. */
function isIdle(node: RunningNode): boolean {
  if (node.phase === 'ended') return true;
  return node.takesItems && !node.isQueued && !node.isPaused && node.backlog === 0;
}

/**
 * Lets the inputs that are waiting for a link end, once every node of the network is idle. Without this, an input
 * that was disconnected for good would keep the network from ever ending.
 */
export function endUnlinkedInputs(nodes: readonly RunningNode[]): void {
  if (!nodes.every(isIdle)) return;
  for (const node of nodes.filter(({ inputs }) => inputs.areAwaitingLinks)) {
    node.inputs.stopAwaitingLinks();
    node.wake();
  }
}

/**
 * Takes one step towards ending a cycle whose nodes are idle and get no more items from outside. Such nodes never end
 * by themselves, because each waits for the end of the one before it.
 *
 * A flush can send items round the cycle again. So each call flushes just one node, and the cycle's links are closed
 * only when no node has taken an item since its last flush.
 */
export function endIdleCycle(cycle: readonly RunningNode[]): void {
  const remaining = cycle.filter(({ phase }) => phase !== 'ended');
  const isFedOnlyFromWithin = ({ inputs }: RunningNode): boolean =>
    !inputs.areAwaitingLinks && inputs.links.every((link) => link.inCycle);
  if (!remaining.every((node) => isIdle(node) && isFedOnlyFromWithin(node))) return;
  const unflushed = remaining.find(({ phase }) => phase === 'working');
  if (unflushed) return unflushed.flushEarly();
  // The links are closed from the producer's side. If the consumers refused them instead, each producer would conclude
  // that its items are unwanted, and would skip its last calls.
  for (const node of remaining) for (const link of node.inputs.links) link.from.closeLink(link);
}

/**
 * Returns the nodes that this node is waiting for. Progress in any one of them may let it move. Returns undefined if
 * the node can move without another node's help: by a call, a resume or a new link for its items.
 */
function nodesAwaitedBy(node: RunningNode): NodePlan[] | undefined {
  const { phase, isQueued, isPaused, instances, inputs, outputs } = node;
  if (phase === 'starting' || phase === 'closing' || isQueued || isPaused) return undefined;
  if (instances.some(({ isWorking }) => isWorking)) return undefined;
  const awaited: NodePlan[] = [];
  // The node waits for the consumers that have no room for its held items.
  for (const output of outputs.values()) {
    if (output.held === 0) continue;
    if (output.isAwaitingLink) return undefined;
    for (const link of output.links) if (link.isFull || output.port.shared) awaited.push(link.plan.to.node);
  }
  // The node waits for the nodes that owe it a reply.
  for (const { requests } of instances)
    for (const { replier } of requests) if (replier) awaited.push(replier);
  // If the node could start on an item, it waits for the producers whose items it would accept.
  if (node.takesItems && node.hasRoom) {
    for (const link of inputs.links)
      if (!link.isHeldBack && node.accepts(link.to.name)) awaited.push(link.plan.from.node);
  }
  return awaited;
}

/** Returns whether a timer, a new link into the node or the end of a hold on one of its links could let it move. */
function mayMoveLater(node: RunningNode): boolean {
  const { timers, instances, inputs } = node;
  if (timers.pending > 0 && !node.isBlocked && instances.some(({ isFree }) => isFree)) return true;
  if (!node.takesItems || !node.hasRoom) return false;
  return inputs.areAwaitingLinks || inputs.links.some(({ isHeldBack }) => isHeldBack);
}

/** Returns the nodes that wait only for each other. A node for which `isMovable` is true waits for none. */
function findStuck(
  nodes: readonly RunningNode[],
  isMovable: (node: RunningNode) => boolean,
): Set<RunningNode> {
  const stuck = new Set(nodes.filter(({ phase }) => phase !== 'ended'));
  const waitingFor = new Map<NodePlan, RunningNode[]>();
  const movable: RunningNode[] = [];
  for (const node of stuck) {
    const awaited = isMovable(node) ? undefined : nodesAwaitedBy(node);
    if (!awaited) movable.push(node);
    for (const other of awaited ?? []) appendToGroup(waitingFor, other, node);
  }
  // A node that waits for a movable node is movable too, so the list grows while the loop walks it.
  for (const node of movable) if (stuck.delete(node)) movable.push(...(waitingFor.get(node.plan) ?? []));
  return stuck;
}

/** Returns the nodes that nothing under way can move, as long as the links that are held back stay so. */
export function findStarved(nodes: readonly RunningNode[]): Set<RunningNode> {
  return findStuck(nodes, () => false);
}

/** Returns an error that describes the deadlock, if some nodes have work and wait only for each other. */
export function findDeadlock(nodes: readonly RunningNode[]): MillraceError | undefined {
  const deadlocked = Array.from(findStuck(nodes, mayMoveLater)).filter(({ backlog }) => backlog > 0);
  if (deadlocked.length === 0) return undefined;

  const describe = ({ plan }: RunningLink): string => `${addressText(plan.from)} → ${addressText(plan.to)}`;
  const full = deadlocked.flatMap(({ inputs }) => inputs.links.filter(({ isFull }) => isFull));
  const names = deadlocked.map(({ plan }) => JSON.stringify(plan.name)).join(', ');
  const advice =
    full.length > 0
      ? `These links are full: ${full.slice(0, MAX_LINKS_SHOWN).map(describe).join(', ')}. Give one a larger buffer, or emit less into it.`
      : 'Each waits for an item or a reply that only another of them could give.';
  return new MillraceError('INVALID_FLOW', `The network is deadlocked at ${names}. ${advice}`);
}
