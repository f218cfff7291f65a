import { join } from 'node:path';
import { expect, test } from 'vitest';
import { bundleHandlers } from '../../dist/cli/k8s/bundle/handlers.js';
import { mayGiveResults } from '../../dist/cli/k8s/bundle/results-setup.js';
import { expectRefusal, folderWith, millrace } from '../cli/processes.js';
import { manifests, named, taskReturning } from './support.js';

const IMPORT = `import { setup, task } from 'millrace';`;
const WITH_RESULTS = `import { setup } from 'millrace'; export const app = setup({ results: new Map() });`;
const gatewayOf = (objects: any[]) => named(objects, 'Deployment', 'millrace-gateway').spec.template.spec;

test.each([
  [true, WITH_RESULTS],
  [
    true,
    `${IMPORT} const results = new Map(); export const app = setup({ start() { log('})'); }, results });`,
  ],
  [true, `import { setup as define } from 'millrace'; export default define({ results: open() });`],
  [true, `import * as m from 'millrace'; export const app = m.setup({ results: open(), stop() {} });`],
  [true, `${IMPORT} export const app = setup(options());`],
  [true, `${IMPORT} export const app = setup({ ...options() });`],
  [
    true,
    `${IMPORT} export const t = task({ name: 't', thread: true, run() {} }), a = setup({ results: open() });`,
  ],
  [
    false,
    `${IMPORT} export const t = task({ name: 't', thread: true, run() {} }), a = setup({ stop() {} });`,
  ],
  [false, `${IMPORT} export const app = setup({ middleware: [...all()], results: undefined });`],
  [false, `${IMPORT} export const app = setup({ start: () => log({ results: 1 }) }), x = { results: 1 };`],
  [
    false,
    `function setup(env) { return env; } export const x = setup(process.env), y = setup({ results: 1 });`,
  ],
])('a results store is found (%s) in: %s', async (expected, code) => {
  const file = join(folderWith({ 'tasks.ts': code }), 'tasks.ts');
  expect(mayGiveResults(await bundleHandlers([file]))).toBe(expected);
});

test("gateways get the modules, and the workers' variables, only if there is a results store", async () => {
  const flags = ['--env', 'REGION=eu', '--env-secret', 'database', '--service-account', 'shop'];
  const gatewayFor = async (app: string, answer: number, ...more: string[]) => {
    const cwd = folderWith({ 'app.ts': app, 'tasks.ts': taskReturning(answer) });
    const objects = await manifests(['app.ts', 'tasks.ts', ...flags, ...more], { cwd });
    const maps = objects.filter(({ kind }) => kind === 'ConfigMap').map(({ metadata }) => metadata.name);
    expect(new Set(maps).size).toBe(maps.length);
    for (const { configMap } of gatewayOf(objects).volumes[0].projected.sources)
      expect(maps).toContain(configMap.name);
    return gatewayOf(objects);
  };
  const plain = await gatewayFor(WITH_RESULTS.replace('results: new Map()', 'stop() {}'), 1);
  expect(JSON.stringify(plain)).not.toMatch(/handlers|REGION|database|shop/);
  const found = await gatewayFor(WITH_RESULTS, 1);
  expect(JSON.stringify(found.volumes)).toContain('millrace-handlers-');
  expect(found).toMatchObject({
    serviceAccountName: 'shop',
    containers: [{ args: ['gateway', '.'], envFrom: [{ secretRef: { name: 'database' } }] }],
  });
  expect(found.containers[0].env).toContainEqual({ name: 'REGION', value: 'eu' });

  const own = await gatewayFor(WITH_RESULTS, 1, '--gateway-module', 'app.ts');
  expect(own.containers[0].args).toEqual(['gateway', '.']);
  expect(await gatewayFor(WITH_RESULTS, 2, '--gateway-module', 'app.ts')).toEqual(own);
}, 120_000);

test("with images, the gateways' modules are named by the user", async () => {
  const objects = await manifests(['tasks.ts', '--image', 'shop:1', '--gateway-module', 'app.ts']);
  expect(gatewayOf(objects).containers[0]).toMatchObject({
    image: 'shop:1',
    args: ['gateway', '--', 'app.ts'],
  });
  const cwd = folderWith({ 'app.ts': WITH_RESULTS });
  await expectRefusal(
    millrace(['manifests', 'app.ts', '--gateway-image', 'm:1'], { cwd }),
    2,
    '--gateway-module',
  );
});
