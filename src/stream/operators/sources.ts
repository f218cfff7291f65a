// The sources behind `net.from()` and `net.ticker()`.
import { Readable } from 'node:stream';
import { show } from '../../model/checks.js';
import { parseDuration, type Duration } from '../../model/duration.js';
import { ignore, invalid } from '../../model/errors.js';
import { node, port, type NodeContext, type NodeDefinition, type NoPorts, type Port } from '../definition.js';

/** What `net.from` can read. Node streams and web streams are async iterables, so they are included. */
export type Source<Item> = Iterable<Item> | AsyncIterable<Item>;
export type SourceNode<Item> = NodeDefinition<NoPorts, { out: Port<Item> }, unknown>;
type SourceOpener<Item> = (signal: AbortSignal) => Source<Item> | Promise<Source<Item>>;

/** One way to read and close every kind of source. */
interface SourceReader<Item> {
  next(): IteratorResult<Item> | Promise<IteratorResult<Item>>;
  /** `isReading` says that a `next` is pending. Closing must not wait for that item, which may never come. */
  close(isReading: boolean): unknown;
}

function isSource(value: unknown): value is Source<unknown> {
  return (
    value !== undefined &&
    value !== null &&
    (Symbol.iterator in Object(value) || Symbol.asyncIterator in Object(value))
  );
}

function checkSource<Item>(source: Source<Item>): Source<Item> {
  if (isSource(source)) return source;
  throw invalid(
    'source',
    `must be an iterable, an async iterable or a stream, or a function that gives one, not ${show(source)}.`,
  );
}

function readerOf<Item>(source: Source<Item>): SourceReader<Item> {
  if (source instanceof ReadableStream) {
    const reader = (source as ReadableStream<Item>).getReader();
    return {
      next: () => reader.read() as Promise<IteratorResult<Item>>,
      close: () => reader.cancel().catch(ignore),
    };
  }
  const iterator =
    Symbol.asyncIterator in Object(source)
      ? (source as AsyncIterable<Item>)[Symbol.asyncIterator]()
      : (source as Iterable<Item>)[Symbol.iterator]();
  return {
    next: () => iterator.next(),
    close(isReading) {
      if (source instanceof Readable) source.destroy();
      const returned = iterator.return?.();
      if (!isReading) return returned;
      // An async generator in the middle of an `await` returns only after that wait, so its return is not awaited.
      Promise.resolve(returned).catch(ignore);
      return undefined;
    },
  };
}

/** Returns whether the source is a stream or an iterator. Unlike an array, those cannot be read a second time. */
function isReadOnce(source: object): boolean {
  return source instanceof Readable || source instanceof ReadableStream || 'next' in Object(source);
}

/** Defines a node that emits the items of `source`. If that is a function, each start of the network calls it. */
export function readFrom<Item>(source: Source<Item> | SourceOpener<Item>): SourceNode<Item> {
  const given = typeof source === 'function' ? undefined : checkSource(source);
  // The stream may fail before the network starts. Reading it reports that error, and until then the error must not
  // become an uncaught exception.
  if (given instanceof Readable) given.on('error', ignore);
  let wasRead = false;
  return node({
    name: 'from',
    outputs: { out: port<Item>() },
    async create(ctx) {
      if (given && wasRead && isReadOnce(given))
        throw invalid('source', 'can be read only once. To run again, give from() a function that opens it.');
      wasRead = true;
      const opened = given ?? checkSource(await (source as SourceOpener<Item>)(ctx.signal));
      return produceFrom(readerOf(opened), ctx);
    },
  });
}

/** Returns the instance of a source node. After an abort, its `produce` does not wait for a read that hangs. */
function produceFrom<Item>(
  reader: SourceReader<Item>,
  { emit, signal }: NodeContext<{ out: Port<Item> }>,
): { produce(): Promise<void>; close(): unknown } {
  let isReading = false;
  /** Whether `produce` has ended without the pending read. The item of that read is dropped if it still comes. */
  let isCutOff = false;
  async function read(): Promise<void> {
    while (!signal.aborted) {
      let next = reader.next();
      if ('then' in next) {
        isReading = true;
        next = await next;
        isReading = false;
      }
      if (next.done || isCutOff) return;
      const room = emit.out(next.value);
      if (room) await room;
    }
  }
  return {
    produce: () =>
      new Promise((resolve, reject) => {
        read().then(resolve, reject);
        const cutOff = (): void => {
          isCutOff = isReading;
          if (isCutOff) resolve();
        };
        // A pending read gets until the end of this turn of the event loop, so an item that is on its way is not lost.
        signal.addEventListener('abort', () => setImmediate(cutOff));
      }),
    close: () => reader.close(isReading),
  };
}

/** Defines a node that emits the time at each interval of `every`. */
export function ticker(every: Duration): SourceNode<number> {
  const ms = parseDuration(every, 'every', 1);
  return node({
    name: 'ticker',
    outputs: { out: port<number>() },
    create: ({ emit, now, sleep, signal }) => ({
      async produce() {
        // Each tick is timed from the start, so that delays do not add up. Ticks that pass while the node waits for
        // room are skipped.
        const start = now();
        for (let tick = 1; ; tick = Math.max(tick + 1, Math.floor((now() - start) / ms) + 1)) {
          await sleep(Math.max(0, start + tick * ms - now()));
          if (signal.aborted) return;
          await emit.out(now());
        }
      },
    }),
  });
}
