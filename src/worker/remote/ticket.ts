// A ticket is the opaque `lease` string that a remote worker gets with each task and sends back with every call about
// it.

import type { Lease } from '../../broker/broker.js';
import { checkInteger, checkName, checkText, optional } from '../../model/checks.js';
import { invalid } from '../../model/errors.js';
import { parseRetry, type RetryPolicy } from '../../model/retry.js';

/**
 * All that a gateway needs to know about one remote attempt. The worker carries it, so no gateway has to keep it. The
 * field `pack` holds the token of the task's claim. If a gateway of release 0.1.0 made the ticket, `pack` is the id
 * of a pack, and the ticket is also that pack's lease at the broker.
 */
export interface Ticket extends Lease {
  /** The task's id. */
  readonly id: string;
  readonly worker: string;
  /** The retry policy that the worker declared for the type. */
  readonly retry?: RetryPolicy;
  readonly timeoutMs?: number;
}

export function encodeTicket(ticket: Ticket): string {
  // A gateway of release 0.1.0 refuses a ticket without a depth.
  return Buffer.from(JSON.stringify({ ...ticket, depth: 0 })).toString('base64url');
}

/**
 * Decodes and checks a ticket. Tickets need no signature: a ticket can change a task only while the record names its
 * claim, and no other call reveals that claim's random token.
 */
export function decodeTicket(text: unknown, path: string): Ticket {
  try {
    const given = JSON.parse(Buffer.from(checkText(text, path), 'base64url').toString()) as Ticket;
    return {
      type: checkName(given.type, path),
      pack: checkName(given.pack, path),
      token: checkName(given.token, path),
      id: checkName(given.id, path),
      worker: checkName(given.worker, path),
      retry: optional(given.retry, (retry) => parseRetry(retry, path)),
      timeoutMs: optional(given.timeoutMs, (ms) => checkInteger(ms, path, 1)),
    };
  } catch {
    throw invalid(path, 'is not a lease that a gateway gave out.');
  }
}
