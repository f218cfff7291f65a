import { path, withQuery } from '../api/client.js';
import type { LimitRecord } from '../api/types.js';

/** What has limits: a type, one group of a type, or a named limit. */
export type Target = Pick<LimitRecord, 'type' | 'group' | 'limit'>;

export function nameOf({ type = '', group, limit }: Target): string {
  if (limit !== undefined) return `the limit ${limit}`;
  return group === undefined ? type : `the group ${group} of ${type}`;
}

/** Returns the route that sets and clears the target's override. No two targets have the same one. */
export function routeOf({ type = '', group, limit }: Target): string {
  return limit === undefined ? withQuery(path`/types/${type}/limits`, { group }) : path`/limits/${limit}`;
}
