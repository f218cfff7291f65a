// Reads the files of --env-file into the environment. They hold secrets, so no message quotes a value.
//
// `util.parseEnv` is not used because it misreads without a word: an unclosed quote swallows the variables after it,
// and in Node 20 a stray line becomes part of the next variable's name.
import { statSync } from 'node:fs';
import { usageError } from '../failure.js';
import { lineAt, readTextFile } from '../input/read-text.js';
import { note } from '../output/streams.js';

const MAX_FILE_BYTES = 1024 * 1024;
const BLANKS_AND_COMMENTS = /^(?:\s|#.*)*/;
const NAME_AND_EQUALS = /^(?:export[^\S\n]+)?([\w.-]+)[^\S\n]*=/;
/** Matches a value in quotes, which may span lines. Only a comment may follow it on its last line. */
const QUOTED_VALUE = /^[^\S\n]*("(?:\\"|[^"])*"|'[^']*'|`[^`]*`)[^\S\n]*(?=#|\n|$)/;
const PLAIN_VALUE = /^[^#\n]*/;

/** Sets each variable of the files that the environment does not have yet. Among the files, the last one wins. */
export async function loadEnvFiles(paths: readonly string[]): Promise<void> {
  const variables: [string, string][] = [];
  for (const path of paths) variables.push(...variablesIn(await readEnvFile(path), path));
  for (const [name, value] of new Map(variables)) process.env[name] ??= value;
}

async function readEnvFile(path: string): Promise<string> {
  if (path === '') throw usageError('--env-file must not be empty.');
  const text = await readTextFile(path, MAX_FILE_BYTES);
  // Node has read the file before this program started, which leaves nothing in a pipe.
  if (text === '' && statSync(path).isFIFO())
    throw usageError(`--env-file cannot read the pipe ${path}. Give a file, or export the variables.`);
  return text;
}

function* variablesIn(text: string, path: string): Generator<[name: string, value: string]> {
  let offset = 0;
  const take = (pattern: RegExp): RegExpExecArray | null => {
    const match = pattern.exec(text.slice(offset));
    offset += match?.[0].length ?? 0;
    return match;
  };
  const place = (): string => `${path}:${lineAt(text, offset)}`;

  for (take(BLANKS_AND_COMMENTS); offset < text.length; take(BLANKS_AND_COMMENTS)) {
    const name = take(NAME_AND_EQUALS)?.[1];
    if (name === undefined)
      throw usageError(`${place()} must be NAME=value, or a comment that starts with #.`);
    const quoted = take(QUOTED_VALUE)?.[1];
    if (quoted !== undefined) {
      yield [name, unquote(quoted)];
      continue;
    }
    const plain = take(PLAIN_VALUE)![0];
    if (/^\s*["'`]/.test(plain))
      throw usageError(
        `${place()}: the value of ${name} starts with a quote, and must end with the same one.`,
      );
    if (/^\s*[“”‘’„]/.test(plain))
      throw usageError(`${place()}: the value of ${name} starts with a curly quote. Use " or '.`);
    // Node and dotenv cut the value here, and a shell does not. A password is then wrong with no sign of why.
    if (text[offset] === '#' && !/\s$/.test(plain))
      note(
        `${place()}: the # in the value of ${name} starts a comment. To keep it, put the value in quotes.`,
      );
    yield [name, plain.trim()];
  }
}

function unquote(quoted: string): string {
  const value = quoted.slice(1, -1);
  return quoted.startsWith('"') ? value.replaceAll('\\n', '\n').replaceAll('\\"', '"') : value;
}
