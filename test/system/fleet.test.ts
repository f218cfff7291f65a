import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createClient } from 'millrace/client';
import { expect, onTestFinished, test } from 'vitest';
import { folderWith, jsonOf, millrace, start, stdoutOf } from '../cli/processes.js';
import { ApiServer } from '../k8s/stand-in/api-server.js';
import { isReady } from '../k8s/stand-in/controllers.js';
import { ProcessKubelet } from '../k8s/stand-in/process-kubelet.js';
import { stderrOf } from '../k8s/support.js';

const tasksAt = (version: number) => `
  import { once } from 'node:events';
  import { setTimeout } from 'node:timers/promises';
  import { isMainThread } from 'node:worker_threads';
  import { task } from 'millrace';
  export const work = task({ name: 'work', run: (n: number) => (console.log('began', n), setTimeout(200, { n, version: ${version} })) });
  export const linger = task({ name: 'linger', run: () => once(process, 'SIGTERM').then(() => setTimeout(200, ${version})) });
  export const variable = task({ name: 'variable', run: (name: string) => process.env[name] });
  export const byFlag = task({ name: 'byFlag', thread: true, run: () => !isMainThread });
  export const byUrl = task({ name: 'byUrl', thread: import.meta.url, run: () => !isMainThread });
`;

/** A cluster whose pods are local processes, and a project to deploy to it. */
async function liveCluster() {
  const api = await new ApiServer((objects) => new ProcessKubelet(objects)).start();
  const kubelet = api.kubelet as ProcessKubelet;
  const cwd = folderWith({ 'tasks.ts': tasksAt(1) });
  const run = (...args: string[]) => millrace([...args, '--namespace', 'shop'], { cwd, env: api.env });
  const connect = () => {
    const address = api.pods('gateway').map((pod) => `127.0.0.1:${kubelet.portOf(pod, 50051)}`);
    const client = createClient({ address, token: api.secret('millrace-gateway', 'token') });
    onTestFinished(() => client.close());
    return client;
  };
  return { api, kubelet, cwd, run, connect };
}

test('what deploy applies runs, and a rollout under load loses nothing', async () => {
  const { api, kubelet, cwd, run, connect } = await liveCluster();
  api.objects.add({
    kind: 'Secret',
    metadata: { name: 'stripe', namespace: 'shop' },
    data: { KEY: btoa('sk') },
  });
  const deploy = () =>
    run('deploy', 'tasks.ts', '--env', 'PRICE=$(MILLRACE_REDIS) $$', '--env-secret', 'stripe');
  await stderrOf(deploy());
  const client = connect();
  const answers = [client.run('byFlag'), client.run('byUrl'), client.run('variable', 'PRICE')];
  expect(await Promise.all(answers)).toEqual([true, true, '$(MILLRACE_REDIS) $$']);
  expect(await jsonOf(run('push', 'variable', '"KEY"', '--wait'))).toBe('sk');
  expect(await stdoutOf(run('logs', 'gateway'))).toContain('Ready.');

  const { output } = start(['dashboard', '--namespace', 'shop'], { cwd, env: api.env });
  await expect.poll(() => output.stdout).toMatch(/^http:.*\n$/);
  const get = (path: string, headers = {}) => fetch(output.stdout.trim() + path, { headers });
  const script = /src="(.*?)"/.exec(await (await get('')).text())![1];
  const authorization = `Bearer ${api.secret('millrace-gateway', 'token')}`;
  const answered = await Promise.all([
    get(script),
    get('api/v1/stats'),
    get('api/v1/stats', { authorization }),
    get('api/v1/openapi.json'),
  ]);
  expect(answered.map(({ status }) => status)).toEqual([200, 401, 200, 200]);

  const old = api.pods('worker').map((pod) => kubelet.of(pod));
  const gateways = api.pods('gateway');
  // The others may all be on new workers by the time that an old one is stopped.
  const lingering = await client.push('linger');
  await expect.poll(async () => (await client.get(lingering.id))?.state).toBe('running');
  const finished: { id: string; n: number; output: any }[] = [];
  let pushed = 0;
  let isRolling = true;
  const producers = Array.from({ length: 48 }, async () => {
    while (isRolling) {
      const n = pushed++;
      const handle = await client.push('work', n);
      finished.push({ id: handle.id, n, output: await handle.result() });
    }
  });
  writeFileSync(join(cwd, 'tasks.ts'), tasksAt(2));
  await stderrOf(deploy());
  await expect.poll(() => old.map(({ exitCode }) => exitCode)).toEqual([0, 0]);
  await expect.poll(() => finished.at(-1)?.output.version).toBe(2);
  isRolling = false;
  await Promise.all(producers);

  expect(finished.filter(({ n, output }) => output.n === n)).toHaveLength(pushed);
  expect([finished[0].output.version, await lingering.result()]).toEqual([1, 1]);
  const records = await Promise.all(finished.map(({ id }) => client.get(id)));
  expect(records.filter((record) => record?.attempts !== 1 || record.redeliveries !== 0)).toEqual([]);
  // Histories would overcount: a claim that is under way at SIGTERM is handed back before its handler begins.
  const workers = [...old, ...api.pods('worker').map((pod) => kubelet.of(pod))];
  const begun = () => [...new Set(workers)].flatMap(({ log }) => log.match(/^began \d+$/gm) ?? []);
  await expect.poll(() => new Set(begun()).size).toBe(pushed);
  expect(begun()).toHaveLength(pushed);
  expect(old.map(({ log }) => log).join()).toMatch(/Draining\. Waiting up to 25s for \d+ task/);
  expect(api.pods('gateway')).toEqual(gateways);

  const secrets = api.objects.list('Secret').filter(({ metadata }) => metadata.labels);
  const values = secrets.flatMap(({ data }) => Object.values<string>(data).map(atob));
  expect(values).toHaveLength(3);
  for (const { log, child } of kubelet.containers.values()) {
    const commandLine = `/proc/${child!.pid}/cmdline`;
    const shown = log + child!.spawnargs.join() + (existsSync(commandLine) ? readFileSync(commandLine) : '');
    for (const value of values) expect(shown).not.toContain(value);
  }
});

