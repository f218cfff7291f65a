// A handle is the object by which a user names one port of a node in a network, in order to connect it. The handle of
// an output of items is a `Stream`. The other handles, which are declared here, are empty objects at run time.
import { show } from '../model/checks.js';
import { invalid } from '../model/errors.js';
import type { PortAddress } from './wiring.js';

// These keys exist only in types. They let the compiler refuse a link between ports whose types do not fit.
declare const takes: unique symbol;
declare const asks: unique symbol;
declare const answers: unique symbol;

/** An input of a node in a network. Pass it to `stream.to` or `net.connect`. */
export interface Input<Item = never> {
  readonly [takes]: (item: Item) => void;
}

/** An output through which a node sends requests. `net.connect` joins it to a `RequestInput`. */
export interface RequestOutput<Request, Reply> {
  readonly [asks]: (reply: Reply) => Request;
}

/** An input at which a node answers requests. */
export interface RequestInput<Request, Reply> {
  readonly [answers]: (request: Request) => Reply;
}

/** The port that each handle stands for. It is kept outside the handles, so that users cannot see or rely on it. */
const portsByHandle = new WeakMap<object, { address: PortAddress; side: 'input' | 'output' }>();

/** Makes the object a handle of the port, and returns the object. */
export function registerHandle<T extends object>(
  handle: T,
  address: PortAddress,
  side: 'input' | 'output',
): T {
  portsByHandle.set(handle, { address, side });
  return handle;
}

/** Returns the port that a user's argument stands for. Throws unless the argument is a handle of the wanted side. */
export function addressOf(handle: unknown, side: 'input' | 'output', path: string): PortAddress {
  const found = portsByHandle.get(handle as object);
  if (found?.side === side) return found.address;
  const given = found ? `an ${found.side}` : show(handle);
  throw invalid(path, `must be an ${side} of a node, as in node.${side}s.name, not ${given}.`);
}

export function isHandle(value: unknown): boolean {
  return portsByHandle.has(value as object);
}
