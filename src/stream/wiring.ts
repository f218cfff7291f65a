// What a network is made of, whether or not it is running. A *plan* is the unchanging description of one node or link.
// Each time the network is started, the classes in runtime/ make a running counterpart of every plan.
import { MillraceError } from '../model/errors.js';
import { didYouMean } from '../util/suggest.js';
import { ERRORS, port, type Port, type RequestPort, type UntypedNodeDefinition } from './definition.js';

/** A node as it was added to a network: its definition and its checked options, with the defaults filled in. */
export interface NodePlan {
  /** The full name, which starts with the names of the sub-networks that the node is in, as in `outer/inner`. */
  readonly name: string;
  readonly definition: UntypedNodeDefinition;
  readonly concurrency: number;
  readonly ordered: boolean;
  readonly key?: (item: unknown) => unknown;
  readonly buffer: number;
  readonly params: unknown;
  /** Whether the node is allowed to be part of a cycle. */
  readonly mayCycle: boolean;
}

/** One input or output of one node. */
export interface PortAddress {
  readonly node: NodePlan;
  readonly port: string;
}

/** A link from an output to an input. `capacity` is the number of items that the link can hold. */
export interface LinkPlan {
  readonly from: PortAddress;
  readonly to: PortAddress;
  readonly capacity: number;
}

const ERRORS_PORT = port({ optional: true });

/** Returns the outputs that the node's definition declares, and the `errors` output that every node has. */
export function outputsOf({ definition }: NodePlan): Record<string, Port | RequestPort> {
  return { ...definition.outputs, [ERRORS]: ERRORS_PORT };
}

export function addressText({ node, port: name }: PortAddress): string {
  return `${node.name}.${name}`;
}

export function isSameAddress(a: PortAddress, b: PortAddress): boolean {
  return a.node === b.node && a.port === b.port;
}

/** The nodes and links of one network. Sub-networks leave no trace here but the names of their nodes. */
export class Wiring {
  readonly nodes = new Map<string, NodePlan>();
  readonly links = new Set<LinkPlan>();

  /** Returns the node of that name, or all nodes of the sub-network of that name. Throws if there is neither. */
  named(name: string): NodePlan[] {
    const found = this.#nodesUnder(name);
    if (found.length > 0) return found;
    const hint = didYouMean(name, this.nodes.keys());
    throw new MillraceError('NOT_FOUND', `The network has no node ${JSON.stringify(name)}.${hint}`);
  }

  /** Returns whether a node or a sub-network has this name. */
  isTaken(name: string): boolean {
    return this.#nodesUnder(name).length > 0;
  }

  linkBetween(from: PortAddress, to: PortAddress): LinkPlan | undefined {
    for (const link of this.links)
      if (isSameAddress(link.from, from) && isSameAddress(link.to, to)) return link;
    return undefined;
  }

  /** Removes the nodes, and every link into or out of them. */
  remove(nodes: readonly NodePlan[]): void {
    for (const { name } of nodes) this.nodes.delete(name);
    for (const link of this.links)
      if (nodes.includes(link.from.node) || nodes.includes(link.to.node)) this.links.delete(link);
  }

  #nodesUnder(name: string): NodePlan[] {
    const prefix = `${name}/`;
    return Array.from(this.nodes.values()).filter(
      (each) => each.name === name || each.name.startsWith(prefix),
    );
  }
}
