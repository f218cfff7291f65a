// The typed methods by which users chain operators, as in `stream.map(…).batch(…).to(…)`. No item passes through this
// file. Each method only adds a node from operators/ to the network and connects it.
import { Writable } from 'node:stream';
import type { QueueApi } from '../api/queue-api.js';
import { checkFunction, checkKeys, show } from '../model/checks.js';
import { invalid } from '../model/errors.js';
import type { InputOf, OutputOf, Task } from '../model/task.js';
import type { NetworkController } from './controller.js';
import {
  ERRORS,
  isNode,
  type Awaitable,
  type NodeDefinition,
  type Port,
  type Ports,
  type RequestPort,
  type StageContext,
} from './definition.js';
import {
  addressOf,
  isHandle,
  registerHandle,
  type Input,
  type RequestInput,
  type RequestOutput,
} from './handles.js';
import * as basic from './operators/basic.js';
import { route, share } from './operators/fan.js';
import { join, type JoinOptions } from './operators/join.js';
import {
  batch,
  dropDuplicates,
  rateLimit,
  type BatchOptions,
  type DuplicateOptions,
  type RateLimitOptions,
} from './operators/pacing.js';
import { callEach, writeTo } from './operators/sinks.js';
import { through, THROUGH_CONCURRENCY, type ThroughOptions } from './operators/through.js';
import type { Window } from './operators/window-shape.js';
import { window, type WindowOptions } from './operators/window.js';
import {
  NODE_KEYS,
  STAGE_KEYS,
  type AddArgs,
  type AddOptions,
  type NodeOptions,
  type StageOptions,
} from './options.js';
import { collect, iterate, type StreamToRead } from './readers.js';
import type { PortAddress } from './wiring.js';

/** What a node sends to its `errors` stream when one of its calls throws. */
export interface NodeFailure {
  /** The node's name. */
  readonly node: string;
  /** The item that the call was for. It is undefined for other calls, such as `flush`. */
  readonly item: unknown;
  readonly error: unknown;
}

/** A node that has been added to a network, with a handle for each of its ports. */
export interface NodeHandle<Inputs extends Ports = Ports, Outputs extends Ports = Ports> {
  readonly name: string;
  readonly inputs: {
    readonly [Name in keyof Inputs]: Inputs[Name] extends RequestPort<infer Request, infer Reply>
      ? RequestInput<Request, Reply>
      : Input<Inputs[Name] extends Port<infer Item> ? Item : unknown>;
  };
  readonly outputs: {
    readonly [Name in keyof Outputs]: Outputs[Name] extends RequestPort<infer Request, infer Reply>
      ? RequestOutput<Request, Reply>
      : Stream<Outputs[Name] extends Port<infer Item> ? Item : unknown>;
  };
  /** The node's errors. While this stream is connected, an error goes here and does not stop the network. */
  readonly errors: Stream<NodeFailure>;
}

/** The handle of a node whose port names and item types are not known at compile time. */
export type UntypedNodeHandle = NodeHandle<Record<string, Port>, Record<string, Port>>;

/** What a stream needs from the `Builder` that made it, in order to add nodes to the same network or sub-network. */
interface StreamBuilder {
  add(definition: NodeDefinition, options: AddOptions): unknown;
  connect<Item>(from: Stream<Item>, to: Input<Item>, options?: Pick<StageOptions, 'buffer'>): void;
}

/** A user's function that an operator calls for each item. */
type Stage<Item, Result> = (item: Item, ctx: StageContext) => Result;
/** Refuses, at compile time, a task that does not take the stream's items. */
type Taking<T extends Task, Item> = [Item] extends [InputOf<T>] ? unknown : { 'its input must take': Item };
/** Refuses a node at compile time, by being `never`, unless the node has exactly one input and that takes `Item`. */
type Feeds<Inputs, Item> = {
  [Name in keyof Inputs]: [keyof Inputs] extends [Name]
    ? Inputs[Name] extends Port<infer Wanted>
      ? [Item] extends [Wanted]
        ? unknown
        : never
      : never
    : never;
}[keyof Inputs];
type PipeResult<Outputs> = Outputs extends { readonly out: Port<infer Item> } ? Stream<Item> : never;

// The next two types describe streams by their shape. In a project without the types of Node or the DOM, the proper
// names would mean `any`, and `to` would then accept everything, including an input of the wrong type.
interface NodeWritable {
  readonly writable: boolean;
  write(chunk: never): boolean;
  end(): unknown;
}
interface WebWritable<Item> {
  getWriter(): { write(chunk: Item): Promise<void> };
}

/** The stream that `window` and `join` return. */
export interface Windowed<Item, Late> extends Stream<Item> {
  /** The items that came too late to be used. Unless this stream is connected, they are dropped with a warning. */
  readonly late: Stream<Late>;
}

/**
 * An output of a node in a network. Each method adds a node that takes items from this output. If several nodes take
 * from one stream, each of them gets every item, unless the stream comes from `share` or another shared port.
 */
