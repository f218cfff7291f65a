import { setTimeout as sleep } from 'node:timers/promises';
import { task, type QueueApi, type TaskContext, type TaskRecord } from 'millrace';
import { describe, expect, onTestFinished, test } from 'vitest';
import { internalsOf, prepareQueue } from '#internal/create-queue.js';
import { systemClock } from '#internal/util/clock.js';
import { deleteBullMqKeys, lastingKeysWith } from '../support/keyspace.js';
import { openMode, openQueue } from '../support/modes.js';
import { startProcess } from '../support/release-process.js';
import { CURRENT } from '../support/releases.js';
import { echo, gated, range, reaches, results } from '../support/tasks.js';
import { ownRedis } from '../support/use-redis.js';
import { addUser, connectionsOf } from '../support/users.js';

describe("when BullMQ's keys are deleted", () => {
  test('queued tasks run in their order on a worker that starts later', async () => {
    const redis = await ownRedis();
    const queue = await openQueue({ url: redis.url });
    await queue.pushMany('gated', ['key 1', 'key 2'], { key: 'k' });
    await queue.push('gated', 'urgent', { priority: 1 });
    await deleteBullMqKeys(redis);
    const note = gated();
    note.releaseAll();
    await openQueue({ url: redis.url, tasks: [note.task], concurrency: 1 });
    await expect.poll(() => queue.stats()).toMatchObject({ succeeded: 3 });
    expect(note.started).toEqual(['urgent', 'key 1', 'key 2']);
  });

  test.each([
    ['at once', 0],
    ['after their lease was due for renewal', 1000],
  ])('running tasks that end %s succeed, and so do those that wait for them', async (_, delay) => {
    const redis = await ownRedis();
    const slow = gated({ concurrency: 2 });
    const { queue } = await openMode('redis', redis.url, { tasks: [slow.task, echo], lease: 1000 });
    const handles = await queue.pushMany(slow.task, range(6), { key: (n: number) => `key${n % 3}` });
    await slow.hasStarted(2);
    expect(await deleteBullMqKeys(redis)).toBeGreaterThan(0);
    if (delay > 0) await queue.run(echo, 0, { delay });
    slow.releaseAll();
    await expect.poll(() => queue.stats()).toMatchObject({ queued: 0, running: 0 });
    expect(await results(handles)).toEqual(range(6));
  });
});

describe('cancelling and deleting tasks', () => {
  /** These entries describe the type, not its tasks. A type keeps its listing and limits when its workers go. */
  const isAboutTheType = (key: string) => /\}:(table:types|table:limits|table:activity|due)$/.test(key);

  /** Pushes a task of each kind. Their ids, keys and inputs all hold the word "doomed". */
  async function pushEachKind(queue: QueueApi<any>) {
    const key = 'doomed-key';
    const kinds = [
      { key },
      { key },
      { key, priority: 3 },
      {},
      { priority: -5 },
      { delay: '1h' },
      { expiresIn: '1h' },
    ];
    for (const [n, options] of kinds.entries())
      await queue.push('retired', 'doomed-input', { ...options, id: `doomed-${n}` });
    return range(kinds.length).map((n) => `doomed-${n}`);
  }

  test.each(['that no worker has seen', 'of which one runs and has logged'])(
    '%s leaves nothing in Redis',
    async (which) => {
      const redis = await ownRedis();
      const queue = await openQueue({ url: redis.url });
      const ids = await pushEachKind(queue);
      const slow = gated({ name: 'retired', concurrency: 1 });
      const worker = which.includes('runs') && (await openQueue({ url: redis.url, tasks: [slow.task] }));
      if (worker) {
        await slow.hasStarted(1);
        const [ctx] = slow.contexts;
        ctx.log('doomed-line');
        ctx.progress('doomed-progress');
        await expect.poll(() => queue.get(ctx.id)).toMatchObject({ progress: 'doomed-progress', logs: [{}] });
      }
      expect(await lastingKeysWith(redis, 'doomed')).not.toEqual([]);

      for (const id of ids.toReversed()) await queue.cancel(id);
      slow.releaseAll();
      await queue.delete(ids[0]);
      expect(await queue.delete({ type: 'retired' })).toBe(ids.length - 1);
      if (worker) await worker.close();
      const leftovers = async () => [
        ...(await lastingKeysWith(redis, 'doomed')),
        ...(await lastingKeysWith(redis, 'retired')).filter((key) => !isAboutTheType(key)),
      ];
      await expect.poll(leftovers, { interval: 200 }).toEqual([]);
    },
  );
});

test("a retired type's limits go when its listing expires", async () => {
  const redis = await ownRedis();
  const limited = task({ name: 'retired', concurrency: 1, rateLimit: { max: 5, per: '1h' }, run() {} });
  const worker = await openQueue({ url: redis.url, tasks: [limited] });
  await worker.run(limited);
  await worker.close();
  const limits = async () => {
    const [key] = await redis.command('KEYS', '*:table:limits');
    return (await redis.command('HKEYS', key)).filter((field: string) => field.endsWith(':retired')).sort();
  };
  expect(await limits()).toEqual(['limits:retired', 'window:retired']);

  const nextWeek = { after: systemClock.after, now: () => Date.now() + 8 * 86_400_000 };
  const later = await prepareQueue({ url: redis.url, tasks: [echo], logger: false }, { clock: nextWeek });
  onTestFinished(() => later.close());
  await internalsOf(later).start();
  await expect.poll(limits).toEqual([]);
});

