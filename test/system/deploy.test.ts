import { writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { expect, test } from 'vitest';
import { expectRefusal, folderWith, millrace } from '../cli/processes.js';
import { IMAGES, scriptedCluster, stderrOf, withoutCluster } from '../k8s/support.js';
import { makeCertificates } from '../support/certificates.js';
import { freePort } from '../support/ports.js';

test('replicas stay with scale or the autoscaler', async () => {
  const { api, objects, run, deploy } = await scriptedCluster();
  const worker = () => objects.find('Deployment', 'millrace-worker');
  await stderrOf(deploy('--workers', '3', '--no-wait'));
  expect(await stderrOf(run(['scale', '5']))).toContain('worker: 5 of 5 ready');
  await stderrOf(deploy('--autoscale', 'cpu', '--no-wait'));
  expect(worker().spec.replicas).toBe(5);

  objects.patch(worker(), { spec: { replicas: 7 } }, 'kube-controller-manager');
  await Promise.all([
    expectRefusal(run(['scale', '1']), 1, 'HorizontalPodAutoscaler millrace-worker sets the number'),
    expect(stderrOf(deploy('--autoscale', 'backlog'), 1)).resolves.toContain('needs KEDA'),
  ]);
  api.hasKeda = true;
  await stderrOf(deploy('--autoscale', 'backlog', '--no-wait'));
  expect(worker().spec.replicas).toBe(7);
  expect(objects.list('HorizontalPodAutoscaler')).toEqual([]);
  expect(objects.list('ScaledObject')).toHaveLength(1);
});

test('a refusal changes nothing, and --force takes a field back', async () => {
  const { api, objects, deploy, writes } = await scriptedCluster();
  objects.add({ kind: 'Namespace', metadata: { name: 'shop' } });
  api.forbidden = /^(get namespaces|patch poddisruptionbudgets)/;
  expect(await stderrOf(deploy(), 1)).toMatch(/refused to apply PodDisruptionBudget .*"ada" cannot patch/);
  api.forbidden = undefined;
  const foreign = objects.add({ kind: 'Service', metadata: { name: 'millrace-gateway', namespace: 'shop' } });
  expect(await stderrOf(deploy(), 1)).toContain(
    'Service millrace-gateway exists, and Millrace did not make it',
  );
  expect(writes()).toEqual([]);
  objects.remove(foreign);

  await stderrOf(deploy('--no-wait'));
  const worker = objects.find('Deployment', 'millrace-worker');
  objects.patch(worker, { spec: { minReadySeconds: 60 } }, 'kubectl-edit');
  api.requests.length = 0;
  const refusals = await Promise.all(
    [[], ['--redis-storage', '1Ti'], ['--redis', 'redis://:hunter2@cache']].map((flags) =>
      stderrOf(deploy(...flags), 1),
    ),
  );
  expect(refusals[0]).toMatch(/conflict with "kubectl-edit": \.spec\.minReadySeconds.*--force/);
  expect(refusals[1]).toContain('The volume of a running Redis cannot be changed');
  expect(refusals[2]).toContain('has a Redis of its own');
  expect(writes()).toEqual([]);

  expect(await stderrOf(deploy('--force', '--redis', 'redis://:hunter2@cache'))).not.toContain('hunter2');
  expect(worker.spec.minReadySeconds).toBe(3);
  expect(api.secret('millrace-redis-url', 'url')).toBe('redis://:hunter2@cache');
  expect(objects.list('StatefulSet')).toEqual([]);
});

test("a managed Redis's certificates travel in its Secret, and a new one rolls the pods", async () => {
  const [first, second] = await Promise.all([makeCertificates(), makeCertificates()]);
  const cwd = folderWith({
    'ca.pem': first.ca,
    'cert.pem': first.cert,
    'key.pem': first.key,
    'all.pem': first.ca.repeat(300),
  });
  const { api, objects, deploy } = await scriptedCluster(cwd);
  const url = 'rediss://:hunter2@cache.invalid?tlsCa=ca.pem&ssl_certfile=cert.pem&tlsKey=key.pem';
  const template = () => JSON.stringify(objects.list('Deployment').map(({ spec }: any) => spec.template));
  const stored = () => [...new URL(api.secret('millrace-redis-url', 'url')).searchParams.values()];
  const bare = (pems: string[]) => pems.map((pem) => pem.replace(/\s/g, ''));

  await stderrOf(deploy('--redis', url));
  expect(bare(stored())).toEqual(bare([first.ca, first.cert, first.key]));
  const before = template();
  expect(before).not.toMatch(/hunter2|BEGIN/);
  writeFileSync(join(cwd, 'ca.pem'), second.ca);
  await stderrOf(deploy('--redis', url));
  expect(bare(stored())).toEqual(bare([second.ca, first.cert, first.key]));
  expect(template()).not.toBe(before);

  await expectRefusal(
    deploy('--redis', url.replace('ca.pem', 'absent.pem')),
    2,
    'tlsCa whose file cannot be read',
  );
  await expectRefusal(deploy('--redis', url.replace('ca.pem', 'all.pem')), 2, 'too long for a variable');
  await expectRefusal(deploy('--redis', `unix://${cwd}/r.sock`), 2, 'names a socket');
});

test('without a usable kubeconfig nothing is contacted, and no credential is repeated', async () => {
  const { api, run } = await scriptedCluster();
  const env = withoutCluster();
  const server = `https://127.0.0.1:${await freePort()}`;
  const folder = folderWith({
    broken: 'users:\n  - name: ada\n    user: { token: hunter2\n  oops',
    away: JSON.stringify({ clusters: [{ name: 'stand-in', cluster: { server } }] }),
  });
  const merged = [env.KUBECONFIG, join(folder, 'away'), api.env.KUBECONFIG].join(delimiter);
  const lines = await Promise.all([
    expectRefusal(millrace(['deploy', ...IMAGES], { env }), 2, 'no cluster was contacted'),
    expectRefusal(millrace(['stats', '--namespace', 'shop'], { env }), 2, 'no cluster was contacted'),
    expectRefusal(
      millrace(['destroy'], { env: { ...env, KUBECONFIG: '' } }),
      2,
      join(env.HOME, '.kube/config'),
    ),
    expectRefusal(run(['status'], { env: { KUBECONFIG: join(folder, 'broken') } }), 2, 'is not valid YAML'),
    expectRefusal(run(['status', '--context', 'tset']), 2, 'Did you mean "test"?'),
    expectRefusal(run(['status', '--context', 'expired']), 1, 'Log in to the cluster again'),
    // The first file that names a cluster decides where it is.
    expectRefusal(
      run(['status'], { env: { KUBECONFIG: merged } }),
      1,
      `Cannot reach the cluster at ${server}`,
    ),
  ]);
  expect(lines.join()).not.toMatch(/hunter2|credential/);
  expect(api.requests).toEqual([]);
});
