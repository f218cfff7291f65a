// Tests what `init` chooses for each kind of project. test/projects/init.test.ts compiles and runs what it writes.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { expectRefusal, folderWith, millrace, stdoutOf } from './processes.js';

async function initIn(cwd: string) {
  const stdout = await stdoutOf(millrace(['init'], { cwd, env: { npm_config_user_agent: '' } }));
  return {
    stdout,
    written: stdout.match(/(?<=^Wrote ).*/gm) ?? [],
    commands: stdout.match(/(?<=^ {2}).*/gm),
    read: (path: string) => readFileSync(join(cwd, path), 'utf8'),
  };
}

const init = (files: Record<string, string>) => initIn(folderWith(files));
const withPackages = (devDependencies: object, rest = {}) => ({
  'package.json': JSON.stringify({ devDependencies, ...rest }),
});
const JEST = withPackages({ jest: '30', 'ts-jest': '29' });
const VITEST = withPackages({ vitest: '4' });

test('an empty folder gets the three files, and is told that Millrace is not installed', async () => {
  const { written, stdout } = await init({});
  expect(written).toEqual(['tasks.ts', 'producer.ts', 'tasks.test.ts']);
  expect(stdout).toContain('not installed in this folder');
});

test.each([
  [{ 'pnpm-lock.yaml': '', 'pnpm-workspace.yaml': '' }, 'pnpm add --save-dev -w tsx', 'pnpm exec millrace'],
  [{ 'package.json': '\ufeff{ "packageManager": "yarn@4.9.0" }' }, 'yarn add --dev tsx', 'yarn millrace'],
  [{ 'bun.lock': '' }, 'bun producer.ts', 'bunx millrace'],
  [withPackages({ tsx: '4' }), 'npx tsx producer.ts', 'npx millrace'],
])('the commands fit %j', async (files, first, program) => {
  const { commands } = await init(files);
  expect([commands![0], commands!.at(-1)]).toEqual([first, `${program} dev tasks.ts`]);
});

test('a package of a workspace has its own module system, and the tools of the workspace', async () => {
  const root = folderWith({ ...VITEST, 'pnpm-lock.yaml': '', 'app/package.json': '{ "type": "module" }' });
  const { commands, read } = await initIn(join(root, 'app'));
  expect(commands).toContain('pnpm exec vitest run tasks.test.ts');
  expect(read('producer.ts')).toContain("'./tasks.js'");
});

test.each([
  [JEST, 'jest.config.js', "testMatch: ['**/?(*.)+(spec|test).[jt]s']", 'src/tasks.test.ts', './tasks'],
  [JEST, 'jest.config.js', "roots: ['<rootDir>/tests']", 'tests/tasks.test.ts', '../src/tasks'],
  [
    JEST,
    'jest.config.json',
    '"testMatch": ["<rootDir>/src/**/__tests__/*.ts"]',
    'src/__tests__/tasks.test.ts',
    '../tasks',
  ],
  [
    VITEST,
    'vitest.config.ts',
    "include: ['test/unit/**/*.spec.ts'], coverage: { include: ['src/**'] }",
    'test/unit/tasks.spec.ts',
    '../../src/tasks',
  ],
  [
    VITEST,
    'vite.config.ts',
    "include: ['test/**/*.test.ts', 'src/**/*.test.ts']",
    'src/tasks.test.ts',
    './tasks',
  ],
  [withPackages({ jest: '30' }), 'jest.config.js', '', 'src/tasks-test.ts', './tasks'],
])('the test goes where the runner looks, case %#', async (files, name, config, path, specifier) => {
  const { written, read } = await init({ ...files, [name]: `{ ${config} }`, 'src/main.ts': '' });
  expect(written.at(-1)).toBe(path);
  expect(read(path)).toContain(`import { greet } from '${specifier}';`);
});

test.each([
  ['^4.1.0', true],
  ['^3.25.1', true],
  ['~3.22.4', false],
])('zod %s gives the task a schema: %s', async (zod, hasSchema) => {
  expect((await init(withPackages({ zod }))).read('tasks.ts').includes('z.object')).toBe(hasSchema);
});

test('a second call writes nothing, and prints the same commands', async () => {
  const folder = folderWith({});
  const first = await initIn(folder);
  expect(await initIn(folder)).toMatchObject({ written: [], commands: first.commands });
});

test("the user's files are kept, and no command is printed for them", async () => {
  const { written, commands, read } = await init({ 'producer.ts': 'mine', 'tasks.test.ts': 'mine too' });
  expect(written).toEqual(['tasks.ts']);
  expect([read('producer.ts'), read('tasks.test.ts')]).toEqual(['mine', 'mine too']);
  expect(commands).toEqual(['npx millrace dev tasks.ts']);
});

test("nothing is written beside the user's own tasks, since it would not compile", async () => {
  const mine = "import { task } from 'millrace';";
  const { written, read } = await init({ 'tasks.ts': mine });
  expect([written, read('tasks.ts')]).toEqual([[], mine]);
});

test.each(['tasks.ts', 'tasks.js', 'tasks/index.ts'])(
  'an unrelated %s keeps its name to itself',
  async (path) => {
    const { written, read } = await init({ [path]: 'mine' });
    expect(written).toEqual(['millrace-tasks.ts', 'producer.ts', 'millrace-tasks.test.ts']);
    expect(read('producer.ts')).toContain("'./millrace-tasks'");
    expect(read(path)).toBe('mine');
  },
);

test.each([
  ['package.json', '{ "type": ', 'package.json is not valid JSON'],
  ['tsconfig.json', '{ "extends": "./absent.json" }', 'Cannot read tsconfig.json'],
])('a broken %s is named, and nothing is written', async (name, text, message) => {
  const cwd = folderWith({ [name]: text });
  await expectRefusal(millrace(['init'], { cwd }), 2, message);
  expect(readdirSync(cwd)).toEqual([name]);
});

test('a package that only NODE_PATH leads to, as under pnpm, is still to be installed', async () => {
  const cwd = folderWith({ ...JEST, 'tsconfig.json': '{}', 'store/@types/node/package.json': '{}' });
  const printed = await stdoutOf(millrace(['init'], { cwd, env: { NODE_PATH: join(cwd, 'store') } }));
  expect(printed).toContain(' tsx @types/node @jest/globals\n');
});
