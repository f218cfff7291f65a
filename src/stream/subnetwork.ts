import { checkFunction, checkKeys, checkName, optional } from '../model/checks.js';
import { invalid } from '../model/errors.js';
import { checkSchema, type Schema } from '../model/schema.js';
import type { Builder, SubnetworkDefinition } from './builder.js';
import { checkInputs, NODE_MARK, type NodeDefinition, type NoPorts, type Port } from './definition.js';
import { checkFlag } from './options.js';
import type { Stream } from './stream.js';

type ItemPorts = Readonly<Record<string, Port>>;
type Streams<Inputs extends ItemPorts> = {
  readonly [Name in keyof Inputs]: Inputs[Name] extends Port<infer Item> ? Stream<Item> : never;
};
type PortsOf<Outputs> = {
  readonly [Name in keyof Outputs]: Outputs[Name] extends Stream<infer Item> ? Port<Item> : never;
};

/** The argument of `subnetwork()`. */
export interface SubnetworkSpec<Inputs extends ItemPorts, Outputs, Params, Given> {
  name: string;
  inputs?: Inputs;
  /** A schema for the `params` that the sub-network is added with. It must not be asynchronous. */
  params?: Schema<Given, Params>;
  /** Allows cycles among the sub-network's own nodes. */
  cycles?: boolean;
  /** Called each time the sub-network is added. It adds and connects the nodes, and returns the outputs by name. */
  build(inputs: Streams<Inputs>, net: Builder, params: Params): Outputs;
}

/**
 * Defines a group of connected nodes that can be added to a network like a single node. Its nodes become ordinary nodes
 * of that network, with names such as `subnetwork/node`.
 */
export function subnetwork<
  Inputs extends ItemPorts = NoPorts,
  Outputs extends Readonly<Record<string, Stream<unknown>>> = NoPorts,
  Params = unknown,
  Given = Params,
>(spec: SubnetworkSpec<Inputs, Outputs, Params, Given>): NodeDefinition<Inputs, PortsOf<Outputs>, Given> {
  checkKeys(spec, ['name', 'inputs', 'params', 'cycles', 'build'], 'subnetwork');
  const inputs = checkInputs(spec.inputs ?? {}, 'subnetwork.inputs');
  for (const [name, { kind }] of Object.entries(inputs))
    if (kind !== 'items') throw invalid(`subnetwork.inputs.${name}`, 'must come from port().');
  const checked: SubnetworkDefinition = {
    name: checkName(spec.name, 'subnetwork.name'),
    inputs: inputs as ItemPorts,
    params: optional(spec.params, (schema) => checkSchema(schema, 'subnetwork.params')),
    cycles: checkFlag(spec.cycles ?? false, 'subnetwork.cycles'),
    build: checkFunction(spec.build, 'subnetwork.build') as SubnetworkDefinition['build'],
  };
  return Object.freeze({ ...checked, [NODE_MARK]: true }) as never;
}
