import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { expectRefusal, folderWith, jsonOf, millrace, ROOT, stdoutOf } from '../cli/processes.js';
import { useInstall } from './install.js';
import { RELOADING, SAMPLES, TASKS } from './loading-samples.js';
import { commandIn, expectReloading, throughBundle, throughRun, throughWorker } from './loading-ways.js';

const projectWith = useInstall();
const taskWith = (head: string, value = '1') =>
  `import { task } from 'millrace';\n${head}\nexport const t = task({ name: 't', run: () => ${value} });`;

describe.each(Object.entries(SAMPLES))('the %s project', (_, { files, facts }) => {
  test.each(Object.entries({ throughRun, throughBundle }))('loads %s', async (_, through) => {
    const { folder } = projectWith({ ...files, 'tasks.ts': TASKS });
    expect(await through(commandIn(folder))).toEqual([facts, facts]);
  });
});

test('a worker on Redis loads a project in the same way', async () => {
  const { files, facts } = SAMPLES.commonJs;
  const { folder } = projectWith({ ...files, 'tasks.ts': TASKS });
  expect(await throughWorker(commandIn(folder))).toEqual([facts, facts]);
});

test('forgotten modules are evaluated afresh, and their files are listed', async () => {
  await expectReloading(projectWith(RELOADING.files).folder);
});

test('the thread of a stream loads a JavaScript module that needs the loader', async () => {
  const { files, facts } = SAMPLES.esm;
  const { run } = projectWith({
    ...files,
    'tasks.js': `
      import { task } from 'millrace';
      import { network, node, port } from 'millrace/stream';
      import { facts } from './facts';
      export const report = node({
        name: 'report', thread: true, inputs: { in: port() }, outputs: { out: port() },
        create: ({ emit }) => ({ on: { in: async () => emit.out(await facts()) } }),
      });
      export const t = task({ name: 't', run: () => network().from([1]).pipe(report).collect() });`,
  });
  expect(await jsonOf(run('millrace', 'run', 't', '--tasks', 'tasks.js'))).toEqual([facts]);
});

test('the example of the manual runs', async () => {
  const page = readFileSync(join(ROOT, 'docs/modules.md'), 'utf8');
  const blocks = [...page.matchAll(/^```(?:typescript|jsonc)\n\/\/ (\S+)\n([^]*?)^```/gm)];
  const { run } = projectWith(Object.fromEntries(blocks.map(([, name, code]) => [name, code])));
  const [, command, printed] = /^npx millrace (.+?) +# prints (.+)$/m.exec(page)!;
  expect(await stdoutOf(run('millrace', ...command!.split(' ')))).toBe(`${printed}\n`);
});

test('a file that is required by a computed name is the one that was imported', async () => {
  const { run } = projectWith({
    'package.json': '{}',
    'row.ts': 'export class Row {}',
    'node_modules/finder/index.js': `exports.find = (name) => require(process.cwd() + '/' + name);`,
    'tasks.ts': taskWith(
      `import { find } from 'finder'; import { Row } from './row';`,
      `find('row.ts').Row === Row`,
    ),
  });
  expect(await stdoutOf(run('millrace', 'run', 't', '--tasks', 'tasks.ts'))).toBe('true\n');
});

test('a CommonJS file with no installed Millrace gets the running copy, also on a thread', async () => {
  const cwd = folderWith({
    'tasks.ts': `import millrace = require('millrace');
      export = { t: millrace.task({ name: 't', thread: true, run: () => 5 }) };`,
  });
  expect(await stdoutOf(millrace(['run', 't', '--tasks', 'tasks.ts'], { cwd }))).toBe('5\n');
});

test('a tsconfig whose base is not installed gives a warning, and the code still loads', async () => {
  const { run } = projectWith({
    'tsconfig.json': '{ "extends": "@tsconfig/node20" }',
    'tasks.ts': taskWith(''),
  });
  expect(await run('millrace', 'run', 't', '--tasks', 'tasks.ts')).toEqual({
    code: 0,
    stdout: '1\n',
    stderr: expect.stringMatching(/tsconfig\.json is ignored: .*@tsconfig\/node20/),
  });
});

test('a failure names its file and line, or what to install', async () => {
  const { folder } = projectWith({
    'tsconfig.json':
      '{ "compilerOptions": { "experimentalDecorators": true, "emitDecoratorMetadata": true } }',
    'plain.ts': taskWith(''),
    'decorated.ts': taskWith('@((target: unknown) => {}) class Row {}'),
    'syntax.ts': taskWith(`import './lib/syntax';`),
    'lib/syntax.ts': '\nconst a: = 1;',
    'throws.ts': taskWith(`import './lib/throws.cjs';`),
    'lib/throws.cts': `interface A {}\n\nthrow new Error('boom');`,
    'missing.ts': taskWith(`import { a } from './nowhere'; a();`),
    'misspelt.ts': taskWith(`import { tt } from './plain'; tt();`),
    'json.ts': taskWith(`import data from './bad.json';`, 'data'),
    'bad.json': '{',
  });
  const command = commandIn(folder);
  const run = (file: string) => command('run', 't', '--tasks', file).ended;
  const needsTypeScript =
    /decorated\.ts has decorators and tsconfig\.json sets emitDecoratorMetadata.*npm install typescript/;
  expect(await stdoutOf(run('plain.ts'))).toBe('1\n');
  await expectRefusal(run('decorated.ts'), 2, needsTypeScript);
  await expectRefusal(command('manifests', 'decorated.ts').ended, 2, needsTypeScript);
  await expectRefusal(run('syntax.ts'), 2, ': lib/syntax.ts:2:10: Unexpected');
  await expectRefusal(
    command('manifests', 'syntax.ts').ended,
    2,
    'Cannot bundle lib/syntax.ts:2:10: Unexpected',
  );
  await expectRefusal(run('throws.ts'), 2, ': lib/throws.cts:3:7: boom');
  await expectRefusal(run('missing.ts'), 2, /Cannot find module 'nowhere' imported from missing\.ts/);
  await expectRefusal(command('manifests', 'missing.ts').ended, 2, 'missing.ts:2:19: Could not resolve');
  await expectRefusal(run('misspelt.ts'), 2, /misspelt\.ts:2:\d+: .*['"]tt['"]/);
  await expectRefusal(run('json.ts'), 2, ': bad.json:');
});
