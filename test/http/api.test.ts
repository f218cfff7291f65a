import { randomUUID } from 'node:crypto';
import { Validator } from '@seriousme/openapi-schema-validator';
import { task } from 'millrace';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { openQueue } from '../support/modes.js';
import { double, gated, range } from '../support/tasks.js';
import { useRedis } from '../support/use-redis.js';
import { eventsIn, openApi, send } from './support.js';

const redis = useRedis();
const fail = task({ name: 'fail', run: () => Promise.reject(new Error('no', { cause: new Error('why') })) });
const typed = task({
  name: 'typed',
  description: 'Typed',
  input: z.object({ n: z.number() }),
  run: ({ n }) => n,
});
const APPROVAL = 'name: approval\nnodes:\n  twice: { task: double }\n  ask: { wait: ok, needs: twice }\n';

describe.each(['local', 'redis'])('%s', (mode) => {
  const backendOptions = () => (mode === 'redis' ? { url: redis.url, namespace: randomUUID() } : {});

  test('a task is pushed, awaited, listed, retried, cancelled and deleted', async () => {
    const slow = gated();
    const { ok, api, queue } = await openApi({ ...backendOptions(), tasks: [double, fail, slow.task] });
    const { id } = await ok('POST /tasks', { type: 'double', input: 4, priority: 2, metadata: { a: 'b' } });
    expect(await ok(`GET /tasks/${id}?wait=10s`)).toEqual({
      ...(await queue.get(id)),
      state: 'succeeded',
      output: 8,
    });
    expect(await ok('POST /tasks?wait=10s', { type: 'fail', id: 'f' })).toMatchObject({
      state: 'failed',
      error: { cause: { message: 'why' } },
    });
    expect([await ok('POST /tasks/f/retry'), (await ok('GET /tasks/f?wait=10s')).history.length]).toEqual([
      { count: 1 },
      2,
    ]);
    expect(await ok('POST /types/fail/retry')).toEqual({ count: 1 });

    expect((await ok('POST /tasks?wait=0', { type: slow.task.name, input: 1, id: 's' })).id).toBe('s');
    await expect.poll(async () => (await ok('GET /tasks/s?wait=20ms')).state).toBe('running');
    expect((await api('DELETE /tasks/s')).body.code).toBe('CONFLICT');
    expect([await ok('POST /tasks/s/cancel'), await ok('DELETE /tasks/s')]).toEqual([
      { cancelled: true },
      { count: 1 },
    ]);
    expect((await api('GET /tasks/s?wait=1s')).status).toBe(404);
    expect(await ok('DELETE /types/double/tasks?state=succeeded')).toEqual({ count: 1 });
  });

  test('a batch keeps its order through the pages of a list, and a type can be paused', async () => {
    const { ok } = await openApi({ ...backendOptions(), tasks: [typed] });
    await ok('POST /types/typed/pause');
    const { ids } = await ok('POST /tasks/batch', {
      tasks: range(5).map((n) => ({ type: 'typed', input: { n } })),
    });
    const first = await ok('GET /tasks?type=typed&state=queued&limit=3');
    const rest = await ok(`GET /tasks?type=typed&cursor=${first.cursor}`);
    expect([...first.items, ...rest.items].map(({ id, input }) => [id, input.n]).reverse()).toEqual(
      range(5).map((n) => [ids[n], n]),
    );
    expect((await ok('GET /stats')).types).toMatchObject([
      { type: 'typed', queued: 5, paused: true, workers: 1 },
    ]);
    await ok('POST /types/typed/resume');
    expect((await ok(`GET /tasks/${ids[4]}?wait=10s`)).output).toBe(4);
    expect((await ok('GET /types')).items).toMatchObject([
      { description: 'Typed', inputSchema: { required: ['n'] } },
    ]);
    expect((await ok('GET /workers')).items).toMatchObject([{ pid: process.pid, types: ['typed'] }]);
  });

  test('an id may hold any text', async () => {
    const { ok } = await openApi(backendOptions());
    for (const id of [
      '00123',
      'a:b',
      '{x}',
      'заказ 7',
      '__proto__',
      'a/b',
      '100%',
      '%2F',
      'a?b#c',
      'batch',
      'a+b',
      '...',
    ]) {
      await ok('POST /tasks', { type: 'x', id });
      expect((await ok(`GET /tasks/${encodeURIComponent(id)}`)).id).toBe(id);
    }
  });

  test('a flow is published, run, paused, signalled and drawn, and a run keeps its graph', async () => {
    const { ok } = await openApi({ ...backendOptions(), tasks: [double] });
    expect(await ok('POST /flows', { definition: APPROVAL })).toEqual({
      name: 'approval',
      version: 1,
      changed: true,
      warnings: [],
    });
    await ok('POST /tasks', { type: 'approval', id: 'r', input: 2 });
    await ok('POST /flows', { definition: { name: 'approval', nodes: { other: { sleep: 1 } } } });
    await expect
      .poll(async () => (await ok('GET /tasks/r')).nodes)
      .toMatchObject({ twice: { output: 4 }, ask: { signal: 'ok' } });
    await ok('POST /tasks/r/pause');
    expect((await ok('GET /tasks/r')).paused).toBe(true);
    await ok('POST /tasks/r/resume');
    await ok('POST /tasks/r/signal', { name: 'ok', value: { by: 'me' } });
    expect((await ok('GET /tasks/r?wait=10s')).output).toEqual({ by: 'me' });
    expect((await ok('GET /tasks/r/trail?limit=1')).items).toMatchObject([{ node: 'twice' }]);
    const { graph } = await ok('GET /tasks/r/graph');
    expect(graph.edges).toEqual([{ from: 'twice', to: 'ask' }]);
    expect((await ok('GET /flows/approval/graph?version=1')).graph).toEqual(graph);
    expect((await ok('GET /flows')).items).toMatchObject([{ version: 2 }]);
    expect((await ok('GET /flows/approval/versions')).items).toHaveLength(2);
  });

  test('a task shows its steps, also in its events, and is signalled', async () => {
    const order = task({
      name: 'order',
      async run(_: unknown, ctx) {
        const declined = Object.assign(new Error('declined'), { code: 402 });
        await ctx.step('charge', () => Promise.reject(declined)).catch(() => {});
        await ctx.run(double, 2);
        return ctx.waitFor('ok', { timeout: '1d' });
      },
    });
    const { ok, api, url } = await openApi({ ...backendOptions(), tasks: [order, double] });
    await ok('POST /tasks', { type: 'order', id: 'o' });
    await expect
      .poll(async () => (await ok('GET /tasks/o')).steps)
      .toMatchObject([
        { name: 'charge', state: 'failed', attempts: 1, error: { message: 'declined', code: '402' } },
        { kind: 'run', task: expect.any(String), output: 4 },
        { kind: 'waitFor', state: 'waiting', until: expect.any(Number) },
      ]);
    const events = eventsIn(await fetch(`${url}/api/v1/events?id=o`));
    expect((await events.next()).value!.data.steps).toHaveLength(3);
    await ok('POST /tasks/o/signal', { name: 'ok', value: { by: 'me' } });
    expect(await ok('GET /tasks/o?wait=10s')).toMatchObject({
      output: { by: 'me' },
      steps: [{}, {}, { state: 'succeeded' }],
    });
    expect((await api('POST /tasks/o/signal', { name: 'ok' })).status).toBe(409);
  });

  test('a draft is checked and run with its sub-flows, and nothing is published', async () => {
    const shared = backendOptions();
    const { ok, api, queue } = await openApi({ ...shared, tasks: mode === 'local' ? [double] : [] });
    // On Redis, a second queue runs the tasks. It must find the draft's definition, which is stored only with the run.
    if (mode === 'redis') await openQueue({ ...shared, tasks: [double] });
    await queue.publish({ name: 'inner', nodes: { a: { task: 'double' } } });
    const definition =
      'name: d\nnodes:\n  a: { flow: inner }\n  b: { task: double, input: "${nodes.a}" }\n  c: { task: TASK, needs: b }';
    expect(
      await ok('POST /drafts/check', { definition: definition.replace('TASK', 'duoble') }),
    ).toMatchObject({
      graph: {
        edges: [
          { from: 'a', to: 'b' },
          { from: 'b', to: 'c' },
        ],
      },
      problems: [{ severity: 'error', path: ['nodes', 'c', 'task'], line: 5, column: 14 }],
    });
    expect(await ok('POST /drafts/check', { definition: 'a: [' })).toEqual({
      problems: [expect.objectContaining({ line: 1 })],
    });
    expect((await api('POST /drafts/run', { definition, targets: ['z'] })).body.code).toBe('INVALID_INPUT');
    const { id } = await ok('POST /drafts/run', { definition, input: 1, targets: ['b'] });
    expect(await ok(`GET /tasks/${id}?wait=10s`)).toMatchObject({
      type: 'd (draft)',
      version: 0,
      output: 4,
      nodes: { c: { state: 'skipped' } },
    });
    expect((await ok(`GET /tasks/${id}/graph`)).flows).toMatchObject([{ name: 'inner' }]);
    expect((await queue.flows()).map(({ name }) => name)).toEqual(['inner']);
  });

  test('a backfill, and a signal with an id', async () => {
    const { ok, api, queue } = await openApi(backendOptions());
    await queue.publish({ name: 'waits', nodes: { park: { wait: 'go' } } });
    await ok('PUT /schedules/s', { type: 'waits', cron: '0 3 1 1 *', overlap: 'skip' });
    const id = 's@2024-01-01T03:00:00.000Z';
    for (const pushed of [1, 0]) {
      expect(await ok('POST /schedules/s/backfill', { from: '2024-01-01', to: '2024-12-31' })).toEqual({
        ids: [id],
        pushed,
      });
      await ok(`POST /tasks/${id}/signal`, { name: 'go', id: 'once' });
    }
    expect(await ok(`GET /tasks/${id}`)).toMatchObject({
      state: 'succeeded',
      scheduledAt: Date.parse(id.slice(2)),
    });
    expect((await api(`POST /tasks/${id}/signal`, { name: 'go', id: 'new' })).status).toBe(409);
  });

  test('schedules and shared values', async () => {
    const { ok, api, queue } = await openApi({ ...backendOptions(), tasks: [double] });
    const { nextRunAt } = await ok('PUT /schedules/a%2Fb', {
      type: 'double',
      input: 3,
      every: '1h',
      options: { priority: 5, retry: 2 },
    });
    const { id } = await ok('POST /schedules/a%2Fb/run');
    expect(await ok(`GET /tasks/${id}?wait=10s`)).toMatchObject({ output: 6, priority: 5 });
    expect((await ok('GET /schedules')).items).toMatchObject([{ name: 'a/b', input: 3, nextRunAt }]);
    await ok('POST /schedules/a%2Fb/pause');
    expect(await queue.schedules()).toMatchObject([{ paused: true }]);
    expect([await ok('DELETE /schedules/a%2Fb'), (await api('POST /schedules/a%2Fb/run')).status]).toEqual([
      { deleted: true },
      404,
    ]);

    await ok('PUT /kv/k?scope=a&scope=b', { value: null, ttl: '1h' });
    expect([await queue.kv.scope('a').scope('b').get('k'), await ok('GET /kv/k?scope=a&scope=b')]).toEqual([
      null,
      { value: null },
    ]);
    expect([(await api('GET /kv/k?scope=a')).status, await ok('DELETE /kv/k?scope=a&scope=b')]).toEqual([
      404,
      { deleted: true },
    ]);
  });

  test('a worker leases, renews, reports and settles, and long integers keep their digits', async () => {
    const { ok, api } = await openApi(backendOptions());
    const worker = (
      await ok('POST /workers', {
        types: [{ type: 'far', retry: 2, inputSchema: { type: 'object' } }],
        host: 'edge',
      })
    ).id;
    const lease = () => api(`POST /workers/${encodeURIComponent(worker)}/lease`, { wait: '10s' });
    const polling = lease();
    await ok(
      'POST /tasks',
      '{"input": 1, "type": "far", "id": "big", "input": {"n":\n9007199254740993, "s": "}\\",:"}}',
    );
    const first = await polling;
    expect(first.text).toContain('"input":{"n": 9007199254740993, "s": "}\\",:"}');
    await ok('POST /leases/settle', {
      lease: first.body.tasks[0].lease,
      failure: { error: { message: 'busy' }, retryAfter: 1 },
    });
    const [{ lease: held, attempt }] = (await lease()).body.tasks;
    expect([attempt, (await ok('POST /leases/renew', { leases: [held] })).statuses]).toEqual([2, ['held']]);
    await ok('POST /leases/report', { lease: held, progress: 0.5, logs: ['half'] });
    expect(await ok('POST /leases/settle', `{"lease": "${held}", "output": 18446744073709551615}`)).toEqual({
      status: 'recorded',
    });
    expect((await api('GET /tasks/big')).text).toMatch(/"output":18446744073709551615,"progress":0.5/);
    await ok(`DELETE /workers/${encodeURIComponent(worker)}`);
    expect((await ok('GET /workers')).items).toEqual([]);
  });

  test('a batch of outcomes is checked whole, and each output keeps its digits', async () => {
    const { ok, api } = await openApi(backendOptions());
    const { id: worker } = await ok('POST /workers', { types: [{ type: 'far' }] });
    const leases = [];
    for (const id of ['a', 'b']) {
      await ok('POST /tasks', { type: 'far', id });
      const { tasks } = await ok(`POST /workers/${encodeURIComponent(worker)}/lease`, { wait: '10s' });
      leases.push(tasks[0].lease);
    }
    const refused = await api('POST /leases/settle-batch', {
      settlements: [
        { lease: leases[0], output: 1 },
        { lease: leases[1], failure: { error: { message: 'busy' }, retryAfter: 'soon' } },
      ],
    });
    expect([refused.status, refused.body.path]).toEqual([400, 'settlements[1].failure.retryAfter']);
    const body = `{"settlements": [
      {"lease": "${leases[0]}", "output": ["],", 1]},
      {"output": 18446744073709551615, "lease": "${leases[1]}"}
    ]}`;
    expect(await ok('POST /leases/settle-batch', body)).toEqual({ statuses: ['recorded', 'recorded'] });
    expect((await ok('GET /tasks/a')).output).toEqual(['],', 1]);
    expect((await api('GET /tasks/b')).text).toContain('"output":18446744073709551615');
  });

  test('events follow one task to its end, or a type until the caller leaves', async () => {
    const slow = gated();
    const { url, ok, queue, api } = await openApi(
      { ...backendOptions(), tasks: [slow.task] },
      { limits: { watches: 2 } },
    );
    const ofType = eventsIn(await fetch(`${url}/api/v1/events?type=${slow.task.name}`));
    await ok('POST /tasks', { type: slow.task.name, input: 1, id: 'one' });
    await queue.push('other', 1);
    const ofTask = eventsIn(await fetch(`${url}/api/v1/events?id=one&latest=true`));
    expect([(await api('GET /events')).status, (await api('GET /events?id=none')).status]).toEqual([
      429, 404,
    ]);
    slow.releaseAll();
    const events = [];
    for await (const { event, data } of ofTask) events.push(data.state ?? event);
    expect(events.slice(-2)).toEqual(['succeeded', 'end']);
    const states = [];
    for await (const { data } of ofType) if (states.push(data.state) === 3) break;
    expect(states).toEqual(['queued', 'running', 'succeeded']);
    // Both watches have ended, so the limit must allow two new ones.
    const openTwoWatches = async () => {
      const responses = await Promise.all(range(2).map(() => fetch(`${url}/api/v1/events`)));
      await Promise.all(responses.map(({ body }) => body!.cancel()));
      return responses.map(({ status }) => status);
    };
    await expect.poll(openTwoWatches).toEqual([200, 200]);
  });

  test('the activity adds up what every process has done', async () => {
    const shared = { ...backendOptions(), tasks: [double, fail] };
    const { ok, queue } = await openApi(shared);
    const other = mode === 'redis' ? await openQueue(shared) : queue;
    await Promise.allSettled([
      ...range(40).map((n) => (n % 2 ? queue : other).run(double, n)),
      queue.run(fail),
    ]);
    const total = async (type: string, field: string) =>
      (await ok('GET /activity')).steps
        .flatMap(({ types }: any) => types)
        .reduce((sum: number, tally: any) => sum + (tally.type === type ? tally[field] : 0), 0);
    await expect
      .poll(
        () =>
          Promise.all([
            total('double', 'succeeded'),
            total('double', 'started'),
            total('fail', 'failed'),
            total('fail', 'ended'),
          ]),
        { interval: 200 },
      )
      .toEqual([40, 40, 1, 1]);
  });
});

