import { createQueue } from 'millrace';
import { createClient } from 'millrace/client';
import { expect, onTestFinished, test } from 'vitest';
import { freePort } from '../support/ports.js';
import { ownRedis, useRedis } from '../support/use-redis.js';
import { expectRefusal, folderWith, jsonOf, millrace, serve, start, stdoutOf, TASKS } from './processes.js';

const ANY_PORT = '127.0.0.1:0';
const redis = useRedis({ password: 'hunter2' });

const onRedis = (namespace: string) => ['--redis', redis.url, '--namespace', namespace];
const statusOf = async (url: string) => (await fetch(url)).status;

async function producer(namespace: string) {
  const queue = await createQueue({ url: redis.url, namespace });
  onTestFinished(() => queue.close());
  return queue;
}

test('dev serves its modules, logs failures without inputs, and outlives a stray rejection', async () => {
  const dev = await serve(['dev', TASKS, '--listen', ANY_PORT, '--http', ANY_PORT]);
  const client = createClient({ address: dev.gateway });
  onTestFinished(() => client.close());
  await client.run('forgetful');
  await dev.logged(/nobody awaits this/);
  await expect(client.run('fail', 'boom')).rejects.toThrow('boom');
  expect(await dev.logged(/failed: boom/)).toMatchObject({ level: 'error', type: 'fail' });
  expect(await client.run('echo', 'private')).toBe('private');
  expect(await statusOf(`${dev.http}/readyz`)).toBe(200);
  await expectRefusal(millrace(['dev', '--listen', dev.gateway]), 1, dev.gateway);

  dev.child.kill('SIGINT');
  const { code, stdout, stderr } = await dev.ended;
  expect({ code, stdout }).toEqual({ code: 0, stdout: '' });
  expect(stderr).not.toContain('private');
});

test('on SIGTERM a worker finishes what runs and takes nothing new', async () => {
  const queue = await producer('drain');
  const worker = await serve(['worker', TASKS, ...onRedis('drain'), '--http', ANY_PORT]);
  const held = await queue.push('hold', 'release');
  await expect.poll(async () => (await queue.get(held.id))?.state).toBe('running');

  worker.child.kill('SIGTERM');
  await worker.logged(/Draining/);
  const late = await queue.push('echo', 1);
  expect(await statusOf(`${worker.http}/healthz`)).toBe(200);
  expect(await statusOf(`${worker.http}/readyz`)).toBe(503);
  await queue.kv.set('release', true);

  expect(await held.result()).toBe(worker.child.pid);
  expect((await worker.ended).code).toBe(0);
  expect(await queue.get(late.id)).toMatchObject({ state: 'queued', attempts: 0 });
  expect(await queue.workers()).toEqual([]);
});

test('a handler that ignores its signal is handed back after the grace, or left at a second signal', async () => {
  const queue = await producer('stubborn');
  const { id } = await queue.push('stubborn');
  // A task is `running` from its claim on, and a worker that drains before the handler starts just gives it back.
  const startedBy = () => queue.kv.get('started by');
  const first = await serve(['worker', TASKS, ...onRedis('stubborn'), '--grace', '50ms']);
  await expect.poll(startedBy).toBe(first.child.pid);
  first.child.kill('SIGTERM');
  expect((await first.ended).code).toBe(0);
  expect(await queue.get(id)).toMatchObject({ state: 'queued' });

  const second = await serve(['worker', TASKS, ...onRedis('stubborn'), '--grace', '1h']);
  await expect.poll(startedBy).toBe(second.child.pid);
  second.child.kill('SIGTERM');
  await second.logged(/Draining/);
  second.child.kill('SIGTERM');
  expect((await second.ended).code).toBe(143);
});

test('a gateway and a worker share a Redis; input that the worker refuses is a usage error', async () => {
  const [gateway] = await Promise.all([
    serve(['gateway', ...onRedis('fleet'), '--listen', ANY_PORT]),
    serve(['worker', TASKS, ...onRedis('fleet')]),
  ]);
  const [sum] = await Promise.all([
    stdoutOf(millrace(['push', 'math.add', '{"a": 4}', '--wait', '--address', gateway.gateway])),
    expectRefusal(millrace(['push', 'math.add', '{}', '--wait', ...onRedis('fleet')]), 2, 'input.a'),
  ]);
  expect(sum).toBe('4\n');
  gateway.child.kill('SIGTERM');
  expect((await gateway.ended).code).toBe(0);
});

test('flags beat variables, which beat millrace.yaml, also between a gateway and Redis', async () => {
  for (const namespace of ['007', 'variable', 'flag'])
    await (await producer(namespace)).kv.set('from', namespace);
  const dev = await serve(['dev', '--listen', ANY_PORT]);
  const cwd = folderWith({ 'millrace.yaml': `\ufeffredis: ${redis.url}\r\nnamespace: 007\r\n` });
  const address = { MILLRACE_ADDRESS: dev.gateway };
  await stdoutOf(millrace(['kv', 'set', 'from', '"gateway"'], { env: address }));

  const from = (env: Record<string, string>, ...flags: string[]) =>
    jsonOf(millrace(['kv', 'get', 'from', ...flags], { cwd, env }));
  const found = await Promise.all([
    from({}),
    from({ MILLRACE_NAMESPACE: 'variable' }),
    from({ MILLRACE_NAMESPACE: 'variable' }, '--namespace', 'flag'),
    from(address),
    from(address, '--redis', redis.url),
  ]);
  expect(found).toEqual(['007', 'variable', 'flag', 'gateway', '007']);
});

test('what keeps a process from starting is one line, without the password', async () => {
  const cwd = folderWith({ 'millrace.yaml': '# ours\nconcurrency: 0\n' });
  const absent = `127.0.0.1:${await freePort()}`;
  const lines = await Promise.all([
    expectRefusal(millrace(['stats', '--address', absent]), 1, absent),
    expectRefusal(millrace(['stats', '--redis', `redis://:hunter2@${absent}`]), 1, absent),
    expectRefusal(millrace(['worker', TASKS]), 2, 'millrace dev'),
    expectRefusal(millrace(['worker', TASKS, '--redis', redis.url.replace('2@', '22@')]), 1, 'password'),
    expectRefusal(millrace(['worker', TASKS, '--redis', 'rdis://:hunter2@x']), 2, '--redis must look like'),
    expectRefusal(
      millrace(['dev', '--listen', ANY_PORT], { cwd }),
      2,
      'millrace.yaml:2: concurrency must be',
    ),
    expectRefusal(millrace(['dev', '--listen', ANY_PORT, '--http', 'a:b']), 2, '--http must'),
    expectRefusal(millrace(['stats', '--address', absent, '--redis', redis.url]), 2, 'not both'),
  ]);
  expect(lines.join()).not.toContain('hunter2');
});

test('a worker that starts before its Redis is ready only once Redis is', async () => {
  const late = await ownRedis();
  await late.kill();
  const worker = start(['worker', TASKS, '--redis', late.url, '--http', ANY_PORT]);
  const { http } = await worker.logged(/Waiting for Redis/);
  expect(await statusOf(`http://${http}/readyz`)).toBe(503);
  expect(worker.output.stderr).not.toContain('Ready.');
  await late.start();
  await worker.logged(/Ready\./);
  expect(await statusOf(`http://${http}/readyz`)).toBe(200);
});
