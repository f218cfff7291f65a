import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { promisify } from 'node:util';
import { status } from '@grpc/grpc-js';
import { describe, expect, test, vi } from 'vitest';
import { gatedTask, openAll, protoClient, rejection, ROOT } from './support.js';

const run = (file: string, ...args: string[]) =>
  promisify(execFile)(process.execPath, [file, ...args], { cwd: ROOT });
const buf = (...args: string[]) => run('node_modules/@bufbuild/buf/bin/buf', ...args);

async function openPlain(options?: object) {
  const all = await openAll(options);
  return { ...all, ...protoClient(all.gateway.address) };
}

test('the generated files match proto/', async () => {
  expect(await run('scripts/generate-proto.js', '--check')).toEqual({ stdout: '', stderr: '' });
});

describe('a client made from proto/ alone', () => {
  test('pushes, waits and gets', async () => {
    const { call } = await openPlain();
    const { id } = await call('Push', { type: 'double', input_json: '{"n":21}' });
    const { task } = await call('Wait', { id });
    expect(task).toMatchObject({ id, type: 'double', state: 'succeeded', output_json: '42', attempts: 1 });
    expect(await call('Get', { id })).toEqual({ task });
  });

  test('sees a failed task as an answer', async () => {
    const { call } = await openPlain();
    await call('Push', { type: 'fail', input_json: '"не так"', id: 'f' });
    expect((await call('Wait', { id: 'f' })).task).toMatchObject({
      state: 'failed',
      error: { code: 'TASK_FAILED', name: 'RangeError', message: 'не так', cause: { message: 'beneath' } },
    });
  });

  test('gets its result although the record expires at once', async () => {
    const { gated, open } = gatedTask();
    const { call, backend } = await openPlain({ tasks: [gated], retention: 1 });
    const wait = vi.spyOn(backend, 'wait');
    const waiting = call('Wait', await call('Push', { type: 'gated', input_json: '7' }));
    await expect.poll(() => wait).toHaveBeenCalled();
    open();
    expect((await waiting).task).toMatchObject({ state: 'succeeded', output_json: '7' });
  });

  test('keeps its JSON text and its options', async () => {
    const { call } = await openPlain();
    const input_json = '{ "id": 9223372036854775807, "f": 1.10 }';
    const options = { delay_ms: 365 * 86_400_000, priority: -5, metadata: { tenant: 'é' } };
    const { task } = await call('Get', await call('Push', { type: 'echo', input_json, options }));
    expect(task).toMatchObject({ input_json, state: 'scheduled', priority: -5, metadata: { tenant: 'é' } });
    expect(task.run_at - task.created_at).toBe(options.delay_ms);
  });

  test('has each group of a batch accepted or refused by itself', async () => {
    const { call, queue } = await openPlain();
    const good = (id: string) => ({ type: 'echo', id });
    const groups = [
      { tasks: [good('a')] },
      { tasks: [good('b'), { type: 'double' }] },
      { tasks: [good('c')] },
    ];
    const { results } = await call('PushBatch', { groups });
    expect(results).toMatchObject([{ ids: ['a'] }, { refusal: { code: 'INVALID_INPUT' } }, { ids: ['c'] }]);
    expect(await queue.get('b')).toBeUndefined();
  });

  test('receives large results in messages that fit its default limit', async () => {
    const { stub, queue } = await openPlain();
    const handles = await queue.pushMany('echo', Array(8).fill('字'.repeat(400_000)));
    await Promise.all(handles.map((handle: any) => handle.result()));
    const responses = await stub.WaitBatch({ ids: handles.map(({ id }: any) => id) }).toArray();
    expect(responses.flatMap(({ endings }: any) => endings)).toHaveLength(8);
  });
});

