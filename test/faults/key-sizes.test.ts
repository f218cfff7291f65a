import { Redis } from 'ioredis';
import { task } from 'millrace';
import { expect, onTestFinished, test } from 'vitest';
import { internalsOf } from '#internal/create-queue.js';
import { sandboxed } from '../flow/costly-support.js';
import { openGateway, remoteWorker } from '../gateway/support.js';
import { openQueue } from '../support/modes.js';
import type { TestRedis } from '../support/redis.js';
import { echo, range, refusal, results } from '../support/tasks.js';
import { ownRedis } from '../support/use-redis.js';

const KEYS = 'millrace:v1:{default}';
const MB = 1024 * 1024;
const valueOf = (n: number, length: number) => `${n}é`.padEnd(length, 'x');

async function largestKey(redis: TestRedis): Promise<number> {
  const script = `
    local largest = 0
    for _, key in ipairs(redis.call('KEYS', '*')) do
      largest = math.max(largest, redis.call('MEMORY', 'USAGE', key, 'SAMPLES', 0))
    end
    return largest`;
  return redis.command('EVAL', script, 0);
}

const overflowKeys = (redis: TestRedis): Promise<string[]> => redis.command('KEYS', `${KEYS}:overflow:*`);

/** Begins to record commands, also those within scripts. The function that it gives resolves with all so far. */
async function commandsTo(redis: TestRedis) {
  const client = new Redis(redis.url, { lazyConnect: true, protocol: 2 });
  const monitor = await client.monitor();
  onTestFinished(() => [monitor, client].forEach((each) => each.disconnect()));
  const commands: string[][] = [];
  monitor.on('monitor', (_time, words) => commands.push(words));
  return async () => {
    await redis.command('ECHO', 'done');
    await expect.poll(() => commands.some((words) => words[1] === 'done')).toBe(true);
    return commands;
  };
}

/** Opens a queue on a namespace that has enough records for values of 1,000 characters to overflow. */
async function openLarge(options: object = {}) {
  const redis = await ownRedis();
  const filler = await openQueue({ url: redis.url });
  await filler.pushMany('filler', range(10_000));
  return { redis, queue: await openQueue({ url: redis.url, ...options }) };
}

test.each([
  [20_000, 1500],
  [400, 100_000],
])('%i inputs and outputs of %i characters fill no key, and leave nothing behind', async (count, length) => {
  const redis = await ownRedis();
  const producer = await openQueue({ url: redis.url });
  const handles = await producer.pushMany(
    echo,
    range(count).map((n) => valueOf(n, length)),
  );
  await openQueue({ url: redis.url, tasks: [echo], concurrency: 100 });
  await expect.poll(async () => (await producer.stats()).succeeded).toBe(count);
  expect(await largestKey(redis)).toBeLessThan(12 * MB);

  for (const n of [0, count / 2, count - 1]) {
    const value = valueOf(n, length);
    expect(await producer.get(handles[n].id)).toMatchObject({ input: value, output: value });
    expect(await handles[n].result()).toBe(value);
  }
  await producer.delete({ type: 'echo' });
  expect(await overflowKeys(redis)).toEqual([]);
});

test('values that have overflowed reach waiters, watchers, lists, repeats, flows and remote workers', async () => {
  const { redis, queue } = await openLarge({ tasks: [echo] });
  const [medium, long] = [valueOf(1, 1000), valueOf(2, 5000)];
  const watch = queue.watch({ type: 'echo' });
  expect([await queue.run(echo, medium, { id: 'a' }), await queue.run(echo, long)]).toEqual([medium, long]);
  expect(await redis.command('HSTRLEN', `${KEYS}:outputs`, 'a')).toBeLessThan(100);
  expect((await watch.next()).value.input).toBe(medium);
  await watch.return!();
  expect((await queue.list({ type: 'echo' })).items).toMatchObject([{ output: long }, { input: medium }]);
  expect(await queue.run(echo, medium, { id: 'a' })).toBe(medium);
  expect((await refusal(queue.push(echo, long, { id: 'a' }))).code).toBe('CONFLICT');

  await queue.publish({ name: 'relay', nodes: { first: { task: 'echo' } } });
  expect(await queue.run('relay', long, { delay: 20 })).toBe(long);
  const far = await remoteWorker((await openGateway(queue)).address, { type: 'far' });
  await queue.push('far', long);
  expect((await far.next()).input_json).toBe(JSON.stringify(long));
});

