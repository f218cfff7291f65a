// The last step of reading a network's definition: it connects the nodes that parse.ts has made.
import type { DefinitionProblem } from '../../expression/problems.js';
import { ignore, isMillraceError } from '../../model/errors.js';
import { systemClock } from '../../util/clock.js';
import { silentLogger } from '../../util/logger.js';
import { didYouMean } from '../../util/suggest.js';
import { Builder } from '../builder.js';
import { findWiringProblems } from '../check.js';
import { NetworkController } from '../controller.js';
import { ERRORS, port, type NodeDefinition, type Port } from '../definition.js';
import type { Stream, UntypedNodeHandle } from '../stream.js';
import { subnetwork } from '../subnetwork.js';
import { INPUT, type OutputReference, type ParsedNetwork } from './parse.js';

/**
 * A network that was read from a definition, as a sub-network. The input `in` exists only if the definition refers to
 * `input`. The output `out` exists only if the definition has an `output`, or its last node has an `out`.
 */
export type LoadedNetwork<In = unknown, Out = unknown> = NodeDefinition<
  { in: Port<In> },
  { out: Port<Out> },
  unknown
>;

/** Adds the nodes to `net`, connects them and returns the outputs. A link that cannot be made is noted as a problem. */
function wire(
  parsed: ParsedNetwork,
  input: Stream<unknown> | undefined,
  net: Builder,
  problems: DefinitionProblem[],
): Record<string, Stream<unknown>> {
  const handles = new Map<string, UntypedNodeHandle>();
  for (const [name, { definition, options }] of parsed.nodes)
    handles.set(name, net.add(definition as LoadedNetwork, options as never) as UntypedNodeHandle);

  /** Returns the stream that the reference names, or else a message that says why there is none. */
  function streamOf({ text }: OutputReference): Stream<unknown> | string {
    if (text === INPUT) return input!;
    const [, name, output = 'out'] = /^([^.]*)(?:\.(.*))?$/s.exec(text)!;
    const handle = handles.get(name!);
    if (!handle)
      return `names ${JSON.stringify(name)}, which is no node.${didYouMean(name!, [INPUT, ...handles.keys()])}`;
    if (Object.hasOwn(handle.outputs, output)) return handle.outputs[output]!;
    if (output === ERRORS && !('build' in parsed.nodes.get(name!)!.definition)) return handle.errors;
    const others = Object.keys(handle.outputs).map((each) => `${name!}.${each}`);
    return `needs ${name!}.${output}, which does not exist.${others.length > 0 ? ` There are: ${others.join(', ')}.` : ''}`;
  }
  /** Calls `work` with the named stream, and returns its value in a list. After a problem the list is empty. */
  function withStream<T>(reference: OutputReference, work: (stream: Stream<unknown>) => T): T[] {
    try {
      const stream = streamOf(reference);
      if (typeof stream !== 'string') return [work(stream)];
      problems.push({ path: reference.path, message: stream });
    } catch (error) {
      if (!isMillraceError(error)) throw error;
      problems.push({ path: reference.path, message: `cannot be connected: ${error.message}` });
    }
    return [];
  }

  for (const [name, { producers }] of parsed.nodes) {
    for (const [into, list] of producers)
      for (const reference of list)
        withStream(reference, (stream) => net.connect(stream, handles.get(name)!.inputs[into]!));
  }
  const last = Array.from(handles.values()).at(-1)!.outputs.out;
  const outputs =
    parsed.output?.flatMap((reference) => withStream(reference, (stream) => stream)) ?? (last ? [last] : []);
  if (outputs.length === 0) return {};
  return { out: outputs.length === 1 ? outputs[0]! : net.merge(outputs) };
}

/** Returns a sub-network that adds and connects the parsed nodes each time it is added to a network. */
export function definitionOf(parsed: ParsedNetwork, problems: DefinitionProblem[] = []): LoadedNetwork {
  const references = Array.from(parsed.nodes.values()).flatMap((node) =>
    Array.from(node.producers.values()).flat(),
  );
  const readsInput = [...references, ...(parsed.output ?? [])].some(({ text }) => text === INPUT);
  const definition = subnetwork({
    name: parsed.name,
    cycles: parsed.cycles,
    inputs: (readsInput ? { in: port() } : {}) as { in: Port },
    build: (inputs, net) => wire(parsed, inputs.in, net, problems),
  });
  return definition as LoadedNetwork;
}

/**
 * Finds the problems in how the nodes are connected. It adds them to a trial network that is never started, and runs
 * the checks that any network gets before its start.
 */
export function checkWiring(parsed: ParsedNetwork, problems: DefinitionProblem[]): void {
  const controller = new NetworkController({ clock: systemClock, logger: silentLogger });
  const net = new Builder(controller, { prefix: '', mayCycle: false, buffer: 1 });
  const { name: prefix, inputs, outputs } = net.add(definitionOf(parsed, problems));
  if (problems.length > 0) return;
  // The network's own input and output get stand-ins, so that they are not reported as unconnected.
  if (inputs.in) net.from([]).to(inputs.in);
  (outputs.out as Stream<unknown> | undefined)?.to(ignore);
  for (const { node, message } of findWiringProblems(controller.wiring)) {
    // In the trial network a node is named `network/node`, while the definition knows it as `node`.
    const [, name = ''] = node!.name.split('/');
    problems.push({
      path: ['nodes', name],
      atKey: true,
      message: `is miswired. ${message.replaceAll(`"${prefix}/`, '"')}`,
    });
  }
}
