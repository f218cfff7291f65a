import { task } from 'millrace';
import { createClient, MillraceError } from 'millrace/client';
import { expect, onTestFinished, test, vi } from 'vitest';
import { z } from 'zod';
import { connectBackend } from '#internal/client/backend.js';
import { GatewayConnection } from '#internal/client/connection.js';
import { echo, gatedTask, openAll, openClient, rejection } from './support.js';

const MIB = 1024 * 1024;
const range = (length: number) => Array.from({ length }, (_, index) => index);

/** Starts recording the gRPC methods that clients call. Returns the function that lists them. */
function recordMethods() {
  const start = vi.spyOn(GatewayConnection.prototype, 'start');
  onTestFinished(() => start.mockRestore());
  return () => start.mock.calls.map(([method]) => method);
}

function comparableFields(error: any): unknown {
  const { name, code, message, path, cause } = error;
  return {
    name,
    code,
    message,
    path,
    cause: cause && { stack: cause.stack, ...(comparableFields(cause) as object) },
  };
}

test('every kind of answer equals that of the queue behind the gateway', async () => {
  const noted = task({
    name: 'noted',
    retry: { attempts: 2, delay: 0 },
    async run(_input: unknown, ctx) {
      ctx.log('línea');
      ctx.progress({ done: 0 });
      if (ctx.attempt === 1) throw new Error('first');
      await ctx.push(echo, 1, { delay: '1h' });
      return null;
    },
  });
  const { queue, client } = await openAll();
  await queue.register(noted);
  const metadata = JSON.parse('{"__proto__":"p","":"","é":"ü"}');
  await client.run('noted', undefined, { id: 'a\0б', priority: -3, key: 'k', metadata });
  await rejection(client.run('fail', 'Ошибка 💥 100%'));
  const options = { priority: 0, retry: { attempts: 2, delay: 0, jitter: 0.5 }, metadata };
  const schedule = await client.schedule('s', {
    cron: '0 0 1 1 *',
    timezone: 'Asia/Tokyo',
    task: 'echo',
    options,
  });
  await client.kv.scope('a').set('k', [0], { ttl: '1h' });

  expect((await client.get('a\0б')).metadata).toStrictEqual(metadata);
  expect([schedule]).toStrictEqual(await queue.schedules());
  expect(await queue.kv.scope('a').get('k')).toEqual([0]);
  for (const method of ['list', 'stats', 'types', 'schedules']) {
    expect(await client[method](), method).toStrictEqual(await queue[method]());
  }
  const withoutChangingFields = ({ seenAt: _seenAt, running: _running, ...rest }: any) => rest;
  expect((await client.workers()).map(withoutChangingFields)).toStrictEqual(
    (await queue.workers()).map(withoutChangingFields),
  );
});

test('errors equal those of the queue behind the gateway', async () => {
  const { queue, client } = await openAll();
  await rejection(queue.run('fail', 'Ошибка 💥 100%', { id: 'failed' }));
  await queue.run('echo', 1, { id: 'заказ\0 7%' });
  const mistakes = [
    (api: any) => api.result('failed'),
    (api: any) => api.result('нет'),
    (api: any) => api.cancel('\0'.repeat(256)),
    (api: any) => api.retry('заказ\0 7%'),
    (api: any) => api.push('echo', 2, { id: 'заказ\0 7%' }),
    (api: any) => api.run('double', { n: 'один' }),
    (api: any) => api.pushMany('double', [{}]),
    (api: any) => api.pushMany('double', [{ n: 1 }, {}]),
    (api: any) => api.schedule('s', { cron: 'щ', task: 'echo' }),
    (api: any) => api.schedule('s', { every: '1h', task: 'double' }),
    (api: any) => api.list({ cursor: 'x' }),
    (api: any) => api.watch({ id: 'нет' }).next(),
  ];
  for (const mistake of mistakes) {
    const error = await rejection(mistake(client));
    expect(error).toBeInstanceOf(MillraceError);
    expect(comparableFields(error)).toEqual(comparableFields(await rejection(mistake(queue))));
  }
});

test('concurrent calls travel together, and each gets its own answer', async () => {
  const { client } = await openAll();
  const methods = recordMethods();
  const handles = await Promise.all(range(100).map((n) => client.push('echo', n)));
  expect(await Promise.all(handles.map((handle) => handle.result()))).toEqual(range(100));
  const records = await Promise.all(['nobody', handles[7].id, handles[7].id].map((id) => client.get(id)));
  expect(records.map((record) => record?.output)).toEqual([undefined, 7, 7]);
  const runs = await Promise.allSettled([{ n: 1 }, {}, { n: 3 }].map((input) => client.run('double', input)));
  expect(runs).toMatchObject([{ value: 2 }, { reason: { path: 'input.n' } }, { value: 6 }]);
  expect(methods()).toEqual(['PushBatch', 'WaitBatch', 'GetBatch', 'RunBatch']);
});

test('calls of push() and run() keep their order over many requests and an asynchronous schema', async () => {
  const seen: number[] = [];
  const input = z
    .number()
    .refine((n) => new Promise((resolve) => (n % 2 ? resolve(true) : setImmediate(resolve, true))));
  const { client } = await openAll({ tasks: [task({ name: 'note', input, run: (n) => void seen.push(n) })] });
  const calls = range(1800).map((n) => client[n % 3 ? 'run' : 'push']('note', n, { key: 'k' }));
  await Promise.all(calls);
  expect(seen).toEqual(range(1800));
});

