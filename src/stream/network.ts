import { checkChoice, checkFunction, checkKeys, optional } from '../core/checks.js';
import { systemClock, type Clock } from '../core/clock.js';
import { graceOf } from '../core/closing.js';
import { GRAPH_FORMATS, type GraphFormat } from '../core/drawing.js';
import { MillraceError } from '../core/errors.js';
import { checkBuffer, checkFlag } from './add-node.js';
import { Builder } from './builder.js';
import { addressOf, type Input, type RequestInput, type RequestOutput, type StopOptions } from './handles.js';
import { Plant } from './plant.js';
import { drawNetwork, statsOf, type NetworkStats } from './report.js';
import type { TraceEvent } from './run/vertex.js';
import type { Stream } from './stream.js';

const DEFAULT_BUFFER = 64;

export interface NetworkOptions {
  /** How many items a link holds, unless its consumer says otherwise. Default 64. */
  buffer?: number;
  /** Allows cycles. */
  cycles?: boolean;
  /** Called for each item that a node takes. */
  trace?: (event: TraceEvent) => void;
  /** The time that nodes see. For tests. */
  clock?: Clock;
}

/** A node's name, or its handle, or a stream that it emits. */
type NodeRef = string | { readonly name: string };

export class Network extends Builder {
  readonly #plant: Plant;

  constructor(options: NetworkOptions) {
    checkKeys(options, ['buffer', 'cycles', 'trace', 'clock'], 'options');
    const { clock = systemClock } = options;
    for (const method of ['now', 'after'] as const) checkFunction(clock?.[method], `options.clock.${method}`);
    const plant = new Plant({
      clock,
      trace: optional(options.trace, (trace) => checkFunction(trace, 'options.trace')),
    });
    super(plant, {
      prefix: '',
      mayCycle: checkFlag(options.cycles ?? false, 'options.cycles'),
      buffer: checkBuffer(options.buffer ?? DEFAULT_BUFFER, 'options.buffer'),
    });
    this.#plant = plant;
  }

  /**
   * Resolves once every node has ended and cleaned up. If the network is running already, it joins that run.
   * Aborting drops the items under way.
   */
  async run(options: { signal?: AbortSignal } = {}): Promise<void> {
    checkKeys(options, ['signal'], 'options');
    return this.#plant.run(options.signal).outcome;
  }

  /** Stops the sources, and lets the items under way through. It ends as the run does. */
  async stop(options: StopOptions = {}): Promise<void> {
    const graceMs = graceOf(options);
    const run = this.#plant.running;
    run?.stop(graceMs);
    return run?.outcome;
  }

  /** One node, or all, starts no more calls. */
  pause(node?: NodeRef): void {
    this.#setPaused(true, node);
  }

  resume(node?: NodeRef): void {
    this.#setPaused(false, node);
  }

  /** The link takes no more items. Resolves once its consumer has those that it held. */
  disconnect<Item>(from: Stream<Item>, to: Input<NoInfer<Item>>): Promise<void>;
  disconnect<Request, Reply>(
    from: RequestOutput<Request, Reply>,
    to: RequestInput<NoInfer<Request>, NoInfer<Reply>>,
  ): Promise<void>;
  async disconnect(from: unknown, to: unknown): Promise<void> {
    return this.#plant.disconnect(addressOf(from, 'output', 'from'), addressOf(to, 'input', 'to'));
  }

  /** Resolves once the node has worked through what it had, flushed and cleaned up. */
  async remove(node: NodeRef): Promise<void> {
    return this.#plant.remove(nameOf(node));
  }

  /** Resolves once nothing more can happen without time passing or an asynchronous call ending. */
  async idle(): Promise<void> {
    return this.#plant.running?.idle();
  }

  /** Of the run under way, or of the last. */
  stats(): NetworkStats {
    return statsOf(this.#plant.shown);
  }

  /** With the counts, once there are any. */
  graph(format: GraphFormat = 'mermaid'): string {
    return drawNetwork(this.#plant.shown, checkChoice(format, GRAPH_FORMATS, 'format'));
  }

  #setPaused(paused: boolean, node: NodeRef | undefined): void {
    const plans = optional(node, (given) => this.#plant.wiring.named(nameOf(given)));
    const run = this.#plant.running;
    if (!run && paused) throw new MillraceError('CONFLICT', 'The network is not running. Call run() first.');
    run?.setPaused(paused, plans);
  }
}

function nameOf(node: NodeRef): string {
  return typeof node === 'string' ? node : String(node?.name);
}

export function network(options: NetworkOptions = {}): Network {
  return new Network(options);
}
