import { task } from 'millrace';
import { createTestQueue, runTask } from 'millrace/testing';
import { expect, test } from 'vitest';
import { stepsOf } from '../steps/support.js';
import { double, refusal } from '../support/tasks.js';

const DAY = 86_400_000;

const onboard = task({
  name: 'onboard',
  timeout: '10s',
  async run(n: number, ctx) {
    const account = await ctx.step(
      'create',
      ({ attempt }) => (attempt < 3 ? Promise.reject(new Error('down')) : n),
      {
        retry: { attempts: 3, delay: '1d' },
      },
    );
    await ctx.sleep('cool-off', '3d');
    const answer = await ctx.waitFor('approval', { timeout: '7d' });
    return [await ctx.run(double, account), answer];
  },
});

test('runTask skips sleeps and pauses, and sends its signals', async () => {
  const record = await runTask(onboard, 4, {
    tasks: [double],
    signals: { approval: 'yes', unused: 1 },
    now: 0,
  });
  expect(record).toMatchObject({ output: [8, 'yes'], attempts: 1, finishedAt: 5 * DAY });
  expect(record.steps!.map(({ name, finishedAt }) => [name, finishedAt! / DAY])).toEqual([
    ['create', 2],
    ['cool-off', 5],
    ['approval', 5],
    ['double', 5],
  ]);
});

test('runTask lets a wait time out, and names a signal or a child that it was not given', async () => {
  expect(await runTask(onboard, 4, { now: 0 })).toMatchObject({
    finishedAt: 12 * DAY,
    error: { message: 'No signal "approval" came within 7d.' },
  });
  const waiter = task({ name: 'waiter', run: (_: null, ctx) => ctx.waitFor('go') });
  expect((await refusal(runTask(waiter, null))).message).toContain('options.signals lacks "go"');
  const parent = task({ name: 'parent', run: (_: null, ctx) => ctx.run(waiter, null) });
  expect((await refusal(runTask(parent, null, { tasks: [waiter] }))).message).toContain('the child waiter');
  expect((await refusal(runTask(parent, null))).message).toContain('options.tasks lacks waiter');
});

test('the test queue shows a task as waiting until its clock or a signal ends the wait', async () => {
  await using queue = await createTestQueue({ tasks: [onboard, double] });
  const handle = await queue.push(onboard, 1, { id: 'a' });
  await queue.advance(5 * DAY - 1);
  expect(await stepsOf(queue, 'a')).toEqual(['waiting', 'create succeeded', 'cool-off waiting']);
  await queue.advance(1);
  expect((await stepsOf(queue, 'a')).at(-1)).toBe('approval waiting');
  await queue.signal('a', 'approval', true);
  expect(await handle.result()).toEqual([2, true]);
});

test('a sleep can end at a date, and the timeout adds up the running time of an attempt', async () => {
  const gates: (() => void)[] = [];
  const slow = task({
    name: 'slow',
    timeout: '10s',
    async run(_: null, ctx) {
      for (const day of [1, 2]) {
        await ctx.step('work', () => new Promise<void>((resolve) => gates.push(resolve)));
        await ctx.sleep('until', new Date(day * DAY));
      }
    },
  });
  await using queue = await createTestQueue({ tasks: [slow], now: 0, patience: 20 });
  await queue.push(slow, null, { id: 'a' });
  await queue.advance('6s');
  gates[0]();
  await queue.advance('2d');
  expect(await queue.get('a')).toMatchObject({ error: { code: 'TIMEOUT' }, finishedAt: DAY + 4000 });
});
