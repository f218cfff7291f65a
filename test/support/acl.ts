// The Redis user that docs/redis.md describes.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../cli/processes.js';
import type { TestRedis } from './redis.js';

/** The rules of each block under the page's heading "ACL". */
export const [REQUIRED, OPTIONAL, ON_CLUSTER] = Array.from(
  readFileSync(join(ROOT, 'docs/redis.md'), 'utf8').matchAll(
    /^ACL SETUSER app (?:on >password resetchannels )?(.*)$/gm,
  ),
  ([, rules]) => rules.split(' '),
);

export async function setUser(redis: TestRedis, rules: string[]) {
  await redis.command('ACL', 'SETUSER', 'app', 'reset', 'resetchannels', 'on', '>secret', ...rules);
  return `redis://app:secret@127.0.0.1:${redis.port}`;
}

/** The commands, keys and channels that Redis has denied. */
export async function denials(redis: TestRedis): Promise<string[]> {
  const entries: string[][] = await redis.command('ACL', 'LOG', 128);
  return entries.map((entry) => entry[entry.indexOf('object') + 1]);
}
