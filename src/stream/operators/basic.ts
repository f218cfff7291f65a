// The operators that need no clock (`map`, `filter`, `flatMap`, `take` and `reduce`), and helpers for all operators.
//
// A handler that emits one item for each input drops what `emit` returns, often with `void`. Returning it would make
// the call asynchronous. It is not needed either, because a node takes no more items while its output is backed up.
import { checkInteger, show } from '../../model/checks.js';
import {
  isThenable,
  node,
  port,
  type Awaitable,
  type NodeDefinition,
  type Port,
  type Room,
  type StageContext,
} from '../definition.js';

/** The definition of a node that has one input, `in`, and one output, `out`. */
export type Operator<In = never, Out = unknown> = NodeDefinition<
  { in: Port<In> },
  { out: Port<Out> },
  unknown
>;
/** What a `flatMap` function may return. A string is iterable too, but is refused because it is usually a mistake. */
export type Many<Item> = (Iterable<Item> & object) | AsyncIterable<Item>;

/** Returns the ports of an `Operator`, to be spread into the argument of `node()`. */
export function inAndOut<In, Out>(): { inputs: { in: Port<In> }; outputs: { out: Port<Out> } } {
  return { inputs: { in: port<In>() }, outputs: { out: port<Out>() } };
}

/** Calls `next` with the value, at once unless the value is a promise. Thus a synchronous stage makes no promise. */
export function andThen<T>(value: Awaitable<T>, next: (value: T) => unknown): unknown {
  return isThenable(value) ? Promise.resolve(value).then(next) : next(value);
}

/** Defines a node that emits its items unchanged. It serves as `merge`, and as each input of a sub-network. */
export function passOn<Item>(name: string): Operator<Item, Item> {
  return node({
    name,
    ...inAndOut<Item, Item>(),
    create: ({ emit }) => ({ on: { in: (item) => void emit.out(item) } }),
  });
}

export function map<In, Out>(mapper: (item: In, ctx: StageContext) => Awaitable<Out>): Operator<In, Out> {
  return node({
    name: 'map',
    ...inAndOut<In, Out>(),
    create(ctx) {
      const emit = (mapped: Out): void => void ctx.emit.out(mapped);
      return { on: { in: (item) => andThen(mapper(item, ctx), emit) } };
    },
  });
}

export function filter<Item>(test: (item: Item, ctx: StageContext) => unknown): Operator<Item, Item> {
  return node({
    name: 'filter',
    ...inAndOut<Item, Item>(),
    create: (ctx) => ({
      on: {
        in: (item) =>
          andThen(test(item, ctx), (isKept) => {
            if (isKept) ctx.emit.out(item);
          }),
      },
    }),
  });
}

export function flatMap<In, Out>(
  mapper: (item: In, ctx: StageContext) => Awaitable<Many<Out>>,
): Operator<In, Out> {
  return node({
    name: 'flatMap',
    ...inAndOut<In, Out>(),
    create(ctx) {
      const emit = (many: Many<Out>): unknown => emitAll(many, ctx.emit.out);
      return { on: { in: (item) => andThen(mapper(item, ctx), emit) } };
    },
  });
}

/** Emits the items of an iterable as there is room. Returns a promise only if it has to wait for an item or room. */
export function emitAll<Item>(many: Many<Item>, emit: (item: Item) => Room): Promise<void> | undefined {
  if (typeof many !== 'object' || many === null || !(Symbol.iterator in many || Symbol.asyncIterator in many))
    throw new TypeError(`flatMap needs an array or another iterable, and got ${show(many)}.`);
  if (Symbol.asyncIterator in many) return emitAsync(many, emit);
  const iterator = many[Symbol.iterator]();
  for (let next = iterator.next(); !next.done; next = iterator.next()) {
    const room = emit(next.value);
    if (room) return emitRest(room, iterator, emit);
  }
  return undefined;
}

/** Goes on with a synchronous iterator after the first of its items that found no room. */
async function emitRest<Item>(
  firstRoom: Room,
  iterator: Iterator<Item>,
  emit: (item: Item) => Room,
): Promise<void> {
  try {
    await firstRoom;
    for (let next = iterator.next(); !next.done; next = iterator.next()) {
      const room = emit(next.value);
      if (room) await room;
    }
  } finally {
    // A wait for room rejects if the node is abandoned, and a generator must then still get to clean up.
    iterator.return?.();
  }
}

async function emitAsync<Item>(many: AsyncIterable<Item>, emit: (item: Item) => Room): Promise<void> {
  for await (const item of many) {
    const room = emit(item);
    if (room) await room;
  }
}

export function take<Item>(count: number): Operator<Item, Item> {
  checkInteger(count, 'count', 0);
  return node({
    name: 'take',
    ...inAndOut<Item, Item>(),
    create({ emit, finish }) {
      let left = count;
      if (left === 0) finish();
      return {
        on: {
          in(item) {
            emit.out(item);
            if (--left === 0) finish();
          },
        },
      };
    },
  });
}

export function reduce<Item, Sum>(
  reducer: (sum: Sum, item: Item) => Awaitable<Sum>,
  initial: Sum | (() => Sum),
): Operator<Item, Sum> {
  const start = (): Sum => (typeof initial === 'function' ? (initial as () => Sum)() : initial);
  return node({
    name: 'reduce',
    ...inAndOut<Item, Sum>(),
    create({ emit }) {
      let sum = start();
      const keep = (next: Sum): void => {
        sum = next;
      };
      return { on: { in: (item) => andThen(reducer(sum, item), keep) }, flush: () => emit.out(sum) };
    },
  });
}
