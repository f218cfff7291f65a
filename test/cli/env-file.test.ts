import { join } from 'node:path';
import type { Command } from 'commander';
import { expect, test } from 'vitest';
import { createProgram } from '../../dist/cli/program.js';
import { ownRedis } from '../support/use-redis.js';
import { expectRefusal, folderWith, jsonOf, millrace, ROOT, serve, startProgram } from './processes.js';

const MAIN = join(ROOT, 'dist/cli/main.js');
const TASKS = `
  import { task } from ${JSON.stringify(join(ROOT, 'dist/src/index.js'))};
  const atImport = Object.fromEntries(Object.entries(process.env).filter(([name]) => name.startsWith('APP_')));
  export const show = task({ name: 'show', run: () => atImport });
  export const onThread = task({ name: 'onThread', thread: true, run: () => atImport });`;

/** Runs a task that returns the APP_* variables, with an --env-file for each of the files. */
function runWith(files: Record<string, string | Buffer>, { type = 'show', env = {} } = {}) {
  const flags = Object.keys(files).flatMap((name) => ['--env-file', name]);
  const cwd = folderWith({ 'tasks.mjs': TASKS, ...files });
  return millrace(['run', type, '--tasks', 'tasks.mjs', ...flags], { cwd, env });
}

test.each(['show', 'onThread'])(
  'the environment beats the last file, which beats the first: %s',
  async (type) => {
    const files = { '.env': 'APP_A=1\nAPP_B=1\nAPP_C=1\nAPP_D=1', '.env.local': 'APP_B=2\nAPP_C=2' };
    expect(await jsonOf(runWith(files, { type, env: { APP_C: '3', APP_D: '' } }))).toEqual({
      APP_A: '1',
      APP_B: '2',
      APP_C: '3',
      APP_D: '',
    });
  },
);

const TEXT = String.raw`APP_PLAIN=café au lait
# APP_OFF=1

  export APP_EXPORTED = a=b  # why
APP_EMPTY=
APP_DOUBLE=" one\ntwo \"#2\" " # why
APP_SINGLE='{"path": "C:\new"}'
APP_FOLDER="C:\temp\"
APP_LITERAL=$HOME
APP_LINES="first
APP_INSIDE=last"
`;

test.each(
  Object.entries({
    'UTF-8': Buffer.from(TEXT),
    'UTF-8 with a BOM and CRLF': Buffer.from(`\ufeff${TEXT.replaceAll('\n', '\r\n')}`),
    'UTF-16': Buffer.from(`\ufeff${TEXT.replaceAll('\n', '\r\n')}`, 'utf16le'),
  }),
)('quotes, comments and export are read from %s', async (_, bytes) => {
  expect(await jsonOf(runWith({ '.env': bytes }))).toEqual({
    APP_PLAIN: 'café au lait',
    APP_EXPORTED: 'a=b',
    APP_EMPTY: '',
    APP_DOUBLE: ' one\ntwo "#2" ',
    APP_SINGLE: '{"path": "C:\\new"}',
    APP_FOLDER: 'C:\\temp\\',
    APP_LITERAL: '$HOME',
    APP_LINES: 'first\nAPP_INSIDE=last',
  });
});

test.each([
  ['APP_A=1\nAPP_B: hunter2', '.env:2 must be NAME=value'],
  ['APP_A="hunter2\nAPP_B="x"', '.env:1: the value of APP_A starts with a quote'],
  ['APP_A=“hunter2”', '.env:1: the value of APP_A starts with a curly quote'],
])('%j is refused with its line and without its value', async (text, message) => {
  expect(await expectRefusal(runWith({ '.env': text }), 2, message)).not.toContain('hunter2');
});

test('a # inside a value starts a comment, as it does for Node, and the user is told', async () => {
  const { stdout, stderr } = await runWith({ '.env': 'APP_A=pass#word' });
  expect(JSON.parse(stdout)).toEqual({ APP_A: 'pass' });
  expect(stderr).toContain('.env:1: the # in the value of APP_A starts a comment.');
});

test('a missing file is one line that names it, whether Node or the command finds that out', async () => {
  const args = ['run', 'show', '--tasks', 'tasks.mjs', '--env-file', 'absent.env'];
  expect(await millrace(args)).toMatchObject({
    code: expect.toBeOneOf([2, 9]),
    stderr: expect.stringMatching(/^.*absent\.env.*\n$/),
  });
  const hiddenFromNode = startProgram(process.execPath, ['--', MAIN, ...args]).ended;
  await expectRefusal(hiddenFromNode, 2, 'Cannot read absent.env: no such file');
});

test('a pipe that Node has emptied is not taken for a file without variables', async () => {
  const script = 'echo APP_A=1 | "$0" "$1" run show --tasks tasks.mjs --env-file /dev/stdin';
  await expectRefusal(startProgram('sh', ['-c', script, process.execPath, MAIN]).ended, 2, 'the pipe');
});

test('a worker takes its settings from the file', async () => {
  const { url } = await ownRedis();
  const cwd = folderWith({
    'tasks.mjs': TASKS,
    '.env': `MILLRACE_REDIS=${url}\nMILLRACE_CONFIG=other.yaml\nAPP_A=1`,
    'other.yaml': 'namespace: shop',
  });
  await serve(['worker', 'tasks.mjs', '--env-file', '.env'], { cwd });
  const push = ['push', 'show', '--wait', '--redis', url, '--namespace', 'shop'];
  expect(await jsonOf(millrace(push))).toEqual({ APP_A: '1' });
});

test('no variable of the file but a setting reaches the objects of a fleet', async () => {
  const cwd = folderWith({ '.env': 'APP_KEY=hunter2\nMILLRACE_TOKEN=hunter2\nMILLRACE_WORKERS=7' });
  const manifests = ['manifests', 'tasks.js', '--image', 'shop:1', '--namespace', 'shop'];
  const [withFile, withFlag] = await Promise.all([
    millrace([...manifests, '--env-file', '.env'], { cwd }),
    millrace([...manifests, '--workers', '7'], { cwd }),
  ]);
  expect(withFile.stdout).toContain('replicas: 7');
  expect(withFile.stdout).toBe(withFlag.stdout);
  expect(withFile.stderr).toContain('use --env-secret');
});

test('every command but init has the flag', () => {
  const leaves = (command: Command): Command[] =>
    command.commands.length > 0 ? command.commands.flatMap(leaves) : [command];
  const without = leaves(createProgram()).filter(
    ({ options }) => !options.some(({ long }) => long === '--env-file'),
  );
  expect(without.map((command) => command.name())).toEqual(['init']);
});