export class Stream<out Item> implements AsyncIterable<Item> {
  readonly #builder: StreamBuilder;
  readonly #controller: NetworkController;
  readonly #address: PortAddress;

  constructor(builder: StreamBuilder, controller: NetworkController, address: PortAddress) {
    this.#builder = builder;
    this.#controller = controller;
    this.#address = address;
  }

  /** The name of the node that emits this stream. */
  get name(): string {
    return this.#address.node.name;
  }

  /** The errors of the node that emits this stream. While they have a consumer, they do not stop the network. */
  get errors(): Stream<NodeFailure> {
    const address = { node: this.#address.node, port: ERRORS };
    return registerHandle(new Stream(this.#builder, this.#controller, address), address, 'output');
  }

  map<Result>(mapper: Stage<Item, Result>, options?: NodeOptions<Item>): Stream<Awaited<Result>> {
    return this.#addStage(basic.map(checkFunction(mapper, 'mapper')), options, NODE_KEYS);
  }

  filter<Kept extends Item>(
    test: (item: Item, ctx: StageContext) => item is Kept,
    options?: NodeOptions<Item>,
  ): Stream<Kept>;
  filter(test: Stage<Item, unknown>, options?: NodeOptions<Item>): Stream<Item>;
  filter(test: Stage<Item, unknown>, options?: NodeOptions<Item>): Stream<Item> {
    return this.#addStage(basic.filter(checkFunction(test, 'test')), options, NODE_KEYS);
  }

  /** Emits the items of each iterable that `mapper` returns. They are read as there is room, so they may be endless. */
  flatMap<Result>(
    mapper: Stage<Item, Awaitable<basic.Many<Result>>>,
    options?: NodeOptions<Item>,
  ): Stream<Result> {
    return this.#addStage(basic.flatMap(checkFunction(mapper, 'mapper')), options, NODE_KEYS);
  }

  /** Emits the first `count` items and ends. The nodes that fed only this one then end too. */
  take(count: number, options?: StageOptions): Stream<Item> {
    return this.#addStage(basic.take(count), options);
  }

  /** Emits one value, when the stream ends. If `initial` is a function, each start of the network calls it anew. */
  reduce<Sum>(
    reducer: (sum: Sum, item: Item) => Awaitable<Sum>,
    initial: Sum | (() => Sum),
    options?: StageOptions,
  ): Stream<Sum> {
    return this.#addStage(basic.reduce(checkFunction(reducer, 'reducer'), initial), options);
  }

  /** Gathers items into arrays, by their number, by time or by both. */
  batch({ name, buffer, ...own }: BatchOptions & StageOptions): Stream<Item[]> {
    return this.#addStage(batch(own), { name, buffer });
  }

  /** Lets at most `max` items through in any span of `per`. The others wait, or are dropped. */
  rateLimit({ name, buffer, ...own }: RateLimitOptions & StageOptions): Stream<Item> {
    return this.#addStage(rateLimit(own), { name, buffer });
  }

  /** Drops an item if another with the same key was let through less than `within` before. */
  dropDuplicates({ name, buffer, ...own }: DuplicateOptions<Item> & StageOptions): Stream<Item> {
    return this.#addStage(dropDuplicates(own), { name, buffer });
  }

  /** Groups items into windows by count or by time, and emits each window when it closes. */
  window<Key = undefined>({
    name,
    buffer,
    ...own
  }: WindowOptions<Item, Key> & StageOptions): Windowed<Window<Item, Key>, Item> {
    const { out, late } = this.#addConsumer(window(own), { name, buffer }).outputs;
    return Object.assign(out!, { late }) as never;
  }

  /** Emits each pair of items, one from each stream, that share a key and whose times are at most `within` apart. */
  join<Other>(
    other: Stream<Other>,
    { name, buffer, ...own }: JoinOptions<Item, Other> & StageOptions,
  ): Windowed<[Item, Other], Item | Other> {
    this.#controller.checkInNetwork(addressOf(other, 'output', 'other'));
    const { inputs, outputs } = this.#addConsumer(join(own), { name, buffer }, STAGE_KEYS, 'left');
    other.to(inputs.right!);
    return Object.assign(outputs.out!, { late: outputs.late }) as never;
  }

  /** Runs each item as a task or flow, and emits its output. Up to `concurrency` are under way, by default 16. */
  through<T extends Task>(
    queue: Pick<QueueApi, 'run'>,
    task: T & Taking<T, Item>,
    options?: ThroughOptions<Item> & NodeOptions<Item>,
  ): Stream<OutputOf<T>>;
  through<Output = unknown>(
    queue: Pick<QueueApi, 'run'>,
    task: string,
    options?: ThroughOptions<Item> & NodeOptions<Item>,
  ): Stream<Output>;
  through(
    queue: Pick<QueueApi, 'run'>,
    task: Task | string,
    { push, ...options }: ThroughOptions<Item> & NodeOptions<Item> = {},
  ): unknown {
    const concurrency = options.concurrency ?? THROUGH_CONCURRENCY;
    return this.#addStage(through(queue, task, push), { ...options, concurrency }, NODE_KEYS);
  }

  /** Returns a stream of the same items that gives each item to just one of its consumers, one that is free. */
  share(options?: StageOptions): Stream<Item> {
    return this.#addStage(share, options);
  }

  /** Returns a stream for each name, and sends each item to the stream that `choose` names. */
  route<const Name extends string>(
    names: readonly Name[],
    choose: Stage<Item, Awaitable<NoInfer<Name>>>,
    options?: NodeOptions<Item>,
  ): Record<Name, Stream<Item>> {
    return this.#addConsumer(route(names, checkFunction(choose, 'choose')), options, NODE_KEYS)
      .outputs as never;
  }

  /** Feeds this stream to a node or sub-network that has one input, and returns its output `out`. */
  pipe<Inputs extends Record<string, Port>, Outputs extends { readonly out: Port }, Params>(
    definition: NodeDefinition<Inputs, Outputs, Params> & Feeds<Inputs, Item>,
    ...args: AddArgs<Item, Params>
  ): PipeResult<Outputs>;
  pipe(definition: NodeDefinition, options?: AddOptions): unknown {
    // A value that is no definition is left for `add` to refuse. The outputs of a sub-network are not known until it
    // has been built, so they cannot be checked here.
    const [input, ...others] = isNode(definition) ? Object.keys(definition.inputs) : ['in'];
    const lacksOut = isNode(definition) && !('build' in definition) && !definition.outputs.out;
    if (input === undefined || others.length > 0 || lacksOut)
      throw invalid('definition', 'must have one input, and an output named out. Use add() and connect().');
    return this.#addConsumer(definition, options, [...NODE_KEYS, 'params'], input).outputs.out;
  }

  /** Calls the function for each item. */
  to(
    sink: Stage<Item, unknown>,
    options?: NodeOptions<Item>,
  ): NodeHandle<{ in: Port<never> }, Record<never, never>>;
  /**
   * Writes each item to a Node or web stream, and ends that stream after the last item. It is left open if `end` is
   * false, which is the default for stdout and stderr.
   */
  to(
    sink: NodeWritable | WebWritable<Item>,
    options?: StageOptions & { end?: boolean },
  ): NodeHandle<{ in: Port<never> }, Record<never, never>>;
  /** Links this stream to an input of a node that has been added with `add`. */
  to(input: Input<Item>, options?: Pick<StageOptions, 'buffer'>): void;
  to(sink: unknown, options: NodeOptions<Item> & { end?: boolean } = {}): unknown {
    if (isHandle(sink)) return this.#builder.connect(this, sink as Input<Item>, options);
    if (typeof sink === 'function')
      return this.#addConsumer(callEach(sink as Stage<unknown, unknown>), options, NODE_KEYS);
    const writable = sink instanceof WritableStream ? Writable.fromWeb(sink, { objectMode: true }) : sink;
    if (typeof (writable as Writable | undefined)?.write !== 'function')
      throw invalid('sink', `must be a function, a writable stream or a node's input, not ${show(sink)}.`);
    const { end, ...rest } = options;
    return this.#addConsumer(writeTo(writable as Writable, end), rest);
  }

  /** Resolves to all items once the stream has ended. Awaiting the promise starts the network if it is not running. */
  collect(options?: StageOptions): Promise<Item[]> {
    return collect(this.#forReading(options));
  }

  /** A loop starts the network if it is not running. Leaving the loop early ends the nodes that fed only the loop. */
  [Symbol.asyncIterator](): AsyncIterator<Item> {
    return iterate(this.#forReading(undefined));
  }

  #forReading(options: StageOptions | undefined): StreamToRead {
    return {
      controller: this.#controller,
      addSink: (sink) => this.#controller.markOneTimeSink(this.#addConsumer(sink, options).name),
    };
  }

  /** Adds a node that takes from this stream, and returns the node's output `out`. */
  #addStage<Result>(
    definition: NodeDefinition,
    options: AddOptions | undefined,
    keys?: readonly string[],
  ): Stream<Result> {
    return this.#addConsumer(definition, options, keys).outputs.out as Stream<Result>;
  }

  /** Adds a node and connects this stream to its `input`. `keys` are the options that the user may give. */
  #addConsumer(
    definition: NodeDefinition,
    options: AddOptions = {},
    keys: readonly string[] = STAGE_KEYS,
    input = 'in',
  ): UntypedNodeHandle {
    checkKeys(options, keys, 'options');
    // This is checked before the node is added, so that a stream of a removed node leaves no unconnected node behind.
    this.#controller.checkInNetwork(this.#address);
    const added = this.#builder.add(definition, options) as UntypedNodeHandle;
    this.#builder.connect(this, added.inputs[input]!);
    return added;
  }
}
