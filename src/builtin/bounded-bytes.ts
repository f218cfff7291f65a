/** Keeps the first or the last `limit` bytes of a stream, so that a stream of any length takes bounded memory. */
export class BoundedBytes {
  readonly #limit: number;
  readonly #keep: 'start' | 'end';
  #chunks: Uint8Array[] = [];
  #heldBytes = 0;
  #totalBytes = 0;

  constructor(limit: number, keep: 'start' | 'end') {
    this.#limit = limit;
    this.#keep = keep;
  }

  /** Whether the stream was longer than the limit. */
  get overflowed(): boolean {
    return this.#totalBytes > this.#limit;
  }

  add(chunk: Uint8Array): void {
    this.#totalBytes += chunk.length;
    if (this.#keep === 'start' && this.#heldBytes >= this.#limit) return;
    this.#chunks.push(chunk);
    this.#heldBytes += chunk.length;
    // Trimming copies the bytes, so it waits until twice the limit is held.
    if (this.#heldBytes < 2 * this.#limit) return;
    this.#chunks = [this.bytes()];
    this.#heldBytes = this.#limit;
  }

  bytes(): Buffer {
    const all = Buffer.concat(this.#chunks);
    return this.#keep === 'start' ? all.subarray(0, this.#limit) : all.subarray(-this.#limit);
  }

  /** Returns the kept bytes as UTF-8 text. A character that the limit has cut in two is left out. */
  text(): string {
    const text = this.bytes().toString();
    return this.overflowed ? text.replace(this.#keep === 'start' ? /\uFFFD$/ : /^\uFFFD{1,3}/, '') : text;
  }
}
