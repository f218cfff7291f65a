import { task } from 'millrace';
import { describe, expect, test } from 'vitest';
import { openGateway, openHttp, rejection, remoteWorker } from '../gateway/support.js';
import { collectWarnings } from '../support/logs.js';
import { openQueue } from '../support/modes.js';
import { double, echo, gated, range, reaches, refusal, results } from '../support/tasks.js';
import { ownRedis } from '../support/use-redis.js';

const KEYS = 'millrace:v1:{default}';
const SMALL_REQUESTS = { args: ['--proto-max-bulk-len', '1mb'] };
const TOO_LONG = 2_000_000;

describe('a write that Redis refuses stops no other', () => {
  test('an output that is too large fails its task with the cause', async () => {
    const { url } = await ownRedis(SMALL_REQUESTS);
    const ran: number[] = [];
    const repeat = task({ name: 'repeat', retry: 3, run: (n: number) => (ran.push(n), 'x'.repeat(n)) });
    const worker = await openQueue({ url, tasks: [repeat] });
    const failures: string[] = [];
    worker.on('failure', ({ id }) => failures.push(id));
    const lengths = range(40).toSpliced(7, 0, TOO_LONG);
    const handles = await worker.pushMany(repeat, lengths);
    const [large] = handles.splice(7, 1);

    expect(await results(handles)).toEqual(range(40).map((n) => 'x'.repeat(n)));
    const { code, message } = await refusal(large.result());
    expect([code, message]).toEqual(['TOO_LARGE', expect.stringContaining('could not be recorded')]);
    expect(await worker.get(large.id)).toMatchObject({ state: 'failed', attempts: 1, redeliveries: 0 });
    await expect.poll(() => failures).toEqual([large.id]);
    expect(ran.toSorted((a, b) => a - b)).toEqual([...range(40), TOO_LONG]);
  });

  test("so does a remote worker's, and the worker is told", async () => {
    const { url } = await ownRedis(SMALL_REQUESTS);
    const queue = await openQueue({ url });
    const worker = await remoteWorker((await openGateway(queue)).address, { type: 'far' });
    await queue.pushMany('far', [1, 2]);
    const [large, small] = await worker.lease({ max_tasks: 2, wait_ms: 30_000 });
    const settlements = [
      { lease: large.lease, output_json: JSON.stringify('x'.repeat(TOO_LONG)) },
      { lease: small.lease, output_json: '2' },
    ];
    expect((await rejection(worker.call('SettleBatch', { settlements }))).details).toContain('Redis');
    expect(await queue.result(small.id)).toBe(2);
    expect((await refusal(queue.result(large.id))).code).toBe('TOO_LARGE');
  });

  test('a push that is too large is refused alone', async () => {
    const { url } = await ownRedis(SMALL_REQUESTS);
    const queue = await openQueue({ url });
    const pushes = ['a', 'x'.repeat(TOO_LONG), 'b'].map((input) => queue.push(echo, input));
    const outcomes = await Promise.allSettled(pushes);
    expect(outcomes.map((each) => (each.status === 'rejected' ? each.reason.code : 'stored'))).toEqual([
      'stored',
      'TOO_LARGE',
      'stored',
    ]);
    expect((await queue.stats()).queued).toBe(2);
  });

  test('a task that can neither succeed nor fail keeps its outcome until Redis takes it', async () => {
    const redis = await ownRedis();
    const logs = collectWarnings();
    const worker = await openQueue({ url: redis.url, tasks: [echo, double], logger: logs.logger });
    const damaged = ['succeeded', 'failed'].map((state) => `${KEYS}:index:${state}:echo`);
    for (const key of damaged) await redis.command('SET', key, 'no index');
    const stuck = await worker.push(echo, 'kept');
    await expect.poll(() => logs.matching(/refuses a change.*WRONGTYPE/)).toHaveLength(1);

    expect(await results(await worker.pushMany(double, range(50)))).toEqual(range(50).map((n) => n * 2));
    await redis.command('DEL', damaged[0]);
    expect(await stuck.result()).toBe('kept');
  });

  test('a delayed task that cannot be queued keeps no other from its time', async () => {
    const redis = await ownRedis();
    const logs = collectWarnings();
    const queue = await openQueue({ url: redis.url, tasks: [double], logger: logs.logger });
    await redis.command('SET', `${KEYS}:index:queued:echo`, 'no index');
    const at = Date.now() + 300;
    const [stuck, other] = await Promise.all([queue.push(echo, 1, { at }), queue.push(double, 2, { at })]);
    expect(await other.result()).toBe(4);
    await expect.poll(() => logs.matching(new RegExp(`Timed work for "${stuck.id}"`))).toHaveLength(1);
    await redis.command('DEL', `${KEYS}:index:queued:echo`);
    await reaches(queue, stuck.id, 'queued');
  });

  test('a type whose data is damaged keeps no other from starting', async () => {
    const redis = await ownRedis();
    const producer = await openQueue({ url: redis.url });
    const [stuck, other] = [await producer.push(echo, 1), await producer.push(double, 2)];
    const record = await redis.command('HGET', `${KEYS}:records`, stuck.id);
    await redis.command('HSET', `${KEYS}:records`, stuck.id, record.slice(0, -3));
    const logs = collectWarnings();
    await openQueue({ url: redis.url, tasks: [echo, double], logger: logs.logger });
    expect(await other.result()).toBe(4);
    expect(logs.matching(/No task of the type echo can start/)).toHaveLength(1);
    await redis.command('HSET', `${KEYS}:records`, stuck.id, record);
    expect(await stuck.result()).toBe(1);
  });
});

