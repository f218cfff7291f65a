// Compile-time tests of `task()`, queues and clients. types.test.ts compiles this file, and nothing runs it.
import { createQueue, task, type Queue, type QueueApi } from 'millrace';
import { createClient } from 'millrace/client';
import { startGateway } from 'millrace/server';
import { expectTypeOf } from 'vitest';
import { z } from 'zod';

const resize = task({
  name: 'image.resize',
  input: z.object({ width: z.number(), format: z.string().default('png') }),
  async run(input) {
    expectTypeOf(input).toEqualTypeOf<{ width: number; format: string }>();
    return { at: new Date(), sizes: [input.width] };
  },
});
const label = task({ name: 'label', run: (n: number) => `#${n}`, fallback: (_, n) => n.toFixed() });
const cleanup = task({ name: 'cleanup', run() {} });
const bulk = task({
  name: 'bulk',
  batch: { size: 3 },
  run: async (numbers: number[]) => numbers.map((n) => (n > 0 ? n.toFixed() : new Error('no'))),
});
export const tasks = { resize, label, cleanup, bulk, helper: 'not a task' };

// @ts-expect-error A Date cannot arrive.
task({ name: 'dated', run: (input: { at: Date }) => input.at.getTime() });
// @ts-expect-error The output does not fit its schema.
task({ name: 'wrong', output: z.string(), run: () => 1 });

const queue = await createQueue({ tasks: [resize, label, cleanup, bulk] });
expectTypeOf(await queue.run(resize, { width: 1 })).toEqualTypeOf<{ at: string; sizes: number[] }>();
expectTypeOf(await queue.run('image.resize', { width: 1 })).toEqualTypeOf<{ at: string; sizes: number[] }>();
expectTypeOf(await (await queue.push('label', 1)).result()).toEqualTypeOf<string>();
expectTypeOf(await queue.run(bulk, 1)).toEqualTypeOf<string>();
expectTypeOf(await queue.run('any' as string, 1)).toEqualTypeOf<unknown>();
await queue.run(cleanup);
await queue.pushMany('label', [1, 2], { id: (n) => n.toFixed() });
await queue.schedule('s', { every: '1h', task: label, input: 1 });
// @ts-expect-error No such task.
await queue.run('lable', 1);
// @ts-expect-error The input is a number.
await queue.push('label', '1');
// @ts-expect-error The input is required.
await queue.push(label);
// @ts-expect-error The input is a number.
await queue.schedule('s', { every: '1h', task: 'label', input: '1' });

const client = createClient<typeof tasks>({ address: 'localhost:50051' });
expectTypeOf(await client.run('label', 1)).toEqualTypeOf<string>();
// @ts-expect-error The width is missing.
await client.run('image.resize', {});

const untyped = await createQueue();
expectTypeOf(await untyped.run(label, 1)).toEqualTypeOf<string>();
expectTypeOf(await untyped.run('anything', { at: 'all' })).toEqualTypeOf<unknown>();
expectTypeOf(await untyped.kv.typed<{ at: Date }>().get('k')).toEqualTypeOf<{ at: string } | undefined>();

const anyQueue: Queue = queue;
const anyClient: QueueApi = client;
expectTypeOf(await anyQueue.run(label, 1)).toEqualTypeOf<string>();
expectTypeOf(await anyClient.run('label', 1)).toEqualTypeOf<unknown>();

await startGateway(queue);
await startGateway(untyped);
// @ts-expect-error A gateway serves a queue, not a client.
await startGateway(client);
// @ts-expect-error The queue must be awaited.
await startGateway(createQueue());