test('an outage of Redis makes pods unready, restarts none of them and loses no task', async () => {
  const { api, kubelet, run, connect } = await liveCluster();
  await stderrOf(run('deploy', 'tasks.ts', '--workers', '1', '--gateways', '1'));
  const client = connect();
  await client.pause({ type: 'work' });
  const handle = await client.push('work', 7);

  const [redis] = api.pods('redis');
  const pods = [...api.pods('gateway'), ...api.pods('worker')];
  kubelet.of(redis).child!.kill('SIGKILL');
  await expect.poll(() => pods.map(isReady)).toEqual([false, false]);
  expect(await stderrOf(run('status'), 1)).toMatch(/runs but is not ready[^]*is away/);
  api.objects.remove(redis);
  await expect.poll(() => pods.map(isReady)).toEqual([true, true]);

  await client.resume({ type: 'work' });
  expect(await handle.result()).toEqual({ n: 7, version: 1 });
  expect(pods.map((pod) => kubelet.of(pod).livenessFailures)).toEqual([0, 0]);
});

test('workers from an image run thread tasks, and a module that throws fails the deploy', async () => {
  const { kubelet, cwd, run, connect } = await liveCluster();
  kubelet.images.set('shop:1', cwd);
  await stderrOf(run('deploy', 'tasks.ts', '--image', 'shop:1', '--workers', '1', '--gateways', '1'));
  const client = connect();
  expect(await Promise.all([client.run('byFlag'), client.run('byUrl')])).toEqual([true, true]);

  writeFileSync(join(cwd, 'broken.ts'), `\nthrow new Error('DATABASE_URL is not set');`);
  const told = await stderrOf(run('deploy', 'broken.ts'), 1);
  expect(told).toMatch(/keeps crashing: exit code 2\n.*broken\.ts:2:\d+: DATABASE_URL is not set/);
  expect(await client.run('work', 1)).toEqual({ n: 1, version: 1 });
});

test("deployed gateways and workers share a setup's results store", async () => {
  const { cwd, run, connect } = await liveCluster();
  writeFileSync(
    join(cwd, 'store.ts'),
    `import { readFile, rm, writeFile } from 'node:fs/promises';
    import { setup } from 'millrace';
    let path: (key: string) => string;
    export const store = setup({
      start: () => (path = (key) => process.env.OUTPUTS + '/' + encodeURIComponent(key)),
      results: {
        get: (key) => readFile(path(key), 'utf8'),
        set: (key, json) => writeFile(path(key), json),
        delete: (key) => rm(path(key)),
      },
    });`,
  );
  const outputs = folderWith({});
  // The leading "/." keeps the stand-in from taking the path for one on the pod's own /tmp volume.
  const flags = ['--env', `OUTPUTS=/.${outputs}`, '--workers', '1', '--gateways', '1'];
  expect(await stderrOf(run('deploy', 'tasks.ts', 'store.ts', ...flags))).toContain('the gateways load them');
  expect(await connect().run('byFlag')).toBe(true);
  expect(readdirSync(outputs)).toHaveLength(1);
});
