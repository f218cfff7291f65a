import { isMainThread } from 'node:worker_threads';
import { NonRetryableError, task } from 'millrace';
import { node, port } from 'millrace/stream';

export const double = task({ name: 'double', run: (n: number) => n * 2 });
export const refuse = task({
  name: 'refuse',
  retry: 3,
  run() {
    throw new NonRetryableError('No.', { cause: new Error('Because.') });
  },
});
export const where = task({ name: 'where', thread: true, run: () => ({ onThread: !isMainThread }) });
export const tag = node({
  name: 'tag',
  thread: true,
  inputs: { in: port<number>() },
  outputs: { out: port<string>() },
  create: ({ emit }) => ({ on: { in: (n) => emit.out(`${n} ${isMainThread ? 'here' : 'there'}`) } }),
});
