// Groups and limits over gRPC, for the TypeScript client, for clients in other languages and for remote workers.
import { limit, task } from 'millrace';
import { expect, test } from 'vitest';
import { openAll, openClient, openGateway, protoClient, rejection, remoteWorker } from './support.js';

const WORKER = ['proto/millrace/v1/worker.proto', 'millrace.v1.WorkerService'] as const;
const groupsOf = (tasks: any[]) => tasks.map(({ group }) => group).sort();
const byInput = { group: (input: string) => input };

test('the client sets and reads limits and groups exactly as the queue does', async () => {
  const api = limit({ name: 'api', concurrency: 3, rateLimit: { max: 5, per: '1m' } });
  const report = task({ name: 'report', groups: { concurrency: 2 }, limits: [api], run: () => {} });
  const { queue, client } = await openAll({ tasks: [report] });
  await client.setLimits(api, { concurrency: 2 ** 31 });
  await client.setLimits({ limit: 'unused' }, { rateLimit: { max: 1, per: '1s' } });
  await client.setLimits({ type: 'far' }, { groups: { rateLimit: { max: 7, per: '1h' } } });
  await client.setLimits({ type: 'report', group: 'big' }, { concurrency: 20, weight: 5 });
  await client.pause({ type: 'far', group: 'b' });
  const limits = await client.limits();
  expect(limits).toStrictEqual(await queue.limits());
  expect(limits).toMatchObject([
    { type: 'far', override: { groups: { rateLimit: { max: 7, perMs: 3_600_000 } } } },
    { type: 'report', declared: { groups: { concurrency: 2 } } },
    { limit: 'api', effective: { concurrency: 2 ** 31, rateLimit: { max: 5 } }, types: ['report'] },
    { limit: 'unused', types: [] },
    { type: 'far', group: 'b', paused: true },
    { type: 'report', group: 'big', override: { concurrency: 20, weight: 5 }, paused: false },
  ]);

  await client.pushMany('far', ['a', 'b', 'b'], byInput);
  const largest = { type: 'far', group: 'b', queued: 2, running: 0, oldestWaitMs: expect.any(Number) };
  expect(await client.groups({ type: 'far', limit: 1 })).toEqual([{ ...largest, paused: true }]);
  expect((await client.stats()).types).not.toContainEqual(expect.objectContaining({ paused: true }));
  await client.resume({ type: 'far', group: 'b' });
  expect(await client.groups()).toMatchObject([{ group: 'b', paused: false }, { group: 'a' }]);
  await client.setLimits({ limit: 'unused' }, null);
  expect(await queue.limits()).not.toContainEqual(expect.objectContaining({ limit: 'unused' }));
});

test("a schedule's tasks get its group", async () => {
  const { client } = await openAll();
  const schedule = await client.schedule('s', { every: '1d', task: 'far', options: { group: 'g' } });
  expect(schedule.options).toEqual({ group: 'g' });
  expect(await client.get((await client.runSchedule('s')).id)).toMatchObject({ group: 'g' });
});

test('a read-only token lists limits and groups, and changes neither', async () => {
  const { queue } = await openAll();
  const { address } = await openGateway(queue, 0, { token: 'full-token', readToken: 'read-token' });
  const client = openClient(address, { token: 'read-token' });
  expect([await client.limits(), await client.groups()]).toEqual([[], []]);
  const target = { type: 'far', group: 'g' };
  expect((await rejection(client.setLimits(target, { weight: 2 }))).code).toBe('PERMISSION_DENIED');
  expect((await rejection(client.pause(target))).code).toBe('PERMISSION_DENIED');
});

test('wrong requests about limits and groups are refused with the field at fault', async () => {
  const { queue, gateway } = await openAll();
  const { call } = protoClient(gateway.address);
  const requests: [string, object, string][] = [
    ['SetGroupPaused', { type: 'far', paused: true }, 'target.group'],
    ['SetLimits', { limits: { concurrency: 1 } }, 'target'],
    ['SetLimits', { limit: 'api', group: 'g' }, 'target.group'],
    ['SetLimits', { type: 'far', limits: { concurrency: 0 } }, 'limits.concurrency'],
    ['SetLimits', { type: 'far', limits: { weight: 2 } }, 'limits.weight'],
    ['SetLimits', { type: 'far', limits: { groups: { weight: 2 } } }, 'limits.groups.weight'],
    ['SetLimits', { type: 'far', limits: { rate_limit: { max: 1 } } }, 'limits.rateLimit.per'],
    ['ListGroups', { limit: 101 }, 'query.limit'],
    [
      'SetSchedule',
      { name: 's', every_ms: 9000, type: 'far', options: { unique: 'u' } },
      'schedule.options.unique',
    ],
  ];
  for (const [method, request, path] of requests) {
    const { metadata } = await rejection(call(method, request));
    expect(String(metadata.get('millrace-path-bin'))).toBe(path);
  }
  expect(await queue.limits()).toEqual([]);
});

