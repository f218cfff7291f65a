import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { useRedis } from '../support/use-redis.js';
import { expectRefusal, folderWith, millrace, serve, start, stdoutOf } from './processes.js';

const redis = useRedis();
const onRedis = (namespace: string) => ['--redis', redis.url, '--namespace', namespace];
const eventsIn = (text: string) => text.match(/^(start|stop) \w+$/gm) ?? [];

const projectWith = (code: string) =>
  folderWith({
    'outputs/.keep': '',
    'net.yaml': 'name: net\nnodes:\n  one: { through: one }\n',
    'tasks.ts': `
      import * as fs from 'node:fs';
      import { setup, task } from 'millrace';
      const until = async (file: string) => {
        while (!fs.existsSync(file)) await new Promise((resolve) => setTimeout(resolve, 10));
      };
      const named = (name: string, more: any = {}) => setup({
        ...more,
        start: () => (console.error('start ' + name), more.start?.()),
        stop: () => console.error('stop ' + name),
      });
      export const one = task({ name: 'one', run: () => 1 });
      ${code}`,
  });

test('while a setup starts, a worker is alive and not ready; a signal lets it end and starts no other', async () => {
  const cwd = projectWith(`export const z = named('slow', { start: () => until('go') }), a = named('next');`);
  const launch = async () => {
    const worker = start(['worker', 'tasks.ts', ...onRedis('slow'), '--http', '0'], { cwd });
    const { http } = await worker.logged(/Starting 2 setups/);
    const statusOf = async (path: string) => (await fetch(`http://${http}/${path}`)).status;
    expect([await statusOf('healthz'), await statusOf('readyz')]).toEqual([200, 503]);
    return { ...worker, statusOf };
  };
  const [kept, signalled] = await Promise.all([launch(), launch()]);
  signalled.child.kill('SIGTERM');
  await signalled.logged(/Draining/);
  writeFileSync(join(cwd, 'go'), '');
  const { code, stderr } = await signalled.ended;
  expect([code, eventsIn(stderr)]).toEqual([0, ['start slow', 'stop slow']]);
  await kept.logged(/Ready\./);
  expect(await kept.statusOf('readyz')).toBe(200);
});

test('a start that throws ends the command with its message', async () => {
  const cwd = projectWith(`export const app = setup({ start() { throw new Error('no database'); } });`);
  const [worker] = await Promise.all([
    millrace(['worker', 'tasks.ts', ...onRedis('throws')], { cwd }),
    expectRefusal(millrace(['run', 'one', '--tasks', 'tasks.ts'], { cwd }), 1, 'no database'),
  ]);
  expect(worker).toMatchObject({ code: 1, stderr: expect.stringMatching(/millrace: .*no database\n$/) });
  expect(worker.stderr).not.toContain('Ready.');
});

test('run and stream run use the setups, and stop them after a failure or a signal too', async () => {
  const cwd = projectWith(`
    export const app = named('app', { middleware: [async (_: unknown, next: any) => (await next()) + 1] });
    export const fail = task({ name: 'fail', run() { throw new Error('boom'); } });
    export const hang = task({ name: 'hang', run: () => (console.error('hanging'), new Promise(() => {})) });`);
  const run = (type: string) => start(['run', type, '--tasks', 'tasks.ts'], { cwd });
  const hanging = run('hang');
  await expect.poll(() => hanging.output.stderr).toContain('hanging');
  hanging.child.kill('SIGINT');
  const outcomes = await Promise.all([
    run('one').ended,
    millrace(['stream', 'run', 'net.yaml', '--tasks', 'tasks.ts'], { cwd, stdin: '0\n' }),
    run('fail').ended,
    hanging.ended,
  ]);
  expect(outcomes.map(({ code, stdout }) => `${code} ${stdout}`)).toEqual(['0 2\n', '0 2\n', '1 ', '130 ']);
  for (const { stderr } of outcomes) expect(eventsIn(stderr)).toEqual(['start app', 'stop app']);
});

test('a gateway reads outputs from the results store, and starts only that setup', async () => {
  const cwd = projectWith(`
    let folder: string;
    const path = (key: string) => folder + encodeURIComponent(key);
    export const pool = named('pool');
    export const store = named('store', {
      start: () => (folder = 'outputs/'),
      results: {
        get: (key: string) => fs.readFileSync(path(key), 'utf8'),
        set: (key: string, value: string) => fs.writeFileSync(path(key), value),
        delete: (key: string) => fs.rmSync(path(key)),
      },
    });`);
  const [gateway] = await Promise.all([
    serve(['gateway', 'tasks.ts', ...onRedis('results'), '--listen', '0'], { cwd }),
    serve(['worker', 'tasks.ts', ...onRedis('results')], { cwd }),
  ]);
  const streaming = ['stream', 'run', 'net.yaml', '--tasks', 'tasks.ts', ...onRedis('results')];
  const [pushed, streamed] = await Promise.all([
    stdoutOf(millrace(['push', 'one', '--id', 'a', '--wait', '--address', gateway.gateway])),
    millrace(streaming, { cwd, stdin: '0\n' }),
  ]);
  expect([pushed, streamed.stdout]).toEqual(['1\n', '1\n']);
  expect(eventsIn(streamed.stderr)).toEqual(['start pool', 'start store', 'stop store', 'stop pool']);
  expect(readdirSync(join(cwd, 'outputs'))).toHaveLength(3);
  await expectRefusal(millrace(['wait', 'a', ...onRedis('results')]), 1, 'call a gateway that has it');
  gateway.child.kill('SIGTERM');
  expect(eventsIn((await gateway.ended).stderr)).toEqual(['start store', 'stop store']);
});
