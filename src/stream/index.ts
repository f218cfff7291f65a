// The entry `millrace/stream`: networks of nodes that move items through bounded links, within one process.
export { node, port, requestPort } from './definition.js';
export { loadNetwork, type LoadOptions } from './load/load.js';
export { network, type Network, type NetworkOptions } from './network.js';
export { subnetwork } from './subnetwork.js';

export type { Builder, Inlet } from './builder.js';
export type {
  NodeContext,
  NodeDefinition,
  NodeInstance,
  Port,
  RequestPort,
  StageContext,
} from './definition.js';
export type { Input, RequestInput, RequestOutput } from './handles.js';
export type { Window } from './operators/window-shape.js';
export type { NodeOptions, StageOptions } from './options.js';
export type { LinkStats, NetworkStats, NodeStats } from './report.js';
export type { TraceEvent } from './runtime/items.js';
export type { NodeFailure, NodeHandle, Stream } from './stream.js';
