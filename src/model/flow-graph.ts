// What the HTTP API tells the dashboard about a flow's shape and about the problems in its definition. These types are
// produced in src/flow.

/** The nodes and edges of a flow, for drawing it. */
export interface FlowGraph {
  /** The first node of a route. A DAG has none. */
  start?: string;
  nodes: GraphNode[];
  edges: GraphEdge[];
}

export interface GraphNode {
  name: string;
  /** The node's work. `flow` is a sub-flow that is given by name, and `inline` one that is written out in the node. */
  kind: 'task' | 'flow' | 'inline' | 'sleep' | 'wait' | 'fail' | 'none';
  /** The name of the task, flow or signal, the time to sleep, or the message. It is absent if it is computed. */
  target?: string;
  /** Whether the node has an `each` key. */
  each: boolean;
  /** Whether the node has a `when` key. */
  when: boolean;
  /** The graph of the node's inline flow. */
  graph?: FlowGraph;
}

export interface GraphEdge {
  from: string;
  /** The node that the edge leads to, or null if the action ends the route. */
  to: string | null;
  /** On a route, the action that takes this edge. */
  action?: string;
  /** In a DAG, the rule of the node that the edge leads to, unless that is `all_succeeded`. */
  rule?: string;
}

/** The graph of a flow, with those of its sub-flows. */
export interface FlowGraphs {
  graph: FlowGraph;
  /** The graphs of all other flows that this flow runs by name, directly or through one another. */
  flows: { name: string; graph: FlowGraph }[];
}

/** A mistake in a flow's definition. */
export interface FlowProblem {
  /** An error stops the flow from being published, and a warning does not. */
  severity: 'error' | 'warning';
  message: string;
  /** The keys and indexes that lead from the top of the definition to the mistake. */
  path: (string | number)[];
  line: number;
  column: number;
}

/** What checking a definition has found. */
export interface FlowCheck {
  /** The flow's graph. It is absent if the text cannot be parsed. */
  graph?: FlowGraph;
  problems: FlowProblem[];
}
