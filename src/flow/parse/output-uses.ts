// Works out from a plan what becomes of a node's output. The machine asks only when an output is over the size limit,
// because one that nothing reads need not be kept. In doubt, an output counts as read.
import { expressionsIn, type Template } from '../../expression/template.js';
import {
  edgeTargetsOf,
  givesItsInput,
  ignoresInput,
  lastNodesOf,
  reachableFrom,
  type Plan,
  type PlanNode,
} from './plan.js';

/**
 * - `read`: an expression refers to the output, or it is the default input of some work.
 * - `returned`: it is only the default output of its flow, or a part of that.
 * - `unused`: it is neither.
 */
export type OutputUse = 'read' | 'returned' | 'unused';

/** `targets` are the nodes whose outputs the flow gives, if the run has named some. */
export function useOfOutput(plan: Plan, { name }: PlanNode, targets?: readonly string[]): OutputUse {
  const isRoute = plan.start !== undefined;
  const successorsOf = (from: string): PlanNode[] => {
    const node = plan.nodes.get(from)!;
    return (isRoute ? edgeTargetsOf(node) : node.dependents).map((next) => plan.nodes.get(next)!);
  };
  const receives = (node: PlanNode): boolean => !node.input && !node.each && !ignoresInput(node);
  // A node of a route that is skipped passes on what came before it.
  const passesOn = (node: PlanNode): boolean =>
    (receives(node) && givesItsInput(node)) || (isRoute && node.when !== undefined);
  const holders = Array.from(
    reachableFrom([name], (from) => successorsOf(from).flatMap((next) => (passesOn(next) ? next.name : []))),
  );

  const referred = nodesReferredTo(plan);
  const isRead = (holder: string): boolean =>
    referred.has(holder) || successorsOf(holder).some((next) => receives(next) && !givesItsInput(next));
  if (holders.some(isRead)) return 'read';
  if (plan.output && !targets) return 'unused';
  const last = new Set(targets ?? (isRoute ? endsOf(plan) : lastNodesOf(plan)));
  return holders.some((holder) => last.has(holder)) ? 'returned' : 'unused';
}

/** Returns the names of the nodes at which a route can end. */
function endsOf({ nodes }: Plan): string[] {
  return Array.from(nodes.values())
    .filter(({ next }) => !next || Array.from(next.values()).includes(null))
    .map(({ name }) => name);
}

const referredByPlan = new WeakMap<Plan, Set<string>>();

/** Returns the names of the nodes whose outputs the expressions of a plan, or of its inline flows, may read. */
function nodesReferredTo(plan: Plan): Set<string> {
  const known = referredByPlan.get(plan);
  if (known) return known;
  const names = new Set<string>();
  let readsAll = false;
  const collect = (template: Template | undefined, node?: PlanNode): void => {
    for (const { root, key } of expressionsIn(template).flatMap(({ references }) => references)) {
      if (root === 'output' && node) names.add(node.name);
      if (root !== 'nodes') continue;
      if (key !== undefined) names.add(key);
      else if (node && plan.start === undefined) for (const need of node.needs) names.add(need);
      else readsAll = true;
    }
  };
  collect(plan.state);
  collect(plan.output);
  for (const node of plan.nodes.values()) {
    const { work, input, when, each, set, action } = node;
    for (const template of [input, when, each, set, action]) collect(template, node);
    if ('argument' in work) collect(work.argument, node);
    if (work.kind === 'inline') for (const inner of nodesReferredTo(work.plan)) names.add(inner);
  }
  if (readsAll) for (const name of plan.nodes.keys()) names.add(name);
  referredByPlan.set(plan, names);
  return names;
}