test('a quick result does not wait for a slow one in its batch', async () => {
  const { gated, open } = gatedTask();
  const { client } = await openAll({ tasks: [gated, echo] });
  const slow = client.run('gated', 'slow');
  expect(await client.run('echo', 'quick')).toBe('quick');
  open();
  expect(await slow).toBe('slow');
});

test('a list too long for one request is split, and a bad input keeps its index', async () => {
  const { client } = await openAll();
  expect(await client.pushMany('unserved', range(25_000))).toHaveLength(25_000);
  expect((await client.stats()).queued).toBe(25_000);
  const inputs = range(10_050).map((n) => ({ n: n === 10_020 ? 'x' : n }));
  expect(await rejection(client.pushMany('double', inputs))).toMatchObject({ path: 'inputs[10020].n' });
});

test('inputs and outputs of the largest size pass, several at once', async () => {
  const { client } = await openAll();
  const values = ['a', 'é', 'c'].map((letter) => letter.repeat((8 * MIB - 2) / Buffer.byteLength(letter)));
  const indexOf = (value: string) => values.indexOf(value);
  const outputs = await Promise.all(values.map((value, n) => client.run('echo', value, { id: `big${n}` })));
  expect(outputs.map(indexOf)).toEqual([0, 1, 2]);
  const records = await Promise.all(range(3).map((n) => client.get(`big${n}`)));
  expect(records.flatMap(({ input, output }) => [indexOf(input), indexOf(output)])).toEqual([
    0, 0, 1, 1, 2, 2,
  ]);
  expect(indexOf((await client.watch({ id: 'big1' }).next()).value.output)).toBe(1);
  expect(indexOf((await client.list()).items[0].output)).toBe(2);
});

test("a value past the gateway's own limit fails alone", async () => {
  const { gateway } = await openAll({ maxValueBytes: 1024 });
  const client = openClient(gateway.address, { maxValueBytes: 32 * MIB });
  const runs = await Promise.allSettled(
    [2000, 9 * MIB, 1].map((size) => client.run('echo', 'x'.repeat(size))),
  );
  const tooLarge = { reason: { code: 'TOO_LARGE' } };
  expect(runs).toMatchObject([tooLarge, tooLarge, { value: 'x' }]);
});

test('a watch sees what the very next call changes', async () => {
  const { client } = await openAll();
  for (const id of range(20).map(String)) {
    const changes = client.watch({ type: 'unserved' });
    await client.push('unserved', null, { id });
    expect((await changes.next()).value).toMatchObject({ id, state: 'queued' });
    await changes.return();
  }
});

test('waits that are given up are freed on the gateway, and those beside them go on', async () => {
  const { gated, open } = gatedTask();
  const { client, backend } = await openAll({ tasks: [gated] });
  const wait = vi.spyOn(backend, 'wait');
  const live = () => wait.mock.calls.filter(([, options]) => !options.signal.aborted).length;
  const handle = await client.push('gated', 'done');
  const giveUp = new AbortController();
  const abandoned = range(5).map(() => rejection(handle.result({ signal: giveUp.signal })));
  const kept = handle.result();
  await expect.poll(live).toBe(6);
  giveUp.abort();
  expect(await Promise.all(abandoned)).toMatchObject(range(5).map(() => ({ code: 'CANCELLED' })));
  await expect.poll(live).toBe(1);
  open();
  expect(await kept).toBe('done');
});

test('close flushes pushes, rejects waits and ends watches', async () => {
  const { queue, client } = await openAll();
  const { id } = await queue.push('unserved');
  const change = client.watch({ type: 'other' }).next();
  const pushed = client.push('unserved', 1, { id: 'pushed' });
  const failures = Promise.all([client.run('unserved', 2, { id: 'run' }), client.result(id)].map(rejection));
  await client.close({ grace: 0 });
  expect((await pushed).id).toBe('pushed');
  expect(await queue.get('run')).toMatchObject({ state: 'queued' });
  expect(await failures).toMatchObject([{ code: 'CLOSED' }, { code: 'CLOSED' }]);
  expect(await change).toEqual({ done: true, value: undefined });
  expect(await rejection(client.pushMany('echo', [1]))).toMatchObject({ code: 'CLOSED' });
});

test('the raw backend leaves JSON text as it is', async () => {
  const { gateway } = await openAll();
  const backend = connectBackend({ address: gateway.address });
  onTestFinished(() => backend.close());
  const inputJson = '{ "n": 9223372036854775807 }';
  await backend.push([{ id: 'x', type: 'unserved', inputJson }]);
  expect(await backend.get('x')).toMatchObject({ inputJson });
});

test.each([
  [{ adress: 'localhost:1' }, /options.adress is not an option.*address/],
  [{ address: 'localhost' }, /options.address must be HOST:PORT/],
  [{ address: 'localhost:1,' }, /options.address must be HOST:PORT/],
  [{ address: 'http://localhost:1' }, /options.address must be HOST:PORT/],
  [{ address: 'localhost:70000' }, /options.address must be HOST:PORT/],
  [{ address: [] }, /at least one gateway/],
  [{ maxValueBytes: 0 }, /options.maxValueBytes/],
])('refuses the options %j', (options, message) => {
  expect(() => createClient(options as any)).toThrow(message);
});
