import type { Readable } from 'node:stream';
import { encodeJson, type NoPorts } from '../../src/for-cli/streams.js';
import { node, port, type NodeDefinition, type Port } from '../../src/stream/index.js';
import { parseRow } from '../input/read-json.js';
import { linesOf, textOf } from '../input/read-text.js';
import { printWithBackpressure } from '../output/streams.js';
import { printable } from '../output/text.js';

const MAX_BUFFERED_LENGTH = 64 * 1024;

/**
 * Yields the values in JSON Lines. An error goes to `onError` and ends the values as the end of the file would, so
 * that the earlier lines still pass through the network.
 */
export async function* valuesIn(
  source: Readable,
  name: string,
  maxLength: number,
  onError: (error: unknown) => void,
): AsyncGenerator<unknown> {
  try {
    for await (const lines of linesOf(textOf(source, name), name, maxLength))
      for (const line of lines) yield parseRow(line.text, `${name}:${line.number}`);
  } catch (error) {
    onError(error);
  }
}

/**
 * Returns a stream node that prints each item as a line of JSON. The lines of one turn of the event loop share a
 * write.
 */
export function stdoutNode(): NodeDefinition<{ in: Port }, NoPorts, unknown> {
  return node({
    name: 'output',
    inputs: { in: port() },
    create({ after }) {
      let text = '';
      const write = (): Promise<void> | undefined => {
        const lines = text.slice(0, -1);
        text = '';
        return lines === '' ? undefined : printWithBackpressure(lines);
      };
      const add = (item: unknown): Promise<void> | undefined => {
        if (text === '') after(0, write);
        text += `${printable(encodeJson(item ?? null, 'The item', Infinity))}\n`;
        return text.length < MAX_BUFFERED_LENGTH ? undefined : write();
      };
      return { on: { in: add }, close: write };
    },
  });
}
