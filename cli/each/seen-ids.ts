import { createHash } from 'node:crypto';
import { hashOf, show } from '../../src/for-cli/basics.js';
import { usageError } from '../failure.js';
import type { RowSpec } from './specs.js';

const CAPACITY = 2 ** 22;
const MAX_IDS = 3_000_000;
/**
 * The table holds four 32-bit words for an id: two of the id's hash, one of the input's hash, and the row's line
 * number. Line numbers start at 1, so a 0 there marks a free position.
 */
const WORDS_PER_ID = 4;

/**
 * Finds two rows that have the same id and different inputs, which the queue would refuse halfway through the file.
 * The ids are kept in a hash table with linear probing and a fixed size of 64 MiB. A row is therefore compared only
 * with the first `MAX_IDS` ids.
 */
export class SeenIds {
  readonly #fileName: string;
  readonly #words = new Uint32Array(WORDS_PER_ID * CAPACITY);
  #size = 0;

  constructor(name: string) {
    this.#fileName = name;
  }

  add({ id, inputJson, line }: RowSpec): void {
    const words = this.#words;
    const digest = createHash('sha256').update(id).digest();
    const [high, low] = [digest.readUInt32BE(0), digest.readUInt32BE(4)];
    const input = Buffer.from(hashOf(JSON.parse(inputJson)), 'base64url').readUInt32BE();
    let at = WORDS_PER_ID * (digest.readUInt32BE(8) % CAPACITY);
    for (; words[at + 3] !== 0; at = (at + WORDS_PER_ID) % words.length) {
      if (words[at] !== high || words[at + 1] !== low) continue;
      if (words[at + 2] === input) return;
      throw usageError(
        `${this.#fileName}:${line} has the id ${show(id)} of the row on line ${words[at + 3]!}, and other values. Give --id-field a field that tells the rows apart.`,
      );
    }
    if (++this.#size <= MAX_IDS) words.set([high, low, input, line], at);
  }
}
