// Reads the JSON that users give to the command, and explains what is wrong with it.
import { checkJsonText, messageOf, jsonTokens, type JsonText } from '../../src/for-cli/basics.js';
import { usageError } from '../failure.js';
import { note } from '../output/streams.js';
import { lineAt, readText, readTextFile } from './read-text.js';

const QUOTING = `Quote it for the shell, as in '{"name": "Ada"}', or '"Ada"' for a string. A file is @file.`;

/**
 * Returns the checked JSON text of an argument that is JSON, `@file`, or `-` for stdin. A missing argument gives
 * empty text, which means no value. `path` is what messages call the value.
 */
export async function readJson(
  argument: string | undefined,
  path: string,
  maxBytes: number,
): Promise<JsonText> {
  if (argument === undefined) return '';
  const file = argument.startsWith('@') ? argument.slice(1) : undefined;
  if (file === '') throw usageError('@ needs the name of a file, as in @input.json.');
  const name = argument === '-' ? 'stdin' : file;
  // A file in UTF-16 takes twice the bytes of the same ASCII text, and two more for its byte order mark.
  const maxFileBytes = 2 * maxBytes + 2;
  let text = argument;
  if (file) text = await readTextFile(file, maxFileBytes);
  else if (name) text = await readText(process.stdin, name, maxFileBytes);

  if (text.trim() === '') throw usageError(`${name ?? `The ${path}`} is empty. It must hold one JSON value.`);
  try {
    JSON.parse(text);
  } catch (error) {
    const { reason, offset } = describeSyntaxError(error);
    if (!name) throw usageError(`The ${path} is not JSON: ${reason}. ${QUOTING}`);
    throw usageError(
      `${name}${offset === undefined ? '' : `:${lineAt(text, offset)}`} is not JSON: ${reason}.${hintFor(text)}`,
    );
  }
  warnOfRounding(text);
  return checkJsonText(text.trim(), path, maxBytes);
}

/** Parses one row of a file. `place` is the file and line, for messages. */
export function parseRow(json: string, place: string, allowsLongIntegers = false): unknown {
  let value: unknown;
  try {
    value = JSON.parse(json);
  } catch (error) {
    throw usageError(`${place} is not JSON: ${describeSyntaxError(error).reason}.${hintFor(json)}`);
  }
  const unsafe = allowsLongIntegers ? undefined : unsafeNumberIn(json);
  if (unsafe)
    throw usageError(`${place} holds ${unsafe}, which is too large for JavaScript. Put it in quotes.`);
  return value;
}

function hintFor(json: string): string {
  if (/:\s*-?\d+,\d/.test(json)) return ' A number has a decimal comma, where JSON needs a point.';
  return /^\s*[{[]\s*$/.test(json) ? ' In JSON Lines, each line holds one whole value.' : '';
}

/**
 * Warns of a number that JavaScript would round. It is no error, because the text is stored as it is and a worker in
 * another language gets every digit.
 */
function warnOfRounding(json: JsonText): void {
  const number = unsafeNumberIn(json);
  if (number)
    note(`${number} is too large for JavaScript, so a handler there gets it rounded. Send it as a string.`);
}

/** Splits the message of a `JSON.parse` error into the reason and the offset, if it has one. */
function describeSyntaxError(error: unknown): { reason: string; offset?: number } {
  const [, reason, offset] = /^(.*?)(?:(?: in JSON)? at position (\d+).*| is not valid JSON)?$/s.exec(
    messageOf(error),
  )!;
  return { reason: reason!, offset: offset === undefined ? undefined : Number(offset) };
}

/** Returns the first number in valid JSON text that JavaScript would round to another integer or to infinity. */
function unsafeNumberIn(json: JsonText): string | undefined {
  if (!/\d{16}|\d[eE]\+?\d{3}/.test(json)) return undefined;
  for (const token of jsonTokens(json)) {
    const value = Number(token);
    const isUnsafe = /^-?\d{16,}$/.test(token) ? !Number.isSafeInteger(value) : Math.abs(value) === Infinity;
    if (isUnsafe) return token;
  }
  return undefined;
}
