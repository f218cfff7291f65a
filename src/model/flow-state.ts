// How a step's changes to its run's state travel from `step()` to the flow machine. They name each top-level key that
// the step has changed twice: first with the value that the step read, and then with the value that it left.
//
// Both halves are in one JSON object, parted by a line break, which `JSON.stringify` never writes. A parser keeps the
// later of two equal keys. So release 0.1.0, which writes and expects only the second half, can read this text too.
import { decodeJson, isSameJson, type JsonText } from './json.js';

type Fields = Record<string, unknown>;

const SEPARATOR = ',\n';

export interface StateChanges {
  /** The values that the step read. Without them, the new values replace whatever the state holds. */
  readonly before?: Fields;
  readonly after: Fields;
}

/** Returns the changes between two states, or undefined if there are none. A missing key is written as null. */
export function encodeStateChanges(beforeJson: JsonText, afterJson: JsonText): JsonText | undefined {
  const before = new Map(Object.entries(decodeJson(beforeJson) as Fields));
  const after = new Map(Object.entries(decodeJson(afterJson) as Fields));
  const changed = Array.from(new Set([...before.keys(), ...after.keys()])).filter(
    (key) => !isSameJson(JSON.stringify(after.get(key) ?? null), JSON.stringify(before.get(key)) ?? ''),
  );
  if (changed.length === 0) return undefined;
  const fieldsOf = (state: Map<string, unknown>): string =>
    changed.map((key) => `${JSON.stringify(key)}:${JSON.stringify(state.get(key) ?? null)}`).join(',');
  return `{${fieldsOf(before)}${SEPARATOR}${fieldsOf(after)}}`;
}

export function decodeStateChanges(text: JsonText): StateChanges {
  const [first, second] = text.split(SEPARATOR);
  if (second === undefined) return { after: decodeJson(text) as Fields };
  return { before: decodeJson(`${first!}}`) as Fields, after: decodeJson(`{${second}`) as Fields };
}
