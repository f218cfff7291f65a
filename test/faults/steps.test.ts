// Durable steps under the faults of processes, networks and Redis.
import { once } from 'node:events';
import { setTimeout as delay } from 'node:timers/promises';
import { task, type QueueOptions, type TaskContext } from 'millrace';
import { describe, expect, test } from 'vitest';
import { MillraceError } from '#internal/model/errors.js';
import { deferred } from '#internal/util/async.js';
import { openGateway, remoteWorker, startScript } from '../gateway/support.js';
import { counted, stepsOf } from '../steps/support.js';
import { openMode, openQueue } from '../support/modes.js';
import { networkTo } from '../support/network.js';
import { lossyProxy } from '../support/proxy.js';
import { DURABLE, type TestRedis } from '../support/redis.js';
import { double, fail, range, reaches, refusal, results } from '../support/tasks.js';
import { ownCluster } from '../support/topologies.js';
import { ownRedis } from '../support/use-redis.js';
import { plainStore } from '../types/plain-store.js';

const main = (run: (input: any, ctx: TaskContext) => unknown, options = {}) =>
  task({ name: 'main', ...options, run });

describe('a lost worker', () => {
  /** Starts a worker whose handler sends its own process `signal` at `point`, and a second worker for after that. */
  async function loseWorker(signal: 'SIGKILL' | 'SIGSTOP', point: 'between' | 'during') {
    const { url } = await ownRedis();
    const doomed = startScript(`
      import { createQueue, task } from 'millrace';
      const strike = (point) => point === '${point}' && process.kill(process.pid, '${signal}');
      async function run(_, ctx) {
        await ctx.step('first', () => 'doomed');
        strike('between');
        await ctx.step('second', () => (strike('during'), 'doomed')).catch(({ code }) => {
          console.log(code);
          throw code;
        });
        console.log('went on');
      }
      await createQueue({ url: '${url}', tasks: [task({ name: 'main', run })], lease: '500ms', logger: false });`);
    const queue = await openQueue({ url, lease: '500ms' });
    await queue.push('main', null, { id: 'a' });
    await expect.poll(() => stepsOf(queue, 'a')).toContain('first succeeded');
    const { calls, count } = counted();
    const heir = main(async (_, ctx) => [
      await ctx.step(
        'first',
        count('first', () => 'heir'),
      ),
      await ctx.step(
        'second',
        count('second', () => 'heir'),
      ),
      await ctx.waitFor('end'),
    ]);
    await openQueue({ url, tasks: [heir], lease: '500ms' });
    await reaches(queue, 'a', 'waiting');
    return { queue, doomed, calls };
  }

  test.each(['between', 'during'] as const)('that is killed %s steps costs no stored step', async (point) => {
    const { queue, calls } = await loseWorker('SIGKILL', point);
    await queue.signal('a', 'end', 1);
    expect([await queue.result('a'), calls]).toEqual([['doomed', 'heir', 1], ['second']]);
    expect(await queue.get('a')).toMatchObject({
      attempts: 1,
      steps: [{ attempts: 1 }, { attempts: 1 }, {}],
    });
  });

  test('that comes back cannot store its step, and its handler does not get the result', async () => {
    const { queue, doomed } = await loseWorker('SIGSTOP', 'during');
    doomed.kill('SIGCONT');
    expect(String(await once(doomed.stdout, 'data'))).toBe('CANCELLED\n');
    doomed.kill('SIGKILL');
    await queue.signal('a', 'end', 1);
    expect(await queue.result('a')).toEqual(['doomed', 'heir', 1]);
  });
});