test('the document is valid OpenAPI', async () => {
  const { http } = await openApi();
  const { body } = await send(http.address, { path: '/api/v1/openapi.json' });
  expect(await new Validator().validate(body)).toEqual({ valid: true });
  expect(body.components.schemas.Push.required).toEqual(['type']);
});

const deep = (key: string) => `${`{"message":"","${key}":`.repeat(100_000)}{}${'}'.repeat(100_000)}`;

test.each(
  [
    ['POST /tasks', '{"type":', 400, 'body is not JSON'],
    ['POST /tasks', '[]', 400, 'body must be of type object, not array'],
    ['POST /tasks', '', 400, 'type is missing'],
    ['POST /tasks', Buffer.from('{"type":"caf\xe9"}', 'latin1'), 400, 'body is not UTF-8'],
    ['POST /tasks', { type: 'x', prority: 1 }, 400, 'prority is not known here. Did you mean "priority"?'],
    ['POST /tasks', { type: 'x', id: '' }, 400, 'id must not be empty'],
    ['POST /tasks', { type: 'x', delay: 'soon' }, 400, 'delay must be milliseconds or a duration'],
    ['POST /tasks', { type: 'typed', input: { n: '1' } }, 400, 'input.n: '],
    ['POST /tasks', '{"type":"x","input":1e999}', 400, 'input is Infinity'],
    ['POST /tasks', { type: 'x', input: 'a'.repeat(2000) }, 413, 'the limit is 1024'],
    ['POST /tasks', `{"type":"x","input":"${'a'.repeat(9e6)}"}`, 413, 'The body is over the limit'],
    ['POST /leases/settle', `{"lease":"x","failure":{"error":${deep('cause')}}}`, 413, 'nested too deeply'],
    ['POST /tasks/batch', { tasks: [{ type: 'x' }, { type: 'typed', input: {} }] }, 400, 'inputs[1].n'],
    ['POST /tasks?wait=soon', { type: 'x' }, 400, 'query.wait must be'],
    ['POST /flows', { definition: 'name: a\nnodes:\n  b: { tsak: x }' }, 400, 'line 3'],
    ['GET /tasks?state=done', undefined, 400, 'query.state must be one of'],
    ['GET /tasks?limit=0', undefined, 400, 'query.limit is wrong'],
    ['GET /tasks?type=a&type=b', undefined, 400, 'query.type is given twice'],
    ['GET /tasks/100%', undefined, 400, 'Write a % itself as %25'],
    ['GET /stats?token=x', undefined, 400, 'query.token is not known here'],
    ['PUT /stats', undefined, 405, '/stats takes GET'],
    ['GET /nothing', undefined, 404, 'There is no such route'],
  ].map((row) => [row[3], ...row] as any),
)('a wrong request is refused with: %s', async (_title, line, body, status, cause) => {
  const { api, queue } = await openApi({ tasks: [typed], maxValueBytes: 1024 });
  const answer = await api(line, body, { connection: 'keep-alive' });
  expect(answer).toMatchObject({
    status,
    headers: { 'content-type': 'application/problem+json' },
    body: { status, detail: expect.stringContaining(cause) },
  });
  expect((await queue.list()).items).toEqual([]);
});

test('a body without a length is cut off at the limit too', async () => {
  const { api } = await openApi({ maxValueBytes: 1024 });
  expect(
    (await api('POST /tasks', ' '.repeat(9e6), { 'transfer-encoding': 'chunked', connection: 'keep-alive' }))
      .status,
  ).toBe(413);
});

test('closing ends waits and event streams, so that callers go to another server', async () => {
  const { url, http, ok } = await openApi({}, { limits: { waits: 1 } });
  await ok('POST /tasks', { type: 'x', id: 'a' });
  const waits = range(2).map(() => fetch(`${url}/api/v1/tasks/a?wait=1h`));
  expect((await Promise.race(waits)).status).toBe(429);
  const events = await fetch(`${url}/api/v1/events?id=a`);
  await http.close();
  expect((await Promise.all(waits)).map(({ status }) => status).sort()).toEqual([429, 503]);
  expect(await events.text()).not.toContain('event: end');
});
