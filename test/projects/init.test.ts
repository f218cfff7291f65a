// Runs `millrace init` in real projects, and then each command that it prints, as it is printed.
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { startProgram, stdoutOf } from '../cli/processes.js';
import { expectMistakesNamed } from '../support/task-mistakes.js';
import { ownRedis } from '../support/use-redis.js';
import { useInstall } from './install.js';

const PACKAGES = {
  typescript: '5.9.3',
  '@types/node': '20.19.43',
  tsx: '4.23.16',
  vitest: '4.1.12',
  jest: '30.5.2',
  'ts-jest': '29.4.15',
  '@types/jest': '30.0.0',
  zod: '4.1.12',
};
const projectWith = useInstall(PACKAGES);

/** Returns a package.json that depends on tsx and on these others of the installed packages. */
function manifestWith(names: (keyof typeof PACKAGES)[], rest: object) {
  const devDependencies = Object.fromEntries(
    ['tsx' as const, ...names].map((name) => [name, PACKAGES[name]]),
  );
  return JSON.stringify({ devDependencies, ...rest });
}

const tsconfigWith = (options: object) =>
  JSON.stringify({
    compilerOptions: { target: 'es2022', outDir: 'out', skipLibCheck: true, types: [], ...options },
  });

const PROJECTS = {
  'ESM with vitest and zod': {
    files: {
      'package.json': manifestWith(['vitest', 'zod'], { type: 'module' }),
      'tsconfig.json': tsconfigWith({
        module: 'nodenext',
        strict: true,
        verbatimModuleSyntax: true,
        exactOptionalPropertyTypes: true,
        noPropertyAccessFromIndexSignature: true,
      }),
    },
    testCommand: 'npx vitest run tasks.test.ts',
  },
  'CommonJS with Jest, as NestJS sets it up': {
    files: {
      'package.json': manifestWith(['jest', 'ts-jest', '@types/jest'], {
        jest: { rootDir: 'src', testRegex: '.*\\.spec\\.ts$', transform: { '^.+\\.ts$': 'ts-jest' } },
      }),
      'tsconfig.json': tsconfigWith({ module: 'commonjs', rootDir: 'src' }),
      'src/main.ts': '',
    },
    testCommand: 'npx jest src/tasks.spec.ts',
  },
  'CommonJS with the options of tsc --init': {
    files: {
      'package.json': manifestWith([], { type: 'commonjs' }),
      'tsconfig.json': tsconfigWith({ module: 'nodenext', strict: true, verbatimModuleSyntax: true }),
    },
    testCommand: 'npx tsx --test tasks.test.mts',
  },
};

function startLine(line: string, cwd: string, env = {}) {
  return startProgram('sh', ['-c', `exec ${line}`], { cwd, env });
}

async function init(files: Record<string, string>) {
  const project = projectWith(files);
  const printed = await stdoutOf(startLine('npx millrace init', project.folder).ended);
  return { ...project, commands: printed.match(/(?<=^ {2}).*/gm)! };
}

test.each(Object.entries(PROJECTS))('%s', { timeout: 180_000 }, async (_, { files, testCommand }) => {
  const { folder, run, start, commands } = await init(files);
  const [producer, runTest, dev] = commands as [string, string, string];
  expect(commands).toEqual([expect.any(String), testCommand, expect.stringMatching(/^npx millrace dev /)]);
  expect(await run('tsc', '--noEmit')).toEqual({ code: 0, stdout: '', stderr: '' });
  expect(await startLine(producer, folder).ended).toEqual({ code: 0, stdout: 'Hello, world!\n', stderr: '' });
  const tested = await startLine(runTest, folder, { NO_COLOR: '1' }).ended;
  expect(tested.stdout + tested.stderr).toMatch(/1 passed|pass 1/);
  expect(tested.code).toBe(0);

  // This one is started without npx, which would leave it running when it is killed.
  const env = { MILLRACE_LISTEN: '0', MILLRACE_HTTP: '0' };
  const { output } = start('millrace', dev.split(' ').slice(2), { env });
  await expect.poll(() => output.stderr).toMatch(/Ready\./);
});

test('with MILLRACE_REDIS the producer leaves the task to a worker', async () => {
  const { folder, commands, start, run } = await init({ 'package.json': manifestWith([], {}) });
  const { url } = await ownRedis();
  const producer = startLine(commands[0]!, folder, { MILLRACE_REDIS: url });
  await expect.poll(() => stdoutOf(run('millrace', 'list', '--redis', url))).toContain('queued');
  start('millrace', ['worker', 'tasks.ts', '--redis', url]);
  expect(await stdoutOf(producer.ended)).toBe('Hello, world!\n');
});

test.each(['mts', 'cts'])('TypeScript 5 names the mistakes in task() in a .%s file', (extension) => {
  const path = join(projectWith({}).folder, `mistakes.${extension}`);
  expectMistakesNamed(createRequire(path)('typescript'), path);
});

test('an older zod 4 gets the warning for a date too, and its forward references still work', async () => {
  const { run } = projectWith({
    'main.cjs': `
      const { task } = require('millrace');
      const { z } = require('zod');
      const parent = z.object({ at: z.date(), get child() { return child; } });
      task({ name: 'a', input: parent, run() {} });
      var child = z.string();
      console.log(parent.safeParse({ at: new Date(), child: 'a' }).success);`,
  });
  expect(await run('node', 'main.cjs')).toEqual({
    code: 0,
    stdout: 'true\n',
    stderr: expect.stringContaining('In the task "a", input.at must be a Date'),
  });
});