test('a worker that runs 30 types at once holds at most 4 connections', async () => {
  const redis = await ownRedis();
  const gates = range(30).map((n) => gated({ name: `type${n}` }));
  const tasks = gates.map((gate) => gate.task);
  await openQueue({ url: await addUser(redis, 'worker'), tasks, concurrency: 40 });
  const producer = await openQueue({ url: redis.url });
  await Promise.all(tasks.map((each) => producer.push(each, 0)));
  await Promise.all(gates.map((gate) => gate.hasStarted(1)));
  const { length } = await connectionsOf(redis, 'worker');
  expect(length).toBeGreaterThan(0);
  expect(length).toBeLessThanOrEqual(4);
});

describe('a handler sends Redis less than 10 times what it writes', () => {
  const WRITES = 100;
  const LENGTH = 200;
  const textOf = (n: number) => `${n} `.padEnd(LENGTH, '.');
  const log = (ctx: TaskContext, text: string) => ctx.log(text);
  const progress = (ctx: TaskContext, text: string) => ctx.progress(text);
  const metadata = { large: 'm'.repeat(10_000) };
  const logged = { logs: range(WRITES).map((n) => ({ message: textOf(n) })) };
  const progressed = { progress: textOf(WRITES - 1) };

  test.each([
    { name: 'ctx.log', write: log, expected: logged },
    { name: 'ctx.log after an attempt that left 100 lines', write: log, earlier: 100, expected: logged },
    { name: 'ctx.log beside 10 KB of metadata', write: log, metadata, expected: logged },
    { name: 'ctx.progress', write: progress, expected: progressed },
    {
      name: 'ctx.progress after an attempt that left 100 lines',
      write: progress,
      earlier: 100,
      expected: progressed,
    },
    { name: 'ctx.progress beside 10 KB of metadata', write: progress, metadata, expected: progressed },
    {
      name: 'ctx.push after an attempt that left 100 lines',
      write: (ctx: TaskContext, text: string) => ctx.push('child', text),
      earlier: 100,
      expected: { children: range(WRITES).map(() => expect.any(String)) },
    },
  ])('$name', async ({ write, earlier = 0, metadata, expected }) => {
    const redis = await ownRedis();
    const bytesReceived = async () =>
      Number(/total_net_input_bytes:(\d+)/.exec(await redis.command('INFO', 'stats'))![1]);
    const writer = task({
      name: 'writer',
      retry: { attempts: 2, delay: 1 },
      async run(_: null, ctx) {
        if (earlier > 0 && ctx.attempt === 1) {
          for (const n of range(earlier)) ctx.log(textOf(-n));
          throw new Error('again');
        }
        const before = await bytesReceived();
        for (const n of range(WRITES)) {
          await write(ctx, textOf(n));
          // Writes that follow closely on each other are sent together, which would hide the cost of each.
          await sleep(25);
        }
        return (await bytesReceived()) - before;
      },
    });
    const queue = await openQueue({ url: redis.url, tasks: [writer] });
    const handle = await queue.push(writer, null, { metadata });
    const sent = await handle.result();
    expect(await queue.get(handle.id)).toMatchObject(expected);
    expect(sent).toBeLessThan(10 * WRITES * LENGTH);
  });
});

describe('log lines', () => {
  const linesOf = (record?: TaskRecord) => record?.logs.map(({ message }) => message);

  test.each(['redis', 'grpc'] as const)(
    'show in get, list and watch while the task runs, and stay after a cancel (%s)',
    async (mode) => {
      const slow = gated();
      const { queue } = await openMode(mode, (await ownRedis()).url, { tasks: [slow.task] });
      const { id } = await queue.push(slow.task, 0);
      await slow.hasStarted(1);
      let watched: TaskRecord | undefined;
      const watching = (async () => {
        for await (const record of queue.watch({ id })) watched = record;
      })();
      const views = async () => [await queue.get(id), (await queue.list()).items[0], watched].map(linesOf);

      const lines: string[] = [];
      for (const line of ['one', 'two', 'three']) {
        slow.contexts[0].log(line);
        lines.push(line);
        await expect.poll(views).toEqual([lines, lines, lines]);
      }
      expect(linesOf((await queue.watch({ id }).next()).value)).toEqual(lines);
      await queue.cancel(id);
      await watching;
      expect(watched?.state).toBe('cancelled');
      expect(await views()).toEqual([lines, lines, lines]);
    },
  );

  test('keep the progress beside a long record, also after a cancel', async () => {
    const slow = gated();
    const queue = await openQueue({ url: (await ownRedis()).url, tasks: [slow.task] });
    const { id } = await queue.push(slow.task, 0, { metadata: { large: 'm'.repeat(10_000) } });
    await slow.hasStarted(1);
    for (const progress of [1, 2]) {
      slow.contexts[0].progress(progress);
      await expect.poll(() => queue.get(id)).toMatchObject({ progress, logs: [] });
    }
    slow.contexts[0].log('line');
    await expect.poll(() => queue.get(id)).toMatchObject({ progress: 2, logs: [{ message: 'line' }] });
    await queue.cancel(id);
    expect(await queue.get(id)).toMatchObject({ state: 'cancelled', progress: 2, logs: [{}] });
  });

  test('outlive a killed worker, and come before those of the worker that takes over', async () => {
    const { url } = await ownRedis();
    const doomed = await startProcess(CURRENT, { url, types: { gated: {} }, lease: 1000 });
    const queue = await openQueue({ url, lease: 1000 });
    const { id } = await queue.push('gated', { hang: true });
    const lines = async () => linesOf(await queue.get(id));
    await expect.poll(lines).toContain('hanging');
    await doomed.kill();
    const before = (await lines())!;

    const heir = gated();
    await queue.register(heir.task);
    await heir.hasStarted(1);
    expect(await lines()).toEqual(before);
    heir.contexts[0].log('taken over');
    heir.releaseAll();
    await reaches(queue, id, 'succeeded');
    expect(await lines()).toEqual([...before, 'taken over']);
  });
});
