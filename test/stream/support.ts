// Helpers and small nodes that the tests of streams share.
import { network, node, port } from 'millrace/stream';
import { TestClock } from '#internal/testing/test-clock.js';

export const range = (length: number, from = 0) => Array.from({ length }, (_, index) => from + index);
/** Resolves after one turn of the event loop. */
export const turn = () => new Promise((resolve) => setImmediate(resolve));

/** Returns a promise, `opened`, that stays pending until the test calls `open`. */
export function gate<T = void>() {
  let open!: (value: T) => void;
  const opened = new Promise<T>((resolve) => (open = resolve));
  return { open, opened };
}

/** Returns a source, `items`, that counts up for ever. `read` and `closed` show what the network has done with it. */
export function endless() {
  const state = { read: 0, closed: false };
  function* items() {
    try {
      for (;;) yield state.read++;
    } finally {
      state.closed = true;
    }
  }
  return Object.assign(state, { items });
}

/**
 * Returns a network on a clock that stands still until the test calls `moveTo`. That function stops at each timer on
 * the way and lets the network become idle, so every node sees the exact time at which its timer was due.
 */
export function networkOnTestClock(options = {}) {
  const clock = new TestClock(0);
  const net = network({ ...options, clock });
  const moveTo = async (time: number) => {
    await net.idle();
    while (clock.nextAt <= time) {
      clock.moveTo(clock.nextAt);
      await net.idle();
    }
    clock.moveTo(time);
  };
  return { net, clock, moveTo };
}

/** Defines a node that emits what `work` makes of each item, and waits until there is room for it. */
export const relay = (name = 'relay', work: (item: any) => any = (item) => item) =>
  node({
    name,
    inputs: { in: port<any>() },
    outputs: { out: port<any>() },
    create: ({ emit }) => ({ on: { in: async (item) => emit.out(await work(item)) } }),
  });

/** Defines a sink that adds each item to `seen`. Its call then lasts as long as `work` does. */
export const sinkInto = (seen: unknown[], work: (item: any) => unknown = () => {}) =>
  node({
    name: 'sink',
    inputs: { in: port<any>() },
    create: () => ({
      on: {
        in(item) {
          seen.push(item);
          return work(item);
        },
      },
    }),
  });
