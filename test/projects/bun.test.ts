import { join } from 'node:path';
import { expect, test } from 'vitest';
import { expectRefusal, folderWith, jsonOf, stdoutOf } from '../cli/processes.js';
import { useInstall } from './install.js';
import { NEST, NEST_PACKAGES, RELOADING, SAMPLES, TASKS } from './loading-samples.js';
import { commandIn, expectReloading, throughRun, throughWorker, whenReady } from './loading-ways.js';

const projectWith = useInstall({ ...NEST_PACKAGES, bun: '1.5.0', typescript: '6.0.3' });

function bunProject(files: Record<string, string>) {
  const { folder } = projectWith({ 'tasks.ts': TASKS, ...files });
  const bun = join(folder, 'node_modules/.bin/bun');
  return { folder, bun, millrace: commandIn(folder, bun) };
}

test.each(Object.entries({ ...SAMPLES, NEST }))(
  'run loads the %s project, also on a thread',
  async (_, { files, facts }) => {
    expect(await throughRun(bunProject(files).millrace)).toEqual([facts, facts]);
  },
);

test('a worker takes tasks from Redis, and stops on a signal', async () => {
  const { files, facts } = SAMPLES.esm;
  expect(await throughWorker(bunProject(files).millrace)).toEqual([facts, facts]);
});

test('dev serves tasks through its gateway', async () => {
  const { files, facts } = SAMPLES.commonJs;
  const { millrace } = bunProject(files);
  const log = await whenReady(
    millrace('dev', 'tasks.ts', '--listen', '127.0.0.1:0', '--http', '127.0.0.1:0'),
  );
  const address = /"gateway":"(.+?)"/.exec(log)![1]!;
  expect(await jsonOf(millrace('push', 'facts', '--wait', '--address', address).ended)).toEqual([
    facts,
    facts,
  ]);
});

test('forgotten modules are evaluated afresh, and their files are listed', async () => {
  const { folder, bun } = bunProject(RELOADING.files);
  await expectReloading(folder, bun);
});

test('a module with no installed Millrace gets the running copy', async () => {
  const { millrace } = bunProject({});
  const elsewhere = folderWith({
    'tasks.ts': `import { task } from 'millrace'; export const t = task({ name: 't', run: () => 5 });`,
  });
  expect(await stdoutOf(millrace('run', 't', '--tasks', join(elsewhere, 'tasks.ts')).ended)).toBe('5\n');
});

test('a failure names its file and line', async () => {
  const { millrace } = bunProject({
    'syntax.ts': '\nconst a: = 1;',
    'throws.ts': `interface A {}\n\nthrow new Error('boom');`,
  });
  await expectRefusal(millrace('run', 't', '--tasks', 'syntax.ts').ended, 2, ': syntax.ts:2:10: Unexpected');
  await expectRefusal(millrace('run', 't', '--tasks', 'throws.ts').ended, 2, /: throws\.ts:3:\d+: boom/);
});