test('a Redis that refuses every write fails no task, and its worker is not ready meanwhile', async () => {
  const redis = await ownRedis();
  const slow = gated();
  const worker = await openQueue({ url: redis.url, tasks: [slow.task] });
  const http = await openHttp(worker);
  const handles = await worker.pushMany(slow.task, range(5));
  await slow.hasStarted(5);
  expect(await http.statusAt('/readyz')).toBe(200);

  await redis.command('ACL', 'SETUSER', 'default', '-set', '-del');
  slow.releaseAll();
  await expect.poll(async () => (await http.get('/readyz')).text()).toContain('held up (PERMISSION_DENIED)');
  await redis.command('ACL', 'SETUSER', 'default', '+@all');
  expect(await results(handles)).toEqual(range(5));
  expect(slow.started).toHaveLength(5);
  await expect.poll(() => http.statusAt('/readyz')).toBe(200);
});

test('the result of a task whose output Redis has lost rejects, unless it had none', async () => {
  const redis = await ownRedis();
  const queue = await openQueue({ url: redis.url, tasks: [echo] });
  await queue.publish({ name: 'relay', nodes: { first: { task: 'echo' } } });
  const gone = [
    await queue.push(echo, 1),
    await queue.push(echo, 'x'.repeat(5000)),
    await queue.push('relay', 2),
  ];
  const empty = await queue.push(echo, undefined);
  for (const { id } of [...gone, empty]) await reaches(queue, id, 'succeeded');
  await redis.command('DEL', `${KEYS}:outputs`);

  const lost = { code: 'NOT_FOUND', message: expect.stringContaining('lost its output') };
  for (const { id } of gone) expect(await refusal(queue.result(id))).toMatchObject(lost);
  expect(await queue.result(empty.id)).toBeUndefined();
  expect(await queue.get(gone[0].id)).toMatchObject({ state: 'succeeded' });
});

describe('a task whose input Redis has lost fails with the cause', () => {
  const lost = { state: 'failed', error: { message: expect.stringContaining('lost its input') } };

  test('on a native worker, alone or in a batch, while one without an input runs', async () => {
    const redis = await ownRedis();
    const producer = await openQueue({ url: redis.url });
    const seen: unknown[] = [];
    const single = task({ name: 'single', retry: 3, run: (input: unknown) => void seen.push(input) });
    const batched = task({ name: 'batched', batch: { size: 2 }, run: (inputs: unknown[]) => inputs });
    const gone = [await producer.push(single, 'gone'), await producer.push(batched, 'gone')];
    const kept = [await producer.push(single, undefined), await producer.push(batched, 'kept')];
    await redis.command('HDEL', `${KEYS}:inputs`, ...gone.map(({ id }) => id));
    await openQueue({ url: redis.url, tasks: [single, batched] });

    expect(await results(kept)).toEqual([undefined, 'kept']);
    for (const { id } of gone) await expect.poll(() => producer.get(id)).toMatchObject(lost);
    expect(seen).toEqual([undefined]);
  });

  test('for the run of a flow', async () => {
    const redis = await ownRedis();
    const queue = await openQueue({ url: redis.url, tasks: [echo] });
    await queue.publish({ name: 'relay', nodes: { first: { task: 'echo' } } });
    await queue.pause({ type: 'relay' });
    const [gone, kept] = await queue.pushMany('relay', [1, undefined]);
    await redis.command('HDEL', `${KEYS}:inputs`, gone.id);
    await queue.resume({ type: 'relay' });
    await reaches(queue, kept.id, 'succeeded');
    await expect.poll(() => queue.get(gone.id)).toMatchObject(lost);
  });

  test('for a remote worker', async () => {
    const redis = await ownRedis();
    const queue = await openQueue({ url: redis.url });
    const [gone, kept] = await queue.pushMany('far', [1, 2]);
    await redis.command('HDEL', `${KEYS}:inputs`, gone.id);
    const worker = await remoteWorker((await openGateway(queue)).address, {
      type: 'far',
      retry: { attempts: 3 },
    });
    expect(await worker.lease({ max_tasks: 2, wait_ms: 30_000 })).toMatchObject([{ id: kept.id }]);
    await expect.poll(() => queue.get(gone.id)).toMatchObject(lost);
  });
});
