// What `redis-commit.ts` and `redis-push.ts` share. Each of them turns a commit into one call of a script, which
// `RedisStore` sends.

import type { Clock } from '../util/clock.js';
import type { PeersByType } from './redis-claim-call.js';
import type { OverflowPolicy } from './redis-overflow.js';

/**
 * The most list items that the store puts into one Redis command. ElastiCache Serverless takes 3,999 arguments in a
 * command. The number is even, so that a field is never parted from its value.
 */
export const MAX_ARGUMENTS = 3980;

export interface ScriptCall {
  readonly script: 'COMMIT' | 'COMMIT_AND_CLAIM' | 'PUSH';
  readonly keys: readonly string[];
  readonly args: readonly string[];
  /** The types that the commit makes claimable without setting their markers. The caller must wake their listeners. */
  readonly typesToWake: readonly string[];
}

/** What the store provides for building the script call of one commit. */
export interface ScriptCallContext {
  /** The key of the commit's receipt. If that key holds `serial` or more, the commit has been applied before. */
  readonly receipt: string;
  /** The number of the commit among the commits of this store. */
  readonly serial: number;
  readonly clock: Clock;
  readonly overflow: OverflowPolicy;
  readonly peersByType: PeersByType;
  /** Returns whether a worker in this process is waiting for tasks of the type. */
  hasListener(type: string): boolean;
}