test("a remote worker's limits hold for each group and over the types that share one", async () => {
  const { queue, gateway } = await openAll();
  const api = { name: 'api', concurrency: 3, rate_limit: { max: 100, per_ms: 60_000 } };
  const worker = await remoteWorker(
    gateway.address,
    { type: 'far', groups: { concurrency: 1 }, limits: [api] },
    { type: 'other', limits: [api] },
  );
  expect(await queue.limits()).toMatchObject([
    { type: 'far', declared: { groups: { concurrency: 1 } } },
    { limit: 'api', declared: { concurrency: 3, rateLimit: { perMs: 60_000 } }, types: ['far', 'other'] },
  ]);
  await queue.pushMany('far', ['a', 'a', 'a', 'b'], byInput);
  await queue.pushMany('other', [1, 2]);
  const leased = await worker.lease({ types: ['far'], max_tasks: 10 });
  expect(groupsOf(leased)).toEqual(['a', 'b']);
  expect(groupsOf(await worker.lease({ max_tasks: 10 }))).toEqual([undefined]);
  expect(await worker.lease({ max_tasks: 10 })).toEqual([]);
  await worker.settle(
    leased.find(({ group }) => group === 'a'),
    { output_json: '' },
  );
  expect(await worker.lease({ max_tasks: 10, wait_ms: 30_000 })).toHaveLength(1);
});

test("a remote worker's children inherit the group, and so does the task that its final failure pushes", async () => {
  const { queue, gateway } = await openAll();
  const worker = await remoteWorker(gateway.address, { type: 'far', on_failure: 'mourn' });
  const { id } = await queue.push('far', 7, { group: 'g' });
  const leased = await worker.next();
  const { call } = protoClient(gateway.address);
  const inheriting = await call('Push', { type: 'child', parent: id });
  const ownGroup = await call('Push', { type: 'child', parent: id, options: { group: 'h' } });
  expect(groupsOf([await queue.get(inheriting.id), await queue.get(ownGroup.id)])).toEqual(['g', 'h']);
  await worker.settle(leased, { failure: { error: { message: 'no' }, no_retry: true } });
  expect((await queue.list({ type: 'mourn' })).items).toMatchObject([
    { group: 'g', input: { id, input: 7, error: { message: 'no' } } },
  ]);
});

test.for([
  { failure: { retry_after_ms: 3_600_000, hold: 'group' }, left: ['b'] },
  { failure: { postpone_ms: 3_600_000, hold: 'type' }, left: [] },
  { failure: { retry_after_ms: 3_600_000 }, left: ['a', 'b'] },
])('after the failure $failure, a remote worker gets the groups $left', async ({ failure, left }) => {
  const { queue, gateway } = await openAll();
  const worker = await remoteWorker(gateway.address, { type: 'far', retry: { attempts: 2 } });
  await queue.push('far', 0, { group: 'a' });
  const leased = await worker.next();
  await queue.pushMany('far', ['a', 'b'], byInput);
  expect(await worker.settle(leased, { failure })).toBe('recorded');
  expect(groupsOf(await worker.lease({ max_tasks: 10 }))).toEqual(left);
});

test('a wrong hold is refused, and the lease still holds', async () => {
  const { queue, gateway } = await openAll();
  const worker = await remoteWorker(gateway.address, { type: 'far' });
  await queue.push('far');
  const leased = await worker.next();
  for (const failure of [
    { hold: 'group' },
    { hold: 'type', no_retry: true },
    { hold: 'all', postpone_ms: 1 },
  ])
    expect((await rejection(worker.settle(leased, { failure }))).details).toMatch(/^failure\.hold /);
  expect(await worker.renew(leased)).toBe('held');
});

test('an announcement with wrong limits is refused', async () => {
  const { queue, gateway } = await openAll();
  const { call } = protoClient(gateway.address, ...WORKER);
  const refusalOf = async (...declarations: object[]) => {
    const types = declarations.map((declaration, index) => ({ type: `t${index}`, ...declaration }));
    return (await rejection(call('Announce', { types }))).details;
  };
  const named = (...names: string[]) => ({ limits: names.map((name) => ({ name, concurrency: 1 })) });
  expect(await refusalOf(named('a', ''))).toMatch(/^types\[0\]\.limits\[1\]\.name /);
  expect(await refusalOf(named('a', 'a'))).toMatch(/repeats the limit "a"/);
  expect(await refusalOf(named(...'abcdefghijklmnopq'))).toMatch(/at most 16/);
  expect(await refusalOf(named('a'), { limits: [{ name: 'a' }] })).toMatch(/^types\[1\].+other values/);
  expect(await refusalOf({ groups: { concurrency: 0 } })).toMatch(/groups\.concurrency /);
  expect(await refusalOf({ on_failure: '' })).toMatch(/onFailure /);
  expect(await queue.limits()).toEqual([]);
});
