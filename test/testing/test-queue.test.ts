// `createTestQueue` from `millrace/testing`: what `drain` waits for, and what happens as `advance` moves the clock.
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { connect, createServer, type AddressInfo } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { task } from 'millrace';
import { createTestQueue, type TestQueueOptions } from 'millrace/testing';
import { describe, expect, onTestFinished, test } from 'vitest';
import { serve } from '../builtin/server.js';

const DAY = 86_400_000;
const echo = task({ name: 'echo', run: (input: unknown) => input });
const waitsForAbort = task({ name: 'waitsForAbort', run: (_, { signal }) => once(signal, 'abort') });

async function open(options: TestQueueOptions<any>) {
  // With so long a `patience`, a drain that can only finish by waiting it out makes the test time out.
  const queue = await createTestQueue<any>({ now: 0, patience: '1h', ...options });
  onTestFinished(() => queue.close());
  return queue;
}

describe('drain', () => {
  test('runs a backlog with keys and retries, and leaves the clock alone', async () => {
    const flaky = task({
      name: 'flaky',
      retry: { attempts: 2, delay: 0 },
      run: (n: number, ctx) => (ctx.attempt === 1 ? Promise.reject(new Error('again')) : n),
    });
    const queue = await open({ tasks: [flaky], concurrency: 3 });
    await queue.pushMany(
      flaky,
      Array.from({ length: 1000 }, (_, n) => n),
      { key: (n) => `${n % 50}` },
    );
    await queue.drain();
    expect([(await queue.stats()).succeeded, queue.now()]).toEqual([1000, 0]);
  });

  test('does not wait for paused types, types with no handler and handlers that wait on their signal', async () => {
    const queue = await open({ tasks: [echo, waitsForAbort] });
    await queue.pause({ type: echo });
    await Promise.all([queue.push(echo, 1), queue.push('absent'), queue.push(waitsForAbort)]);
    await queue.drain();
    expect(await queue.stats()).toMatchObject({ queued: 2, running: 1 });
    await queue.resume({ type: echo });
    await queue.drain();
    expect(await queue.stats()).toMatchObject({ queued: 1, succeeded: 1 });
  });

  test('follows a parent through its children, up to one that is delayed', async () => {
    const parent = task({
      name: 'parent',
      async run(_, ctx) {
        ctx.progress(await (await ctx.push(echo, 'first')).result());
        return (await ctx.push(echo, 'second', { delay: '1d' })).result();
      },
    });
    const queue = await open({ tasks: [parent, echo] });
    const { id } = await queue.push(parent);
    await queue.drain();
    expect(await queue.get(id)).toMatchObject({ state: 'running', progress: 'first' });
    await queue.advance('1d');
    expect(await queue.get(id)).toMatchObject({ output: 'second', finishedAt: DAY });
  });

  test('waits for real I/O that takes longer than the patience option', async () => {
    const { url } = await serve((_, response) => setTimeout(() => response.end(), 400));
    const busy = task({
      name: 'busy',
      async run(_, { signal }) {
        await readFile(import.meta.filename, { signal });
        await sleep(400);
        await promisify(execFile)('sleep', ['0.4'], { signal });
        for (let call = 0; call < 3; call++) await (await fetch(url, { signal })).text();
      },
    });
    const queue = await open({ tasks: [busy], patience: 200 });
    await queue.push(busy);
    await queue.drain();
    expect((await queue.stats()).succeeded).toBe(1);
  });

  test('waits for an answer on a connection that the handler did not open', async () => {
    const server = createServer((peer) => peer.once('data', () => setTimeout(() => peer.end('row'), 50)));
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void server.close());
    const socket = connect((server.address() as AddressInfo).port, '127.0.0.1');
    await once(socket, 'connect');
    const closed = once(socket, 'close');
    const query = task({
      name: 'query',
      async run(_, { signal }) {
        socket.write('select');
        return String(await once(socket, 'data', { signal }));
      },
    });
    const queue = await open({ tasks: [query] });
    const { id } = await queue.push(query);
    await queue.drain();
    expect((await queue.get(id))?.output).toBe('row');
    await closed;
  });

  test('waits for a slow results store', async () => {
    const outputs = new Map<string, unknown>();
    const results = {
      get: (key: string) => outputs.get(key),
      set: (key: string, value: unknown) => sleep(50).then(() => outputs.set(key, value)),
      delete: (key: string) => outputs.delete(key),
    };
    const queue = await open({ tasks: [echo], results });
    await queue.push(echo, 1);
    await queue.drain();
    expect((await queue.stats()).succeeded).toBe(1);
  });
});

