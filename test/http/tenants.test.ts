import { randomUUID } from 'node:crypto';
import { limit, task } from 'millrace';
import { describe, expect, test } from 'vitest';
import { double, gated, range } from '../support/tasks.js';
import { useRedis } from '../support/use-redis.js';
import { openApi, send } from './support.js';

const redis = useRedis();
const DRAFT = { name: 'trial', nodes: { twice: { task: 'double', input: 2 } } };

describe.each(['local', 'redis'])('%s', (mode) => {
  const open = (tasks: any[]) =>
    openApi({ tasks, ...(mode === 'redis' && { url: redis.url, namespace: randomUUID() }) });

  test.each([
    { unique: 'a' },
    { throttle: { key: 'a', per: '1h' } },
    { debounce: { key: 'a', wait: '1h', maxWait: '2h' } },
  ])('with %j, every kind of push gives the id of the earlier task', async (option) => {
    const { ok } = await open([]);
    const push = { type: 'idle', group: 'acme', ...option };
    expect(await ok('POST /tasks/batch', { tasks: [{ ...push, id: 'first' }, push] })).toEqual({
      ids: ['first', 'first'],
      duplicates: [false, true],
    });
    expect(await ok('POST /tasks', push)).toEqual({ id: 'first', duplicate: true });
    expect(await ok('POST /tasks', { ...push, id: 'own' })).toEqual({ id: 'first', duplicate: true });
    for (const wait of ['0', '20ms'])
      expect(await ok(`POST /tasks?wait=${wait}`, push)).toMatchObject({ id: 'first', duplicate: true });
    const { items } = await ok('GET /tasks');
    expect(items.map(({ id, group, unique }: any) => [id, group, unique])).toEqual([
      ['first', 'acme', option.unique],
    ]);
    expect(await ok('POST /tasks?wait=0', { ...push, type: 'other' })).toMatchObject({ duplicate: false });
  });

  test("a merged push waits for the earlier task's result, and a repeat changes nothing", async () => {
    const { ok, api } = await open([double]);
    const push = { type: 'double', debounce: { key: 'a', wait: 1 } };
    await ok('POST /types/double/pause');
    const { id } = await ok('POST /tasks', { ...push, input: 1 });
    await ok('POST /tasks', { ...push, input: 2, id: 'again' });
    const waiting = ok('POST /tasks?wait=10s', { ...push, input: 3 });
    await expect.poll(async () => (await ok(`GET /tasks/${id}`)).input).toBe(3);
    expect(await ok('POST /tasks', { ...push, input: 2, id: 'again' })).toEqual({ id, duplicate: true });
    await ok('POST /types/double/resume');
    expect(await waiting).toMatchObject({ id, duplicate: true, output: 6 });
    expect((await api('POST /tasks?wait=0', { type: 'other', id })).body.code).toBe('CONFLICT');
  });

  test('schedules and drafts take a group', async () => {
    const { ok } = await open([double]);
    const schedule = { type: 'double', input: 1, every: '1h', options: { group: 'acme' } };
    expect((await ok('PUT /schedules/s', schedule)).options).toEqual({ group: 'acme' });
    const ids = [
      await ok('POST /schedules/s/run'),
      await ok('POST /drafts/run', { definition: DRAFT, group: 'acme' }),
    ];
    for (const { id } of ids) expect((await ok(`GET /tasks/${id}?wait=10s`)).state).toBe('succeeded');
    expect((await ok('GET /tasks')).items.map(({ group }: any) => group)).toEqual(['acme', 'acme', 'acme']);
  });

  test('overrides are set, replaced, listed and cleared', async () => {
    const shared = limit({ name: 'open/ai', concurrency: 25 });
    const { ok } = await open([
      task({ name: 'report', groups: { concurrency: 2 }, limits: [shared], run() {} }),
    ]);
    const declared = await ok('GET /limits');
    const routes = ['/types/report/limits', '/limits/open%2Fai', '/types/report/limits?group=..'];
    await ok(`PUT ${routes[0]}`, { concurrency: 1 });
    await ok(`PUT ${routes[0]}`, { groups: { concurrency: 3 } });
    await ok(`PUT ${routes[1]}`, { rateLimit: { max: 5, per: '1m' } });
    await ok(`PUT ${routes[2]}`, { weight: 5 });
    const rateLimit = { max: 5, perMs: 60_000 };
    expect((await ok('GET /limits')).items).toEqual([
      {
        type: 'report',
        declared: { groups: { concurrency: 2 } },
        override: { groups: { concurrency: 3 } },
        effective: { groups: { concurrency: 3 } },
      },
      {
        limit: 'open/ai',
        types: ['report'],
        declared: { concurrency: 25 },
        override: { rateLimit },
        effective: { concurrency: 25, rateLimit },
      },
      {
        type: 'report',
        group: '..',
        paused: false,
        declared: { concurrency: 2 },
        override: { weight: 5 },
        effective: { concurrency: 3, weight: 5 },
      },
    ]);
    for (const route of routes) await ok(`DELETE ${route}`);
    expect(await ok('GET /limits')).toEqual(declared);
  });

  test('the largest groups are listed, and one is paused without the others', async () => {
    const slow = gated({ groups: { concurrency: 1 } });
    const { ok } = await open([slow.task]);
    await ok('POST /types/gated/pause?group=a%26b');
    const groups = ['a&b', 'a&b', 'a&b', 'c', 'c'];
    await ok('POST /tasks/batch', { tasks: groups.map((group) => ({ type: 'gated', group, input: group })) });
    await slow.hasStarted(1);
    expect((await ok('GET /groups')).items).toMatchObject([
      { type: 'gated', group: 'a&b', queued: 3, running: 0, paused: true },
      { type: 'gated', group: 'c', queued: 1, running: 1, paused: false },
    ]);
    expect((await ok('GET /groups?type=gated&limit=1')).items).toHaveLength(1);
    expect((await ok('GET /groups?type=other')).items).toEqual([]);
    await ok('POST /types/gated/resume?group=a%26b');
    slow.releaseAll();
    await slow.hasStarted(5);
  });
});

