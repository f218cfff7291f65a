// Turns the data of a network's definition into node definitions and references between them, and checks each node
// alone. read.ts calls it with the parsed YAML or JSON, and wire.ts then connects the nodes.
import { anObject, DefinitionFields, NODE_NAME } from '../../definition/fields.js';
import { isObject, type DataPath, type DefinitionProblem } from '../../expression/problems.js';
import { checkName, checkText, show } from '../../model/checks.js';
import { invalid } from '../../model/errors.js';
import { checkParams } from '../add-node.js';
import type { NodeDefinition, UntypedNodeDefinition } from '../definition.js';
import { THROUGH_CONCURRENCY } from '../operators/through.js';
import { checkBuffer, checkConcurrency, checkFlag, type AddOptions } from '../options.js';
import { OPERATORS, PARALLEL_KEYS, type NetworkParseContext } from './operators.js';

/** The name by which `from` and `output` refer to the network's own input. */
export const INPUT = 'input';
const NETWORK_KEYS = ['name', 'description', 'buffer', 'cycles', 'nodes', 'output'];
/** The keys that go with any operator, except that `merge` and `zip` take no `from`. */
const COMMON_KEYS = ['description', 'from', 'buffer'];
const OPERATOR_NAMES = Object.keys(OPERATORS);
/** Every key that a node can have, with one operator or another. */
const ALL_KEYS = [
  ...new Set([
    ...COMMON_KEYS,
    ...OPERATOR_NAMES,
    ...Object.values(OPERATORS).flatMap(({ keys = [] }) => keys),
  ]),
];
const MAX_NODES = 1000;

/** A place where the definition names an output. */
export interface OutputReference {
  /** The name as it was written: `node`, `node.port` or `input`. */
  readonly text: string;
  /** Where a problem with this reference is reported. */
  readonly path: DataPath;
}

export interface ParsedNetworkNode {
  readonly definition: NodeDefinition;
  readonly options: AddOptions;
  /** The outputs that feed the node, by the name of the input that they lead to. */
  readonly producers: ReadonlyMap<string, readonly OutputReference[]>;
}

/** A definition whose nodes have each been checked alone. wire.ts finds out whether they fit together. */
export interface ParsedNetwork {
  readonly name: string;
  readonly cycles: boolean;
  readonly nodes: ReadonlyMap<string, ParsedNetworkNode>;
  /** The outputs that make up the network's output. Without this, it is the last node's `out`, if there is one. */
  readonly output?: readonly OutputReference[];
}

function parseReferences(value: unknown, path: DataPath): OutputReference[] {
  if (typeof value === 'string') return [{ text: value, path }];
  if (Array.isArray(value) && value.length > 0)
    return value.flatMap((each, index) => parseReferences(each, [...path, index]));
  throw invalid('', `must name a node or a list of nodes, not ${show(value)}.`);
}

/**
 * Reads the value of `from`, `merge` or `zip`. An object names the outputs for each input. A list gives one element to
 * each input in order, unless the node has only one input, which then gets them all.
 */
function parseProducers(
  value: unknown,
  path: DataPath,
  inputs: readonly string[],
): Map<string, OutputReference[]> {
  if (inputs.length === 0) throw invalid('', 'is given, but this node has no input.');
  if (isObject(value)) {
    const unknown = Object.keys(value).find((input) => !inputs.includes(input));
    if (unknown !== undefined)
      throw invalid(`from.${unknown}`, `is not an input. There are: ${inputs.join(', ')}.`);
    return new Map(
      Object.entries(value).map(([input, each]) => [input, parseReferences(each, [...path, input])]),
    );
  }
  if (inputs.length === 1) return new Map([[inputs[0]!, parseReferences(value, path)]]);
  if (!Array.isArray(value) || value.length !== inputs.length)
    throw invalid('', `must name a node for each of its inputs: ${inputs.join(', ')}.`);
  return new Map(inputs.map((input, index) => [input, parseReferences(value[index], [...path, index])]));
}

