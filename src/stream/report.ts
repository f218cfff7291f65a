// Reads the counters of a network's runtime for `Network.stats()` and `Network.graph()`.
import { GRAPH_SYNTAX, type GraphFormat } from '../util/graph-drawing.js';
import { ERRORS } from './definition.js';
import type { RunningLink } from './runtime/link.js';
import type { RunningNode } from './runtime/running-node.js';
import type { NetworkRuntime } from './runtime/runtime.js';
import { addressText } from './wiring.js';

export interface NodeStats {
  name: string;
  /** A node is `waiting` until the network has been started and the node's instances have been created. */
  state: 'waiting' | 'running' | 'paused' | 'ended';
  concurrency: number;
  /** The number of items that the node has taken. */
  received: number;
  /** The number of items that the node has emitted, by the name of the output. `errors` is not among them. */
  emitted: Record<string, number>;
  /** The number of calls that have thrown. */
  errors: number;
  /** The number of calls that are under way. */
  active: number;
  /** The number of items in the node's input links, plus the emitted items that it holds for lack of room. */
  waiting: number;
  /** The time spent in the node's calls, summed over its instances. Waiting for room does not count. */
  busyMs: number;
}

export interface LinkStats {
  /** The output that the link starts at, as `node.port`. */
  from: string;
  /** The input that the link leads to, as `node.port`. */
  to: string;
  /** The number of items that the link can hold. */
  capacity: number;
  /** The number of items that have been taken from the link. */
  passed: number;
  /** The number of items that are in the link. */
  waiting: number;
  /** The largest number of items that the link has held at once. */
  peak: number;
  /** The total time that the link has spent full. */
  fullMs: number;
}

export interface NetworkStats {
  nodes: NodeStats[];
  links: LinkStats[];
  /** The name of the node with the most busy time per instance. It is undefined until some node has been busy. */
  bottleneck?: string;
}

const rounded = (ms: number): number => Math.round(ms * 100) / 100;

function stateOf({ phase, isPaused }: RunningNode): NodeStats['state'] {
  if (phase === 'starting') return 'waiting';
  if (phase === 'ended') return 'ended';
  return isPaused ? 'paused' : 'running';
}

function nodeStats(node: RunningNode): NodeStats {
  const { plan, phase, instances, inputs } = node;
  const outputs = Array.from(node.outputs).filter(([name]) => name !== ERRORS);
  return {
    name: plan.name,
    state: stateOf(node),
    concurrency: plan.concurrency,
    received: node.received,
    emitted: Object.fromEntries(outputs.map(([name, { emitted }]) => [name, emitted])),
    errors: node.failures,
    active: phase === 'ended' ? 0 : instances.filter(({ currentCall }) => currentCall).length,
    waiting: inputs.links.reduce((sum, { size }) => sum + size, node.held),
    busyMs: rounded(instances.reduce((sum, { busyTime }) => sum + busyTime.ms, node.workedMs)),
  };
}

function linkStats({ plan, passed, size, peak, fullMs }: RunningLink): LinkStats {
  const { from, to, capacity } = plan;
  return {
    from: addressText(from),
    to: addressText(to),
    capacity,
    passed,
    waiting: size,
    peak,
    fullMs: rounded(fullMs),
  };
}

export function statsOf(runtime: NetworkRuntime): NetworkStats {
  const nodes = Array.from(runtime.nodes.values(), nodeStats);
  const load = (node: NodeStats): number => node.busyMs / node.concurrency;
  const [busiest] = nodes.filter((node) => node.busyMs > 0).sort((a, b) => load(b) - load(a));
  return { nodes, links: Array.from(runtime.links.values(), linkStats), bottleneck: busiest?.name };
}

/** Draws the network as Mermaid or DOT text. The counts are part of the drawing once any node has started. */
export function drawNetwork(runtime: NetworkRuntime, format: GraphFormat): string {
  const drawing = GRAPH_SYNTAX[format];
  const ids = new Map(Array.from(runtime.nodes.keys(), (plan, index) => [plan, `n${index}`]));
  const { nodes, bottleneck } = statsOf(runtime);
  const hasStarted = nodes.some(({ state }) => state !== 'waiting');
  const lines = nodes.map(({ name, concurrency, received, emitted, errors, busyMs }, index) => {
    const sent = Object.values(emitted).reduce((sum, count) => sum + count, 0);
    const counts = [
      `${received} in - ${sent} out${errors > 0 ? ` - ${errors} failed` : ''}`,
      `busy ${Math.round(busyMs)} ms${name === bottleneck ? ' - bottleneck' : ''}`,
    ];
    const title = concurrency > 1 ? `${name} x${concurrency}` : name;
    return drawing.node(`n${index}`, [title, ...(hasStarted ? counts : [])].join('\n'));
  });
  for (const { plan, passed, size } of runtime.links.values()) {
    const ports = [plan.from.port, plan.to.port].filter((port) => port !== 'in' && port !== 'out');
    const counts = `${passed}${size > 0 ? ` and ${size} waiting` : ''}`;
    const label = [ports.join(' to '), hasStarted ? counts : ''].filter(Boolean).join('\n');
    lines.push(drawing.edge(ids.get(plan.from.node)!, ids.get(plan.to.node)!, label));
  }
  return [drawing.header, ...lines.map((line) => `  ${line}`), ...drawing.footer].join('\n');
}
