import { isAscii, isUtf8 } from 'node:buffer';
import { TextDecoder } from 'node:util';
import { usageError } from '../failure.js';

const SNIFFED_BYTES = 1024;
const UTF8_BOM = Buffer.from('\ufeff');
/** Matches a well-formed UTF-8 character of several bytes, in text that was decoded as Latin-1. */
const UTF8_SEQUENCE = /[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}/;
/**
 * Matches four non-ASCII bytes in a row. Western text has its accented letters among ASCII ones, so such a sequence
 * suggests the code page of another script.
 */
const OTHER_SCRIPT = /[\x80-\x9f\xa1-\xff]{4}/;

/**
 * What a decoder knows of its file's encoding.
 * - `start`: too few bytes have come to look for a byte order mark.
 * - `declared`: the start of the file showed the encoding, by a byte order mark or by the zero bytes of UTF-16.
 * - `ascii`: the start showed no encoding, and all text so far is ASCII.
 * - `utf-8`, `windows-1252`: the first text that was not ASCII had this encoding, and the rest must agree.
 */
type DecoderPhase = 'start' | 'declared' | 'ascii' | 'utf-8' | 'windows-1252';

/**
 * Decodes a file chunk by chunk, and detects its encoding: UTF-8, UTF-16 or Windows-1252. The text that it returns
 * has no byte order mark, and its lines end in `\n`.
 */
export class FileDecoder {
  readonly #name: string;
  readonly #note: (text: string) => void;
  #phase: DecoderPhase = 'start';
  /** The bytes that are held back for the next chunk, because they may be part of a character or of a mark. */
  #pending: Buffer = Buffer.alloc(0);
  /** The decoder for the phase `declared`. */
  #declaredDecoder: TextDecoder | undefined;
  /** The first line that is not valid UTF-8, or 0 if there is none so far. */
  #firstNonUtf8Line = 0;
  #line = 1;
  /** Whether the last chunk ended in `\r`. A `\n` at the start of the next one then belongs to the same line end. */
  #endedWithReturn = false;

  constructor(name: string, note: (text: string) => void) {
    this.#note = note;
    this.#name = name;
  }

  /** Returns the text of the next chunk. Call it without a chunk at the end of the file, to get the rest. */
  next(chunk?: Buffer): string {
    const isLast = chunk === undefined;
    const bytes = Buffer.concat(isLast ? [this.#pending] : [this.#pending, chunk]);
    this.#pending = bytes;
    if (this.#phase === 'start') {
      if (!isLast && (bytes.length < 2 || bytes.equals(UTF8_BOM.subarray(0, 2)))) return '';
      const encoding = markedEncoding(bytes) ?? unmarkedUtf16(bytes);
      this.#declaredDecoder = encoding === undefined ? undefined : new TextDecoder(encoding, { fatal: true });
      this.#phase = encoding === undefined ? 'ascii' : 'declared';
    }
    const end = this.#phase === 'declared' || isLast ? bytes.length : endOfWholeCharacters(bytes);
    this.#pending = bytes.subarray(end);
    const text =
      this.#phase === 'declared'
        ? this.#decodeDeclared(bytes, isLast)
        : this.#decodeUndeclared(bytes.subarray(0, end));
    if (text.includes('\0'))
      throw usageError(`${this.#name} is binary, or in UTF-32. Save it as UTF-8 text.`);
    return this.#normaliseLineEnds(text);
  }

  #normaliseLineEnds(text: string): string {
    if (text === '') return text;
    const plain = (this.#endedWithReturn && text.startsWith('\n') ? text.slice(1) : text).replace(
      /\r\n?/g,
      '\n',
    );
    this.#endedWithReturn = text.endsWith('\r');
    for (let at = plain.indexOf('\n'); at !== -1; at = plain.indexOf('\n', at + 1)) this.#line++;
    return plain;
  }

  #decodeDeclared(bytes: Buffer, isLast: boolean): string {
    try {
      return this.#declaredDecoder!.decode(bytes, { stream: !isLast });
    } catch {
      const encoding = this.#declaredDecoder!.encoding.toUpperCase();
      throw usageError(`${this.#name} is damaged: it begins as ${encoding} and is not. Save it as UTF-8.`);
    }
  }

  #decodeUndeclared(bytes: Buffer): string {
    if (isAscii(bytes) || bytes.includes(0)) return bytes.toString('latin1');
    if (isUtf8(bytes) && this.#phase !== 'windows-1252') {
      this.#phase = 'utf-8';
      return bytes.toString();
    }
    this.#firstNonUtf8Line ||= this.#line + bytes.toString().split('\ufffd', 1)[0]!.split('\n').length - 1;
    const latin1 = bytes.toString('latin1');
    if (this.#phase === 'utf-8' || OTHER_SCRIPT.test(latin1) || UTF8_SEQUENCE.test(latin1)) {
      const place = `${this.#name}:${this.#firstNonUtf8Line}`;
      throw usageError(`${place} is not UTF-8, and the file is not Windows-1252 either. Save it as UTF-8.`);
    }
    if (this.#phase === 'ascii')
      this.#note(
        `${this.#name} is not UTF-8, so it is read as Windows-1252. If it is in another code page, save it as UTF-8.`,
      );
    this.#phase = 'windows-1252';
    // Unless it is streaming, Node 20 decodes Windows-1252 as Latin-1, which has no € and no curly quotes.
    return new TextDecoder('windows-1252').decode(bytes, { stream: true });
  }
}

/**
 * Returns the offset after the last ASCII byte. In UTF-8 and Windows-1252 alike, no character is cut in two there.
 */
function endOfWholeCharacters(bytes: Buffer): number {
  return bytes.findLastIndex((byte) => byte < 0x80) + 1;
}

/** Returns the encoding that a byte order mark at the start of the bytes declares. */
function markedEncoding(bytes: Buffer): string | undefined {
  const start = bytes.toString('hex', 0, 3);
  if (start === 'efbbbf') return 'utf-8';
  if (start.startsWith('fffe')) return 'utf-16le';
  return start.startsWith('feff') ? 'utf-16be' : undefined;
}

/**
 * Detects UTF-16 that has no byte order mark. In UTF-16 each ASCII character has a zero byte, always on the same
 * side. Text in other encodings has no zero bytes.
 */
function unmarkedUtf16(bytes: Buffer): string | undefined {
  const zeros = (side: number): number =>
    bytes.subarray(0, SNIFFED_BYTES).filter((byte, index) => byte === 0 && index % 2 === side).length;
  const [even, odd] = [zeros(0), zeros(1)];
  // One stray zero is not enough. In any script, the digits, spaces and line ends give more than one zero in 64
  // bytes.
  if (64 * (even + odd) < Math.min(bytes.length, SNIFFED_BYTES)) return undefined;
  if (odd > 4 * even) return 'utf-16le';
  return even > 4 * odd ? 'utf-16be' : undefined;
}
