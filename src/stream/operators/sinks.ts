// The sinks behind `stream.to()`: one calls a function for each item, and one writes to a Node stream.
import { once } from 'node:events';
import type { Writable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { ignore } from '../../model/errors.js';
import { node, port, type NodeDefinition, type StageContext } from '../definition.js';

export function callEach<Item>(sink: (item: Item, ctx: StageContext) => unknown): NodeDefinition {
  return node({
    name: 'to',
    inputs: { in: port<Item>() },
    create: (ctx) => ({ on: { in: (item) => sink(item, ctx) } }),
  });
}

/**
 * Defines a sink that writes each item to the stream, and waits whenever the stream asks it to. With `end`, the sink
 * ends the stream after the last item, and destroys it if the network fails first.
 */
export function writeTo(
  stream: Writable,
  end = stream !== process.stdout && stream !== process.stderr,
): NodeDefinition {
  // The stream may fail before the network starts. The next write or the flush reports that error, and until then it
  // must not become an uncaught exception.
  if (end) stream.on('error', ignore);
  return node({
    name: 'to',
    inputs: { in: port() },
    create({ signal, after }) {
      const fail = (): never => {
        throw stream.errored ?? new Error('The stream that it writes to is closed.');
      };
      // A timer's callback is a call of the node, so throwing there fails the node even if no further item comes.
      const onError = (): void => void after(0, fail);
      /** Resolves when the stream has drained or closed. Rejects if the stream fails or the node's signal aborts. */
      const drained = async (): Promise<void> => {
        const listeners = new AbortController();
        const stopListening = (): void => listeners.abort();
        signal.addEventListener('abort', stopListening);
        await Promise.race(
          ['drain', 'close'].map((event) => once(stream, event, { signal: listeners.signal })),
        ).finally(() => {
          signal.removeEventListener('abort', stopListening);
          stopListening();
        });
      };
      stream.on('error', onError);
      return {
        on: {
          in(item) {
            if (!stream.writable) fail();
            return stream.write(item) ? undefined : drained();
          },
        },
        flush() {
          if (end) return finished(stream.end(), { readable: false, signal });
          return stream.errored ? fail() : undefined;
        },
        close() {
          stream.off('error', onError);
          if (end && !stream.writableFinished) stream.destroy();
        },
      };
    },
  });
}
