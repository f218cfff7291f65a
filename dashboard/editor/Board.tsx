import { Panel, useReactFlow, type ReactFlowProps } from '@xyflow/react';
import { useEffect, useState, type DragEvent, type KeyboardEvent, type ReactNode } from 'react';
import type { FlowGraph, GraphEdge, GraphNode } from '../api/types.js';
import { Canvas, FIT } from '../flows/Canvas.js';
import { NODE_SIZE, START, type Point } from '../flows/layout.js';
import type { StepData } from '../flows/shapes.js';
import { toast } from '../parts/Toasts.js';
import { connect, disconnect, needsOf, removeNode, type Change } from './document.js';
import { DRAG_TYPE, type Piece } from './Palette.js';

const MAX_NODES_FITTED = 30;

interface BoardProps {
  graph: FlowGraph;
  selected: string | undefined;
  select(name: string | undefined): void;
  decorate(node: GraphNode): Omit<StepData, 'node'>;
  edit(change: Change): void;
  /** Gives the new node's name. */
  add(piece: Piece): string | undefined;
}

/** The editor's canvas. A definition holds no positions, so a node stays where it is put only until the next tidying. */
export function Board({ graph, selected, select, decorate, edit, add }: BoardProps): ReactNode {
  const { screenToFlowPosition, fitView, getNodes } = useReactFlow();
  const [pinned, setPinned] = useState<ReadonlyMap<string, Point>>(new Map());
  const [selectedEdge, selectEdge] = useState<string>();
  const tidy = (): void => setPinned(new Map());
  // All are pinned with the first, or the layout would move the others under it.
  const pin = (name: string, at: Point): void =>
    setPinned(
      (old) =>
        new Map([...getNodes().map(({ id, position }) => [id, position] as const), ...old, [name, at]]),
    );

  const isLoose = pinned.size > 0 && graph.nodes.some(({ name }) => !pinned.has(name));
  useEffect(() => void (isLoose && tidy()), [isLoose]);
  const [shape, isTidy] = [
    `${graph.nodes.length} ${graph.edges.length} ${selected === undefined}`,
    pinned.size === 0,
  ];
  useEffect(() => {
    const timer = setTimeout(
      () => void (isTidy && graph.nodes.length <= MAX_NODES_FITTED && fitView(FIT)),
      50,
    );
    return () => clearTimeout(timer);
  }, [shape, isTidy, fitView]);

  function drop(event: DragEvent): void {
    event.preventDefault();
    const name = add(JSON.parse(event.dataTransfer.getData(DRAG_TYPE)) as Piece);
    const { x, y } = screenToFlowPosition({ x: event.clientX, y: event.clientY });
    if (name !== undefined) pin(name, { x: x - NODE_SIZE.width / 2, y: y - NODE_SIZE.height / 2 });
  }
  function removeEdge(edge: GraphEdge): void {
    edit((document) => {
      if (edge.from === START) toast('failed', 'To start elsewhere, change start in the YAML.');
      else if (edge.action !== undefined || needsOf(document, edge.to!).includes(edge.from))
        disconnect(document, edge);
      else
        toast(
          'failed',
          edge.rule === 'always'
            ? `${edge.to!} comes after ${edge.from} by its rule or an expression. Change that to remove this link.`
            : `An expression of ${edge.to!} refers to ${edge.from}. Change that to remove this link.`,
        );
    });
  }
  function press({ key }: KeyboardEvent): void {
    if (key !== 'Delete' && key !== 'Backspace') return;
    if (selectedEdge !== undefined) removeEdge(JSON.parse(selectedEdge) as GraphEdge);
    else if (selected !== undefined) edit((document) => removeNode(document, selected));
    selectEdge(undefined);
  }

  const props: ReactFlowProps = {
    onDragOver: (event) => event.dataTransfer.types.includes(DRAG_TYPE) && event.preventDefault(),
    onDrop: drop,
    onKeyDown: press,
    onConnect: ({ source, target }) => edit((document) => connect(document, source, target)),
    onEdgesChange: (changes) =>
      selectEdge(
        Array.from(changes).flatMap((change) =>
          change.type === 'select' && change.selected ? [change.id] : [],
        )[0],
      ),
    connectionRadius: 60,
    fitView: graph.nodes.length > MAX_NODES_FITTED,
  };
  return (
    <div className="stage">
      <Canvas
        graph={graph}
        selected={selected}
        select={select}
        decorate={decorate}
        editing={{ pinned, pin, selectedEdge, props }}
      />
      {graph.nodes.length === 0 && (
        <p className="invitation">Drag a task here from the palette, or pick one there.</p>
      )}
      {!isTidy && (
        <Panel position="top-right">
          <button onClick={tidy}>Tidy up</button>
        </Panel>
      )}
    </div>
  );
}
