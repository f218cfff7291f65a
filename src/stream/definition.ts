// How a kind of node is defined: `node()`, its ports, and the contract between a node's code and the runtime. The
// built-in operators are written with the same `node()` that users call.
import { threadModule } from '../api/thread-module.js';
import { checkFunction, checkKeys, checkName, optional, show } from '../model/checks.js';
import type { Duration } from '../model/duration.js';
import { invalid } from '../model/errors.js';
import { checkSchema, type Schema } from '../model/schema.js';
import type { TimeRole } from './event-time.js';

// This key exists only in types. It lets a port or a definition carry the types of its items and params.
declare const types: unique symbol;

export type Awaitable<T> = T | PromiseLike<T>;

/** Declares an input or output that carries items. `port()` makes one. */
export interface Port<Item = unknown> {
  readonly kind: 'items';
  readonly optional: boolean;
  readonly shared: boolean;
  /** Carries the item's type for the compiler. The property does not exist at run time. */
  readonly [types]: { item: Item };
}

/** Declares an output that sends requests, or an input that answers them. `requestPort()` makes one. */
export interface RequestPort<Request = unknown, Reply = unknown> {
  readonly kind: 'requests';
  readonly optional: false;
  readonly shared: true;
  readonly [types]: { item: Request; reply: Reply };
}

export type Ports = Readonly<Record<string, Port | RequestPort>>;
export type NoPorts = Record<never, never>;

export interface PortOptions {
  /** Lets an output stay unconnected, in which case its items are dropped. An input cannot be optional. */
  optional?: boolean;
  /** Makes an output give each item to one free consumer, and not to all of them. An input cannot be shared. */
  shared?: boolean;
}

/** Declares an input or output of a node, for items of the given type. */
export function port<Item>(options: PortOptions = {}): Port<Item> {
  checkKeys(options, ['optional', 'shared'], 'options');
  return {
    kind: 'items',
    optional: options.optional === true,
    shared: options.shared === true,
  } as Port<Item>;
}

/**
 * Declares a port for requests. On an output, `emit` sends a request and returns the promise of its reply. On an
 * input, what the handler returns or throws is the reply.
 */
export function requestPort<Request, Reply>(): RequestPort<Request, Reply> {
  return { kind: 'requests', optional: false, shared: true } as RequestPort<Request, Reply>;
}

/**
 * What `emit` returns. It is undefined if there was room for the item, and otherwise resolves when there is. The item
 * is taken in both cases, so a call that emits many items should await this to keep them from piling up in memory.
 */
export type Room = PromiseLike<void> | undefined;

/** For each output of a node, the function that emits an item or sends a request there. */
export type Emitters<Outputs extends Ports> = {
  readonly [Name in keyof Outputs]: Outputs[Name] extends RequestPort<infer Request, infer Reply>
    ? (request: Request) => Promise<Reply>
    : (item: Outputs[Name][typeof types]['item']) => Room;
};

/** For each input of a node, the function that is called with each item or request. */
export type Handlers<Inputs extends Ports> = {
  readonly [Name in keyof Inputs]: Inputs[Name] extends RequestPort<infer Request, infer Reply>
    ? (request: Request) => Awaitable<Reply>
    : (item: Inputs[Name][typeof types]['item']) => unknown;
};

/** The second argument of the functions that are given to `map`, `filter`, `flatMap`, `route` and `to`. */
export interface StageContext {
  /** The node's name in its network. */
  readonly name: string;
  /** Which of the node's parallel instances this is, counted from 0. */
  readonly instance: number;
  /**
   * Aborts when the node must give up its work: the network has failed or was aborted, or no consumer wants the node's
   * items any more. A source's signal also aborts at `stop`, at its own `finish` and when the source is removed.
   */
  readonly signal: AbortSignal;
}

/** What a node's `create` is given. Each instance has a context of its own. */
export interface NodeContext<Outputs extends Ports = Ports, Params = unknown> extends StageContext {
  /** The `params` that the node was added with, as parsed by its schema if it has one. */
  readonly params: Params;
  readonly emit: Emitters<Outputs>;
  /** Returns the time on the network's clock, in epoch milliseconds. */
  now(): number;
  /**
   * Calls `callback` after the delay, and never during another call of the instance. Returns a function that cancels
   * the timer. Timers that are still pending when the node starts to end are cancelled.
   */
  after(delay: Duration, callback: () => unknown): () => void;
  /** Waits on the network's clock. The promise resolves early when `signal` aborts. */
  sleep(duration: Duration): Promise<void>;
  /** Stops the node from taking items, so that it flushes and ends. Nodes that fed only this node end too. */
  finish(): void;
}

/**
 * One parallel instance of a node, as `create` returns it. An instance gets one call at a time. A call that returns a
 * promise lasts until the promise has resolved or rejected.
 */
export type NodeInstance<Inputs extends Ports = Ports> = ([keyof Inputs] extends [never]
  ? {
      /** Called once, on a node without inputs, to emit all of its items. The node ends after this call. */
      produce(): unknown;
    }
  : {
      readonly on: Handlers<Inputs>;
      /** Returns false to leave this input's items in their links for now. It is asked again after each call. */
      accepts?(input: keyof Inputs): boolean;
      /** Called when one input has no more items. */
      ended?(input: keyof Inputs): unknown;
    }) & {
  /** Called when no input has more items, but not after a failure. In a cycle it can be called several times. */
  flush?(): unknown;
  /** Called last, whether the network ends normally, fails or is aborted. */
  close?(): unknown;
};