/** `previous` names the node above this one, which feeds it by default. Returns undefined if no node can be made. */
function parseNode(
  fields: DefinitionFields,
  previous: string,
  context: NetworkParseContext,
  problems: DefinitionProblem[],
): ParsedNetworkNode | undefined {
  const [kind, second] = OPERATOR_NAMES.filter((name) => fields.has(name));
  if (second !== undefined) fields.refuse(second, `cannot stand beside ${kind!}. Give each its own node.`);
  if (kind === undefined) {
    // A misspelt operator has been reported as an unknown key already, and needs no second problem.
    const isExplained = problems.some(({ path }) => fields.path.every((step, depth) => path[depth] === step));
    if (!isExplained)
      problems.push({ path: fields.path, message: `needs one of: ${OPERATOR_NAMES.join(', ')}.` });
    return undefined;
  }
  const { keys = [], make } = OPERATORS[kind]!;
  // `merge` and `zip` list their producers under their own key, in place of `from`.
  const listsProducers = kind === 'merge' || kind === 'zip';
  for (const key of ALL_KEYS.filter((each) => fields.has(each) && !OPERATOR_NAMES.includes(each))) {
    const isAllowed = key === 'from' ? !listsProducers : [...COMMON_KEYS, ...keys].includes(key);
    if (!isAllowed) fields.refuse(key, `does not go with ${kind}.`);
  }
  const definition = fields.read(kind, (value) =>
    make(value, { ...context, fields, path: [...fields.path, kind] }),
  );
  if (!definition) return undefined;
  if ('build' in definition)
    for (const key of PARALLEL_KEYS.filter((each) => fields.has(each)))
      fields.refuse(key, 'does not go with a sub-network.');

  const inputs = Object.keys(definition.inputs);
  const producersKey = listsProducers ? kind : 'from';
  if (inputs.length > 1) fields.require(producersKey);
  const options = {
    buffer: fields.read('buffer', checkBuffer),
    concurrency:
      fields.read('concurrency', checkConcurrency) ?? (kind === 'through' ? THROUGH_CONCURRENCY : undefined),
    ordered: fields.read('ordered', checkFlag),
    key: fields.read('key', (value) => context.expressions.compilePlain(value, [...fields.path, 'key'])),
    params: fields.read('params', (value) => value),
  };
  try {
    checkParams(definition as unknown as UntypedNodeDefinition, options.params);
  } catch (error) {
    problems.push({
      path: [...fields.path, 'params'],
      message: `do not fit: ${(error as Error).message.replaceAll('options.params', 'params')}`,
    });
  }
  return {
    definition,
    options: Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined)),
    producers:
      fields.read(producersKey, (value) => parseProducers(value, [...fields.path, producersKey], inputs)) ??
      new Map(inputs.map((input) => [input, [{ text: previous, path: fields.path }]])),
  };
}

/** Adds every mistake that it finds to `problems`. What it returns can be wired only if there were none. */
export function parseNetwork(
  data: unknown,
  context: NetworkParseContext,
  problems: DefinitionProblem[],
): ParsedNetwork {
  const fields = new DefinitionFields(data, NETWORK_KEYS, [], problems);
  for (const key of ['name', 'nodes']) fields.require(key);
  fields.read('description', checkText);
  const buffer = fields.read('buffer', checkBuffer);
  const given = fields.read('nodes', (value, path) => {
    const entries = Object.entries(anObject(value, path));
    if (entries.length >= 1 && entries.length <= MAX_NODES) return entries;
    throw invalid(path, `must have from 1 to ${MAX_NODES} nodes.`);
  });
  const nodes = new Map<string, ParsedNetworkNode>();
  let previous = INPUT;
  for (const [name, value] of given ?? []) {
    const path = ['nodes', name];
    // A number is refused because an object lists such keys first, which would change the order of the nodes. `in` is
    // the name of the node that stands for the network's input.
    if (!NODE_NAME.test(name) || /^\d+$/.test(name) || name === INPUT || name === 'in')
      problems.push({
        path,
        message: 'needs another name: letters, digits, _ and -, and not a number, "in" or "input".',
        atKey: true,
      });
    const node = parseNode(
      new DefinitionFields(value, ALL_KEYS, path, problems),
      previous,
      context,
      problems,
    );
    if (node) nodes.set(name, { ...node, options: { buffer, ...node.options, name } });
    previous = name;
  }
  return {
    name: fields.read('name', checkName) ?? '',
    cycles: fields.read('cycles', checkFlag) ?? false,
    nodes,
    output: fields.read('output', (value) => parseReferences(value, ['output'])),
  };
}
