import { mkdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { createClient } from 'millrace/client';
import { expect, onTestFinished, test } from 'vitest';
import { freePort } from '../support/ports.js';
import { expectRefusal, folderWith, millrace, serve, start } from './processes.js';

const IMPORTS = `import { setup, task } from 'millrace';\n`;
const taskOf = (name: string, value: string, options = '') =>
  `export const ${name} = task({ name: '${name}', ${options} run: () => ${value} });\n`;
/** A task that runs until the key `release` is set. */
const holding = (value: string) => `
  export const hold = task({ name: 'hold', async run(_: unknown, ctx) {
    await ctx.kv.set('holding', true);
    while (!(await ctx.kv.get('release'))) await new Promise((resolve) => setTimeout(resolve, 10));
    console.log('ended', ${value});
    return ${value};
  } });\n`;
const setupOf = (name: string) =>
  `export const app = setup({ start: () => console.log('start ${name}'), stop: () => console.log('stop ${name}') });\n`;
const preloading = (code: string) => ({
  NODE_OPTIONS: `--import=data:text/javascript,${encodeURIComponent(code)}`,
});

async function dev(files: Record<string, string>, path = 'tasks.ts', env = {}) {
  const cwd = folderWith({ 'package.json': '{ "type": "module" }', ...files });
  const server = await serve(['dev', path, '--listen', '0'], { cwd, env });
  const client = createClient({ address: server.gateway });
  onTestFinished(() => client.close({ grace: 0 }));
  /** Saves a file as many editors do, by renaming another file over it. */
  const save = (name: string, text: string) => {
    mkdirSync(dirname(join(cwd, name)), { recursive: true });
    writeFileSync(join(cwd, `${name}~`), text);
    renameSync(join(cwd, `${name}~`), join(cwd, name));
  };
  const outcomes = () => server.output.stderr.match(/(Reloaded\.|The change is not in effect\.).*/g) ?? [];
  /** Makes a change, and resolves with what the command logs of it. */
  const after = async (change: () => void) => {
    const count = outcomes().length;
    change();
    await expect.poll(() => outcomes().length).toBeGreaterThan(count);
    return outcomes().at(-1);
  };
  const edit = (name: string, text: string) => after(() => save(name, text));
  return { ...server, cwd, client, save, after, edit };
}

test('a change of an import reaches tasks and threads, and the records and the running task stay', async () => {
  const { client, edit, http } = await dev({
    'value.ts': 'export const value = 1;',
    'tasks.ts': `${IMPORTS}import { value } from './value.js';
      ${taskOf('plain', 'value')}${taskOf('threaded', 'value', 'thread: true,')}${holding('value')}`,
  });
  const first = await client.push('threaded');
  expect(await first.result()).toBe(1);
  const held = await client.push('hold');
  await expect.poll(() => client.kv.get('holding')).toBe(true);

  for (const value of [2, 3]) {
    expect(await edit('value.ts', `export const value = ${value};`)).toMatch(/^Reloaded/);
    expect([await client.run('plain'), await client.run('threaded')]).toEqual([value, value]);
  }
  await client.kv.set('release', true);
  expect(await held.result()).toBe(1);
  expect(await client.get(held.id)).toMatchObject({ attempts: 1 });
  expect(await client.get(first.id)).toMatchObject({ state: 'succeeded', output: 1 });
  await expect.poll(() => client.workers()).toHaveLength(1);
  expect((await fetch(`${http}/readyz`)).status).toBe(200);
});

test('a mistake is shown while the last good code serves, until the file is mended or the missing one made', async () => {
  const { client, edit } = await dev({ 'tasks.ts': IMPORTS + taskOf('t', '1') });
  expect(await edit('tasks.ts', IMPORTS + taskOf('t', '1 +'))).toMatch(/not in effect.*tasks\.ts:2:/);
  expect(await client.run('t')).toBe(1);
  const importing = `${IMPORTS}import { two } from './lib/two.js';\n${taskOf('t', 'two')}`;
  expect(await edit('tasks.ts', importing)).toMatch(/not in effect.*two/);
  expect(await edit('lib/two.ts', 'export const two = 2;')).toMatch(/^Reloaded/);
  expect(await client.run('t')).toBe(2);
});

test('tasks, options and flows follow the files of a folder, and a tsconfig is watched with its base', async () => {
  const flow = (name: string, node: string) => `name: ${name}\nnodes:\n  only: { task: ${node} }\n`;
  const { client, cwd, after, edit, logged } = await dev(
    {
      'tsconfig.json': '{ "extends": "./base" }',
      'base.json': '{}',
      'app/a.ts': IMPORTS + taskOf('a', '"a"'),
      'app/f.flow.yaml': flow('f', 'a'),
    },
    'app',
  );
  const ofA = await client.run('f');
  await edit('app/more/b.ts', IMPORTS + taskOf('b', '"b"', `description: 'New',`));
  await edit('app/f.flow.yaml', flow('f', 'b'));
  expect(JSON.stringify(await client.run('f'))).toBe(JSON.stringify(ofA).replace('"a"', '"b"'));
  await edit('app/more/b.ts', IMPORTS + taskOf('b', 'new Promise(() => {})', `timeout: 20,`));
  await expect(client.run('b')).rejects.toMatchObject({ code: 'TIMEOUT' });

  await after(() => ['a.ts', 'f.flow.yaml'].forEach((name) => rmSync(join(cwd, 'app', name))));
  expect([await client.types(), await client.flows()]).toEqual([[{ type: 'b' }], []]);
  const waiting = await client.push('a');
  expect(await logged(/has no handler/)).toMatchObject({ level: 'warn', type: 'a' });
  await edit('app/a.ts', IMPORTS + taskOf('a', '"back"') + taskOf('f', '"a task now"'));
  expect([await waiting.result(), await client.run('f')]).toEqual(['back', 'a task now']);
  expect(await edit('base.json', '{ "compilerOptions": {} }')).toMatch(/^Reloaded/);
});

test('the old setup stops after its running task and before the new one starts; a start that throws is undone', async () => {
  const { client, child, ended, after, edit, save, logged } = await dev({
    'tasks.ts': IMPORTS + setupOf('1') + holding('1'),
  });
  const held = await client.push('hold');
  await expect.poll(() => client.kv.get('holding')).toBe(true);
  save('tasks.ts', IMPORTS + setupOf('2') + holding('2'));
  await logged(/Waiting up to 25s for 1 task/);
  await after(() => void client.kv.set('release', true));
  expect(await held.result()).toBe(1);

  const broken = `export const app = setup({ start() { throw new Error('no database'); } });`;
  expect(await edit('tasks.ts', IMPORTS + broken + holding('3'))).toMatch(/not in effect.*no database/);
  expect(await client.run('hold')).toBe(2);
  child.kill('SIGTERM');
  const { code, stdout } = await ended;
  expect(code).toBe(0);
  expect(stdout.trim().split('\n').join(', ')).toBe(
    'start 1, ended 1, stop 1, start 2, stop 2, start 2, ended 2, stop 2',
  );
});

test('a shutdown does not wait past the grace for a task of earlier code', async () => {
  const { client, child, ended, edit } = await dev({ 'tasks.ts': IMPORTS + holding('1') }, 'tasks.ts', {
    MILLRACE_GRACE: '50ms',
  });
  await client.push('hold');
  await expect.poll(() => client.kv.get('holding')).toBe(true);
  await edit('tasks.ts', IMPORTS + holding('2'));
  child.kill('SIGTERM');
  expect(await ended).toMatchObject({ code: 0, stderr: expect.stringContaining('1 unfinished task') });
});

test('a mistake at the start ends the command, except on a terminal', async () => {
  const cwd = folderWith({ 'tasks.ts': IMPORTS + taskOf('t', '1 +') });
  const args = ['dev', 'tasks.ts', '--listen', '0'];
  await expectRefusal(millrace(args, { cwd }), 2, 'tasks.ts:2:');
  const env = preloading('Object.assign(process.stderr, { isTTY: true, hasColors: () => false })');
  const { output } = start(args, { cwd, env });
  await expect.poll(() => output.stderr).toMatch(/tasks\.ts:2:[^]*Ready\./);
  writeFileSync(join(cwd, 'tasks.ts'), IMPORTS + taskOf('t', '1'));
  await expect.poll(() => output.stderr).toContain('Reloaded. Tasks: t');
});

test('the dashboard is served on loopback by default, and left out if its port is taken', async () => {
  const port = await freePort();
  // Port 8080 may be someone else's, so the process is given a port of this test in its place.
  const env = {
    MILLRACE_HTTP: '',
    ...preloading(`
      import { Server } from 'node:net';
      const { listen } = Server.prototype;
      Server.prototype.listen = function (port, ...rest) { return listen.call(this, port === 8080 ? ${port} : port, ...rest); };`),
  };
  const first = await serve(['dev', '--listen', '0'], { env });
  expect(first.http).toBe(`http://127.0.0.1:${port}`);
  expect((await fetch(first.http)).headers.get('content-type')).toContain('text/html');
  const second = await serve(['dev', '--listen', '0'], { env });
  expect((await second.logged(/no dashboard/)).msg).toContain('127.0.0.1:8080: the port is in use');
  expect(await second.logged(/Ready\./)).not.toHaveProperty('dashboard');
});
