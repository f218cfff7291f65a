/**
 * Estimates the length of a value as JSON, without building the text. Escapes in strings are not counted.
 *
 * Counting stops as soon as the length is over `limit`, because a value that holds one object many times can be far
 * longer as text than it is in memory. A function counts as infinitely long, so it is over every limit.
 */
export function jsonLength(value: unknown, limit: number): number {
  if (typeof value !== 'object' || value === null) return scalarLength(value);
  const pending: object[] = [value];
  let length = 0;
  const add = (member: unknown): void => {
    if (typeof member === 'object' && member !== null) pending.push(member);
    else length += scalarLength(member);
    length++;
  };
  for (let next = pending.pop(); next && length <= limit; next = pending.pop()) {
    length++;
    if (Array.isArray(next)) {
      for (let index = 0; index < next.length && length <= limit; index++) add(next[index]);
    } else if (ArrayBuffer.isView(next)) {
      // Each byte counts as at least a digit and a comma.
      length += 2 * next.byteLength;
    } else {
      for (const key of Object.keys(next)) {
        // A key comes with two quotes and a colon.
        length += key.length + 3;
        add((next as Record<string, unknown>)[key]);
        if (length > limit) break;
      }
    }
  }
  return length;
}

function scalarLength(value: unknown): number {
  if (typeof value === 'string') return value.length + 2;
  if (typeof value === 'function') return Infinity;
  return value === undefined ? 0 : String(value).length;
}
