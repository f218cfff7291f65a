import { parseGrace } from '../api/closing.js';
import { checkChoice, checkFunction, checkKeys, optional } from '../model/checks.js';
import { MillraceError } from '../model/errors.js';
import { systemClock, type Clock } from '../util/clock.js';
import { GRAPH_FORMATS, type GraphFormat } from '../util/graph-drawing.js';
import { defaultLogger, type Logger } from '../util/logger.js';
import { Builder } from './builder.js';
import { NetworkController } from './controller.js';
import { addressOf, type Input, type RequestInput, type RequestOutput } from './handles.js';
import { checkBuffer, checkFlag, type StopOptions } from './options.js';
import { drawNetwork, statsOf, type NetworkStats } from './report.js';
import type { TraceEvent } from './runtime/items.js';
import type { Stream } from './stream.js';

const DEFAULT_BUFFER = 64;

export interface NetworkOptions {
  /** How many items a link holds, unless the link or its consumer has a `buffer` of its own. The default is 64. */
  buffer?: number;
  /** Allows links that lead items back to a node that they have passed. */
  cycles?: boolean;
  /** Called for each item that a node takes. */
  trace?: (event: TraceEvent) => void;
  /** The clock behind the nodes' time and timers. A test can give one that it moves itself. */
  clock?: Clock;
  /** Gets the warnings, such as the number of late items that were dropped. By default they go to stderr. */
  logger?: Logger;
}

/** A node, given by its name, by its handle or by a stream that it emits. */
type NodeRef = string | { readonly name: string };

/** Nodes and the links between them. It adds to `Builder` the methods that run, change and inspect the whole. */
export class Network extends Builder {
  readonly #controller: NetworkController;

  constructor(options: NetworkOptions) {
    checkKeys(options, ['buffer', 'cycles', 'trace', 'clock', 'logger'], 'options');
    const { clock = systemClock, logger = defaultLogger } = options;
    for (const method of ['now', 'after'] as const) checkFunction(clock?.[method], `options.clock.${method}`);
    checkFunction(logger?.warn, 'options.logger.warn');
    const controller = new NetworkController({
      clock,
      logger,
      trace: optional(options.trace, (trace) => checkFunction(trace, 'options.trace')),
    });
    super(controller, {
      prefix: '',
      mayCycle: checkFlag(options.cycles ?? false, 'options.cycles'),
      buffer: checkBuffer(options.buffer ?? DEFAULT_BUFFER, 'options.buffer'),
    });
    this.#controller = controller;
  }

  /**
   * Starts the network, unless it is running already. Resolves once every node has ended and cleaned up, and rejects
   * if the network has failed. Aborting the signal drops the items under way.
   */
  async run(options: { signal?: AbortSignal } = {}): Promise<void> {
    checkKeys(options, ['signal'], 'options');
    return this.#controller.run(options.signal).done;
  }

  /** Stops the sources, and lets the items under way through. The promise resolves or rejects as that of `run` does. */
  async stop(options: StopOptions = {}): Promise<void> {
    const graceMs = parseGrace(options);
    const runtime = this.#controller.activeRuntime;
    runtime?.stop(graceMs);
    return runtime?.done;
  }

  /** Keeps one node, or all nodes if none is given, from starting calls until `resume`. Calls under way go on. */
  pause(node?: NodeRef): void {
    this.#setPaused(true, node);
  }

  resume(node?: NodeRef): void {
    this.#setPaused(false, node);
  }

  /** Removes a link. The link takes no more items, and the promise resolves once the link is empty. */
  disconnect<Item>(from: Stream<Item>, to: Input<NoInfer<Item>>): Promise<void>;
  disconnect<Request, Reply>(
    from: RequestOutput<Request, Reply>,
    to: RequestInput<NoInfer<Request>, NoInfer<Reply>>,
  ): Promise<void>;
  async disconnect(from: unknown, to: unknown): Promise<void> {
    return this.#controller.disconnect(addressOf(from, 'output', 'from'), addressOf(to, 'input', 'to'));
  }

  /** Removes a node or sub-network. Resolves once it has worked through its items, flushed and cleaned up. */
  async remove(node: NodeRef): Promise<void> {
    return this.#controller.remove(nameOf(node));
  }

  /** Resolves once nothing more can happen without time passing or an asynchronous call ending. */
  async idle(): Promise<void> {
    return this.#controller.activeRuntime?.idle();
  }

  /** Returns the counts since the latest start. After the end they are kept until the network is changed. */
  stats(): NetworkStats {
    return statsOf(this.#controller.runtimeToReport);
  }

  /** Draws the network as Mermaid or DOT text. Once the network has started, the drawing includes the counts. */
  graph(format: GraphFormat = 'mermaid'): string {
    return drawNetwork(this.#controller.runtimeToReport, checkChoice(format, GRAPH_FORMATS, 'format'));
  }

  #setPaused(paused: boolean, node: NodeRef | undefined): void {
    const plans = optional(node, (given) => this.#controller.wiring.named(nameOf(given)));
    const runtime = this.#controller.activeRuntime;
    if (!runtime && paused)
      throw new MillraceError('CONFLICT', 'The network is not running. Call run() first.');
    runtime?.setPaused(paused, plans);
  }
}

function nameOf(node: NodeRef): string {
  return typeof node === 'string' ? node : String(node?.name);
}

/** Creates an empty network. Add a source with `from`, `inlet` or `ticker`, chain operators to it, and call `run`. */
export function network(options: NetworkOptions = {}): Network {
  return new Network(options);
}
