// Prints JSON. Inputs and outputs are handled as text and never parsed, so a long integer keeps all its digits.
import { jsonTokens, type JsonText, type RawRecord } from '../../src/for-cli/basics.js';
import { print } from './streams.js';
import { printable } from './text.js';

export function onOneLine(json: JsonText): string {
  return printable(Array.from(jsonTokens(json)).join(''));
}

export function indented(json: JsonText): string {
  let text = '';
  let depth = 0;
  let previous = '';
  for (const token of jsonTokens(json)) {
    const opened = previous === '{' || previous === '[';
    const closes = token === '}' || token === ']';
    depth += Number(opened) - Number(closes);
    if (opened !== closes || previous === ',') text += `\n${'  '.repeat(depth)}`;
    text += previous === ':' ? ` ${printable(token)}` : printable(token);
    previous = token;
  }
  return text;
}

/** Prints JSON text: indented if stdout is a terminal, and otherwise on one line. */
export function printJsonText(json: JsonText): void {
  print(process.stdout.isTTY ? indented(json) : onOneLine(json));
}

export function printJson(value: unknown): void {
  printJsonText(JSON.stringify(value));
}

/**
 * Returns an object as JSON, in the shape that the library's public API gives it. A field that holds JSON text, such
 * as `inputJson`, is written as a field `input` with that text as its value.
 */
export function spliceJson(raw: object): JsonText {
  const members = Object.entries(raw).flatMap(([name, value]: [string, unknown]) => {
    const isText = name.endsWith('Json');
    const json = isText ? (value as JsonText | undefined) : JSON.stringify(value);
    return json ? [`${JSON.stringify(isText ? name.slice(0, -'Json'.length) : name)}:${json}`] : [];
  });
  return `{${members.join(',')}}`;
}

export function arrayJson(items: readonly JsonText[]): JsonText {
  return `[${items.join(',')}]`;
}

/** Returns a task's record as JSON, with the fields that matter most at the start. */
export function recordJson(record: RawRecord & { duplicate?: boolean }): JsonText {
  const { id, duplicate, type, state, inputJson, outputJson, progressJson, ...rest } = record;
  return spliceJson({ id, duplicate, type, state, inputJson, outputJson, progressJson, ...rest });
}