describe('bad input', () => {
  const push = (fields: object) => ['Push', { type: 'echo', ...fields }] as const;
  const deep = '['.repeat(300) + ']'.repeat(300);

  test.each([
    ['no type', 'Push', {}, 'INVALID_INPUT', 'type'],
    ['broken JSON', ...push({ input_json: '{' }), 'INVALID_INPUT', 'input'],
    ['a wrong field', ...push({ type: 'double', input_json: '{"n":"1"}' }), 'INVALID_INPUT', 'input.n'],
    ['a non-ASCII path', ...push({ input_json: '{"é":1e999}' }), 'INVALID_INPUT', 'input["é"]'],
    ['a deep value', ...push({ input_json: deep }), 'TOO_LARGE', `input${'[0]'.repeat(200)}`],
    ['a large value', ...push({ input_json: `"${'x'.repeat(2000)}"` }), 'TOO_LARGE', 'input'],
    ['a long id', ...push({ id: 'x'.repeat(257) }), 'TOO_LARGE', 'id'],
    ['a negative delay', ...push({ options: { delay_ms: -1 } }), 'INVALID_INPUT', 'options.delay'],
    ['no attempts', ...push({ options: { retry: {} } }), 'INVALID_INPUT', 'options.retry.attempts'],
    ['no id', 'Wait', {}, 'INVALID_INPUT', 'id'],
    ['an unknown state', 'List', { state: 'done' }, 'INVALID_INPUT', 'query.state'],
    ['no target', 'Retry', {}, 'INVALID_INPUT', 'target'],
    ['a live state', 'Delete', { type: 'echo', state: 'queued' }, 'INVALID_INPUT', 'target.state'],
    ['no timing', 'SetSchedule', { name: 's', type: 'echo' }, 'INVALID_INPUT', 'schedule'],
    ['no value', 'SetValue', { key: 'k' }, 'INVALID_INPUT', 'value'],
    ['deep scopes', 'GetValue', { key: 'k', scope: Array(9).fill('s') }, 'INVALID_INPUT', 'scope'],
    ['a long batch', 'GetBatch', { ids: Array(10_001).fill('x') }, 'TOO_LARGE', undefined],
  ])('%s is INVALID_ARGUMENT', async (_name, method, request, code, path) => {
    const { call, queue } = await openPlain({ maxValueBytes: 1024 });
    const error = await rejection(call(method, request));
    expect(error.code).toBe(status.INVALID_ARGUMENT);
    expect(error.metadata.get('millrace-code')).toEqual([code]);
    expect(error.metadata.get('millrace-path-bin')[0]?.toString()).toBe(path);
    expect((await queue.list()).items).toEqual([]);
  });

  test('other refusals have statuses of their own', async () => {
    const { call } = await openPlain({ maxPending: 1 });
    const codeOf = async (method: string, request: object) => (await rejection(call(method, request))).code;
    await call('Push', { type: 'unserved', id: 'a' });
    expect(await codeOf('Get', { id: 'b' })).toBe(status.NOT_FOUND);
    expect(await codeOf('Wait', { id: 'b' })).toBe(status.NOT_FOUND);
    expect(await codeOf('Push', { type: 'other', id: 'a' })).toBe(status.ALREADY_EXISTS);
    expect(await codeOf('Retry', { id: 'a' })).toBe(status.FAILED_PRECONDITION);
    expect(await codeOf('Push', { type: 'unserved' })).toBe(status.RESOURCE_EXHAUSTED);
  });

  test('an error that quotes a huge key still fits the trailers', async () => {
    const { call } = await openPlain();
    const error = await rejection(
      call('Push', { type: 'echo', input_json: `{"${'字'.repeat(99_999)}":1e999}` }),
    );
    expect(error.code).toBe(status.INVALID_ARGUMENT);
    expect(encodeURI(error.details).length).toBeLessThanOrEqual(4000);
  });
});

describe('a call that is given up', () => {
  test('by its deadline frees its waiter and leaves the task alone', async () => {
    const { call, backend } = await openPlain();
    const wait = vi.spyOn(backend, 'wait');
    const pushed = await call('Push', { type: 'unserved' });
    const error = await rejection(call('Wait', pushed, { deadline: Date.now() + 1000 }));
    expect(error.code).toBe(status.DEADLINE_EXCEEDED);
    await expect(wait.mock.results[0]!.value).rejects.toThrow();
    expect((await call('Get', pushed)).task.state).toBe('queued');
  });

  test('by cancelling closes its feed', async () => {
    const { stub, backend } = await openPlain();
    const watch = vi.spyOn(backend, 'watch');
    const stream = stub.Watch({}).on('error', () => {});
    await once(stream, 'data');
    const close = vi.spyOn(watch.mock.results[0]!.value, 'close');
    stream.cancel();
    await expect.poll(() => close).toHaveBeenCalled();
  });
});

test('a watcher that stops reading is cut off, and its changes do not pile up', async () => {
  const { stub, queue } = await openPlain();
  const stream = stub.Watch({});
  await once(stream, 'readable');
  const failed = once(stream, 'error');
  await queue.pushMany('unserved', Array(60_000).fill(0));
  stream.resume();
  const [error] = await failed;
  expect(error.code).toBe(status.RESOURCE_EXHAUSTED);
});

test('reflection is enough for a tool that has no .proto file', async () => {
  const { gateway, queue } = await openAll();
  const url = `http://${gateway.address}`;
  const curl = async (...args: string[]) =>
    (await buf('curl', '--protocol', 'grpc', '--http2-prior-knowledge', ...args)).stdout;
  expect(await curl('--list-methods', url)).toContain('millrace.v1.QueueService/Push');
  const push = JSON.stringify({
    type: 'double',
    input_json: '{"n":4}',
    id: 'r',
    options: { metadata: { a: 'b' } },
  });
  await curl('--reflect-protocol', 'grpc-v1alpha', '-d', push, `${url}/millrace.v1.QueueService/Push`);
  expect(await queue.result('r')).toBe(8);
  expect(JSON.parse(await curl(`${url}/grpc.health.v1.Health/Check`))).toEqual({ status: 'SERVING' });
});
