// The part of `millrace run` that is only for flows. It is imported on demand.
import { didYouMean, type Backend } from '../../src/for-cli/basics.js';
import { allNodes, reachableFrom, compile, type Plan, type PlanNode } from '../../src/for-cli/flows.js';
import { usageError } from '../failure.js';
import { knownToQueue } from '../flow/known.js';
import type { StartSignal } from './push-and-follow.js';

/**
 * Refuses a flow that needs a missing handler, since its run would wait for ever, and a signal that no node waits for.
 */
export async function checkFlow(
  backend: Backend,
  type: string,
  signals: readonly StartSignal[],
): Promise<void> {
  const { types, flows } = await knownToQueue(backend);
  const nodes = reachableNodes(type, new Map(flows.map((flow) => [flow.name, compile(flow)])));
  checkHandlers(nodes, [...types.map((info) => info.type), ...flows.map(({ name }) => name)]);
  checkSignalNames(nodes, signals);
}

function typesUsedBy({ work, fallback }: PlanNode): string[] {
  return [...(work.kind === 'task' ? [work.type] : work.kind === 'flow' ? [work.name] : []), ...fallback];
}

/** Returns the nodes of the named flow and of every flow that it uses, at any depth. */
function reachableNodes(name: string, plans: ReadonlyMap<string, Plan>): PlanNode[] {
  const nodesOf = (flow: string): PlanNode[] =>
    plans.has(flow) ? Array.from(allNodes(plans.get(flow)!)) : [];
  return Array.from(reachableFrom([name], (flow) => nodesOf(flow).flatMap(typesUsedBy))).flatMap(nodesOf);
}

function checkHandlers(nodes: readonly PlanNode[], known: readonly string[]): void {
  for (const node of nodes) {
    const missing = typesUsedBy(node).find((name) => !known.includes(name));
    if (missing === undefined) continue;
    const hint = didYouMean(missing, known) || ' Export it from a module given with --tasks.';
    throw usageError(
      `The node ${node.name} needs the task ${JSON.stringify(missing)}, which has no handler here.${hint}`,
    );
  }
}

function checkSignalNames(nodes: readonly PlanNode[], signals: readonly StartSignal[]): void {
  const waits = nodes.flatMap(({ work }) => (work.kind === 'wait' ? work.argument : []));
  const names = waits.flatMap((wait) => (wait.kind === 'literal' ? String(wait.value) : []));
  // If an expression computes the name of any awaited signal, every given name may be right.
  const unexpected = names.length === waits.length && signals.find(({ name }) => !names.includes(name));
  if (unexpected)
    throw usageError(
      `No node waits for the signal ${JSON.stringify(unexpected.name)}.${didYouMean(unexpected.name, names)}`,
    );
}
