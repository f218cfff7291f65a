// Takes JSON text apart and puts it together without parsing its values. The HTTP API and the command pass users'
// values on in this way, because `JSON.parse` would round an integer beyond 2^53.
import type { JsonText } from './json.js';

const SPACE = ' \t\r\n';
const PUNCTUATION = '{}[],:';

/** Yields the strings, other values and punctuation of valid JSON text, each as it was written, without spaces. */
export function* jsonTokens(json: JsonText): Generator<string> {
  for (let start = 0; start < json.length;) {
    const end = endOfToken(json, start);
    if (!SPACE.includes(json[start]!)) yield json.slice(start, end);
    start = end;
  }
}

/** Returns the index just past the token that begins at `start`. A space counts as a token of its own. */
function endOfToken(json: JsonText, start: number): number {
  let end = start + 1;
  if (json[start] === '"') {
    while (end < json.length && json[end] !== '"') end += json[end] === '\\' ? 2 : 1;
    return end + 1;
  }
  if (!(SPACE + PUNCTUATION).includes(json[start]!))
    while (end < json.length && !(SPACE + PUNCTUATION).includes(json[end]!)) end++;
  return end;
}

/** Splits a valid JSON array into the texts of its items, or an object into those of key, value, key, value… */
export function splitJson(json: JsonText): JsonText[] {
  const parts: JsonText[] = [];
  for (let at = 0, depth = 0, from = 0; at < json.length; at = endOfToken(json, at)) {
    const char = json[at]!;
    const closes = char === '}' || char === ']';
    if (depth === 1 && (closes || char === ',' || char === ':')) {
      const part = json.slice(from, at).trim();
      if (part !== '') parts.push(part);
      from = at + 1;
    }
    if (closes) depth--;
    else if (char === '{' || char === '[') {
      depth++;
      if (depth === 1) from = at + 1;
    }
  }
  return parts;
}

/** Returns the text of one field of a valid JSON object. If the key is repeated the last counts, as in `JSON.parse`. */
export function jsonFieldOf(json: JsonText, key: string): JsonText | undefined {
  const parts = splitJson(json);
  const keyIndex = parts.findLastIndex((part, index) => index % 2 === 0 && JSON.parse(part) === key);
  return keyIndex === -1 ? undefined : parts[keyIndex + 1];
}

/** Marks a string as JSON text, so that `stringifyWithRawJson` inserts it as it is and does not quote it. */
export class RawJson {
  readonly text: JsonText;

  constructor(text: JsonText) {
    this.text = text;
  }
}

/** Wraps JSON text in a `RawJson`. The empty string stands for no value, and gives undefined. */
export function rawJson(text: JsonText | undefined): RawJson | undefined {
  return text ? new RawJson(text) : undefined;
}

/** Works like `JSON.stringify` on plain data, but inserts the text of each `RawJson`. The result is a single line. */
export function stringifyWithRawJson(value: unknown): JsonText {
  if (value instanceof RawJson) return value.text.replace(/[\r\n]/g, ' ');
  if (typeof value !== 'object' || value === null) return JSON.stringify(value) ?? 'null';
  if (Array.isArray(value)) return `[${value.map(stringifyWithRawJson).join(',')}]`;
  const fields = Object.entries(value).filter(([, field]) => field !== undefined);
  return `{${fields.map(([key, field]) => `${JSON.stringify(key)}:${stringifyWithRawJson(field)}`).join(',')}}`;
}
