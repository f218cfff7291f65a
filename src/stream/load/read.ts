// Reads a network's definition from YAML or JSON text, with every check. `loadNetwork` and the command both call it.
import type { QueueApi } from '../../api/queue-api.js';
import { readSource } from '../../definition/source.js';
import type { DefinitionProblem } from '../../expression/problems.js';
import { invalid } from '../../model/errors.js';
import { didYouMean } from '../../util/suggest.js';
import { isNode, type NodeDefinition } from '../definition.js';
import { ExpressionCompiler } from './expressions.js';
import type { NetworkParseContext } from './operators.js';
import { parseNetwork } from './parse.js';
import { checkWiring, definitionOf, type LoadedNetwork } from './wire.js';

export interface ReadNetworkOptions {
  /** The nodes and sub-networks that `use` may name, as an array or as a module that exports them. */
  readonly nodes?: object;
  /** The queue or client on which `through` runs its tasks. */
  readonly queue?: Pick<QueueApi, 'run'>;
  /** All task types that exist, if the caller knows them. A `through` with any other type is then a problem. */
  readonly types?: readonly string[];
}

export interface CheckedNetwork {
  /** The network as a sub-network. It is undefined if there are problems. */
  readonly definition?: LoadedNetwork;
  readonly name?: string;
  /** The task types that the network's `through` nodes run. */
  readonly types: string[];
  /** The mistakes that were found, in the order of the text. */
  readonly problems: DefinitionProblem[];
}

function byName(given: object): Map<string, NodeDefinition> {
  const nodes = new Map<string, NodeDefinition>();
  for (const node of Object.values(given).filter(isNode)) {
    if ((nodes.get(node.name) ?? node) !== node)
      throw invalid('options.nodes', `has two nodes named ${JSON.stringify(node.name)}.`);
    nodes.set(node.name, node);
  }
  return nodes;
}

/** Parses and checks the text. Mistakes in the text are returned as problems, with their lines and columns. */
export function readNetwork(
  text: string,
  { nodes = [], queue, types: knownTypes }: ReadNetworkOptions,
): CheckedNetwork {
  const problems: DefinitionProblem[] = [];
  const types: string[] = [];
  const source = readSource(text, problems);
  if (source.data === undefined) return { types, problems };
  const context: NetworkParseContext = {
    expressions: new ExpressionCompiler(problems),
    nodes: byName(nodes),
    queue,
    onTaskUsed(type, path) {
      types.push(type);
      if (knownTypes?.includes(type) === false)
        problems.push({
          path,
          message: `names ${JSON.stringify(type)}, which is no task.${didYouMean(type, knownTypes)}`,
        });
    },
  };
  const parsed = parseNetwork(source.data, context, problems);
  if (problems.length === 0) checkWiring(parsed, problems);
  source.locate(problems);
  problems.sort((a, b) => a.line! - b.line! || a.column! - b.column!);
  return {
    definition: problems.length === 0 ? definitionOf(parsed) : undefined,
    name: parsed.name || undefined,
    types,
    problems,
  };
}