describe('advance', () => {
  test('starts a delayed task and later expires its record, each at the exact millisecond', async () => {
    const queue = await open({ tasks: [echo], retention: '1h' });
    const { id } = await queue.push(echo, 1, { delay: '1y' });
    const states = [];
    for (const span of [365 * DAY - 1, 1, '59m59s999ms', 1]) {
      await queue.advance(span);
      states.push((await queue.get(id))?.state);
    }
    expect(states).toEqual(['scheduled', 'succeeded', 'succeeded', undefined]);
  });

  test('opens a rate limit window by window', async () => {
    const limited = task({ name: 'limited', rateLimit: { max: 2, per: '1m' }, run: () => queue.now() });
    const queue = await open({ tasks: [limited] });
    const handles = await queue.pushMany(limited, [1, 2, 3, 4, 5]);
    await queue.drain();
    expect((await queue.stats()).succeeded).toBe(2);
    await queue.advance('1h');
    expect(await Promise.all(handles.map((handle) => handle.result()))).toEqual([
      0, 0, 60_000, 60_000, 120_000,
    ]);
  });

  test('times out a handler, and frees the slot of one that never returns', async () => {
    const neverReturns = task({ name: 'neverReturns', timeout: '30s', run: () => new Promise(() => {}) });
    const queue = await open({ tasks: [neverReturns, echo], concurrency: 1, patience: 20 });
    const { id } = await queue.push(neverReturns);
    await queue.push(echo, 1, { delay: '1s' });
    await queue.advance('1m');
    expect(await queue.get(id)).toMatchObject({ error: { code: 'TIMEOUT' }, finishedAt: 30_000 });
    expect((await queue.stats()).succeeded).toBe(1);
  });

  test("ends a batch's wait", async () => {
    const sizes = task({
      name: 'sizes',
      batch: { size: 9, wait: '1s' },
      run: (all) => all.map(() => all.length),
    });
    const queue = await open({ tasks: [sizes] });
    const [handle] = await queue.pushMany(sizes, [1, 2]);
    await queue.advance(999);
    expect((await queue.stats()).queued).toBe(2);
    await queue.advance(1);
    expect((await queue.get(handle!.id))?.output).toBe(2);
  });

  test('runs every tick of a year at its time, and the worker is still listed', async () => {
    const ticks: number[] = [];
    const tick = task({ name: 'tick', run: () => void ticks.push(queue.now()) });
    const queue = await open({ tasks: [tick] });
    await queue.schedule('hourly', { every: '1h', task: tick });
    await queue.advance('1y');
    expect(ticks).toEqual(Array.from({ length: 365 * 24 }, (_, hour) => (hour + 1) * 3_600_000));
    expect((await queue.stats()).types).toMatchObject([{ type: 'tick', succeeded: 24, workers: 1 }]);
  });

  test('follows a cron line through a change of the clocks', async () => {
    const queue = await open({ tasks: [echo], now: '2030-03-30T00:00:00Z', retention: '1y' });
    await queue.schedule('morning', { cron: '0 9 * * *', timezone: 'Europe/Paris', task: echo });
    await queue.advance('2d');
    const { items } = await queue.list({ state: 'succeeded' });
    expect(items.map(({ finishedAt }) => new Date(finishedAt!).getUTCHours())).toEqual([7, 8]);
  });

  test('adds up calls that overlap', async () => {
    const queue = await open({ now: '2030-01-01T00:00:00Z' });
    await Promise.all([queue.advance('1d'), queue.advance('2d')]);
    expect(new Date(queue.now()).toISOString()).toBe('2030-01-04T00:00:00.000Z');
  });
});

test('runs a task without a drain, and closes without waiting for a handler that is still running', async () => {
  const queue = await open({ tasks: [echo, waitsForAbort] });
  await queue.push(waitsForAbort);
  expect(await queue.run(echo, 'hi')).toBe('hi');
  await queue.close();
  await expect(queue.drain()).rejects.toMatchObject({ code: 'CLOSED' });
});

test('refuses wrong options and durations', async () => {
  await expect(createTestQueue({ store: {} } as never)).rejects.toThrow('a test queue is always local');
  await expect(createTestQueue({ now: 'noon' })).rejects.toThrow('options.now must be');
  await expect(createTestQueue({ task: [] } as never)).rejects.toThrow('Did you mean "tasks"?');
  await expect((await open({})).advance(-1)).rejects.toThrow('duration must be at least 0');
});
