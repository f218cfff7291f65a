import { expect, onTestFinished, test, vi } from 'vitest';
import { BullBroker } from '#internal/broker/bullmq-broker.js';
import { RedisStore } from '#internal/store/redis-store.js';
import { deferred } from '#internal/util/async.js';
import { redisAccess } from '../support/backends.js';
import { openMode, openQueue } from '../support/modes.js';
import { lossyProxy } from '../support/proxy.js';
import { aborted, double, echo, gated, range, reaches, refusal, results } from '../support/tasks.js';
import { ownRedis, useRedis } from '../support/use-redis.js';

const redis = useRedis();

test('a frozen Redis makes calls fail in time and close return', async () => {
  const frozen = await ownRedis();
  const [queue, closing] = await Promise.all(
    range(2).map(() => openQueue({ url: frozen.url, tasks: [double] })),
  );
  await queue.run(double, 1);
  await frozen.freeze();
  const [error] = await Promise.all([refusal(queue.get('x')), closing.close()]);
  expect(error.code).toBe('UNAVAILABLE');
  await frozen.thaw();
  expect(await queue.run(double, 2)).toBe(4);
});

test('a worker that starts before Redis, or outlives its data, announces itself and its limits', async () => {
  const late = await ownRedis();
  await late.kill();
  const capped = gated({ concurrency: 1 });
  const queue = await openQueue({ url: late.url, tasks: [capped.task] });
  for (const round of range(2)) {
    await late.start();
    await expect.poll(async () => (await queue.types()).length).toBe(1);
    await expect
      .poll(async () => late.command('HGET', 'millrace:v1:{default}:table:limits', 'limits:gated'))
      .toContain('"concurrency":1');
    capped.release(round);
    expect(await queue.run(capped.task, round)).toBe(round);
    await late.kill();
  }
});

test.each(['queued', 'running', 'succeeded'])(
  'a lost reply to the write of %s neither loses nor repeats the task',
  async (text) => {
    const proxy = await lossyProxy(redis.port);
    const counted = gated();
    counted.releaseAll();
    const { queue } = await openMode('redis', `redis://127.0.0.1:${proxy.port}`, {
      tasks: [counted.task],
      lease: 500,
    });
    await queue.run(counted.task, 'warm-up');
    proxy.loseReplyTo(`index:${text}:`);
    expect(await queue.run(counted.task, 'once')).toBe('once');
    expect([proxy.lost(), counted.started]).toEqual([1, ['warm-up', 'once']]);
  },
);

test('a push needs no broker', async () => {
  const broker = new BullBroker(await redisAccess(redis.url, 'unsent'));
  onTestFinished(() => broker.close());
  broker.send = () => Promise.reject(new Error('The broker is away.'));
  const producer = await openQueue({ url: redis.url, namespace: 'unsent', broker });
  const { id } = await producer.push(double, 21);
  await producer.close();
  const worker = await openQueue({ url: redis.url, namespace: 'unsent', tasks: [double] });
  expect(await worker.result(id)).toBe(42);
});

test('a worker that lost its lease is told, and cannot write a result', async () => {
  const broker = new BullBroker(await redisAccess(redis.url, 'lease'));
  onTestFinished(() => broker.close());
  // Like a frozen worker, it neither renews its lease nor notices that it has run out.
  broker.renew = async () => [];
  const consume = broker.consume.bind(broker);
  broker.consume = (...args) =>
    Object.assign(consume(...args), { wait: () => new Promise<boolean>(() => {}) });
  const place = { url: redis.url, namespace: 'lease', lease: 200, concurrency: 1 };
  const stale = gated();
  const queue = await openQueue({ ...place, broker, tasks: [stale.task] });
  const { id } = await queue.push(stale.task, 'stale');
  await stale.hasStarted(1);
  // Nor does it get a new lease while it is frozen. With one it could rightly claim the task again.
  const [send, thawed] = [broker.send.bind(broker), deferred()];
  broker.send = (packs) => thawed.promise.then(() => send(packs));
  const fresh = gated({ middleware: [async (_: unknown, next: any) => `${await next()} no more`] });
  await openQueue({ ...place, lease: '30s', tasks: [fresh.task] });
  await fresh.hasStarted(1);
  thawed.resolve();
  expect((await aborted(stale.contexts[0].signal)).message).toContain('no longer holds the lease');
  stale.releaseAll();
  await queue.close();
  fresh.releaseAll();
  const reader = await openQueue(place);
  expect(await reader.result(id)).toBe('stale no more');
  expect(await reader.get(id)).toMatchObject({ attempts: 1, redeliveries: 1 });
});

