// Nodes that run on threads. They need a module of their own, because each thread imports the module of its node.
import { threadId } from 'node:worker_threads';
import { node, port, requestPort } from 'millrace/stream';

/** Gathers its items, and at the end emits them with its thread's id. Certain strings make it misbehave instead. */
export const tally = node({
  name: 'tally',
  thread: true,
  inputs: { in: port<any>() },
  outputs: { out: port<any>() },
  create({ emit, params }) {
    const seen: unknown[] = [];
    return {
      on: {
        async in(item) {
          if (item === 'throw') throw new RangeError('out of range');
          if (item === 'spin') for (;;);
          if (item === 'exit') process.exit(3);
          if (item === 'function') return emit.out(() => {});
          if (item === 'endless') for (let n = 0; ; n++) await emit.out(n);
          seen.push(item);
        },
      },
      flush: () => emit.out({ threadId, params, seen }),
    };
  },
});

/** Answers each request with the square of its number. */
export const squarer = node({
  name: 'squarer',
  thread: true,
  inputs: { asked: requestPort<number, number>() },
  create: () => ({ on: { asked: (n) => n * n } }),
});

/** Makes a node that this module does not export, so that its thread cannot find it. */
export const hidden = () =>
  node({ name: 'hidden', thread: true, inputs: { in: port() }, create: () => ({ on: { in() {} } }) });

export const echo = node({
  name: 'echo',
  thread: true,
  inputs: { in: port<any>() },
  outputs: { out: port<any>() },
  create: ({ emit }) => ({ on: { in: (item) => emit.out(item) } }),
});
