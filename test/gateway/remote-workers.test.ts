import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { status } from '@grpc/grpc-js';
import { flow } from 'millrace';
import { describe, expect, test, vi } from 'vitest';
import { internalsOf } from '#internal/create-queue.js';
import { range, reaches, results } from '../support/tasks.js';
import { useRedis } from '../support/use-redis.js';
import {
  headers,
  openGateway,
  openHttp,
  openQueue,
  protoClient,
  rejection,
  remoteWorker,
  startScript,
} from './support.js';

const redis = useRedis();
const DONE = { output_json: '"done"' };
const failing = (advice: object = {}) => ({
  failure: { error: { name: 'KeyError', message: 'no' }, ...advice },
});
const inputsOf = (tasks: any[]) => tasks.map((task) => JSON.parse(task.input_json));

describe.each(['local', 'redis'])('%s', (mode) => {
  async function open(declared: object = {}, options: object = {}) {
    const redisOptions = mode === 'redis' ? { url: redis.url, namespace: randomUUID() } : {};
    const queue = await openQueue({ tasks: [], ...redisOptions, ...options });
    const { address } = await openGateway(queue);
    return { queue, address, worker: await remoteWorker(address, { type: 'far', ...declared }) };
  }

  test('a worker is listed with its types until it withdraws', async () => {
    const { queue, worker } = await open({ description: 'Far', input_schema_json: '{"type":"number"}' });
    expect(await queue.types()).toEqual([
      { type: 'far', description: 'Far', inputSchema: { type: 'number' } },
    ]);
    expect(await queue.workers()).toMatchObject([{ id: worker.id, host: 'far', pid: 7, types: ['far'] }]);
    await worker.call('Withdraw', { worker_id: worker.id });
    expect(await queue.workers()).toEqual([]);
    expect((await rejection(worker.lease())).code).toBe(status.NOT_FOUND);
  });

  test('an open poll gets a push, and progress, logs and output reach the record untouched', async () => {
    const { queue, worker, address } = await open();
    const { scrape } = await openHttp(queue);
    const { call } = protoClient(address);
    expect(await worker.lease({ wait_ms: 1 })).toEqual([]);
    const polling = worker.next();
    const input_json = '{ "n": 9007199254740993 }';
    const { id } = await call('Push', { type: 'far', input_json, options: { metadata: { user: 'u' } } });
    const task = await polling;
    expect(task).toMatchObject({ id, type: 'far', input_json, attempt: 1, metadata: { user: 'u' } });
    expect(await worker.report(task, { progress_json: '0.5', logs: ['one'] })).toBe('held');
    await worker.report(task, { logs: ['two'] });
    expect(await worker.settle(task, { output_json: '[ 18446744073709551615 ]' })).toBe('recorded');
    expect(await worker.settle(task, DONE)).toBe('lost');
    expect((await call('Wait', { id })).task).toMatchObject({
      output_json: '[ 18446744073709551615 ]',
      progress_json: '0.5',
      logs: [{ message: 'one', attempt: 1 }, { message: 'two' }],
      history: [{ worker: worker.id }],
    });
    expect(await scrape()).toMatchObject({ 'attempts_total{type="far",outcome="succeeded"}': 1 });
  });

  test('tasks come by priority and then in order, one of a key at a time, and not while paused', async () => {
    const { queue, worker } = await open();
    await queue.pause({ type: 'far' });
    await queue.pushMany('far', [1, 2, 3]);
    await queue.pushMany('far', [4, 6], { key: 'k' });
    await queue.push('far', 5);
    await queue.push('far', 0, { priority: 1 });
    expect(await worker.lease()).toEqual([]);
    await queue.resume({ type: 'far' });
    const tasks = [...(await worker.lease({ max_tasks: 2 })), ...(await worker.lease({ max_tasks: 9 }))];
    expect(inputsOf(tasks)).toEqual(range(6));
    await worker.settle(tasks[4], { output_json: '' });
    expect(await queue.result(tasks[4].id)).toBeUndefined();
    expect((await worker.next()).input_json).toBe('6');
  });

  test('many polls over several types run each task once', async () => {
    const { queue, address } = await open();
    const worker = await remoteWorker(address, { type: 'a' }, { type: 'b' });
    const polls = range(40).map(async () => {
      const task = await worker.next();
      return worker.settle(task, { output_json: task.input_json });
    });
    const handles = await Promise.all(['a', 'b'].map((type) => queue.pushMany(type, range(20))));
    expect(await Promise.all(polls)).toEqual(Array(40).fill('recorded'));
    expect(await Promise.all(handles.map(results))).toEqual([range(20), range(20)]);
  });

  test("retries follow the type's policy, unless the push or the worker says otherwise", async () => {
    const { queue, worker } = await open({ retry: { attempts: 2, delay_ms: 0 } });
    const after = async (outcomes: object[], options = {}) => {
      const { id } = await queue.push('far', null, options);
      for (const outcome of outcomes) await worker.settle(await worker.next(), outcome);
      return queue.get(id);
    };
    expect(await after([failing(), failing()])).toMatchObject({
      state: 'failed',
      attempts: 2,
      error: { code: 'TASK_FAILED', name: 'KeyError', message: 'no' },
    });
    expect(await after([failing()], { retry: 1 })).toMatchObject({ state: 'failed' });
    expect(await after([failing({ no_retry: true })])).toMatchObject({ state: 'failed' });
    expect((await after([failing({ invalid_input: true })])).error.code).toBe('INVALID_INPUT');
    expect(await after([failing({ retry_after_ms: 9e6 })])).toMatchObject({
      state: 'scheduled',
      attempts: 1,
    });
    expect(await after([failing({ postpone_ms: 0 }), { hand_back: {} }, DONE], { retry: 1 })).toMatchObject({
      state: 'succeeded',
      attempts: 1,
      redeliveries: 0,
    });
  });

  test('a timeout ends an attempt, whether the worker renews or settles late', async () => {
    const { queue, worker } = await open({ timeout_ms: 20 });
    const { id } = await queue.push('far', null, { retry: { attempts: 2, delay: 0 } });
    expect(await worker.renew(await worker.next(), 30_000)).toBe('timed_out');
    const second = await worker.next();
    const { startedAt } = await queue.get(id);
    await expect.poll(Date.now).toBeGreaterThan(startedAt + second.timeout_ms);
    expect(await worker.settle(second, DONE)).toBe('timed_out');
    expect(await queue.get(id)).toMatchObject({ state: 'failed', attempts: 2, error: { code: 'TIMEOUT' } });
    await queue.push('far', null, { timeout: '1h' });
    expect((await worker.next()).timeout_ms).toBe(3_600_000);
  });

  test('an open renewal reports a cancellation, which frees room under the concurrency limit', async () => {
    const { queue, worker } = await open({ concurrency: 1 }, { lease: '1h' });
    const [first] = await queue.pushMany('far', [1, 2, 3]);
    const tasks = await worker.lease({ max_tasks: 3 });
    expect(inputsOf(tasks)).toEqual([1]);
    const subscribe = vi.spyOn(internalsOf(queue).engine.options.store, 'subscribe');
    const [renewing, polling] = [worker.renew(tasks[0], 60_000), worker.next()];
    await expect.poll(() => subscribe).toHaveBeenCalled();
    await first.cancel();
    expect([await renewing, await worker.settle(tasks[0], DONE)]).toEqual(['cancelled', 'cancelled']);
    const second = await polling;
    expect(await worker.lease()).toEqual([]);
    await worker.settle(second, DONE);
    expect(inputsOf([second, await worker.next()])).toEqual([2, 3]);
  });

  test('a rate limit counts each task of a lease call', async () => {
    const { queue, worker } = await open({ rate_limit: { max: 2, per_ms: 3_600_000 } });
    await queue.pushMany('far', range(5));
    expect(inputsOf(await worker.lease({ max_tasks: 5 }))).toEqual([0, 1]);
    expect(await worker.lease()).toEqual([]);
  });

  test('a lost lease costs no attempt and cannot write, up to the cap on redeliveries', async () => {
    const { queue, worker } = await open({}, { lease: 200, maxRedeliveries: 1 });
    const { scrape } = await openHttp(queue);
    const { id } = await queue.push('far');
    const [stale, fresh] = [await worker.next(), await worker.next()];
    expect(fresh).toMatchObject({ id, attempt: 1, redeliveries: 1 });
    expect([
      await worker.renew(stale),
      await worker.report(stale, { logs: ['stale'] }),
      await worker.settle(stale, DONE),
    ]).toEqual(['lost', 'lost', 'lost']);
    const polling = worker.next();
    await reaches(queue, id, 'failed');
    expect((await queue.get(id))!.logs).toEqual([]);
    expect(await scrape()).toMatchObject({
      'redeliveries_total{type="far"}': 1,
      'attempts_total{type="far",outcome="lost"}': 2,
    });
    await queue.push('far', 'next');
    expect((await polling).input_json).toBe('"next"');
  });

  test('tasks that lost their worker together are not given to one worker together again', async () => {
    const { queue, worker } = await open({}, { lease: '1s', maxRedeliveries: 1 });
    await queue.pushMany('far', ['a', 'b']);
    expect(await worker.lease({ max_tasks: 2 })).toHaveLength(2);
    const first = await worker.next();
    let second: any;
    const polling = worker.next().then((task) => (second = task));
    while ((await queue.stats()).scheduled === 0) expect(await worker.renew(first, 20)).toBe('held');
    expect(second).toBeUndefined();
    await worker.settle(first, DONE);
    expect(inputsOf([first, await polling]).sort()).toEqual(['a', 'b']);
  });

  test('a lease that is renewed outlasts one that is not', async () => {
    const { queue, worker } = await open({}, { lease: '1s' });
    await queue.pushMany('far', ['kept', 'dropped']);
    const [kept, dropped] = await worker.lease({ max_tasks: 2 });
    let again: any;
    void worker.next().then((task) => (again = task));
    while (!again) expect(await worker.renew(kept, 100)).toBe('held');
    expect(again.id).toBe(dropped.id);
    expect(await worker.settle(kept, DONE)).toBe('recorded');
  });

  test('an action routes a flow', async () => {
    const { queue, worker } = await open();
    const nodes = { ask: { task: 'far', next: { yes: 'act', no: null } }, act: { task: 'far' } };
    const running = queue.run(flow({ name: 'route', start: 'ask', nodes } as any), 1);
    await worker.settle(await worker.next(), { output_json: '2', action: 'yes' });
    const act = await worker.next();
    await worker.settle(act, DONE);
    expect([act.input_json, await running]).toEqual(['2', 'done']);
  });

  test('the results store gets the output that counts', async () => {
    const outputs = new Map();
    const { queue, worker } = await open({}, { results: outputs });
    const { id } = await queue.push('far');
    const task = await worker.next();
    await worker.settle(task, DONE);
    await worker.settle(task, { output_json: '"again"' });
    expect([await queue.result(id), ...outputs.values()]).toEqual(['done', '"done"']);
  });
});

