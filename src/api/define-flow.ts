// `flow()`, with which users define a flow in TypeScript. It turns the definition into JSON text, in which task and
// flow objects are replaced by their names. That text is checked and run in src/flow, like the text of a YAML file.
import { checkFunction, checkName, show } from '../model/checks.js';
import { invalid, messageOf, MillraceError } from '../model/errors.js';
import { isFlow, type FlowDefinition, type FlowObject, type FlowSource } from '../model/flow-data.js';
import { encodeJson } from '../model/json.js';
import { MAX_FLOW_BYTES } from '../model/limits.js';
import type { TypeInfo } from '../model/record.js';
import { isSchema, toJsonSchema, type JsonSchema, type Schema } from '../model/schema.js';
import { isTask, TASK_MARK, typeInfoOf, type Task } from '../model/task.js';
import { buildNodes, type FlowBuilder, type Unwired } from './flow-builder.js';

/** The type that the schema `S` accepts, or `unknown` if `S` is not a Standard Schema. */
type Accepted<S> = S extends Schema<infer Input, unknown> ? Input : unknown;
/** The type that the schema `S` returns, or `unknown` if `S` is not a Standard Schema. */
type Parsed<S> = S extends Schema<unknown, infer Output> ? Output : unknown;

/**
 * Defines a flow from data that has the same keys as a YAML flow file. Task and flow objects may be used in place of
 * their names. The flow is pushed, awaited and cancelled like any task.
 *
 * A flow does not register the tasks that it uses. List them in a queue's `tasks` as well.
 */
export function flow<const Name extends string, In extends Schema | JsonSchema = JsonSchema>(
  definition: FlowDefinition<Name, In>,
): Task<Name, Accepted<In>, unknown>;
/**
 * Defines a flow that is a DAG from typed references, so that a wrong connection does not compile. `build` runs once,
 * when the flow is defined. It adds the nodes, and returns the flow's output.
 *
 * A flow does not register the tasks that it uses. List them in a queue's `tasks` as well.
 *
 * @example
 * const report = flow({ name: 'report', input: z.object({ dir: z.string() }) }, (f) => {
 *   const files = f.task('files', listFiles, { dir: f.input.dir });
 *   return f.each('counts', files, countWords, (file) => ({ file }));
 * });
 */
export function flow<const Name extends string, Output, In extends Schema | undefined = undefined>(
  options: { name: Name; description?: string; input?: In },
  build: (f: FlowBuilder<Parsed<In>>) => Output,
): Task<Name, Accepted<In>, Unwired<Output>>;
export function flow(given: object, build?: (f: FlowBuilder<never>) => unknown): Task {
  const built = build && buildNodes(checkFunction(build, 'build') as (f: FlowBuilder<unknown>) => unknown);
  const definition = { ...given, ...built } as FlowDefinition;
  const object: FlowObject = {
    name: checkName(definition.name, 'flow.name'),
    description: definition.description,
    input: isSchema(definition.input) ? definition.input : undefined,
    sources: sourcesOfData(definition),
    middleware: [],
    run() {
      throw invalid('flow', 'has no handler. Push it to a queue.');
    },
  };
  return Object.freeze({ ...object, [TASK_MARK]: true }) as unknown as Task;
}

/** Returns the definitions to publish, in order, for a flow object, for plain data, or for YAML or JSON text. */
export function sourcesOf(given: unknown): readonly FlowSource[] {
  if (isFlow(given)) return given.sources;
  if (typeof given === 'string') return [{ text: given }];
  if (typeof given === 'object' && given !== null && !isTask(given))
    return sourcesOfData(given as FlowDefinition);
  throw new MillraceError(
    'INVALID_FLOW',
    `A flow is made by flow(), or is its data or text, not ${show(given)}.`,
  );
}

/** Returns the definitions of the flow objects that `definition` uses, and then `definition` itself as JSON. */
function sourcesOfData(definition: FlowDefinition): FlowSource[] {
  const types = new Map<string, TypeInfo>();
  const subFlows = new Map<string, FlowSource>();
  // Replaces a task or flow object by its name, and collects the task's type or the flow's definitions on the way.
  const toName = (value: unknown): unknown => {
    if (Array.isArray(value)) return value.map(toName);
    if (isFlow(value)) for (const source of value.sources) subFlows.set(source.text, source);
    else if (isTask(value)) types.set(value.name, typeInfoOf(value));
    else return withNodeNames(value);
    return value.name;
  };
  // Anything malformed is left as it is, so that the checks at publishing can report it with its path.
  const withNodeNames = (data: unknown): unknown => {
    const { nodes } = Object(data) as { nodes?: unknown };
    if (!isObject(nodes)) return data;
    const entries = Object.entries(nodes).map(([name, node]) => {
      if (!isObject(node)) return [name, node];
      return [
        name,
        { ...node, task: toName(node.task), flow: toName(node.flow), fallback: toName(node.fallback) },
      ];
    });
    return { ...(data as object), nodes: Object.fromEntries(entries) as unknown };
  };
  try {
    const input = isSchema(definition.input) ? toJsonSchema(definition.input, 'input') : definition.input;
    const text = encodeJson({ ...(withNodeNames(definition) as object), input }, 'flow', MAX_FLOW_BYTES);
    return [...subFlows.values(), { text, types: Array.from(types.values()) }];
  } catch (error) {
    throw new MillraceError('INVALID_FLOW', messageOf(error), { path: (error as MillraceError).path });
  }
}

function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}
