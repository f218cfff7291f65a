// `runTask` from `millrace/testing`, which runs one task to its end on a clock that skips every wait.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { RetryAfterError, task } from 'millrace';
import { runTask } from 'millrace/testing';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { later, onThread } from './thread-tasks.js';

const HOUR = 3_600_000;

test('gives the record, after schemas, middleware and JSON', async () => {
  const stamp = task({
    name: 'stamp',
    input: z.object({ at: z.number().default(0) }),
    run({ at }, ctx) {
      ctx.log('for', ctx.metadata.user);
      return new Date(at);
    },
  });
  const record = await runTask(
    stamp,
    {},
    { metadata: { user: 'ada' }, middleware: [async (_, next) => [await next()]] },
  );
  expect(record).toMatchObject({
    state: 'succeeded',
    output: ['1970-01-01T00:00:00.000Z'],
    logs: [{ message: 'for ada' }],
  });
  await expect(runTask(stamp, { at: 'noon' } as never)).rejects.toMatchObject({
    code: 'INVALID_INPUT',
    path: 'input.at',
  });
});

test('skips the waits between attempts, and resolves with a failure', async () => {
  const failing = task({
    name: 'failing',
    retry: { attempts: 4, delay: '1h', factor: 2 },
    run: () => Promise.reject(new Error('no')),
  });
  const record = await runTask(failing, undefined, { now: 0 });
  expect(record).toMatchObject({ state: 'failed', error: { message: 'no' } });
  expect(record.history.map(({ startedAt }) => startedAt / HOUR)).toEqual([0, 1, 3, 7]);
});

test.each([
  ['waits on its signal', (signal: AbortSignal) => once(signal, 'abort')],
  ['sleeps past its timeout', (signal: AbortSignal) => sleep(2 * HOUR, null, { signal })],
  ['never returns', () => new Promise(() => {})],
])('times out a handler that %s, and falls back', async (_, wait) => {
  const slow = task({
    name: 'slow',
    timeout: '1h',
    retry: { attempts: 2, delay: 0 },
    run: (_, ctx) => wait(ctx.signal),
    fallback: () => 'instead',
  });
  const record = await runTask(slow, undefined, { now: 0, patience: 50 });
  expect(record).toMatchObject({ output: 'instead', attempts: 2, finishedAt: 2 * HOUR });
});

test('does not time out a handler that sleeps for less than its timeout', async () => {
  const sleeper = task({
    name: 'sleeper',
    timeout: '1h',
    run: (_, { signal }) => sleep(100, 'rested', { signal }),
  });
  expect((await runTask(sleeper, undefined, { patience: 10 })).output).toBe('rested');
});

test('runs a handler on a thread, and its delayed child', async () => {
  const record = await runTask(onThread, null, { tasks: [later], now: 0, patience: 10 });
  expect(record).toMatchObject({ output: 'child', finishedAt: HOUR });
});

test('names a child that has no handler', async () => {
  const parent = task({ name: 'parent', run: async (_, ctx) => (await ctx.push('absent')).result() });
  await expect(runTask(parent)).rejects.toThrow('options.tasks lacks absent');
});

test('gives up on a task that puts itself off for ever', async () => {
  const never = task({
    name: 'never',
    run: () => Promise.reject(new RetryAfterError('1s', { spendAttempt: false })),
  });
  await expect(runTask(never)).rejects.toMatchObject({ code: 'TIMEOUT' });
});

test('refuses a misspelt option, and a name in place of a task', async () => {
  await expect(runTask(later, null, { dely: 1 } as never)).rejects.toThrow('Did you mean "delay"?');
  await expect(runTask('later' as never)).rejects.toThrow('must be what task() returned');
});