test('wrong calls are refused by name, and leave the lease good', async () => {
  const queue = await openQueue({ maxValueBytes: 100 });
  const worker = await remoteWorker((await openGateway(queue)).address, { type: 'far' });
  await queue.push('far');
  const task = await worker.next();
  const { lease } = task;
  const mistakes: [string, object, string][] = [
    ['Announce', {}, 'types'],
    ['Announce', { types: [{ type: 'a' }, { type: 'a' }] }, 'types'],
    ['Announce', { types: [{ type: 'a', input_schema_json: '[]' }] }, 'types[0].inputSchema'],
    ['Announce', { types: [{ type: 'a', retry: {} }] }, 'task("a").retry.attempts'],
    ['Lease', { worker_id: worker.id, types: ['echo'] }, 'types'],
    ['Lease', { worker_id: worker.id, max_tasks: 101 }, 'maxTasks'],
    ['Renew', { leases: [lease, 'e30'] }, 'leases[1]'],
    ['Report', { lease, progress_json: '{' }, 'progress'],
    ['Settle', { lease }, 'outcome'],
    ['Settle', { lease, output_json: 'NaN' }, 'output'],
    ['Settle', { lease, output_json: '1'.repeat(101) }, 'output'],
    ['Settle', { lease, hand_back: {}, action: 'a' }, 'action'],
    ['Settle', { lease, ...failing({ retry_after_ms: -1 }) }, 'failure.retryAfterMs'],
  ];
  for (const [method, request, path] of mistakes) {
    const { code, metadata } = await rejection(worker.call(method, request));
    expect([code, String(metadata.get('millrace-path-bin'))]).toEqual([status.INVALID_ARGUMENT, path]);
  }
  expect(await worker.settle(task, DONE)).toBe('recorded');
});

