import { checkKeys, show } from '../model/checks.js';
import type { Duration } from '../model/duration.js';
import { invalid } from '../model/errors.js';
import type { Schema } from '../model/schema.js';
import { checkParams, chooseName, planNode, type BuilderScope } from './add-node.js';
import type { NetworkController } from './controller.js';
import {
  ERRORS,
  isNode,
  type NodeDefinition,
  type Port,
  type Ports,
  type RequestPort,
  type UntypedNodeDefinition,
} from './definition.js';
import { addressOf, registerHandle, type Input, type RequestInput, type RequestOutput } from './handles.js';
import { passOn } from './operators/basic.js';
import { zip } from './operators/fan.js';
import { InletBuffer, type InletControls } from './operators/inlet.js';
import { readFrom, ticker, type Source } from './operators/sources.js';
import { checkBuffer, STAGE_KEYS, type AddArgs, type AddOptions, type StageOptions } from './options.js';
import { Stream, type NodeHandle } from './stream.js';
import type { NodePlan, PortAddress } from './wiring.js';

/** The type of the items or requests that a port carries. */
export type ItemOf<P> =
  P extends RequestPort<infer Request> ? Request : P extends Port<infer Item> ? Item : never;
/** Turns a tuple of streams into the tuple of their item types. */
type ItemsOf<Streams> = {
  -readonly [Place in keyof Streams]: Streams[Place] extends Stream<infer Item> ? Item : never;
};

/** A source that code outside the network writes to. */
export interface Inlet<Item> extends Stream<Item>, InletControls<Item> {}

/** What `subnetwork()` really returns. Its `build` is what tells it apart from the definition of a single node. */
export interface SubnetworkDefinition {
  readonly name: string;
  readonly inputs: Readonly<Record<string, Port>>;
  readonly params?: Schema;
  readonly cycles: boolean;
  build(inputs: Record<string, Stream<unknown>>, net: Builder, params: unknown): unknown;
}

/** Adds nodes and links to a network, or to a sub-network within one. Its methods also work while the network runs. */
export class Builder {
  readonly #controller: NetworkController;
  readonly #scope: BuilderScope;

  constructor(controller: NetworkController, scope: BuilderScope) {
    this.#controller = controller;
    this.#scope = scope;
  }

  /**
   * Adds a source that emits the items of an iterable, an async iterable or a stream. A generator or stream can be read
   * only once. To run the network again, give a function that opens the source: it is called at each start.
   */
  from<Item>(
    source: Source<Item> | ((signal: AbortSignal) => Source<Item> | Promise<Source<Item>>),
    options: Pick<StageOptions, 'name'> = {},
  ): Stream<Item> {
    checkKeys(options, ['name'], 'options');
    return this.add(readFrom(source), options).outputs.out;
  }

  /** Adds a source that emits the time at each interval of `every`. Ticks that find no room are skipped. */
  ticker(every: Duration, options: Pick<StageOptions, 'name'> = {}): Stream<number> {
    checkKeys(options, ['name'], 'options');
    return this.add(ticker(every), options).outputs.out;
  }