test('a full worker that finds its lease gone passes its wake-up call on', async () => {
  // A heartbeat also wakes a worker, which would hide a call that was lost.
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  const own = await ownRedis();
  const blockedClients = async () => /blocked_clients:(\d+)/.exec(await own.command('INFO', 'clients'))![1];
  const full = gated();
  const queue = await openQueue({ url: own.url, tasks: [full.task], concurrency: 1 });
  await queue.push(full.task, 'first');
  await full.hasStarted(1);
  await expect.poll(blockedClients).toBe('1');

  // Redis gives a call to the client that has waited longest, which is the full worker.
  const idle = new RedisStore(await redisAccess(own.url, 'default'));
  onTestFinished(() => idle.close());
  const called = new Promise((resolve) => idle.onceReady('gated', resolve));
  await expect.poll(blockedClients).toBe('2');
  await own.command('DEL', 'millrace:v1:{default}:table:leases');
  await queue.push(full.task, 'second');
  await called;
  expect(full.started).toEqual(['first']);
});

test('what outlasts the grace period is handed back, and costs no attempt', async () => {
  const stuck = gated();
  const { queue, worker, addWorker } = await openMode('redis', redis.url, {
    tasks: [stuck.task],
    concurrency: 2,
  });
  const handles = await queue.pushMany(stuck.task, range(5));
  await stuck.hasStarted(2);
  await worker.close({ grace: 20 });
  expect((await aborted(stuck.contexts[0].signal)).code).toBe('CLOSED');
  expect(await queue.stats()).toMatchObject({ queued: 5, running: 0, types: [{ workers: 0 }] });
  stuck.releaseAll();
  await addWorker();
  expect(await results(handles)).toEqual(range(5));
  expect(await queue.get(handles[0].id)).toMatchObject({ attempts: 1, redeliveries: 0 });
});

test('a claim that a shutdown overtakes leaves no trace on the record', async () => {
  const store = new RedisStore(await redisAccess(redis.url, 'overtaken'));
  onTestFinished(() => store.close());
  const place = { url: redis.url, namespace: 'overtaken' };
  const never = gated();
  const [queue, worker] = await Promise.all([
    openQueue(place),
    openQueue({ ...place, store, tasks: [never.task] }),
  ]);
  const commitAndClaim = store.commitAndClaim.bind(store);
  const closed = new Promise((resolve) => {
    store.commitAndClaim = async (...args) => {
      const result = await commitAndClaim(...args);
      if (result?.types?.[0].tasks.length) resolve(worker.close());
      return result;
    };
  });
  const { id } = await queue.push(never.task, 1);
  await closed;
  expect(never.started).toEqual([]);
  expect(await queue.get(id)).toMatchObject({ state: 'queued', attempts: 0, history: [] });
  never.releaseAll();
  await openQueue({ ...place, tasks: [never.task] });
  expect(await queue.result(id)).toBe(1);
});

test('a draining worker keeps renewing its leases', async () => {
  const slow = gated();
  const { queue, worker, addWorker } = await openMode('redis', redis.url, {
    tasks: [slow.task, echo],
    lease: 600,
  });
  const { id, result } = await queue.push(slow.task, 1);
  await slow.hasStarted(1);
  const closing = worker.close();
  await addWorker();
  await queue.run(echo, 'three leases later', { delay: 1800 });
  await reaches(queue, id, 'running');
  slow.releaseAll();
  await Promise.all([closing, result()]);
  expect(slow.started).toEqual([1]);
});

test('a burst of slow tasks is shared by all workers, and a busy fleet does not churn', async () => {
  const own = await ownRedis();
  const slow = gated();
  const { queue, addWorker } = await openMode('redis', own.url, { tasks: [slow.task], concurrency: 3 });
  await Promise.all(range(3).map(() => addWorker()));
  const handles = await queue.pushMany(slow.task, range(60));
  await slow.hasStarted(12);
  const { items } = await queue.list({ state: 'running' });
  expect(new Set(items.map(({ history }) => history[0].worker)).size).toBe(4);

  const queued = () => own.command('HMGET', records, ...handles.slice(12).map(({ id }) => id));
  const [records] = await own.command('KEYS', '*:records');
  const before = await queued();
  await queue.push('marker', 1, { id: 'later', delay: 500 });
  await reaches(queue, 'later', 'queued');
  expect(await queued()).toEqual(before);
  slow.releaseAll();
  expect(await results(handles)).toEqual(range(60));
});

test('schedules survive the end of every process, and missed ticks run once', async () => {
  const place = { url: redis.url, namespace: 'restart' };
  const first = await openQueue(place);
  const { nextRunAt } = await first.schedule('beat', { every: 400, task: 'echo' });
  await first.close();
  await expect.poll(() => Date.now()).toBeGreaterThan(nextRunAt! + 1300);
  const second = await openQueue({ ...place, tasks: [echo] });
  await expect.poll(async () => (await second.stats()).succeeded).toBeGreaterThanOrEqual(2);
  const ticks = (await second.list()).items.map(
    ({ id }) => Date.parse(id.slice('beat@'.length)) - nextRunAt!,
  );
  expect(ticks.at(-1)).toBe(0);
  expect(ticks.at(-2)).toBeGreaterThanOrEqual(1600);
});