/** The argument of `node()`. */
export interface NodeSpec<Inputs extends Ports, Outputs extends Ports, Params, Given> {
  name: string;
  inputs?: Inputs;
  outputs?: Outputs;
  /** A schema for the `params` that the node is added with. It must not be asynchronous. */
  params?: Schema<Given, Params>;
  /**
   * Runs each instance on a worker thread, which loads the node from the module that exports it.
   * Give that module's URL, or `true` if it is the module that calls `node()`.
   */
  thread?: boolean | string | { readonly href: string };
  /** Makes one instance, each time the network starts. Keep the instance's state in this function's variables. */
  create(ctx: NodeContext<Outputs, Params>): Awaitable<NodeInstance<NoInfer<Inputs>>>;
}

/** What `node()` and `subnetwork()` return. One definition can be added to any number of networks. */
export interface NodeDefinition<Inputs extends Ports = Ports, Outputs extends Ports = Ports, Params = never> {
  readonly name: string;
  readonly inputs: Inputs;
  readonly outputs: Outputs;
  readonly [types]: (params: Params) => void;
}

/** A `NodeInstance` as the runtime sees it, without the types of its ports. */
export interface InstanceHooks {
  readonly on?: Readonly<Record<string, (item: unknown) => unknown>>;
  produce?(): unknown;
  accepts?(input: string): boolean;
  ended?(input: string): unknown;
  flush?(): unknown;
  close?(): unknown;
}

/** What `node()` really returns. Users see the same object as a `NodeDefinition`, which shows only its types. */
export interface UntypedNodeDefinition extends TimeRole {
  readonly name: string;
  readonly inputs: Ports;
  readonly outputs: Ports;
  readonly params?: Schema;
  /** For a node that runs on threads, the URL of the module that exports it. */
  readonly threadModule?: string;
  create(ctx: NodeContext): Awaitable<InstanceHooks>;
}

/** The name of the output that every node has for its errors. */
export const ERRORS = 'errors';

/** Marks a definition. The symbol is registered, so that a node from another copy of the package is recognised. */
export const NODE_MARK = Symbol.for('millrace.node');

/** Returns whether the value comes from `node()` or `subnetwork()`. */
export function isNode(value: unknown): value is NodeDefinition {
  return typeof value === 'object' && value !== null && NODE_MARK in value;
}

/** Defines a kind of node. Add it to a network with `net.add` or `stream.pipe`. */
export function node<
  Inputs extends Ports = NoPorts,
  Outputs extends Ports = NoPorts,
  Params = unknown,
  Given = Params,
>(spec: NodeSpec<Inputs, Outputs, Params, Given>): NodeDefinition<Inputs, Outputs, Given> {
  checkKeys(spec, ['name', 'inputs', 'outputs', 'params', 'thread', 'create'], 'node');
  const definition: UntypedNodeDefinition = {
    name: checkName(spec.name, 'node.name'),
    inputs: checkInputs(spec.inputs ?? {}, 'node.inputs'),
    outputs: checkPorts(spec.outputs ?? {}, 'node.outputs'),
    params: optional(spec.params, (schema) => checkSchema(schema, 'node.params')),
    threadModule: optional(spec.thread, (thread) =>
      threadModule(thread as boolean | string | URL, node, 'node.thread'),
    ),
    create: checkFunction(spec.create, 'node.create') as UntypedNodeDefinition['create'],
  };
  if (Object.hasOwn(definition.outputs, ERRORS))
    throw invalid(`node.outputs.${ERRORS}`, 'is an output that every node has. Use another name.');
  if (definition.threadModule && Object.values(definition.outputs).some(({ kind }) => kind === 'requests'))
    throw invalid('node.thread', 'cannot be combined with an output that sends requests.');
  if (definition.threadModule && Object.keys(definition.inputs).length === 0)
    throw invalid('node.thread', 'needs a node with an input. A source runs on the main thread.');
  return Object.freeze({ ...definition, [NODE_MARK]: true }) as never;
}

export function checkInputs(inputs: Ports, path: string): Ports {
  for (const [name, given] of Object.entries(checkPorts(inputs, path))) {
    if (given.kind === 'items' && (given.optional || given.shared))
      throw invalid(`${path}.${name}`, 'cannot be optional or shared. Those are for outputs.');
  }
  return inputs;
}

function checkPorts(ports: Ports, path: string): Ports {
  // Any names are allowed, so this only checks that `ports` is an object.
  checkKeys(ports, Object.keys(Object(ports) as object), path);
  for (const [name, given] of Object.entries(ports)) {
    if (given?.kind !== 'items' && given?.kind !== 'requests')
      throw invalid(`${path}.${name}`, `must come from port() or requestPort(), not ${show(given)}.`);
  }
  return ports;
}

/** Checks what `create` returned, so that a missing handler is reported at the start and not at the first item. */
export function checkHooks(hooks: InstanceHooks, inputs: Ports): InstanceHooks {
  const names = Object.keys(inputs);
  if (names.length === 0) checkFunction(hooks?.produce, 'create().produce');
  for (const name of names) checkFunction(hooks?.on?.[name], `create().on.${name}`);
  return hooks;
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof value === 'object' && typeof (value as PromiseLike<unknown> | null)?.then === 'function';
}
