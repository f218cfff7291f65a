// The syntax of the two text formats in which flows and stream networks are drawn: Mermaid and Graphviz's DOT.

export const GRAPH_FORMATS = ['mermaid', 'dot'] as const;
export type GraphFormat = (typeof GRAPH_FORMATS)[number];

/** The lines from which a drawing is put together. Labels are escaped here, but ids must be safe as they are. */
interface GraphSyntax {
  node(id: string, label: string): string;
  edge(from: string, to: string, label?: string): string;
  /** Returns the line that starts a labelled box around a group of nodes. */
  openGroup(id: string, label: string): string;
  /** The line that ends such a box. */
  readonly closeGroup: string;
  /** The text that starts a drawing. */
  readonly header: string;
  /** The lines that end a drawing. */
  readonly footer: string[];
}

// These two quote a label. They escape every character that the format could read as syntax, so that a user's name for
// a node cannot change the drawing.
const mermaidText = (text: string): string =>
  `"${text.replace(/[^\p{L}\p{N} ._\n-]/gu, (char) => `#${char.codePointAt(0)};`).replaceAll('\n', '<br>')}"`;
const dotText = (text: string): string =>
  `"${text
    .replace(/["\\]/g, '\\$&')
    .replaceAll('&', '&amp;')
    .replaceAll('\n', '\\n')
    .replace(/\p{Cc}/gu, ' ')}"`;

export const GRAPH_SYNTAX: Record<GraphFormat, GraphSyntax> = {
  mermaid: {
    header: 'flowchart TD',
    footer: [],
    node: (id, label) => `${id}[${mermaidText(label)}]`,
    edge: (from, to, label) => `${from} -->${label ? `|${mermaidText(label)}|` : ''} ${to}`,
    openGroup: (id, label) => `subgraph ${id}_flow[${mermaidText(label)}]`,
    closeGroup: 'end',
  },
  dot: {
    header: 'digraph {\n  node [shape=box, style=rounded];',
    footer: ['}'],
    node: (id, label) => `${id} [label=${dotText(label)}];`,
    edge: (from, to, label) => `${from} -> ${to}${label ? ` [label=${dotText(label)}]` : ''};`,
    openGroup: (id, label) => `subgraph cluster_${id} { label=${dotText(label)};`,
    closeGroup: '}',
  },
};
