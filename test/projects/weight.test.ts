// A plain install must stay small, and `deploy` must work from it without the Kubernetes client library installed.
import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { folderWith, startProgram, stdoutOf } from '../cli/processes.js';
import { ApiServer, BEARER } from '../k8s/stand-in/api-server.js';
import { ProcessKubelet } from '../k8s/stand-in/process-kubelet.js';
import { stderrOf, taskReturning } from '../k8s/support.js';
import { useInstall } from './install.js';

const projectWith = useInstall();

test('an install takes at most 80 MB in 95 packages', async () => {
  const { folder } = projectWith({});
  const outputOf = (program: string, ...args: string[]) =>
    stdoutOf(startProgram(program, args, { cwd: folder }).ended);
  // npm lists the project itself too. `--prefix` overrides that of the `npm run` that started the tests.
  const listed = await outputOf('npm', 'query', '*', '--prefix', folder);
  const packages = JSON.parse(listed).length - 1;
  const bytes = parseInt(await outputOf('du', '-sk', 'node_modules')) * 1024;
  console.log(`An install takes ${(bytes / 1e6).toFixed(1)} MB in ${packages} packages.`);
  expect(packages).toBeGreaterThan(20);
  expect(packages).toBeLessThanOrEqual(95);
  expect(bytes).toBeLessThanOrEqual(80e6);
});

test('each package in a bundle has its licence beside it', () => {
  const dist = join(projectWith({}).folder, 'node_modules/millrace/dist');
  for (const bundle of [
    'cli/k8s/cluster/client-library.js',
    'src/packages/lru-cache.js',
    'src/packages/csv-parse.js',
  ]) {
    const origins = readFileSync(join(dist, bundle), 'utf8').matchAll(
      /^\/\/ .*node_modules\/((?:@[^/]+\/)?[^/]+)/gm,
    );
    const names = new Set(Array.from(origins, ([, name]) => name));
    const licenses = readFileSync(join(dist, bundle, '../licenses.txt'), 'utf8');
    const notices = licenses.split(/^(?=\S+ \d+\.\d+\.\d+ \(.*\)$)/m);
    expect(names.size).toBeGreaterThan(0);
    for (const name of names)
      expect(
        notices.find((notice) => notice.startsWith(`${name} `)),
        name,
      ).toMatch(/copyright/i);
  }
});

test('deploy, logs and port forwarding work, also with credentials from a program', async () => {
  const api = await new ApiServer((objects) => new ProcessKubelet(objects)).start();
  const { folder, start } = projectWith({ 'tasks.ts': taskReturning(42) });
  expect(existsSync(join(folder, 'node_modules/@kubernetes'))).toBe(false);
  const run = (...args: string[]) =>
    start('millrace', [...args, '--namespace', 'shop'], { env: api.env }).ended;
  await stderrOf(run('deploy', 'tasks.ts', '--workers', '1'));
  expect(await stdoutOf(run('logs', 'gateway'))).toContain('Ready.');

  const kubeconfig = JSON.parse(readFileSync(api.env.KUBECONFIG, 'utf8'));
  const printCredential = `console.log('${JSON.stringify({ status: { token: BEARER } })}')`;
  const user = { exec: { command: process.execPath, args: ['--eval', printCredential] } };
  writeFileSync(api.env.KUBECONFIG, JSON.stringify({ ...kubeconfig, users: [{ name: 'ada', user }] }));
  expect(await stdoutOf(run('push', 'answer', '--wait'))).toBe('42\n');
});

test('the token of an OIDC login reaches the cluster', async () => {
  const sent = new Set<string | undefined>();
  const server = createServer((request, response) => {
    sent.add(request.headers.authorization);
    response.writeHead(404).end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  const token = [{ alg: 'RS256' }, { exp: 2 ** 32 }, 'signature']
    .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
    .join('.');
  const kubeconfig = {
    clusters: [
      { name: 'own', cluster: { server: `http://127.0.0.1:${(server.address() as AddressInfo).port}` } },
    ],
    users: [{ name: 'ada', user: { 'auth-provider': { name: 'oidc', config: { 'id-token': token } } } }],
    contexts: [{ name: 'test', context: { cluster: 'own', user: 'ada' } }],
    'current-context': 'test',
  };
  const home = folderWith({ kubeconfig: JSON.stringify(kubeconfig) });
  const env = { HOME: home, KUBECONFIG: join(home, 'kubeconfig') };
  expect(await stderrOf(projectWith({}).start('millrace', ['status'], { env }).ended, 1)).toContain(
    'no fleet',
  );
  expect([...sent]).toEqual([`Bearer ${token}`]);
});
