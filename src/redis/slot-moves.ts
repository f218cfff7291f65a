// Helps `RedisConnection` to wait while a Cluster moves a hash slot to another node. During a move, a script runs only
// on a node that has every key that the script declares. Most commits declare a key that does not exist, such as a
// marker or an empty index, so they must wait until the move has ended.

import type { Redis } from 'ioredis';
import { ignore, messageOf, MillraceError } from '../model/errors.js';
import type { RedisClient } from './clients.js';

/** How long a call waits for a move. Redis answers all the while, so this is longer than the wait in an outage. */
export const MAX_SLOT_MOVE_MS = 60_000;

/** Returns whether ioredis has given up following a command from node to node, which it does after about a second. */
export function isSlotMoving(error: unknown): boolean {
  return /^Too many Cluster redirections.*\b(TRYAGAIN|ASK|MOVED)\b/.test(messageOf(error));
}

export function unfinishedMove(address: string): MillraceError {
  const advice = 'If its resharding was interrupted, finish it with redis-cli --cluster fix.';
  return new MillraceError('UNAVAILABLE', `The Cluster at ${address} is still moving a slot. ${advice}`);
}

/**
 * Gives the promise of ioredis's ASKING command a handler. ioredis leaves it unhandled, so the process would end if
 * the node that receives the slot failed at that moment. The command that follows ASKING then fails too, and reports
 * the failure.
 */
export function handleFailedAsking(client: RedisClient): void {
  client.on('+node', (node: Redis) => {
    const asking = node.asking.bind(node);
    node.asking = () => {
      const reply = asking();
      reply.catch(ignore);
      return reply;
    };
  });
}
