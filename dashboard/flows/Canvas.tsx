import {
  Background,
  Controls,
  MarkerType,
  MiniMap,
  Position,
  ReactFlow,
  useReactFlow,
  type Edge,
  type Node,
  type NodeChange,
  type ReactFlowProps,
} from '@xyflow/react';
import { useEffect, useMemo, useRef, type ReactNode } from 'react';
import type { FlowGraph, GraphEdge, GraphNode } from '../api/types.js';
import { layOut, MARK_SIZE, NODE_SIZE, type LaidEdge, type Point } from './layout.js';
import { describe, EDGE_TYPES, NODE_TYPES, type StepData } from './shapes.js';

/** Past this, the whole of a flow does not fit a screen in a size that can be read. */
const MANY_NODES = 30;
export const FIT = { padding: 24, maxZoom: 1 };

interface CanvasProps {
  graph: FlowGraph;
  selected: string | undefined;
  select(name: string | undefined): void;
  decorate?(node: GraphNode): Omit<StepData, 'node'>;
  isTaken?(edge: GraphEdge): boolean;
  open?(node: GraphNode): void;
  /** For the editor. */
  editing?: {
    pinned: ReadonlyMap<string, Point>;
    pin(name: string, at: Point): void;
    selectedEdge: string | undefined;
    props: ReactFlowProps;
  };
}

/** Gives back the object of the last render where nothing has changed, so that one node's change redraws one node. */
function useUnchanged<Item extends { id: string }>(items: Item[]): Item[] {
  const last = useRef(new Map<string, { text: string; item: Item }>());
  const next = items.map((item) => {
    const [text, old] = [JSON.stringify(item), last.current.get(item.id)];
    return old?.text === text ? old : { text, item };
  });
  last.current = new Map(next.map((each) => [each.item.id, each]));
  return next.map(({ item }) => item);
}

/** With these given, nothing has to be measured, and nodes out of view need not be drawn. */
function geometry(size: typeof NODE_SIZE): Partial<Node> {
  const handles: Node['handles'] = [
    { type: 'target', position: Position.Top, x: size.width / 2, y: 0 },
    { type: 'source', position: Position.Bottom, x: size.width / 2, y: size.height },
  ];
  return { ...size, measured: size, handles };
}

export function Canvas({
  graph,
  selected,
  select,
  decorate,
  isTaken,
  open,
  editing,
}: CanvasProps): ReactNode {
  const shape = JSON.stringify([graph.start, graph.nodes.map(({ name }) => name), graph.edges]);
  const { places, edges: laid } = useMemo(() => layOut(graph), [shape]);
  const byName = useMemo(() => new Map(graph.nodes.map((node) => [node.name, node])), [graph]);
  const isLarge = graph.nodes.length > MANY_NODES;

  function nodeOf([id, place]: [string, Point]): Node {
    const [node, position] = [byName.get(id), editing?.pinned.get(id) ?? place];
    if (!node)
      return {
        id,
        position,
        type: 'mark',
        data: {},
        ...geometry(MARK_SIZE),
        selectable: false,
        focusable: false,
        deletable: false,
      };
    const data = { node, ...decorate?.(node) };
    const ariaLabel = [id, describe(node), data.state, data.problem].filter(Boolean).join(', ');
    return { id, position, type: 'step', data, ariaLabel, selected: id === selected, ...geometry(NODE_SIZE) };
  }
  function edgeOf(edge: LaidEdge): Edge {
    const { id, from, to, action, rule, points, labelAt } = edge;
    const [taken, isMoved] = [isTaken?.(edge), editing?.pinned.size];
    return {
      id,
      type: 'arrow',
      source: from,
      target: to,
      label: action === 'default' ? undefined : (action ?? rule),
      // Between neighbouring rows of a DAG, a curve from dot to dot is clearer than the layout's way.
      data: isMoved || (graph.start === undefined && points.length <= 3) ? {} : { points, labelAt },
      className: taken ? 'taken' : undefined,
      selected: id === editing?.selectedEdge,
      markerEnd: {
        type: MarkerType.ArrowClosed,
        width: 16,
        height: 16,
        markerUnits: 'userSpaceOnUse',
        color: taken ? 'var(--accent)' : 'var(--edge)',
      },
    };
  }
  function follow(changes: Iterable<NodeChange>): void {
    const picks = Array.from(changes).filter((change) => change.type === 'select');
    if (picks.length > 0) select(picks.find((pick) => pick.selected)?.id);
    for (const change of changes)
      if (change.type === 'position' && change.position) editing?.pin(change.id, change.position);
  }

  const [nodes, edges] = [useUnchanged(Array.from(places, nodeOf)), useUnchanged(laid.map(edgeOf))];
  const first = selected ?? graph.nodes[0]?.name ?? '';
  return (
    <ReactFlow
      nodes={nodes}
      edges={edges}
      nodeTypes={NODE_TYPES}
      edgeTypes={EDGE_TYPES}
      onNodesChange={follow}
      onNodeDoubleClick={(_, { id }) => byName.has(id) && open?.(byName.get(id)!)}
      nodesDraggable={editing !== undefined}
      nodesConnectable={editing !== undefined}
      edgesFocusable={editing !== undefined}
      deleteKeyCode={null}
      multiSelectionKeyCode={null}
      selectionKeyCode={null}
      zoomOnDoubleClick={false}
      // Only in the editor is there no page to scroll.
      zoomOnScroll={editing !== undefined}
      preventScrolling={editing !== undefined}
      onlyRenderVisibleElements={isLarge}
      minZoom={0.05}
      fitView
      fitViewOptions={isLarge ? { nodes: [{ id: first }], maxZoom: 0.7 } : FIT}
      {...editing?.props}
    >
      <Background gap={20} />
      <Controls showInteractive={false} fitViewOptions={FIT} />
      {isLarge && <MiniMap pannable nodeClassName={({ data }) => (data as StepData).state ?? ''} />}
      {isLarge && <KeepInView name={selected} />}
    </ReactFlow>
  );
}

function KeepInView({ name }: { name: string | undefined }): ReactNode {
  const { fitView, getZoom } = useReactFlow();
  useEffect(() => {
    const zoom = Math.max(getZoom(), 0.7);
    if (name !== undefined)
      void fitView({ nodes: [{ id: name }], minZoom: zoom, maxZoom: zoom, duration: 200 });
  }, [name, fitView, getZoom]);
  return null;
}