describe('a lost reply', () => {
  test('to the commit of a step, a child, its result or a signal repeats nothing', async () => {
    const { port } = await ownRedis();
    const proxy = await lossyProxy(port);
    const { calls, count } = counted();
    const child = task({
      name: 'child',
      run: count('child', () => (proxy.loseReplyTo('of-child'), 'of-child')),
    });
    const parent = main(async (_, ctx) => [
      await ctx.step(
        'first',
        count('first', () => (proxy.loseReplyTo('of-step'), 'of-step')),
      ),
      await ctx.step('arm', () => proxy.loseReplyTo('for-child')).then(() => ctx.run(child, 'for-child')),
      await ctx.waitFor('note'),
      await ctx.waitFor('note'),
    ]);
    const queue = await openQueue({ url: `redis://127.0.0.1:${proxy.port}`, tasks: [parent, child] });
    await queue.push(parent, null, { id: 'a' });
    await expect.poll(() => stepsOf(queue, 'a')).toContain('note waiting');
    proxy.loseReplyTo('one-signal');
    await queue.signal('a', 'note', 'one-signal');
    await queue.signal('a', 'note', 'another');
    expect(await queue.result('a')).toEqual(['of-step', 'of-child', 'one-signal', 'another']);
    expect([proxy.lost(), calls]).toEqual([4, ['first', 'child']]);
  });

  test('that makes the worker repeat a commit does not start its child again', async () => {
    const store = plainStore();
    const { commit } = store;
    const { calls, count } = counted();
    let starts = 0;
    // The second start is that of the step's second attempt. Its caller hears nothing until the child has failed.
    store.commit = async (changes) => {
      const isApplied = await commit(changes);
      const isStart = changes.tasks.some(({ id, after }) => id === 'child' && after?.state === 'queued');
      if (!isApplied || !isStart || ++starts !== 2) return isApplied;
      await reaches(queue, 'child', 'failed');
      throw new MillraceError('UNAVAILABLE', 'The reply was lost.');
    };
    const child = task({ name: 'child', run: count('child', () => Promise.reject('no')) });
    const parent = main((_, ctx) => ctx.run(child, null, { id: 'child' }), {
      retry: { attempts: 2, delay: 0 },
    });
    const queue = await openQueue({ store, tasks: [parent] });
    await openQueue({ store, tasks: [child] });
    await refusal(queue.run(parent, null));
    await reaches(queue, 'child', 'failed');
    expect(calls).toEqual(['child', 'child']);
  });
});

test('steps, sleeps and children carry on after an outage', async () => {
  const redis = await ownRedis({ args: DURABLE });
  const { calls, count } = counted();
  const [started, killed] = [deferred(), deferred()];
  const parent = main((_, ctx) =>
    Promise.all([
      ctx.run(double, 1, { delay: 500 }),
      ctx.sleep('nap', 500).then(() => null),
      ctx
        .step(
          'first',
          count('first', () => 1),
        )
        .then(() =>
          ctx.step(
            'slow',
            count('slow', () => (started.resolve(), killed.promise.then(() => 'slow'))),
          ),
        ),
    ]),
  );
  const { queue } = await openMode('redis', redis.url, { tasks: [parent, double] });
  const handle = await queue.push(parent, null);
  await started.promise;
  await redis.kill();
  killed.resolve();
  expect((await refusal(queue.signal(handle.id, 'x'))).code).toBe('UNAVAILABLE');
  await redis.start();
  expect([await handle.result(), calls]).toEqual([
    [2, null, 'slow'],
    ['first', 'slow'],
  ]);
});

test('the time that a journal takes to be read is not running time', async () => {
  const store = plainStore();
  const { listEntries } = store;
  store.listEntries = async (table) => (await delay(table.startsWith('j') ? 1200 : 0), listEntries(table));
  const napper = main((_, ctx) => ctx.sleep('nap', 50).then(() => 'woke'), { timeout: 1000 });
  expect(await (await openQueue({ store, tasks: [napper] })).run(napper, null)).toBe('woke');
});

test('a step whose output Redis refuses fails its task at once, and no other', async () => {
  const { url } = await ownRedis({ args: ['--proto-max-bulk-len', '1mb'] });
  const { calls, count } = counted();
  const sized = main(async (size: number, ctx) => (await ctx.step('text', () => 'x'.repeat(size))).length, {
    retry: 3,
    fallback: count('fallback', (_error, _input, ctx) => ctx.step('undo', () => {})),
  });
  const queue = await openQueue({ url, tasks: [sized], maxValueBytes: 4_000_000 });
  const [large, ...others] = await queue.pushMany(sized, [3_000_000, ...range(5)]);
  expect(await results(others)).toEqual(range(5));
  expect((await refusal(large.result())).message).toContain('proto-max-bulk-len');
  expect(await queue.get(large.id)).toMatchObject({ attempts: 1, error: { code: 'TOO_LARGE' } });
  expect(calls).toEqual([]);
});

test('a task under way ends on a full Redis, with its steps, signals and children', async () => {
  const redis = await ownRedis();
  const parent = main(async (_, ctx) => {
    const n = await ctx.step('add', async () => 1).then(async (one) => one + Number(await ctx.waitFor('go')));
    await ctx.sleep('nap', 20);
    return ctx.step('last', () => n).then((last) => ctx.run(double, last));
  });
  const queue = await openQueue({ url: redis.url, tasks: [parent, double] });
  await queue.push(parent, null, { id: 'a' });
  await reaches(queue, 'a', 'waiting');
  await redis.command('CONFIG', 'SET', 'maxmemory', 1);
  await queue.signal('a', 'go', 20);
  expect(await queue.result('a')).toBe(42);
});

