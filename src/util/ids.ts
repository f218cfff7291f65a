import { randomBytes } from 'node:crypto';

/** On Redis, changes to all tasks whose ids share this many leading characters are announced on one channel. */
export const ID_PREFIX_LENGTH = 6;

// Random characters are made in bulk, because a call of `randomBytes` for each id would be slow.
let pool = '';
let used = 0;

/** Returns random letters and digits, which are safe in a shell, a URL and a Redis key. */
export function randomText(length: number): string {
  if (used + length > pool.length) {
    pool = randomBytes(3072).toString('base64').replace(/[+/]/g, '');
    used = 0;
  }
  const start = used;
  used += length;
  return pool.slice(start, used);
}

/**
 * Returns a function that makes task ids, all with the same random prefix. A producer can then subscribe to a single
 * channel that announces the changes to its own tasks and to nobody else's.
 */
export function createIdGenerator(): () => string {
  const prefix = randomText(ID_PREFIX_LENGTH);
  return () => prefix + randomText(16);
}
