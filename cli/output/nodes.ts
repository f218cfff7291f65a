// Formats the nodes of a flow's run as lines of text, for `get`, `run` and `flow trail`.
import { truncateText } from '../../src/for-cli/basics.js';
import type { NodeRecord, Visit } from '../../src/index.js';
import { counted, fromNow, roughDuration } from './text.js';

const MAX_ERROR_LENGTH = 200;

/** Yields every node of a run with its dotted path. Each node is followed by the nodes of its sub-flow. */
export function* flatNodes(
  nodes: Record<string, NodeRecord> = {},
  prefix = '',
): Generator<[string, NodeRecord]> {
  for (const [name, node] of Object.entries(nodes)) {
    yield [prefix + name, node];
    yield* flatNodes(node.nodes, `${prefix}${name}.`);
  }
}

export function visitDuration({ state, startedAt, finishedAt }: NodeRecord | Visit): string | undefined {
  const ran = state !== 'skipped' && startedAt !== undefined && finishedAt !== undefined;
  return ran ? roughDuration(finishedAt - startedAt) : undefined;
}

/** Describes a node, or one visit of a node, in the words that follow its state on a line. */
function nodeSummary(node: NodeRecord | Visit): string {
  const { attempts, action, error } = node;
  const { items, signal, until } = 'visits' in node ? node : ({} as Partial<NodeRecord>);
  const visit = 'visits' in node ? node.visits : node.visit;
  return [
    signal !== undefined && `for the signal ${signal}`,
    until !== undefined &&
      `${signal === undefined && node.state === 'waiting' ? 'wakes' : 'times out'} ${fromNow(until)}`,
    items && `${items.done}/${counted(items.total, 'item')}`,
    visitDuration(node),
    visit > 1 && `visit ${visit}`,
    attempts > (items?.total ?? 1) && counted(attempts, 'attempt'),
    action !== undefined && action !== 'default' && `→ ${action}`,
    error && truncateText(error.message, MAX_ERROR_LENGTH),
  ]
    .filter(Boolean)
    .join(', ');
}

export function nodeLine(path: string, node: NodeRecord | Visit, pathWidth: number): string {
  return `${path.padEnd(pathWidth)}  ${node.state.padEnd('succeeded'.length)}  ${nodeSummary(node)}`.trimEnd();
}

export function nodeLines(nodes: Record<string, NodeRecord> | undefined): string[] {
  const all = Array.from(flatNodes(nodes));
  const width = all.reduce((widest, [path]) => Math.max(widest, path.length), 0);
  return all.map(([path, node]) => nodeLine(path, node, width));
}
