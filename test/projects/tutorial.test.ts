// Follows docs/tutorial.md, with the files and the commands that the page shows.
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { stdoutOf } from '../cli/processes.js';
import { filesOf } from '../support/pages.js';
import { freePort } from '../support/ports.js';
import { manifest, useInstall } from './install.js';
import { commandsOf, withPorts } from './page-commands.js';

const PACKAGES = { express: '5.3.0', zod: '4.6.7' };
const DEV_PACKAGES = { tsx: '4.23.16', '@types/express': '5.0.6', '@types/node': '20.19.43' };
const projectWith = useInstall({ ...PACKAGES, ...DEV_PACKAGES, typescript: '6.0.3' });

test('the tutorial leads to a web app with a separate worker', async () => {
  const { folder, run: runTool } = projectWith({});
  const ports = { 3000: await freePort(), 6379: await freePort(), 8080: await freePort() };
  const { take, run, serve, unused } = commandsOf('tutorial.md', folder, ports);
  const write = (name: string) =>
    writeFileSync(join(folder, name), withPorts(filesOf('tutorial.md')[name], ports));

  // The packages are installed already, in exact versions. The page must ask for the same ones.
  expect(take('npm install').split(' ').slice(2)).toEqual([
    `./millrace-${manifest.version}.tgz`,
    ...Object.keys(PACKAGES),
  ]);
  expect(take('npm install --save-dev').split(' ').slice(3)).toEqual(Object.keys(DEV_PACKAGES));
  await run('npm init');
  expect(await run('npx millrace init')).not.toContain('Install');
  expect(await run('npx tsx producer.ts')).toBe('Hello, world!\n');

  write('tasks.ts');
  write('tasks.test.ts');
  await run('rm producer.ts');
  expect(await run('npx tsx --test')).toMatch(/pass 1\b/);

  const dev = await serve('npx millrace dev', 'Ready.', '--listen', '0', '--http', '0');
  const [, gateway] = /"gateway":"([^"]+)"/.exec(dev.printed())!;
  expect(JSON.parse(await run('npx millrace push', '--address', gateway))).toEqual({ total: 11 });
  await stdoutOf(dev.stop('SIGINT'));
  rmSync(join(folder, 'receipts'), { recursive: true });

  await serve('redis-server', 'Ready to accept connections');
  await run('echo');
  write('server.ts');
  const strictly = ['--noEmit', '--strict', '--skipLibCheck', '--module', 'nodenext', '--types', 'node'];
  expect(await runTool('tsc', ...strictly, 'server.ts', 'tasks.test.ts')).toMatchObject({
    code: 0,
    stdout: '',
  });
  let app = await serve('node', 'Listening');
  expect(await run('curl -X PUT')).toBe('{"receipt":"/receipts/3"}');
  expect(await run('curl -X PUT')).toBe('{"receipt":"/receipts/3"}');
  const put = (order: number, prices: unknown) =>
    fetch(`http://localhost:${ports[3000]}/orders/${order}`, {
      method: 'PUT',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify({ prices }),
    });
  expect((await put(3, [1])).status).toBe(409);
  expect(await (await put(4, ['free'])).json()).toEqual({ error: 'INVALID_INPUT', path: 'input.prices[0]' });
  expect(await app.stop('SIGTERM')).toMatchObject({ code: 0, stderr: '' });
  app = await serve('node', 'Listening');
  expect(await run('curl localhost')).toBe('{"state":"queued"}');

  const worker = await serve('npx millrace worker', 'Ready.');
  await expect.poll(() => run('curl localhost')).toBe('{"state":"succeeded","output":{"total":42}}');
  expect(readFileSync(join(folder, 'receipts/3.txt'), 'utf8')).toBe('Order 3 costs 42.\n');

  expect(await run('npx millrace stats')).toContain('receipt.write');
  expect(await run('npx millrace get')).toContain('succeeded');
  await serve('npx millrace gateway', 'Ready.', '--listen', '0');
  expect(await (await fetch(`http://127.0.0.1:${ports[8080]}/`)).text()).toContain('<title>');
  await stdoutOf(worker.stop('SIGINT'));
  await stdoutOf(app.stop('SIGINT'));
  expect([...unused]).toEqual([]);
});
