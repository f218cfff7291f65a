// Runs the files and the commands of docs/nestjs.md in a real NestJS project.
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { filesOf } from '../support/pages.js';
import { freePort } from '../support/ports.js';
import { ownRedis } from '../support/use-redis.js';
import { useInstall } from './install.js';
import { commandsOf, withPorts } from './page-commands.js';

const projectWith = useInstall({
  '@nestjs/cli': '12.0.15',
  '@nestjs/common': '12.7.2',
  '@nestjs/core': '12.7.0',
  '@nestjs/platform-express': '12.6.3',
  '@types/node': '20.19.43',
  'reflect-metadata': '0.2.2',
  rxjs: '7.8.2',
  typescript: '6.0.3',
  zod: '4.6.7',
});

const RECIPE = filesOf('nestjs.md');
const STARTED = 'successfully started';
const TSCONFIG = {
  compilerOptions: {
    module: 'nodenext',
    target: 'es2023',
    strict: true,
    isolatedModules: true,
    declaration: true,
    experimentalDecorators: true,
    emitDecoratorMetadata: true,
    skipLibCheck: true,
    types: ['node'],
    rootDir: 'src',
    outDir: 'dist',
  },
};
/** Holds a task back, just before it uses the provider's file, until there has been a SIGTERM and a file `go` exists. */
const HOLD = `
  console.log('holding');
  await new Promise((resolve) => process.once('SIGTERM', resolve));
  console.log('signalled');
  const { existsSync } = await import('node:fs');
  while (!existsSync('go')) await new Promise((resolve) => setTimeout(resolve, 10));`;

test.each(['module', 'commonjs'])(
  'each kind of worker drains before the providers close, as %s',
  async (type) => {
    const redis = await ownRedis();
    const ports = { 3000: await freePort(), 6379: Number(new URL(redis.url).port) };
    const { folder } = projectWith({
      ...RECIPE,
      'package.json': JSON.stringify({ type }),
      'tsconfig.json': JSON.stringify(TSCONFIG),
      'src/main.ts': withPorts(RECIPE['src/main.ts'], ports).replace('process.env.PORT ?? ', ''),
      'src/journal.service.ts': RECIPE['src/journal.service.ts']
        .replace('await this.file.appendFile', `${HOLD} $&`)
        .replace('await this.file.close();', `$& console.log('closed');`),
    });
    const { run, serve, unused } = commandsOf('nestjs.md', folder, ports);
    const push = async (): Promise<string> => JSON.parse(await run('curl')).id;
    const stateOf = async (id: string) => (await fetch(`http://localhost:${ports[3000]}/notes/${id}`)).json();

    /** Stops a worker in the middle of a task. Returns how it ended, and the id of a task that was pushed meanwhile. */
    async function drain(worker: Awaited<ReturnType<typeof serve>>) {
      await expect.poll(worker.printed).toContain('holding');
      const ended = worker.stop('SIGTERM');
      await expect.poll(worker.printed).toContain('signalled');
      const next = await push();
      expect(worker.printed()).not.toContain('closed');
      writeFileSync(join(folder, 'go'), '');
      const { code, stdout } = await ended;
      expect(stdout).toContain('closed');
      rmSync(join(folder, 'go'));
      return { code, next };
    }

    await run('echo');
    await run('npx nest build');
    const appWithWorker = await serve('WITH_WORKER=1 node', STARTED);
    await expect.poll(() => stateOf('absent')).toMatchObject({ statusCode: 404 });
    const first = await push();
    const { next: second } = await drain(appWithWorker);

    await serve('node', STARTED);
    await expect.poll(() => stateOf(first)).toEqual({ state: 'succeeded' });
    expect(await stateOf(second)).toEqual({ state: 'queued' });
    const ofSource = await drain(await serve('npx millrace worker src', 'Ready.'));
    expect(await stateOf(second)).toEqual({ state: 'succeeded' });

    rmSync(join(folder, 'node_modules/typescript'), { recursive: true });
    const ofBuild = await drain(await serve('node_modules/.bin/millrace worker dist', 'Ready.'));
    expect(await stateOf(ofSource.next)).toEqual({ state: 'succeeded' });
    expect([ofSource.code, ofBuild.code]).toEqual([0, 0]);
    expect(readFileSync(join(folder, 'journal.txt'), 'utf8')).toBe('hello\n'.repeat(3));
    expect([...unused]).toEqual([]);
  },
);
