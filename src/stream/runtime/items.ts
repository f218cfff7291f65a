// An item normally travels on a link as it is. This file has the two wrappers that it may travel in: one for a
// network that is traced, and one for a request that waits for a reply. A traced request has both, with the
// request on the outside. On its way to an operator that reads event time, an item has a third wrapper (see lane.ts).
import { MillraceError } from '../../model/errors.js';
import { deferred, type Deferred } from '../../util/async.js';
import type { NodePlan } from '../wiring.js';

/** What a network's `trace` function is given each time that a node takes an item. */
export interface TraceEvent {
  /** A number that follows an item through the network. What a node emits for an item has that item's number. */
  readonly trace: number;
  /** The output that the item came from, as `node.port`. */
  readonly from: string;
  /** The input that took the item, as `node.port`. */
  readonly to: string;
  readonly item: unknown;
}

/** An item together with its trace number. In a network with a `trace` function, every item travels like this. */
export interface TracedItem {
  readonly trace: number;
  readonly item: unknown;
}

/** What travels on a link between two request ports: the value that is asked about, and the promise of the reply. */
export class PortRequest {
  readonly value: unknown;
  readonly reply: Deferred<unknown> = deferred();
  /** The node that owes the reply, once the request has entered a link. The search for deadlocks needs to know. */
  replier: NodePlan | undefined;

  constructor(value: unknown) {
    this.value = value;
  }
}

/** Drops an item that no node will take. A request is rejected, because its sender would otherwise wait for ever. */
export function discard(item: unknown): void {
  if (item instanceof PortRequest)
    item.reply.reject(new MillraceError('CLOSED', 'The node that answers this request has ended.'));
}
