// The typed builder behind `flow(options, build)`. It hands `build` references, which are proxies that record the
// properties read from them. Each reference then becomes an expression such as `${nodes.files}`, so the builder's
// product is the same plain data that a YAML flow would give.
import { checkFunction } from '../model/checks.js';
import type { Duration } from '../model/duration.js';
import { invalid } from '../model/errors.js';
import type { FlowNode, ItemResult, NodeRule } from '../model/flow-data.js';
import { joinPath } from '../model/json.js';
import type { RetryOptions } from '../model/retry.js';
import type { InputOf, OutputOf, Task } from '../model/task.js';

declare const refersTo: unique symbol;

/** A reference to a value of type `T`, without the properties that `Ref` adds. */
interface Reference<T> {
  readonly [refersTo]: T;
}

/**
 * Stands for a value that will exist only when the flow runs, such as the flow's input or a node's output. You can pass
 * it to a node, take its properties, which are references too, or put it in a template literal. Arithmetic and `if` do
 * not work on it, so leave those to a task or to `when`.
 */
export type Ref<T> = Reference<T> &
  ([T] extends [readonly (infer Item)[]]
    ? { readonly [index: number]: Ref<Item>; readonly length: Ref<number> }
    : [T] extends [object]
      ? { readonly [Key in keyof T]-?: Ref<T[Key]> }
      : unknown);

/** A value of type `T` in which any part, or the whole, may be a reference. */
export type Wired<T> = unknown extends T
  ? unknown
  : Reference<T> | (T extends object ? { [Key in keyof T]: Wired<T[Key]> } : T);

/** The type that a value with references has when the flow runs and the references are filled in. */
export type Unwired<T> =
  T extends Reference<infer Value> ? Value : T extends object ? { [Key in keyof T]: Unwired<T[Key]> } : T;

/** The options that every node of the builder takes. */
export interface NodeOptions {
  /** A note for people who read the flow. */
  description?: string;
  /** The nodes that must end first, besides those that the input refers to. Pass what the builder returned for them. */
  needs?: readonly Reference<unknown>[];
  /** How the nodes that this node needs must have ended for it to run. The default is `all_succeeded`. */
  rule?: NodeRule;
  /** Skips the node unless this is true. It is a reference, or an expression such as `'${input.n > 1}'`. */
  when?: Reference<unknown> | string;
  /** How to retry the node's work, or just a number of attempts. It replaces the task's own `retry`. */
  retry?: RetryOptions | number;
  /** The time limit for one attempt of the node's task, wait or sub-flow. */
  timeout?: Duration;
}

/** `Other` if that task accepts the input of `T` and gives the same type of output, and otherwise `never`. */
type StandIn<T extends Task, Other> =
  Other extends Task<string, infer Input, OutputOf<T>>
    ? [InputOf<T>] extends [Input]
      ? Other
      : never
    : never;

/** The options of a node that runs a task or a flow. */
export interface WorkOptions<T extends Task, Fallback extends Task> extends NodeOptions {
  /** Tasks to try once the attempts are used up. They get the same input, one after another, until one succeeds. */
  fallback?: readonly Fallback[] & readonly NoInfer<StandIn<T, Fallback>>[];
}

/**
 * Adds nodes to a flow. Each method takes the node's name first, and returns a reference to the node's output. A node
 * whose input refers to another node runs after that node, and independent nodes run in parallel.
 */
export interface FlowBuilder<Input> {
  /** A reference to the flow's input. */
  readonly input: Ref<Input>;
  /** A reference to the run's id and, if a schedule has pushed the run, to its tick in epoch milliseconds. */
  readonly run: Ref<{ id: string; scheduledAt: number | undefined }>;
  /** Adds a node that runs a task or another flow. */
  task<T extends Task, Fallback extends Task = never>(
    name: string,
    task: T,
    ...args: WorkArgs<T, Fallback>
  ): Ref<OutputOf<T>>;
  /**
   * Adds a node that runs a task or a flow for every item of a list, and gives the outputs in the items' order. `input`
   * is called once, with references, to describe the input for an item. The option `concurrency` limits how many items
   * are under way at once, and is 1,000 by default. With `continueOnError`, an item that fails does not fail the node,
   * and each item gives an `ItemResult`.
   */
  each<Item, T extends Task, Fallback extends Task = never, Continues extends boolean = false>(
    name: string,
    list: Reference<readonly Item[]> | readonly Item[],
    task: T,
    input: (item: Ref<Item>, index: Ref<number>) => Wired<InputOf<T>>,
    options?: WorkOptions<T, Fallback> & { concurrency?: number; continueOnError?: Continues },
  ): Ref<(Continues extends true ? ItemResult<OutputOf<T>> : OutputOf<T>)[]>;
  /** Adds a node that waits until `signal()` sends the run the signal of that name, and gives the signal's value. */
  wait<Value = unknown>(name: string, signal: string, options?: NodeOptions): Ref<Value>;
  /** Adds a node that waits for a duration. It holds no worker meanwhile. */
  sleep(name: string, duration: Wired<Duration>, options?: NodeOptions): Ref<void>;
  /** Adds a node that fails the flow with this message. Give it a `when` or a `rule`, or the flow never succeeds. */
  fail(name: string, message: Wired<string>, options?: Omit<NodeOptions, 'retry' | 'timeout'>): Ref<void>;
}

