// A *plan* is a flow's definition after parsing: defaults are filled in, expressions are parsed, and nodes are linked
// to each other. `compile.ts` makes a plan, and the checks and the machine read it. A plan is never stored.
// docs/flows.md describes the keys of a definition, which most fields here are named after.
import type { DataPath } from '../../expression/problems.js';
import type { Template } from '../../expression/template.js';
import type { NodeRule } from '../../model/flow-data.js';
import type { RetryPolicy } from '../../model/retry.js';
import type { JsonSchema } from '../../model/schema.js';
import { appendToGroup } from '../../util/collections.js';

/**
 * What a node does. A `flow` is a published flow, and an `inline` flow is written inside the node. With `none`, the
 * node's output is its input.
 */
export type NodeWork =
  | { readonly kind: 'task'; readonly type: string }
  | { readonly kind: 'flow'; readonly name: string }
  | { readonly kind: 'inline'; readonly plan: Plan }
  | { readonly kind: 'sleep' | 'wait' | 'fail'; readonly argument: Template }
  | { readonly kind: 'none' };

/** What a job, which is a node's work for one input, must do, and what happens if that fails. */
export interface JobSpec {
  readonly work: NodeWork;
  readonly retry?: RetryPolicy;
  readonly timeoutMs?: number;
  /** The task types to try, in order, once the work has failed for good. */
  readonly fallback: readonly string[];
}

export interface PlanNode extends JobSpec {
  readonly name: string;
  /** The keys that lead to the node in the definition, for reporting problems. */
  readonly path: DataPath;
  /** The node's position among the nodes of its flow, from 0, in the order of the definition. */
  readonly rank: number;
  readonly input?: Template;
  readonly when?: Template;
  readonly each?: Template;
  readonly concurrency: number;
  readonly continueOnError: boolean;
  readonly set?: Template;
  readonly action?: Template;
  readonly rule: NodeRule;
  /** In a DAG, the nodes that must end first: those listed under `needs`, and those that expressions refer to. */
  readonly needs: string[];
  /** In a DAG, the nodes that need this node. */
  readonly dependents: string[];
  /** Whether the node has the rule `always`, and only such nodes come after it. It has no say in the flow's result. */
  isCleanUp: boolean;
  /** On a route, the next node for each action. A target of null ends the route. */
  readonly next?: ReadonlyMap<string, string | null>;
}

/** A parsed flow: a whole definition, or one inline flow within it. */
export interface Plan {
  readonly name: string;
  /** The keys that lead to an inline flow in the definition. The path is empty for the outermost flow. */
  readonly path: DataPath;
  readonly inputSchema?: JsonSchema;
  /** The first node of a route. A flow without it is a DAG. */
  readonly start?: string;
  readonly maxSteps: number;
  readonly state?: Template;
  readonly output?: Template;
  readonly nodes: ReadonlyMap<string, PlanNode>;
  /** For a DAG, its nodes in an order that puts each after all its needs. It is empty for a route. */
  readonly order: PlanNode[];
}

/** Yields every node of a plan and of its inline flows. */
export function* allNodes(plan: Plan): Generator<PlanNode> {
  for (const node of plan.nodes.values()) {
    yield node;
    if (node.work.kind === 'inline') yield* allNodes(node.work.plan);
  }
}

/** Returns the names of the published flows that a plan's nodes use as sub-flows. */
export function namedFlowsIn(plan: Plan): Set<string> {
  const names = new Set<string>();
  for (const { work } of allNodes(plan)) if (work.kind === 'flow') names.add(work.name);
  return names;
}

/**
 * Sorts flows so that each comes after the sub-flows that it names, which is the order in which they can be
 * published. If several flows have the same name, only the last is kept.
 */
export function subFlowsFirst<Flow extends { readonly plan: Plan }>(flows: readonly Flow[]): Flow[] {
  const left = new Map(flows.map((flow) => [flow.plan.name, flow]));
  const ordered: Flow[] = [];
  const visit = (name: string): void => {
    const flow = left.get(name);
    if (!flow) return;
    left.delete(name);
    namedFlowsIn(flow.plan).forEach(visit);
    ordered.push(flow);
  };
  Array.from(left.keys()).forEach(visit);
  return ordered;
}

/** Returns the names in `from`, and every name that repeated calls of `neighbours` lead to from them. */
export function reachableFrom(
  from: Iterable<string>,
  neighbours: (name: string) => Iterable<string>,
): Set<string> {
  const reached = new Set(from);
  for (const name of reached) for (const next of neighbours(name)) reached.add(next);
  return reached;
}

/** Returns the names of the nodes that a route's node has edges to. */
export function edgeTargetsOf(node: PlanNode | undefined): string[] {
  return Array.from(node?.next?.values() ?? []).filter((target) => target !== null);
}

/** Returns the names of the nodes whose outputs a DAG gives if it has no `output`. Clean-ups do not count. */
export function lastNodesOf({ nodes }: Plan): string[] {
  const all = Array.from(nodes.values());
  const last = all.filter(
    ({ isCleanUp, dependents }) => !isCleanUp && dependents.every((name) => nodes.get(name)!.isCleanUp),
  );
  return (last.length > 0 ? last : all.filter(({ dependents }) => dependents.length === 0)).map(
    ({ name }) => name,
  );
}

/** Returns whether a node's work has no use for an input. */
export function ignoresInput({ work, fallback }: PlanNode): boolean {
  return work.kind === 'fail' || (work.kind === 'wait' && fallback.length === 0);
}

/** Returns whether a node's work does nothing with its input but give it as its output. */
export function givesItsInput({ work, fallback }: PlanNode): boolean {
  return (work.kind === 'none' || work.kind === 'sleep') && fallback.length === 0;
}

/** Returns, for each node of a route, the edges that lead to it. */
export function incomingEdgesOf({ nodes }: Plan): Map<string, { from: PlanNode; action: string }[]> {
  const edges = new Map<string, { from: PlanNode; action: string }[]>();
  for (const from of nodes.values()) {
    for (const [action, target] of from.next ?? [])
      if (target !== null) appendToGroup(edges, target, { from, action });
  }
  return edges;
}
