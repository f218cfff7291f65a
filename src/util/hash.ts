import { createHash } from 'node:crypto';
import { compareText } from './collections.js';

/** Returns a 22-character hash of JSON data. The order of the keys in an object does not affect the hash. */
export function hashOf(data: unknown): string {
  const sorted = JSON.stringify(data, (_, value: unknown) =>
    typeof value === 'object' && value !== null && !Array.isArray(value)
      ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => compareText(a, b)))
      : value,
  );
  return createHash('sha256').update(sorted).digest('base64url').slice(0, 22);
}