  /** Adds a source that emits what is given to its `write`, until its `close` is called. */
  inlet<Item>(options: StageOptions = {}): Inlet<Item> {
    checkKeys(options, STAGE_KEYS, 'options');
    const written = new InletBuffer<Item>(
      checkBuffer(options.buffer ?? this.#scope.buffer, 'options.buffer'),
    );
    return Object.assign(this.add(written.node, options).outputs.out, written.controls);
  }

  /** Returns a stream of the items of all the given streams, as they come. */
  merge<const Streams extends readonly Stream<unknown>[]>(
    streams: Streams,
    options: StageOptions = {},
  ): Stream<ItemsOf<Streams>[number]> {
    const merged = this.#combine(passOn('merge'), streams, options, () => 'in');
    return merged as Stream<ItemsOf<Streams>[number]>;
  }

  /** Returns a stream of tuples, each with one item from every given stream. It ends when the shortest stream does. */
  zip<const Streams extends readonly Stream<unknown>[]>(
    streams: Streams,
    options: StageOptions = {},
  ): Stream<ItemsOf<Streams>> {
    return this.#combine(zip(streams.length), streams, options, String) as Stream<ItemsOf<Streams>>;
  }

  /** Adds a node or sub-network without connecting it, and returns the handles of its ports. */
  add<Inputs extends Ports, Outputs extends Ports, Params>(
    definition: NodeDefinition<Inputs, Outputs, Params>,
    ...args: AddArgs<ItemOf<Inputs[keyof Inputs]>, Params>
  ): NodeHandle<Inputs, Outputs>;
  add(definition: unknown, options: AddOptions = {}): unknown {
    if (!isNode(definition))
      throw invalid('definition', `must come from node() or subnetwork(), not ${show(definition)}.`);
    if ('build' in definition)
      return this.#addSubnetwork(definition as unknown as SubnetworkDefinition, options);
    const plan = planNode(
      this.#controller.wiring,
      this.#scope,
      definition as unknown as UntypedNodeDefinition,
      options,
    );
    this.#controller.add(plan);
    return this.#handleOf(plan);
  }

  /** Links an output to an input. Either both or neither must be request ports. */
  connect<Item>(from: Stream<Item>, to: Input<NoInfer<Item>>, options?: Pick<StageOptions, 'buffer'>): void;
  connect<Request, Reply>(
    from: RequestOutput<Request, Reply>,
    to: RequestInput<NoInfer<Request>, NoInfer<Reply>>,
  ): void;
  connect(from: unknown, to: unknown, options: Pick<StageOptions, 'buffer'> = {}): void {
    checkKeys(options, ['buffer'], 'options');
    const input = addressOf(to, 'input', 'to');
    const capacity = checkBuffer(options.buffer ?? input.node.buffer, 'options.buffer');
    this.#controller.connect(addressOf(from, 'output', 'from'), input, capacity);
  }

  /** Returns the handle of any node by its name. The types of the node's items are not known this way. */
  node(name: string): NodeHandle<Record<string, Port>, Record<string, Port>> {
    const { wiring } = this.#controller;
    const [first] = wiring.named(this.#scope.prefix + name);
    if (first!.name === this.#scope.prefix + name) return this.#handleOf(first!) as never;
    throw invalid('name', `is a sub-network. Name one of its nodes, such as ${JSON.stringify(first!.name)}.`);
  }

  /** Adds a node that takes from several streams. `inputOf` names the input for the stream at each index. */
  #combine(
    definition: NodeDefinition,
    streams: readonly Stream<unknown>[],
    options: StageOptions,
    inputOf: (index: number) => string,
  ): Stream<unknown> {
    checkKeys(options, STAGE_KEYS, 'options');
    if (!Array.isArray(streams) || streams.length === 0)
      throw invalid('streams', `must be an array of one or more streams, not ${show(streams)}.`);
    // The streams are checked first, so that a wrong one leaves no unconnected node behind.
    const addresses = streams.map((stream, index) =>
      this.#controller.checkInNetwork(addressOf(stream, 'output', `streams[${index}]`)),
    );
    const { inputs, outputs } = this.add(
      definition as NodeDefinition<Record<string, Port>, { out: Port }, unknown>,
      options,
    );
    addresses.forEach((address, index) => this.connect(this.#streamAt(address), inputs[inputOf(index)]!));
    return outputs.out;
  }

  #streamAt(address: PortAddress): Stream<unknown> {
    return registerHandle(new Stream(this, this.#controller, address), address, 'output');
  }

  #handleOf(node: NodePlan): NodeHandle {
    const { inputs, outputs } = node.definition;
    return {
      name: node.name,
      inputs: mapValues(inputs, (_, port) => registerHandle({}, { node, port }, 'input')),
      outputs: mapValues(outputs, ({ kind }, port) =>
        kind === 'items' ? this.#streamAt({ node, port }) : registerHandle({}, { node, port }, 'output'),
      ),
      errors: this.#streamAt({ node, port: ERRORS }),
    } as NodeHandle;
  }

  /** Lets the sub-network add its nodes, and returns a handle that makes them look like one node. */
  #addSubnetwork(sub: SubnetworkDefinition, options: AddOptions): NodeHandle {
    checkKeys(options, [...STAGE_KEYS, 'params'], 'options');
    const name = chooseName(this.#controller.wiring, this.#scope, options.name, sub.name);
    const params = checkParams(sub, options.params);
    const inner = new Builder(this.#controller, {
      prefix: `${name}/`,
      mayCycle: this.#scope.mayCycle || sub.cycles,
      buffer: checkBuffer(options.buffer ?? this.#scope.buffer, 'options.buffer'),
    });
    // Each input is a node that passes its items on. That gives `build` a stream before anything is connected to it.
    const inputNodes = mapValues(sub.inputs, (_, input) => inner.add(passOn(input)));
    const inputStreams = mapValues(inputNodes, ({ outputs }) => outputs.out);
    const outputStreams = sub.build(inputStreams, inner, params) ?? {};
    return {
      name,
      inputs: mapValues(inputNodes, ({ inputs }) => inputs.in),
      outputs: mapValues(outputStreams as Record<string, unknown>, (stream, output) =>
        this.#streamAt(addressOf(stream, 'output', `build().${output}`)),
      ),
      get errors(): never {
        throw invalid(
          'errors',
          'belongs to a node. A sub-network can return those of its nodes as an output.',
        );
      },
    };
  }
}

function mapValues<Value, Mapped>(
  record: Readonly<Record<string, Value>>,
  map: (value: Value, key: string) => Mapped,
): Record<string, Mapped> {
  return Object.fromEntries(Object.entries(record).map(([key, value]) => [key, map(value, key)]));
}