type WorkArgs<T extends Task, Fallback extends Task> =
  undefined extends InputOf<T>
    ? [input?: Wired<InputOf<T>>, options?: WorkOptions<T, Fallback>]
    : [input: Wired<InputOf<T>>, options?: WorkOptions<T, Fallback>];

/** Where a reference points: `input`, `run`, `nodes`, `item` or `index`, followed by keys. */
type ReferencePath = readonly (string | number)[];

const referencePaths = new WeakMap<object, ReferencePath>();
/** Finds a reference that a template literal has turned into text. Two private-use characters enclose it. */
const REFERENCE_IN_TEXT = /\u{F0000}(.*?)\u{F0001}/gu;
/** An expression that gives no value. A node with no `input` at all would get the outputs of the nodes before it. */
const NO_VALUE = '${()}';

/** Makes the proxy for a path. Its return type is `never` so that it can stand for a `Ref` of any type. */
function createReference(path: ReferencePath): never {
  const proxy = new Proxy(Object.create(null) as object, {
    get(_, key) {
      if (key === Symbol.toPrimitive) return () => `\u{F0000}${expressionOf(path)}\u{F0001}`;
      return typeof key === 'symbol'
        ? undefined
        : createReference([...path, /^\d+$/.test(key) ? Number(key) : key]);
    },
  });
  referencePaths.set(proxy, path);
  return proxy as never;
}

/**
 * Writes a path as an expression. A path to a property ends in `?`, so that an absent property gives no value in place
 * of an error. The compiler has already checked whether the property may be absent.
 */
function expressionOf([root, ...keys]: ReferencePath): string {
  return joinPath(root as string, keys) + (keys.length > (root === 'nodes' ? 1 : 0) ? '?' : '');
}

/**
 * Turns the references in a string into expressions, and escapes any `${` that the user meant literally. A dollar sign
 * right before a reference becomes an expression too, because `$${` would be read as that escape.
 */
function toText(text: string): string {
  return text
    .replaceAll('${', '$$${')
    .replace(/\$(?=\u{F0000})/gu, () => "${'$'}")
    .replace(REFERENCE_IN_TEXT, '$${$1}');
}

/** Copies a value, with each reference in it replaced by its expression. */
function toData(value: unknown): unknown {
  if (typeof value === 'string') return toText(value);
  if (typeof value !== 'object' || value === null) return value;
  const path = referencePaths.get(value);
  if (path) return `\${${expressionOf(path)}}`;
  if (Array.isArray(value)) return value.map(toData);
  // Jest gives a test its own `Object`, so a plain object is known by the length of its prototype chain.
  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype === null || Object.getPrototypeOf(prototype) !== null) return value;
  return Object.fromEntries(Object.entries(value).map(([key, field]) => [key, toData(field)]));
}

/** Calls `build`, and returns the nodes that it has added and the output that it has returned, as plain data. */
export function buildNodes(build: (f: FlowBuilder<unknown>) => unknown): {
  nodes: Record<string, FlowNode>;
  output: unknown;
} {
  const nodes = new Map<string, FlowNode>();
  const toDataOrNoValue = (value: unknown): unknown => toData(value) ?? (value === null ? null : NO_VALUE);
  const add = (name: string, node: FlowNode, { needs, when, ...options }: NodeOptions = {}): never => {
    if (nodes.has(name)) throw invalid(`nodes.${name}`, 'is defined twice. Give each node its own name.');
    nodes.set(name, {
      ...node,
      ...options,
      when: typeof when === 'object' ? (toData(when) as string) : when,
      needs: needs?.map((need) => {
        const [root, needed] = referencePaths.get(need) ?? [];
        if (root !== 'nodes')
          throw invalid(`nodes.${name}.needs`, 'must hold what the builder returned for a node.');
        return String(needed);
      }),
    });
    return createReference(['nodes', name]);
  };
  const workOf = (task: Task): FlowNode => ('sources' in Object(task) ? { flow: task } : { task });
  const builder: FlowBuilder<unknown> = {
    input: createReference(['input']),
    run: createReference(['run']),
    task: (name, task, ...[input, options]) =>
      add(name, { ...workOf(task), input: toDataOrNoValue(input) }, options),
    each(name, list, task, input, options) {
      const itemInput = checkFunction(input, `nodes.${name}.input`)(
        createReference(['item']),
        createReference(['index']),
      );
      return add(
        name,
        { ...workOf(task), each: toData(list) as string, input: toDataOrNoValue(itemInput) },
        options,
      );
    },
    wait: (name, signal, options) => add(name, { wait: toData(signal) as string }, options),
    sleep: (name, duration, options) =>
      add(name, { sleep: toData(duration) as string, input: NO_VALUE }, options),
    fail: (name, message, options) => add(name, { fail: toData(message) as string }, options),
  };
  const output = toDataOrNoValue(build(builder));
  return { nodes: Object.fromEntries(nodes), output };
}