test.each([
  [
    'POST /tasks',
    { type: 'x', unique: 'a', throttle: { key: 'a', per: 1 } },
    'cannot be combined with unique',
  ],
  ['POST /tasks', { type: 'x', debounce: { key: 'a' } }, 'debounce.wait is missing'],
  [
    'POST /drafts/run',
    { definition: DRAFT, unique: 'a' },
    'unique must be left out, because the runs of a draft',
  ],
  ['POST /drafts/run', { definition: DRAFT, throttle: { key: 'a', per: 1 } }, 'throttle must be left out'],
  ['POST /drafts/run', { definition: DRAFT, debounce: { key: 'a', wait: 1 } }, 'debounce must be left out'],
  ['PUT /schedules/s', { type: 'x', every: '1h', options: { unique: 'a' } }, 'options.unique is not known'],
  ['PUT /types/x/limits', { weight: 2 }, 'weight belongs to a group'],
  ['PUT /types/x/limits?group=a', { groups: {} }, 'groups belongs to a type'],
  ['PUT /limits/x', { concurrency: 0 }, 'concurrency must be'],
  ['PUT /types/x/limits?group=', { concurrency: 1 }, 'group must'],
  ['POST /types/x/pause?group=', undefined, 'group must'],
  ['GET /groups?limit=101', undefined, 'query.limit'],
])('%s with %j is refused', async (line, body, detail) => {
  const { api } = await openApi();
  expect((await api(line, body)).body).toMatchObject({
    status: 400,
    detail: expect.stringContaining(detail),
  });
});

test('a remote worker declares limits and onFailure, learns the group, and holds it', async () => {
  const { ok } = await openApi();
  const type = { type: 'remote', groups: { concurrency: 1 }, limits: [{ name: 'api', concurrency: 5 }] };
  const worker = await ok('POST /workers', { types: [{ ...type, retry: 2, onFailure: 'alarm' }] });
  expect((await ok('GET /limits')).items).toMatchObject([
    { type: 'remote' },
    { limit: 'api', types: ['remote'] },
  ]);
  await ok('POST /tasks/batch', { tasks: ['a', 'a', 'b', 'b'].map((group) => ({ type: 'remote', group })) });
  const lease = async () => (await ok(`POST /workers/${worker.id}/lease`, { maxTasks: 4, wait: '5s' })).tasks;
  const tasks = await lease();
  expect(tasks.map(({ group }: any) => group)).toEqual(['a', 'b']);
  const error = { message: 'no' };
  await ok('POST /leases/settle', {
    lease: tasks[0].lease,
    failure: { error, retryAfter: '1h', hold: 'group' },
  });
  await ok('POST /leases/settle', { lease: tasks[1].lease, failure: { error, noRetry: true } });
  expect(await lease()).toMatchObject([{ group: 'b' }]);
  expect((await ok('GET /tasks?type=alarm')).items).toMatchObject([{ input: { id: tasks[1].id } }]);
});

test('groups add no series to the metrics', async () => {
  const { queue, http } = await openApi({ tasks: [double] });
  async function seriesAfter(groups: (string | undefined)[]) {
    for (const group of groups) {
      await queue.run(double, 1, { group });
      await queue.push('idle', 1, { group });
    }
    const { text } = await send(http.address, { path: '/metrics' });
    expect(text).not.toContain('customer');
    return text.match(/^millrace_\S+/gm);
  }
  const withoutGroups = await seriesAfter([undefined]);
  expect(withoutGroups).toContain('millrace_tasks{type="idle",state="queued"}');
  await queue.setLimits({ type: 'double', group: 'customer-1' }, { concurrency: 1 });
  await queue.pause({ type: 'idle', group: 'customer-2' });
  expect(await seriesAfter(range(20).map((n) => `customer-${n}`))).toEqual(withoutGroups);
});
