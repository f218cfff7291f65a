// Collects a commit's writes by Redis key, so that the commit script needs few commands for each key however many
// tasks the commit has. `redis-commit.ts` decides what is written; this file turns that into commands.

import { chunks } from '../util/collections.js';
import { MAX_ARGUMENTS } from './redis-script-call.js';
import { REVISION_LENGTH } from './store.js';

/** What one commit does to one key. The script applies the removals before the additions. */
export interface KeyWrites {
  /** The key's index in the script's `KEYS`, counted from 1. */
  readonly keyIndex: number;
  /** The key's Redis type. */
  readonly kind: 'hash' | 'zset' | 'set';
  /** The fields or members to remove. */
  readonly removed: string[];
  /** The arguments of the command that adds: fields and values, scores and members, or members. */
  readonly added: string[];
  /** The fields of a hash whose revisions are compared. */
  readonly checked: string[];
  /** The revisions that the fields in `checked` must have, joined into one string. */
  expected: string;
}

/** Adds a key to the script's `KEYS` if it is new, and returns its writes. */
export type DeclareKey = (name: string, kind: KeyWrites['kind']) => KeyWrites;

const REMOVE_COMMAND = { hash: 'HDEL', zset: 'ZREM', set: 'SREM' } as const;
const ADD_COMMAND = { hash: 'HSET', zset: 'ZADD', set: 'SADD' } as const;

/**
 * Returns the `revisionChecks` and `commands` of the script's plan (see `APPLY_COMMIT`), and appends to its
 * `typeChecks`. A key with a revision check needs no type check, because reading a key of another type fails.
 */
export function planKeyWrites(
  writes: Iterable<KeyWrites>,
  typeChecks: unknown[],
): { revisionChecks: unknown[]; commands: unknown[] } {
  const revisionChecks: unknown[] = [];
  const commands: unknown[] = [];
  for (const { keyIndex, kind, removed, added, checked, expected } of writes) {
    for (let at = 0; at < checked.length; at += MAX_ARGUMENTS) {
      const revisions = expected.slice(at * REVISION_LENGTH, (at + MAX_ARGUMENTS) * REVISION_LENGTH);
      revisionChecks.push([keyIndex, revisions, checked.slice(at, at + MAX_ARGUMENTS)]);
    }
    if (removed.length + added.length === 0) continue;
    if (checked.length === 0) typeChecks.push(keyIndex, kind);
    for (const args of splitArguments(removed)) commands.push(REMOVE_COMMAND[kind], keyIndex, args);
    for (const args of splitArguments(added)) commands.push(ADD_COMMAND[kind], keyIndex, args);
  }
  return { revisionChecks, commands };
}

/** Splits a list of arguments into parts that each fit into one command. An empty list has no parts. */
function splitArguments(args: string[]): Iterable<string[]> {
  if (args.length > MAX_ARGUMENTS) return chunks(args, MAX_ARGUMENTS);
  return args.length > 0 ? [args] : [];
}
