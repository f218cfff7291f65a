// What `millrace stream` needs besides the public entry `millrace/stream`.
export { Pusher } from '../api/pusher.js';
export { encodeJson } from '../model/json.js';
export { isNode, type NoPorts } from '../stream/definition.js';
export { readNetwork, type ReadNetworkOptions } from '../stream/load/read.js';
export type { LoadedNetwork } from '../stream/load/wire.js';
