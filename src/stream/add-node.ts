// Turns a node's definition and the options that it is added with into the plan that the network's wiring keeps.
// `Builder.add` calls this, so a wrong option is thrown at the line that adds the node.
import { checkFunction, checkKeys, checkName, optional } from '../model/checks.js';
import { invalid } from '../model/errors.js';
import { validate } from '../model/schema.js';
import type { UntypedNodeDefinition } from './definition.js';
import { checkBuffer, checkConcurrency, checkFlag, NODE_KEYS, type AddOptions } from './options.js';
import { onThreads } from './threads.js';
import type { NodePlan, Wiring } from './wiring.js';

/** What new nodes inherit from the network or sub-network that they are added to. */
export interface BuilderScope {
  /** What goes before each node's name, such as `outer/inner/`. It is empty at the top of a network. */
  readonly prefix: string;
  /** Whether the nodes are allowed to be part of a cycle. */
  readonly mayCycle: boolean;
  /** The default for the option `buffer`. */
  readonly buffer: number;
}

/** Returns the full name for a new node. A name that the user gave must be free. A default name is numbered if not. */
export function chooseName(
  wiring: Wiring,
  { prefix }: BuilderScope,
  given: string | undefined,
  defaultName: string,
): string {
  if (given !== undefined) {
    if (checkName(given, 'options.name').includes('/'))
      throw invalid('options.name', 'must not hold a /, which marks the nodes of a sub-network.');
    if (wiring.isTaken(prefix + given)) throw invalid('options.name', `${JSON.stringify(given)} is taken.`);
    return prefix + given;
  }
  const base = prefix + defaultName.replaceAll('/', '-');
  let name = base;
  for (let number = 2; wiring.isTaken(name); number++) name = `${base}${number}`;
  return name;
}

/** Returns the params as the definition's schema has parsed them, or as they were given if there is no schema. */
export function checkParams(
  { params: schema }: Pick<UntypedNodeDefinition, 'params'>,
  given: unknown,
): unknown {
  const params = schema ? validate(schema, given, 'options.params') : given;
  // Adding a node is synchronous, so it cannot wait for a schema. A promise that the user gave as params is fine.
  if (params instanceof Promise && params !== given)
    throw invalid('node.params', 'must not be asynchronous.');
  return params;
}

export function planNode(
  wiring: Wiring,
  scope: BuilderScope,
  definition: UntypedNodeDefinition,
  options: AddOptions,
): NodePlan {
  checkKeys(options, [...NODE_KEYS, 'params'], 'options');
  return {
    name: chooseName(wiring, scope, options.name, definition.name),
    definition: definition.threadModule ? onThreads(definition) : definition,
    concurrency: checkConcurrency(options.concurrency ?? 1, 'options.concurrency'),
    ordered: checkFlag(options.ordered ?? true, 'options.ordered'),
    key: optional(options.key, (key) => checkFunction(key, 'options.key')) as NodePlan['key'],
    buffer: checkBuffer(options.buffer ?? scope.buffer, 'options.buffer'),
    params: checkParams(definition, options.params),
    mayCycle: scope.mayCycle,
  };
}