test('every call needs the full token', async () => {
  const { address } = await openGateway(await openQueue(), 0, { token: 'full', readToken: 'read' });
  const { call, stub } = protoClient(address, 'proto/millrace/v1/worker.proto', 'millrace.v1.WorkerService');
  for (const method of Object.keys(stub.constructor.service)) {
    const error = await rejection(call(method, {}, headers({ authorization: 'Bearer read' })));
    expect(error.code).toBe(status.PERMISSION_DENIED);
  }
});

test.each(['gateway', 'queue'] as const)('closing the %s interrupts an open poll', async (which) => {
  const queue = await openQueue();
  const gateway = await openGateway(queue);
  const worker = await remoteWorker(gateway.address, { type: 'far' });
  const onceReady = vi.spyOn(internalsOf(queue).engine.options.store, 'onceReady');
  const polling = rejection(worker.next());
  await expect.poll(() => onceReady).toHaveBeenCalledWith('far', expect.anything());
  await { gateway, queue }[which].close();
  expect((await polling).metadata.get('millrace-leaving')).toEqual(['interrupted']);
});

test('a task that is claimed for a caller who has left is handed back', async () => {
  const queue = await openQueue();
  const { address } = await openGateway(queue);
  const worker = await remoteWorker(address, { type: 'far' });
  const { id } = await queue.push('far');
  const { engine, remoteWorkers } = internalsOf(queue);
  const caller = new AbortController();
  engine.observers.add((_, claims) => claims[0]?.tasks.length > 0 && caller.abort());
  const poll = { worker: worker.id, types: [], maxTasks: 1, maxLength: 1, waitMs: 0 };
  expect((await rejection(remoteWorkers().lease(poll, caller.signal))).name).toBe('AbortError');
  expect(await queue.get(id)).toMatchObject({ state: 'queued', attempts: 0, redeliveries: 0 });
  expect((await worker.next()).id).toBe(id);
});

test('a task leased through a gateway that is then killed is renewed and settled through another', async () => {
  const redisOptions = { url: redis.url, namespace: randomUUID() };
  const gatewayProcess = startScript(`
    import { createQueue } from 'millrace';
    import { startGateway } from 'millrace/server';
    console.log((await startGateway(await createQueue(${JSON.stringify(redisOptions)}), { listen: 0 })).address);
  `);
  const queue = await openQueue({ tasks: [], ...redisOptions });
  const [printed] = await once(gatewayProcess.stdout, 'data');
  const declared = { type: 'far', concurrency: 1, retry: { attempts: 2, delay_ms: 0 } };
  const worker = await remoteWorker(String(printed).trim(), declared);
  const handle = await queue.push('far');
  const task = await worker.next();
  gatewayProcess.kill('SIGKILL');
  await once(gatewayProcess, 'close');

  worker.at((await openGateway(queue)).address);
  expect([await worker.renew(task), await worker.settle(task, failing())]).toEqual(['held', 'recorded']);
  await worker.settle(await worker.next(), DONE);
  expect(await queue.get(handle.id)).toMatchObject({ output: 'done', attempts: 2, redeliveries: 0 });
});
