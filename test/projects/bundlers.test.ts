import { mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { startProgram, stdoutOf } from '../cli/processes.js';
import { blocksOf } from '../support/pages.js';
import { useRedis } from '../support/use-redis.js';
import { EVERY_ENTRY, RESULTS } from './every-entry.js';
import { manifest, useInstall } from './install.js';

const projectWith = useInstall({ esbuild: '0.28.2', webpack: '5.114.1', 'webpack-cli': '7.3.3' });
const redis = useRedis();

const ADVICE = `Install version ${manifest.version} of the package`;
const DASHBOARD = expect.stringMatching(/^200 <!doctype html>/);

const APP = {
  'entries.js': EVERY_ENTRY,
  'app.ts': `
    import { useEveryEntry } from './entries.js';
    useEveryEntry(process.argv[2]).then((results) => console.log(JSON.stringify(results)));`,
};

const THREADS = {
  'tasks.ts': `
    import { threadId } from 'node:worker_threads';
    import { task } from 'millrace';
    import { node, port } from 'millrace/stream';
    export const where = task({ name: 'where', thread: true, run: () => (threadId ? 'on a thread' : 'main') });
    export const locate = node({
      name: 'locate', thread: true, inputs: { in: port() }, outputs: { out: port() },
      create: ({ emit }) => ({ on: { in: () => emit.out(threadId ? 'on a thread' : 'main') } }),
    });`,
  'app.ts': `
    import { createQueue } from 'millrace';
    import { network } from 'millrace/stream';
    import { locate, where } from './tasks.js';
    const report = (error) => console.log(error.message);
    createQueue({ tasks: [where], logger: false }).then(async (queue) => {
      await queue.run(where).then(console.log, report);
      const net = network();
      net.from([1]).pipe(locate).to((place) => console.log(place));
      await net.run().catch(report);
      await queue.close();
    });`,
};

/** Returns the shell commands of the manual that hold `text`. */
const commandsWith = (text: string) => blocksOf('bundlers.md').find((code) => code.includes(text))!;

async function bundle(files: Record<string, string>, commands: string) {
  const { folder } = projectWith(files);
  const shell = (script: string) => stdoutOf(startProgram('sh', ['-ec', script], { cwd: folder }).ended);
  const log = await shell(commands);
  return {
    folder,
    log,
    shell,
    run: (file: string) => startProgram(process.execPath, [file, redis.url], { cwd: folder }).ended,
    uninstall: () => rmSync(join(folder, 'node_modules'), { recursive: true }),
  };
}

const esbuild = (flags: string) =>
  `npx esbuild app.ts --bundle --platform=node --log-level=warning ${flags} 2>&1`;

test.each([
  ['esbuild to CommonJS', esbuild('--outfile=out/app.cjs'), 'out/app.cjs'],
  ['esbuild to minified CommonJS', commandsWith('--minify').split('\n')[0], 'out/app.cjs'],
  ['esbuild to an ES module', esbuild('--format=esm --outfile=out/app.mjs'), 'out/app.mjs'],
  ['esbuild to a minified ES module', esbuild('--format=esm --minify --outfile=out/app.mjs'), 'out/app.mjs'],
  ['esbuild to chunks', commandsWith('--splitting'), 'out/app.mjs'],
  [
    'esbuild from the CommonJS build',
    `mv required.js entries.js; ${esbuild('--conditions= --outfile=out/app.cjs')}`,
    'out/app.cjs',
  ],
  ['webpack', 'cp app.ts app.js; npx webpack --fail-on-warnings', 'dist/main.js'],
])('every entry works when bundled by %s', async (_, commands, file) => {
  const { folder, log, run } = await bundle(
    {
      ...APP,
      'required.js': EVERY_ENTRY.replace(/import (.*) from (.*);/g, 'const $1 = require($2);'),
      'webpack.config.js': `module.exports = {
        mode: 'production', target: 'node', entry: './app.js', ignoreWarnings: [{ module: /bullmq/ }],
        stats: 'none',
      };`,
    },
    commands,
  );
  expect(log).toBe('');
  expect(readFileSync(join(folder, file), 'utf8')).not.toContain('ESBUILD_BINARY_PATH');

  // webpack writes the package's path at build time into the bundle, so the package must be found at another.
  const besideBundle = join(folder, dirname(file), 'node_modules');
  renameSync(join(folder, 'node_modules'), besideBundle);
  const installed = await run(file);
  expect(installed.stderr).not.toMatch(/millrace: |Warning/);
  expect(JSON.parse(installed.stdout)).toEqual({ ...RESULTS, page: DASHBOARD });

  rmSync(besideBundle, { recursive: true });
  const alone = await run(file);
  expect(alone.code, alone.stderr).toBe(0);
  expect(JSON.parse(alone.stdout)).toEqual({ ...RESULTS, page: expect.stringMatching(`^404 .*${ADVICE}`) });
  expect(alone.stderr).toMatch(new RegExp(`dashboard's files are missing.*${ADVICE}`));
  expect(alone.stderr).toMatch(new RegExp(`cannot start its sandbox.*${ADVICE}`));
});

test('a copy without dependencies serves the dashboard, if it has the same version', async () => {
  const { folder, shell, run, uninstall } = await bundle(APP, esbuild('--outfile=out/app.cjs'));
  await shell(commandsWith('cp -R'));
  const copy = join(folder, 'out/node_modules/millrace');
  renameSync(join(folder, 'node_modules/millrace/dist/src'), join(copy, 'dist/src'));
  uninstall();
  const { stdout, stderr } = await run('out/app.cjs');
  expect(JSON.parse(stdout)).toEqual({ ...RESULTS, page: DASHBOARD });
  expect(stderr).toContain('cannot start its sandbox');

  writeFileSync(join(copy, 'package.json'), JSON.stringify({ ...manifest, version: '0.0.1' }));
  expect(JSON.parse((await run('out/app.cjs')).stdout).page).toContain(ADVICE);
});

test('a package in the working directory is not used', async () => {
  const { folder } = await bundle(APP, esbuild('--outfile=out/app.cjs'));
  mkdirSync(join(folder, 'work'));
  renameSync(join(folder, 'node_modules'), join(folder, 'work/node_modules'));
  const { ended } = startProgram(process.execPath, ['../out/app.cjs', redis.url], {
    cwd: join(folder, 'work'),
  });
  expect(JSON.parse(await stdoutOf(ended)).page).toContain(ADVICE);
});

test('threads use the installed package, and say what to do without it', async () => {
  const { run, uninstall } = await bundle(THREADS, commandsWith('--external'));
  expect(await stdoutOf(run('out/app.js'))).toBe('on a thread\non a thread\n');
  uninstall();
  const advice = expect.stringContaining(ADVICE);
  expect((await stdoutOf(run('out/app.js'))).split('\n')).toEqual([advice, advice, '']);
});

test('a thread does not start the main bundle again', async () => {
  const { run } = await bundle(THREADS, esbuild('--outfile=out/index.js'));
  const advice = expect.stringContaining('as a file of its own');
  expect((await stdoutOf(run('out'))).split('\n')).toEqual([advice, advice, '']);
});
