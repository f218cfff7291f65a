// Reads users' files and stdin as text, so that every command detects encodings and words its errors in the same way.
import { createReadStream } from 'node:fs';
import type { Readable } from 'node:stream';
import { getSystemErrorMap } from 'node:util';
import { isMillraceError, messageOf, MillraceError } from '../../src/for-cli/basics.js';
import { usageError } from '../failure.js';
import { note } from '../output/streams.js';
import { FileDecoder } from './file-decoder.js';

/** Yields the decoded text of a stream, piece by piece. `name` is what messages call the stream. */
export async function* textOf(
  source: Readable,
  name: string,
  maxBytes = Infinity,
  warn = note,
): AsyncGenerator<string> {
  const decoder = new FileDecoder(name, warn);
  let size = 0;
  try {
    for await (const chunk of source as AsyncIterable<Buffer>) {
      size += chunk.length;
      if (size > maxBytes) throw new MillraceError('TOO_LARGE', `${name} is larger than ${maxBytes} bytes.`);
      yield decoder.next(chunk);
    }
  } catch (error) {
    throw isMillraceError(error) ? error : cannotRead(name, error);
  }
  yield decoder.next();
}

export async function readText(source: Readable, name: string, maxBytes: number): Promise<string> {
  let text = '';
  for await (const piece of textOf(source, name, maxBytes)) text += piece;
  return text;
}

export function readTextFile(path: string, maxBytes: number, name = path): Promise<string> {
  return readText(createReadStream(path), name, maxBytes);
}

export interface NumberedLine {
  /** The line's number, counted from 1. */
  readonly number: number;
  readonly text: string;
}

/** Yields the lines that are not blank. Each array holds the lines that one piece of text has completed. */
export async function* linesOf(
  pieces: AsyncIterable<string>,
  name: string,
  maxLength: number,
): AsyncGenerator<NumberedLine[]> {
  let number = 0;
  let rest = '';
  const numbered = (texts: string[]): NumberedLine[] =>
    texts.map((text) => ({ number: ++number, text })).filter(({ text }) => text.trim() !== '');
  for await (const piece of pieces) {
    const texts = piece.split('\n');
    texts[0] = rest + texts[0]!;
    if (texts[0].length > maxLength)
      throw new MillraceError('TOO_LARGE', `${name}:${number + 1} is longer than ${maxLength} characters.`);
    rest = texts.pop()!;
    yield numbered(texts);
  }
  yield numbered([rest]);
}

export function cannotRead(name: string, error: unknown): MillraceError {
  const { code, errno = 0 } = error as NodeJS.ErrnoException;
  const reason = code === 'EISDIR' ? 'it is a folder' : getSystemErrorMap().get(errno)?.[1];
  return usageError(`Cannot read ${name}: ${reason ?? messageOf(error)}.`);
}

/** Returns the number of the line that holds `offset`, counted from 1. */
export function lineAt(text: string, offset: number): number {
  return text.slice(0, offset).split('\n').length;
}
