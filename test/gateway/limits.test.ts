import { once } from 'node:events';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { status } from '@grpc/grpc-js';
import { expect, test } from 'vitest';
import { range } from '../support/tasks.js';
import { gatedTask, openAll, openClient, openGateway, openQueue, protoClient, rejection } from './support.js';

const MIB = 1024 * 1024;

test('waits past the limit are refused until others end, and a refused run() stores no task', async () => {
  const { gated, open } = gatedTask();
  const queue = await openQueue({ tasks: [gated] });
  const client = openClient((await openGateway(queue, 0, { limits: { waits: 2 } })).address);
  const runs = ['a', 'b', 'c'].map((id) => client.run('gated', id, { id }));
  const full = { code: 'QUEUE_FULL', message: expect.stringContaining('2 open waits') };
  expect(await rejection(runs[2])).toMatchObject(full);
  expect(await queue.get('c')).toBeUndefined();
  expect(await rejection(client.result('a'))).toMatchObject(full);
  open();
  expect(await Promise.all(runs.slice(0, 2))).toEqual(['a', 'b']);
  expect(await client.result('a')).toBe('a');
});

test('watches past the limit are refused until one ends', async () => {
  const queue = await openQueue();
  const { address } = await openGateway(queue, 0, { limits: { watches: 1 } });
  const client = openClient(address);
  const { id } = await queue.push('unserved');
  const first = client.watch({ id });
  await first.next();
  expect(await rejection(client.watch({ id }).next())).toMatchObject({ code: 'QUEUE_FULL' });
  await first.return();
  await queue.cancel(id);
  for (let round = 0; round < 2; round++) {
    await expect.poll(() => client.watch({ id }).next()).toMatchObject({ value: { state: 'cancelled' } });
  }
});

test('a message past the limit is refused before it is read', async () => {
  const { gateway } = await openAll({ maxValueBytes: 1024 });
  const push = protoClient(gateway.address).call('Push', { type: 'echo', input_json: '1'.repeat(9 * MIB) });
  expect((await rejection(push)).code).toBe(status.RESOURCE_EXHAUSTED);
});

test('a watcher that stops reading is ended, and what it missed is not kept', async () => {
  setFlagsFromString('--expose-gc');
  const collect = runInNewContext('gc');
  const memory = () => {
    collect();
    const { heapUsed, external } = process.memoryUsage();
    return heapUsed + external;
  };
  const { queue, gateway } = await openAll();
  const stream = protoClient(gateway.address).stub.Watch({});
  await once(stream, 'readable');
  const failed = once(stream, 'error');

  const before = memory();
  let peak = 0;
  // The loop creates and deletes 120 MiB of records. Only the stalled watcher could keep them in memory.
  for (const round of range(16)) {
    await Promise.all(
      range(500).map(async (n) => {
        const metadata = { filler: Buffer.alloc(15_000, `${round}:${n}`).toString() };
        const { id } = await queue.push('unserved', null, { metadata });
        await queue.cancel(id);
        await queue.delete(id);
      }),
    );
    peak = Math.max(peak, memory() - before);
  }
  expect(peak).toBeLessThan(48 * MIB);
  expect(memory() - before).toBeLessThan(12 * MIB);
  stream.resume();
  expect((await failed)[0]).toMatchObject({
    code: status.RESOURCE_EXHAUSTED,
    details: expect.stringContaining('behind'),
  });
});
