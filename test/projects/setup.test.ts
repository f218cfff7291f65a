import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { stdoutOf } from '../cli/processes.js';
import { ownRedis } from '../support/use-redis.js';
import { useInstall } from './install.js';

const projectWith = useInstall({ typescript: '6.0.3', '@types/node': '20.19.43', ioredis: '5.8.2' });
const ESM = { 'package.json': '{ "type": "module" }' };

test('at SIGTERM a running task can still use its connection, which closes after the drain', async () => {
  const redis = await ownRedis();
  const { start, run } = projectWith({
    ...ESM,
    'tasks.ts': `
      import { Redis } from 'ioredis';
      import { setup, task } from 'millrace';
      const database = new Redis(${JSON.stringify(redis.url)}, { lazyConnect: true });
      export const app = setup({
        start: () => database.connect(),
        stop: async () => console.log('stop', await database.quit()),
      });
      export const query = task({ name: 'query', async run(_: unknown, ctx) {
        console.log('running');
        while (!(await ctx.kv.get('go'))) await new Promise((resolve) => setTimeout(resolve, 10));
        return database.ping();
      } });`,
  });
  const call = (...args: string[]) => stdoutOf(run('millrace', ...args, '--redis', redis.url));
  const worker = start('millrace', ['worker', 'tasks.ts', '--redis', redis.url]);
  await call('push', 'query', '--id', 'q');
  await expect.poll(() => worker.output.stdout).toBe('running\n');
  worker.child.kill('SIGTERM');
  await expect.poll(() => worker.output.stderr).toContain('Draining');
  await call('kv', 'set', 'go', 'true');
  expect(await worker.ended).toMatchObject({ code: 0, stdout: 'running\nstop OK\n' });
  expect(await call('wait', 'q')).toContain('PONG');
});

test('the types take a setup wherever they take tasks, and keep checking names', async () => {
  const { run } = projectWith({
    ...ESM,
    'tsconfig.json': JSON.stringify({
      compilerOptions: {
        strict: true,
        module: 'nodenext',
        types: ['node'],
        noEmit: true,
        declaration: true,
        skipLibCheck: true,
      },
    }),
    'tasks.ts': `
      import { setup, task } from 'millrace';
      export const app = setup({ async start() {}, async stop() {}, middleware: [], results: undefined });
      export const double = task({ name: 'double', run: (n: number) => n * 2 });`,
    'main.ts': `
      import { createQueue } from 'millrace';
      import { createClient } from 'millrace/client';
      import { createTestQueue, runTask } from 'millrace/testing';
      import * as tasks from './tasks.js';
      const { app, double } = tasks;
      const [ofModule, ofArray] = [await createQueue({ tasks }), await createQueue({ tasks: [app, double] })];
      const [client, kit] = [createClient<typeof tasks>(), await createTestQueue({ tasks: [double, app] })];
      export const outputs: number[] = await Promise.all([
        ofModule.run('double', 1), ofArray.run('double', 1), client.run('double', 1), kit.run('double', 1),
      ]);
      await runTask(double, 1, { tasks: [app] });
      // @ts-expect-error No task has this name.
      await ofArray.run('triple', 1);
      // @ts-expect-error A setup is no task.
      await client.run(app);`,
  });
  expect(await run('tsc')).toEqual({ code: 0, stdout: '', stderr: '' });
});

test.each(['module', 'commonjs'])('dev reloads an imported file in a project of type %s', async (type) => {
  const { folder, start, run } = projectWith({
    'package.json': JSON.stringify({ type }),
    'value.ts': 'export const value = 1;',
    'tasks.ts': `
      import { task } from 'millrace';
      import { value } from './value.js';
      export const t = task({ name: 't', run: () => value });`,
  });
  const { output } = start('millrace', ['dev', 'tasks.ts', '--listen', '0', '--http', '0']);
  await expect.poll(() => output.stderr).toContain('Ready.');
  const address = /"gateway":"([^"]+)"/.exec(output.stderr)![1]!;
  writeFileSync(join(folder, 'value.ts'), 'export const value = 2;');
  await expect.poll(() => output.stderr).toContain('Reloaded.');
  expect(await stdoutOf(run('millrace', 'push', 't', '--wait', '--address', address))).toBe('2\n');
});

test('a producer whose REDIS_URL is unset is warned, and told of the task that it loses', async () => {
  const producer = (ending: string) => `
    import { createQueue } from 'millrace';
    const queue = await createQueue({ url: process.env.A_VARIABLE_THAT_NOBODY_SET });
    await queue.push('mail.send');
    ${ending}`;
  const { run, start } = projectWith({
    ...ESM,
    'closes.js': producer('await queue.close();'),
    'waits.js': producer(`await queue.run('mail.send');`),
  });
  const waits = start('node', ['waits.js']);
  const { code, stderr } = await run('node', 'closes.js');
  expect(code).toBe(0);
  expect(stderr).toMatch(/^millrace: The option url is undefined.*\n.*1 unfinished task.*mail\.send.*\n$/);
  await expect.poll(() => waits.output.stderr).toMatch(/url is undefined.*\n.*"mail\.send" are waiting.*\n$/);
});
