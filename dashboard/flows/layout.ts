import { graphlib, layout } from '@dagrejs/dagre';
import type { FlowGraph, GraphEdge } from '../api/types.js';

export const NODE_SIZE = { width: 184, height: 56 };
export const MARK_SIZE = { width: 56, height: 24 };
/** No node's name has a space. */
export const [START, END] = [' start', ' end'];

export interface Point {
  x: number;
  y: number;
}

export interface LaidEdge extends GraphEdge {
  id: string;
  to: string;
  points: Point[];
  labelAt?: Point;
}

export interface Layout {
  /** Each node's upper left corner. */
  places: Map<string, Point>;
  edges: LaidEdge[];
}

export function layOut({ start, nodes, edges: given }: FlowGraph): Layout {
  const graph = new graphlib.Graph({ multigraph: true }).setGraph({ nodesep: 28, ranksep: 44, edgesep: 24 });
  const entrance = nodes.some(({ name }) => name === start) ? [{ from: START, to: start! }] : [];
  const edges = [...entrance, ...given].map((edge: GraphEdge) => ({
    ...edge,
    to: edge.to ?? END,
    id: JSON.stringify(edge),
  }));
  const marks = [START, END].filter((mark) => edges.some(({ from, to }) => from === mark || to === mark));
  const names = [...marks, ...nodes.map(({ name }) => name)];
  // By number, since the library keeps its nodes in a plain object.
  const ids = new Map(names.map((name, place) => [name, `n${place}`]));
  const ends = ({ from, to, id }: (typeof edges)[number]): { v: string; w: string; name: string } => ({
    v: ids.get(from)!,
    w: ids.get(to)!,
    name: id,
  });
  for (const name of names)
    graph.setNode(ids.get(name)!, { ...(marks.includes(name) ? MARK_SIZE : NODE_SIZE) });
  for (const edge of edges) {
    const label = edge.action === 'default' ? undefined : (edge.action ?? edge.rule);
    graph.setEdge(ends(edge), label ? { width: 7 * label.length + 12, height: 18, labelpos: 'c' } : {});
  }
  layout(graph);
  const corner = (name: string): Point => {
    const { x, y, width, height } = graph.node(ids.get(name)!) as Point & typeof NODE_SIZE;
    return { x: x - width / 2, y: y - height / 2 };
  };
  return {
    places: new Map(names.map((name) => [name, corner(name)])),
    edges: edges.map((edge) => {
      const { points, x, y } = graph.edge(ends(edge)) as Partial<Point> & { points: Point[] };
      return { ...edge, points, labelAt: x === undefined ? undefined : { x, y: y! } };
    }),
  };
}
