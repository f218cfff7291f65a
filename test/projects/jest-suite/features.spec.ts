// Jest runs this file, in a project that has installed the package. It uses each part of the library once.
import { readFile } from 'node:fs/promises';
import { afterEach, describe, expect, jest, test } from '@jest/globals';
import * as millrace from 'millrace';
import { createQueue, flow, MillraceError } from 'millrace';
import { command, http, logging } from 'millrace/builtin';
import { createClient } from 'millrace/client';
import { startGateway, startHttp } from 'millrace/server';
import { loadNetwork, network } from 'millrace/stream';
import { runTask } from 'millrace/testing';
import { double, refuse, tag, where } from './tasks';

const tasks = [double, refuse, where];
const opened: { close(): Promise<unknown> }[] = [];
afterEach(async () => {
  for (const each of opened.splice(0).reverse()) await each.close();
});

function closedLater<T extends (typeof opened)[number]>(closable: T): T {
  opened.push(closable);
  return closable;
}

const openLocal = async () => closedLater(await createQueue({ tasks }));
const openRedis = async () => closedLater(await createQueue({ tasks, url: process.env.TEST_REDIS_URL }));
async function openClient() {
  const { address } = closedLater(await startGateway(await openLocal(), { listen: '127.0.0.1:0' }));
  return closedLater(createClient<typeof tasks>({ address }));
}

describe.each([
  ['in local mode', openLocal],
  ['on Redis', openRedis],
  ['through a gateway', openClient],
])('%s', (_, open) => {
  test('tasks succeed, fail and run on threads', async () => {
    const queue = await open();
    expect(await queue.run(double, 21)).toBe(42);
    expect(await queue.run(where)).toStrictEqual({ onThread: true });
    const refused = await queue.push(refuse);
    await expect(refused.result()).rejects.toThrow(MillraceError);
    await expect(refused.result()).rejects.toBeInstanceOf(Error);
    const record = await queue.get(refused.id);
    expect(record).toMatchObject({ attempts: 1, error: { message: 'No.' } });
    // The strict comparison refuses objects of another realm, such as those that `structuredClone` returns here.
    const failures = [record?.error, record?.history[0].error];
    expect(failures).toStrictEqual(JSON.parse(JSON.stringify(failures)));
    await queue.schedule('nightly', { cron: '0 3 * * *', task: double, input: 1 });
  });

  test('flows run, and the sandbox limits a costly expression', async () => {
    const queue = await open();
    const twice = flow({ name: 'twice' }, (f) => f.each('all', [1, 2], double, (item) => item));
    expect(await queue.run(twice)).toStrictEqual([2, 4]);
    const evaluate = (name: string, output: string) =>
      queue.run(flow({ name, nodes: { a: { input: output } }, output: '${nodes.a}' }), { a: { n: [1] } });
    // Only the sandbox evaluates a wildcard, and only it can stop an endless recursion.
    expect(await evaluate('wildcard', '${input.*}')).toStrictEqual({ n: [1] });
    await expect(evaluate('endless', '${($f := function() { $f() }; $f())}')).rejects.toThrow(/timed out/);
  });
});

test('the HTTP server has its API, metrics and dashboard, and the built-in tasks work', async () => {
  const { address } = closedLater(await startHttp(await openLocal(), { listen: '127.0.0.1:0' }));
  for (const path of ['', 'metrics', 'api/v1/openapi.json'])
    expect((await fetch(`http://${address}/${path}`)).status).toBe(200);
  const url = `http://${address}/api/v1/tasks`;
  const pushed = await runTask(http({ allow: [address] }), {
    url,
    method: 'POST',
    json: { type: 'double', input: 1, id: 'first' },
  });
  expect(pushed).toMatchObject({ state: 'succeeded', output: { body: { id: 'first' } } });
  const input = { program: process.execPath, args: ['--print', '6 * 7'] };
  const printed = await runTask(command({ allow: [process.execPath] }), input);
  expect(printed.output?.stdout).toBe('42\n');
  expect(logging()).toBeInstanceOf(Function);
});

// A network that outlives its test must not look like an open handle.
const net = network();

test('streams run, also on threads and from YAML', async () => {
  const queue = await openLocal();
  const tagged: string[] = [];
  net
    .from([1, 2])
    .through(queue, double)
    .pipe(tag)
    .to((item) => tagged.push(item));
  await net.run();
  expect(tagged).toEqual(['2 there', '4 there']);
  await expect(loadNetwork('nodes: 1')).rejects.toThrow(/nodes/);
});

test("an error of Node's own modules keeps its message, though Jest has another Error class", async () => {
  const input = { toJSON: () => new URL('nonsense') };
  await expect((await openLocal()).push(double, input as never)).rejects.toThrow(/JSON: Invalid URL$/);
  const read = millrace.task({ name: 'read', run: () => readFile('missing.txt', 'utf8') });
  expect((await runTask(read)).error?.message).toMatch(/^ENOENT/);
});

test('the errors, dates and objects that Node makes count as such, though they are of another realm', async () => {
  const readAll = millrace.task({
    name: 'readAll',
    batch: { size: 1 },
    run: (paths: string[]) =>
      Promise.all(paths.map((path) => readFile(path, 'utf8').catch((error) => error))),
  });
  expect((await runTask(readAll, 'missing.txt')).error?.message).toMatch(/^ENOENT/);
  const queue = await openLocal();
  const { id } = await queue.push(double, 1, { at: structuredClone(new Date(4e12)) });
  expect((await queue.get(id))?.runAt).toBe(4e12);
  await queue.cancel(id);
  const literal = flow({ name: 'literal' }, (f) => [
    f.task('a', double, 1),
    structuredClone({ text: '${1}' }),
  ]);
  expect(await queue.run(literal)).toEqual([2, { text: '${1}' }]);
});

test('an export can be replaced by a spy', async () => {
  const spy = jest.spyOn(jest.requireActual<typeof millrace>('millrace'), 'createQueue');
  await openLocal();
  expect(spy).toHaveBeenCalledTimes(1);
});
