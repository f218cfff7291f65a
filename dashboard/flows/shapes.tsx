import {
  BaseEdge,
  getBezierPath,
  Handle,
  Position,
  type Edge,
  type EdgeProps,
  type Node,
  type NodeProps,
} from '@xyflow/react';
import { memo, type ReactNode } from 'react';
import type { GraphNode, NodeState } from '../api/types.js';
import { count } from '../parts/text.js';
import type { Point } from './layout.js';

export type StepData = {
  node: GraphNode;
  state?: NodeState;
  done?: number;
  total?: number;
  visits?: number;
  problem?: string;
  severity?: string;
};
export type ArrowData = { points?: Point[]; labelAt?: Point };

export function describe({ kind, target, each }: GraphNode): string {
  const words = {
    task: '',
    flow: 'flow ',
    inline: 'inline flow',
    sleep: 'sleep ',
    wait: 'wait for ',
    fail: 'fail: ',
    none: 'value',
  }[kind];
  const hasTarget = kind !== 'inline' && kind !== 'none';
  return `${each ? 'each: ' : ''}${words}${hasTarget ? (target ?? '…') : ''}`;
}

function Ends({ isConnectable }: { isConnectable: boolean }): ReactNode {
  return (
    <>
      <Handle type="target" position={Position.Top} isConnectable={isConnectable} />
      <Handle type="source" position={Position.Bottom} isConnectable={isConnectable} />
    </>
  );
}

function Step({
  data: { node, state, done, total, visits = 0, problem, severity },
  isConnectable,
}: NodeProps<Node<StepData>>): ReactNode {
  const isFlow = node.kind === 'flow' || node.kind === 'inline';
  return (
    <div
      className={`step ${state ?? ''} ${severity ? `has-${severity}` : ''} ${isFlow ? 'nested' : ''}`}
      title={problem}
    >
      <Ends isConnectable={isConnectable} />
      <strong>{node.name}</strong>
      <span className="status">
        {severity && <span className="flag">!</span>}
        {visits > 1 && `×${visits} `}
        {state !== 'scheduled' && state}
      </span>
      <span className="what">{problem ?? describe(node)}</span>
      {total !== undefined && (
        <>
          <span className="items">
            {count(done!)}/{count(total)}
          </span>
          <progress aria-label="Items" value={total === 0 ? 1 : done} max={total || 1} />
        </>
      )}
    </div>
  );
}

function Mark({ id }: NodeProps): ReactNode {
  return (
    <div className="mark">
      <Ends isConnectable={false} />
      {id}
    </div>
  );
}

/** Rounds the corners of the layout's way between two nodes. */
function curveThrough(points: readonly Point[]): string {
  const text = ({ x, y }: Point): string => `${x} ${y}`;
  const between = (a: Point, b: Point): Point => ({ x: (a.x + b.x) / 2, y: (a.y + b.y) / 2 });
  const bends = points
    .slice(1, -1)
    .map(
      (point, place) =>
        `L${text(between(points[place]!, point))}Q${text(point)} ${text(between(point, points[place + 2]!))}`,
    );
  return `M${text(points[0]!)}${bends.join('')}L${text(points.at(-1)!)}`;
}

function Arrow({ data = {}, label, markerEnd, ...ends }: EdgeProps<Edge<ArrowData>>): ReactNode {
  const [path, x, y] = data.points
    ? [curveThrough(data.points), data.labelAt?.x, data.labelAt?.y]
    : getBezierPath(ends);
  return (
    <BaseEdge
      path={path}
      label={label}
      labelX={x}
      labelY={y}
      markerEnd={markerEnd}
      labelBgPadding={[5, 2]}
      labelBgBorderRadius={4}
    />
  );
}

export const NODE_TYPES = { step: memo(Step), mark: memo(Mark) };
export const EDGE_TYPES = { arrow: memo(Arrow) };