describe('an evicted journal', () => {
  async function evict(redis: TestRedis) {
    const [key] = await redis.command('KEYS', '*:table:j*');
    expect(await redis.command('DEL', key)).toBe(1);
  }

  test.each(['while the task waits', 'while a step runs'])(
    '%s fails the task, and retry starts it from nothing',
    async (when) => {
      const redis = await ownRedis();
      const { calls, count } = counted();
      const evictOnce = () => when === 'while a step runs' && calls.length === 1 && evict(redis);
      const parent = main(
        async (_, ctx) => {
          await ctx.step(
            'charge',
            count('charge', () => {}),
          );
          await ctx.step('other', evictOnce);
          return ctx.waitFor('go');
        },
        { retry: 3, fallback: (_error: Error, _input: null, ctx: TaskContext) => ctx.sleep('undo', 1) },
      );
      const queue = await openQueue({ url: redis.url, tasks: [parent] });
      await queue.push(parent, null, { id: 'a' });
      await reaches(queue, 'a', 'waiting');
      if (when === 'while the task waits') await evict(redis);
      await queue.signal('a', 'go', 'first');
      expect((await refusal(queue.result('a'))).message).toMatch(/lost its steps.*noeviction/);
      expect(calls).toEqual(['charge']);
      await queue.retry('a');
      await queue.signal('a', 'go', 'second');
      expect([await queue.result('a'), calls]).toEqual(['second', ['charge', 'charge']]);
    },
  );

  test('that held an early signal fails the task, which would otherwise wait for ever', async () => {
    const redis = await ownRedis();
    const queue = await openQueue({ url: redis.url });
    await queue.push('main', null, { id: 'a' });
    await queue.signal('a', 'go');
    await evict(redis);
    await openQueue({ url: redis.url, tasks: [main((_, ctx) => ctx.waitFor('go'))] });
    expect((await refusal(queue.result('a'))).message).toContain('lost its steps or signals');
  });
});

test('a distant client can signal a task whose steps follow each other quickly', async () => {
  const { url, port } = await ownRedis();
  const busy = main(async (_, ctx) => {
    let isStopped = false;
    void ctx.waitFor('stop').then(() => (isStopped = true));
    // Without a pause in the steps, every try of the signal would conflict until this loop has ended.
    for (let steps = 0; steps < 9000 && !isStopped; steps++) await ctx.step('poll', () => delay(1));
    return isStopped;
  });
  const worker = await openQueue({ url, tasks: [busy] });
  const distant = await openQueue({ url: (await networkTo(port, { bytesPerSecond: 50_000 })).url });
  await distant.push(busy, null, { id: 'a' });
  await reaches(worker, 'a', 'running');
  await distant.signal('a', 'stop');
  expect(await worker.result('a')).toBe(true);
});

test('a remote child reports to its parent after its first worker was lost, and hears of a cancellation', async () => {
  const { url } = await ownRedis();
  const parent = main(async (_, ctx) => [await ctx.run('far', 1), await ctx.run('far', 2)]);
  const queue = await openQueue({ url, tasks: [parent], lease: '1s' });
  const { address } = await openGateway(await openQueue({ url, lease: '1s' }));
  const far = await remoteWorker(address, { type: 'far' });
  await queue.push(parent, null, { id: 'a' });
  const [lost, again] = [await far.next(), await far.next()];
  expect(await far.settle(lost, { output_json: '"lost"' })).toBe('lost');
  expect(await far.settle(again, { output_json: '"done"' })).toBe('recorded');
  const second = await far.next();
  await queue.cancel('a');
  expect(await far.renew(second)).toBe('cancelled');
  expect((await queue.get('a'))!.steps).toMatchObject([{ output: 'done' }, { state: 'cancelled' }]);
});

test('all four calls work on a Cluster, with two workers', async () => {
  const { url } = await ownCluster();
  const parent = main(async (n: number, ctx) => {
    await ctx.sleep('nap', 30);
    const [doubled, code] = await Promise.all([
      ctx.run(double, await ctx.step('same', () => n)),
      ctx.run(fail, 'no').catch((error) => error.code),
    ]);
    return [doubled, code, await ctx.waitFor('go')];
  });
  const options: QueueOptions = { url, tasks: [parent, double, fail] };
  const [queue] = [await openQueue(options), await openQueue(options)];
  const handles = await queue.pushMany(parent, range(30));
  await Promise.all(handles.map(({ id }) => queue.signal(id, 'go', id)));
  expect(await results(handles)).toEqual(handles.map(({ id }, n) => [2 * n, 'TASK_FAILED', id]));
});