test('they go with their retention, and a task whose overflow was lost fails with the cause', async () => {
  const { redis, queue } = await openLarge({ retention: 0 });
  const lost = await queue.push(echo, valueOf(1, 1000));
  await redis.command('DEL', ...(await overflowKeys(redis)));
  const kept = await queue.push(echo, valueOf(2, 1000));
  const endings = Promise.all([refusal(lost.result()), kept.result()]);
  expect(await overflowKeys(redis)).toHaveLength(1);
  await openQueue({ url: redis.url, retention: 0, tasks: [echo] });
  expect(await endings).toMatchObject([
    { message: expect.stringContaining('lost its input') },
    valueOf(2, 1000),
  ]);
  await expect.poll(() => overflowKeys(redis)).toEqual([]);
});

test('long metadata fills no key, reaches handlers, watchers and nodes, and leaves nothing behind', async () => {
  const redis = await ownRedis();
  const queue = await openQueue({ url: redis.url });
  const metadataOf = (n: number) => ({ note: valueOf(n, 15_000) });
  const handles = [];
  for (const from of range(20))
    handles.push(
      ...(await Promise.all(
        range(100).map((n) => queue.push('note', 0, { metadata: metadataOf(100 * from + n) })),
      )),
    );
  expect(await largestKey(redis)).toBeLessThan(12 * MB);

  const last = handles.at(-1)!;
  const watch = queue.watch({ id: last.id });
  const note = task({
    name: 'note',
    retry: { attempts: 2, delay: 0 },
    run(_: unknown, { attempt, metadata, log }) {
      log('a line');
      if (attempt === 1 && metadata.note.startsWith('1999é')) throw new Error('once');
      return metadata.note.split('é')[0];
    },
  });
  await queue.register(note);
  expect(await results(handles)).toEqual(range(2000).map(String));
  for await (const record of watch) expect(record.metadata).toEqual(metadataOf(1999));
  expect((await queue.get(last.id))!.metadata).toEqual(metadataOf(1999));
  await queue.publish({ name: 'two', nodes: { a: { task: 'note' }, b: { task: 'note', needs: 'a' } } });
  expect(await queue.run('two', 0, { metadata: metadataOf(7), delay: 10 })).toBe('7');
  expect(await largestKey(redis)).toBeLessThan(12 * MB);
  await Promise.all(['note', 'two'].map((type) => queue.delete({ type })));
  expect(await overflowKeys(redis)).toEqual([]);
});

test('a task whose metadata has overflowed and was lost does not run', async () => {
  const { redis, queue } = await openLarge();
  const lost = await queue.push(echo, 1, { metadata: { note: valueOf(1, 5000) } });
  await redis.command('DEL', ...(await overflowKeys(redis)));
  await queue.register(echo);
  expect((await refusal(lost.result())).message).toContain('lost its input');
});

test('a result whose overflow was lost rejects', async () => {
  const { redis, queue } = await openLarge({ tasks: [echo] });
  await queue.run(echo, valueOf(1, 1000), { id: 'a' });
  await redis.command('DEL', ...(await overflowKeys(redis)));
  expect((await refusal(queue.result('a'))).message).toContain('lost its output');
});

test('the outputs of runs that wait for the sandbox overflow too, and leave nothing behind', async () => {
  const { redis, queue } = await openLarge({ tasks: [echo] });
  const commands = await commandsTo(redis);
  await queue.publish({ name: 'costly', nodes: { a: { task: 'echo' } }, output: sandboxed('nodes.a') });
  const values = range(20).map((n) => valueOf(n, 50_000));
  expect(await Promise.all(values.map((value) => queue.run('costly', value)))).toEqual(values);

  const alarms = (await commands()).filter(
    ([name, key]) => name === 'HSET' && key === `${KEYS}:table:alarms`,
  );
  expect(alarms.length).toBeGreaterThan(0);
  expect(Math.max(...alarms.flat().map((word) => word.length))).toBeLessThan(1000);
  await Promise.all(['costly', 'echo'].map((type) => queue.delete({ type })));
  expect(await overflowKeys(redis)).toEqual([]);
});

test('with very many types, a worker, stats and lists work, and no command has over 3,999 arguments', async () => {
  const redis = await ownRedis();
  const queue = await openQueue({ url: redis.url });
  const tasks = range(1100).map((n) => task({ name: `type${n}`, run: (input: unknown) => input }));
  await Promise.all(tasks.map((each, n) => queue.push(each, n)));
  const commands = await commandsTo(redis);

  expect(await queue.stats()).toMatchObject({ queued: 1100, types: { length: 1100 } });
  expect((await queue.list({ limit: 1000 })).items.map(({ input }) => input)).toEqual(
    range(1100).slice(100).reverse(),
  );
  const worker = await openQueue({ url: redis.url, tasks, concurrency: 3000 });
  await expect.poll(async () => (await queue.stats()).succeeded).toBe(1100);
  await internalsOf(worker).sendHeartbeat();
  expect((await commands()).reduce((most, words) => Math.max(most, words.length), 0)).toBeLessThan(4000);
});
