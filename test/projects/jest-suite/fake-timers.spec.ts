// Jest runs this file. The timers are fake before the library loads, as with the setting `fakeTimers.enableGlobally`.
import { readFile } from 'node:fs/promises';
import { expect, jest, test } from '@jest/globals';

jest.useFakeTimers();
const { createQueue, flow, task } = jest.requireActual<typeof import('millrace')>('millrace');
const { network } = jest.requireActual<typeof import('millrace/stream')>('millrace/stream');
const { runTask } = jest.requireActual<typeof import('millrace/testing')>('millrace/testing');

const double = task({ name: 'double', run: (n: number) => n * 2 });

test('the test kit keeps its own time', async () => {
  const flaky = task({
    name: 'flaky',
    retry: { attempts: 3, delay: '1h' },
    run: (_: void, ctx) => readFile(ctx.attempt < 3 ? 'missing.txt' : 'package.json', 'utf8'),
  });
  expect(await runTask(flaky)).toMatchObject({ state: 'succeeded', attempts: 3 });
  const stuck = task({ name: 'stuck', timeout: '1h', run: () => new Promise(() => {}) });
  expect((await runTask(stuck, undefined, { patience: 10 })).error?.code).toBe('TIMEOUT');
});

test('a local queue runs what is ready, and its delays follow the fake timers', async () => {
  const queue = await createQueue({ tasks: [double] });
  const numbers = Array.from({ length: 500 }, (_, n) => n);
  const all = flow({ name: 'all' }, (f) => f.each('doubled', numbers, double, (item) => item));
  expect(await queue.run(all)).toEqual(numbers.map((n) => n * 2));
  const later = await queue.push(double, 2, { delay: '1h' });
  await jest.advanceTimersByTimeAsync(3_599_000);
  expect((await queue.get(later.id))?.state).toBe('scheduled');
  await jest.advanceTimersByTimeAsync(1000);
  expect(await later.result()).toBe(4);
  await queue.close();
});

test('a stream runs', async () => {
  const seen: number[] = [];
  const net = network();
  net.from([1, 2]).to((n) => seen.push(n));
  await net.run();
  expect(seen).toEqual([1, 2]);
});
