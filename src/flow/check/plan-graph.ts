// Describes a plan as a `FlowGraph`: plain data about its nodes and edges, which the dashboard draws.
import type { FlowGraph, FlowGraphs, GraphEdge, GraphNode } from '../../model/flow-graph.js';
import type { Plan, PlanNode, NodeWork } from '../parse/plan.js';

/** Returns what a node's work names: a task type, a flow, or a `sleep`, `wait` or `fail` that holds no expression. */
function targetOf(work: NodeWork): string | undefined {
  if (work.kind === 'task') return work.type;
  if (work.kind === 'flow') return work.name;
  return 'argument' in work && work.argument.kind === 'literal' ? String(work.argument.value) : undefined;
}

function nodeOf({ name, work, each, when }: PlanNode): GraphNode {
  const graph = work.kind === 'inline' ? graphOf(work.plan) : undefined;
  return { name, kind: work.kind, target: targetOf(work), each: Boolean(each), when: Boolean(when), graph };
}

/** Returns the graph of a plan. The plan may have problems: an edge to or from an unknown node is left out. */
export function graphOf({ start, nodes }: Plan): FlowGraph {
  const all = Array.from(nodes.values());
  const edges = all.flatMap(({ name, needs, rule, next }): GraphEdge[] => [
    ...needs.map((from) => ({ from, to: name, rule: rule === 'all_succeeded' ? undefined : rule })),
    ...Array.from(next ?? [], ([action, to]) => ({ from: name, to, action })),
  ]);
  return {
    start,
    nodes: all.map(nodeOf),
    edges: edges.filter(({ from, to }) => nodes.has(from) && (to === null || nodes.has(to))),
  };
}

/** Returns the graph of the flow `root`, together with the graphs of the other flows in `names`. */
export function graphsOf(root: string, names: readonly string[], planOf: (name: string) => Plan): FlowGraphs {
  return {
    graph: graphOf(planOf(root)),
    flows: names.filter((name) => name !== root).map((name) => ({ name, graph: graphOf(planOf(name)) })),
  };
}
