// Draws a flow as the text of a diagram, for `millrace flow graph`. `util/graph-drawing.ts` has each format's syntax.
import { GRAPH_SYNTAX, type GraphFormat } from '../../util/graph-drawing.js';
import type { Plan, PlanNode } from '../parse/plan.js';

/** Returns a node's label: its name, and below that a few words on what it does. */
function labelOf({ name, work, each, when }: PlanNode): string {
  const words = [when && 'if', each && 'each'];
  if (work.kind === 'task') words.push(work.type);
  else if (work.kind === 'flow') words.push(`flow ${work.name}`);
  else if (work.kind === 'inline') words.push('flow');
  else if (work.kind !== 'none') {
    words.push(work.kind, work.argument.kind === 'literal' ? String(work.argument.value) : '…');
  }
  return `${name}\n${words.filter(Boolean).join(' ')}`.trim();
}

/** Returns the diagram of a plan that has no problems. An inline flow is drawn as a box around its nodes. */
export function drawPlan(root: Plan, format: GraphFormat): string {
  const drawing = GRAPH_SYNTAX[format];
  const lines = [drawing.header];

  /** Draws one flow. A node's id is `prefix` and the node's rank, so that no name needs escaping in an id. */
  function draw(plan: Plan, prefix: string, indent: string): void {
    const add = (line: string): void => {
      lines.push(indent + line);
    };
    const idOf = (name: string | null): string =>
      `${prefix}${name === null ? 'end' : plan.nodes.get(name)!.rank}`;
    const nodes = Array.from(plan.nodes.values());
    for (const node of nodes) {
      const id = idOf(node.name);
      if (node.work.kind === 'inline') add(drawing.openGroup(id, node.name));
      add(drawing.node(id, labelOf(node)));
      if (node.work.kind !== 'inline') continue;
      const inner = node.work.plan;
      draw(inner, `${id}_`, `${indent}  `);
      const firsts = inner.start
        ? [`${id}_start`]
        : inner.order.filter(({ needs }) => needs.length === 0).map(({ rank }) => `${id}_${rank}`);
      for (const first of firsts) add(drawing.edge(id, first));
      add(drawing.closeGroup);
    }
    if (plan.start !== undefined) {
      add(drawing.node(`${prefix}start`, 'start'));
      add(drawing.edge(`${prefix}start`, idOf(plan.start)));
    }
    if (nodes.some(({ next }) => Array.from(next?.values() ?? []).includes(null)))
      add(drawing.node(idOf(null), 'end'));
    for (const { name, needs, rule, next } of nodes) {
      for (const need of needs)
        add(drawing.edge(idOf(need), idOf(name), rule === 'all_succeeded' ? undefined : rule));
      for (const [action, target] of next ?? []) {
        add(drawing.edge(idOf(name), idOf(target), action === 'default' ? undefined : action));
      }
    }
  }

  draw(root, 'n', '  ');
  return [...lines, ...drawing.footer].join('\n');
}
