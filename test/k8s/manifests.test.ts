import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ObjectSerializer } from '@kubernetes/client-node/dist/gen/models/ObjectSerializer.js';
import { expect, test } from 'vitest';
import { expectRefusal, folderWith, millrace, ROOT, stdoutOf } from '../cli/processes.js';
import { admit, restrictedViolations } from './rules.js';
import { IMAGES, manifests, named, withoutCluster } from './support.js';

const podOf = (objects: any[], part: string) =>
  named(objects, part === 'redis' ? 'StatefulSet' : 'Deployment', `millrace-${part}`).spec.template.spec;

/** The schemas allow unknown fields, but the client library's models drop them. */
function knownPartOf(object: any) {
  const type = `${object.apiVersion.split('/').at(-1).toUpperCase()}${object.kind}`;
  return JSON.parse(
    JSON.stringify(ObjectSerializer.serialize(ObjectSerializer.deserialize(object, type, ''), type, '')),
  );
}

test('every object fits its schema and the restricted standard, and pods are probed and given time', async () => {
  const flags = [
    '--autoscale',
    'cpu',
    '--grace',
    '2m',
    '--env-secret',
    'stripe',
    '--pull-secret',
    'registry',
  ];
  const objects = await manifests([
    join(ROOT, 'examples/word-count/tasks.ts'),
    ...flags,
    '--service-account',
    'shop',
  ]);
  expect([...new Set(objects.map(({ kind }) => kind))].sort().join(' ')).toBe(
    'ConfigMap Deployment HorizontalPodAutoscaler NetworkPolicy PodDisruptionBudget Service StatefulSet',
  );
  for (const object of objects) {
    admit(object);
    expect(knownPartOf(object)).toEqual(object);
  }
  for (const part of ['redis', 'gateway', 'worker']) {
    const { containers, terminationGracePeriodSeconds } = podOf(objects, part);
    expect(containers[0]).toMatchObject({ securityContext: { readOnlyRootFilesystem: true } });
    expect(Object.keys(containers[0].resources.requests)).toEqual(['cpu', 'memory']);
    if (part === 'redis') continue;
    expect(terminationGracePeriodSeconds).toBeGreaterThan(130);
    const paths = ['startupProbe', 'livenessProbe', 'readinessProbe'].map(
      (probe) => containers[0][probe].httpGet.path,
    );
    expect(paths).toEqual(['/healthz', '/healthz', '/readyz']);
  }
  expect(named(objects, 'Deployment', 'millrace-worker').spec).not.toHaveProperty('replicas');
  expect(restrictedViolations({ hostPID: true, containers: [{}] })).toHaveLength(5);
});

test('deploy/k8s is what the command prints', async () => {
  const folder = join(ROOT, 'deploy/k8s');
  // The command runs in another folder, to show that a path inside an image does not get the settings' folder put
  // before it.
  const args = ['manifests', '--config', join(folder, 'millrace.yaml')];
  const printed = await stdoutOf(millrace(args, { env: withoutCluster() }));
  expect(
    readFileSync(join(folder, 'fleet.generated.yaml'), 'utf8'),
    'Run "millrace manifests > fleet.generated.yaml" there.',
  ).toBe(printed);
  expect(printed).not.toContain('kind: Secret');
});

test('a managed Redis replaces the StatefulSet, and its URL is not printed', async () => {
  const env = { MILLRACE_REDIS: 'rediss://:hunter2@cache.example.com' };
  const objects = await manifests(IMAGES, { env });
  expect(JSON.stringify(objects)).not.toMatch(/hunter2|cache\.example|StatefulSet/);
  expect(podOf(objects, 'worker').containers[0].env[0].valueFrom.secretKeyRef).toEqual({
    name: 'millrace-redis-url',
    key: 'url',
  });
});

test('KEDA asks the gateway for the backlog, with the read-only token', async () => {
  const flags = [
    '--namespace',
    'shop',
    '--autoscale',
    'backlog',
    '--min-workers',
    '0',
    '--concurrency',
    '40',
  ];
  const objects = await manifests([...IMAGES, ...flags]);
  expect(named(objects, 'ScaledObject', 'millrace-worker').spec).toMatchObject({
    minReplicaCount: 0,
    triggers: [
      {
        metadata: {
          url: 'http://millrace-gateway.shop.svc:8080/backlog',
          targetValue: '40',
          authMode: 'bearer',
        },
      },
    ],
  });
  expect(named(objects, 'TriggerAuthentication', 'millrace-worker').spec.secretTargetRef).toEqual([
    { parameter: 'token', name: 'millrace-gateway', key: 'read-token' },
  ]);
});

test("a user's text stays text", async () => {
  const values = [
    'no',
    'y',
    '0777',
    '1e3',
    '1:30',
    '~',
    '',
    ' a: b #c ',
    'x\n---\nkind: Secret\n',
    '\u0085\u2028\x7fé😀',
  ];
  const cwd = folderWith({
    'millrace.yaml':
      'namespace: 007\nfleet: on\nmodules:\n  - $(HOME).ts\nenv:\n  PRICE: $(MILLRACE_REDIS) $$5\n  V0: beaten\n',
  });
  const flags = values.flatMap((value, index) => ['--env', `V${index}=${value}`]);
  const worker = named(await manifests([...IMAGES.slice(1), ...flags], { cwd }), 'Deployment', 'on-worker');
  admit(worker);
  const [{ env, args }] = worker.spec.template.spec.containers;
  expect(env.filter(({ name }: any) => /^V\d/.test(name)).map(({ value }: any) => value)).toEqual(values);
  expect(env).toContainEqual({ name: 'PRICE', value: '$$(MILLRACE_REDIS) $$$$5' });
  expect(args).toEqual(['worker', '--', '$$(HOME).ts']);
  expect(worker.metadata).toMatchObject({ namespace: '007', labels: { 'app.kubernetes.io/instance': 'on' } });
});

test('a setting that a pod would choke on is refused here', async () => {
  const env = withoutCluster();
  const refused = (flags: string, cause: string) =>
    expectRefusal(millrace(['manifests', ...IMAGES, ...flags.split(' ')], { env }), 2, cause);
  const lines = await Promise.all([
    refused('--namespace Shop', '--namespace must be a Kubernetes namespace'),
    refused('--memory 512m', '--memory must be a size'),
    refused('--concurrency 0', '--concurrency must be'),
    refused('--env hunter2', '--env must be NAME=text'),
    refused('--env MILLRACE_HTTP=1', 'cannot set MILLRACE_HTTP'),
    refused('--autoscale cpu --workers 3', '--workers does not go with --autoscale'),
    refused('--autoscale backlog', 'needs --namespace'),
    refused('--redis redis://:hunter2@localhost:1', 'in a pod is the pod itself'),
  ]);
  expect(lines.join()).not.toContain('hunter2');
});
