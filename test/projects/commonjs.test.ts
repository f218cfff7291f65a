import { expect, test } from 'vitest';
import { stdoutOf } from '../cli/processes.js';
import { manifest, useInstall } from './install.js';

const projectWith = useInstall({ typescript: '5.9.3', '@types/node': '20.19.43' });

const ENTRIES = Object.keys(manifest.exports)
  .filter((subpath) => !subpath.endsWith('.json'))
  .map((subpath) => `millrace${subpath.slice(1)}`);
const WITHOUT_REQUIRE_ESM = '--no-experimental-require-module';

/** Runs an ES module in which `required` and `imported` hold the exports of all entries, and returns what it prints. */
function withBothLoaders(code: string, ...flags: string[]) {
  const { run } = projectWith({
    'main.mjs': `
      import assert from 'node:assert/strict';
      import { createRequire } from 'node:module';
      const require = createRequire(import.meta.url);
      const entries = ${JSON.stringify(ENTRIES)};
      const required = Object.assign({}, ...entries.map((entry) => require(entry)));
      const imported = Object.assign({}, ...(await Promise.all(entries.map((entry) => import(entry)))));
      ${code}`,
  });
  return stdoutOf(run('node', ...flags, 'main.mjs'));
}

test('where Node can require an ES module, a process has one copy', async () => {
  expect(await withBothLoaders('console.log(required.task === imported.task);')).toBe('true\n');
});

test('each CommonJS entry has the exports of its ES module, and they share one copy', async () => {
  const code = `
    for (const entry of entries)
      assert.deepEqual(Object.keys(require(entry)).sort(), Object.keys(await import(entry)));
    for (const [name, value] of Object.entries(required)) assert.equal(value.name, imported[name].name);
    assert.equal(require('millrace').MillraceError, require('millrace/client').MillraceError);
    console.log(required.task === imported.task);`;
  expect(await withBothLoaders(code, WITHOUT_REQUIRE_ESM)).toBe('false\n');
});

test('the CommonJS build loads no large dependency before it is needed', async () => {
  const { run } = projectWith({
    'main.cjs': `require('millrace'); require('millrace/client'); console.log(Object.keys(require.cache).join('\\n'));`,
  });
  const loaded = await stdoutOf(run('node', WITHOUT_REQUIRE_ESM, 'main.cjs'));
  expect(loaded).toContain('library.js');
  expect(loaded).not.toMatch(/node_modules\/(bullmq|ioredis|@grpc|hono|zod|esbuild)/);
});

test.each([
  ['required', 'imported'],
  ['imported', 'required'],
])('what the %s build makes works with the %s build', async (maker, user) => {
  const code = `
    const [maker, user] = [${maker}, ${user}];
    const double = maker.task({ name: 'double', run: (n) => n * 2 });
    const next = maker.step({ name: 'next', prep: (_state, n) => n, exec: (n) => n + 1 });
    const inner = maker.flow({ name: 'inner' }, (f) => f.task('a', double, f.input));
    const outer = user.flow({ name: 'outer' }, (f) => f.task('b', next, f.task('a', inner, f.input)));
    const refuse = maker.task({ name: 'refuse', retry: 3, run() { throw new maker.NonRetryableError('No.'); } });
    const tasks = [double, next, inner, outer, refuse];
    assert.equal((await user.runTask(refuse)).attempts, 1);

    const queue = await user.createQueue({ tasks, middleware: [maker.circuitBreaker({ failures: 5, resetAfter: '1s' })] });
    const gateway = await maker.startGateway(queue, { listen: '127.0.0.1:0' });
    const http = await maker.startHttp(queue, { listen: '127.0.0.1:0' });
    const client = user.createClient({ address: gateway.address });
    await assert.rejects(client.result('none'), (error) => error instanceof maker.MillraceError && error.code === 'NOT_FOUND');
    assert.equal((await fetch('http://' + http.address + '/api/v1/tasks/none')).status, 404);

    const negate = maker.node({
      name: 'negate',
      inputs: { in: maker.port() },
      outputs: { out: maker.port() },
      create: ({ emit }) => ({ on: { in: (n) => emit.out(-n) } }),
    });
    const group = maker.subnetwork({
      name: 'group',
      inputs: { in: maker.port() },
      build: (inputs) => ({ out: inputs.in.pipe(negate) }),
    });
    const net = user.network();
    net.from([20]).through(client, outer).pipe(group).to((n) => console.log(n));
    await net.run();
    for (const each of [client, http, gateway, queue]) await each.close();

    const errors = { MillraceError: ['CLOSED', 'Closed.'], NonRetryableError: ['No.'], RetryAfterError: ['1s'] };
    for (const [name, args] of Object.entries(errors)) {
      class Own extends user[name] {}
      class Other extends maker[name] {}
      const [plain, own, other] = [maker[name], Own, Other].map((kind) => new kind(...args));
      assert.deepEqual([plain, own, other].map((error) => error instanceof user[name]), [true, true, true]);
      assert.deepEqual([plain, own, other].map((error) => error instanceof Own), [false, true, false]);
      assert.deepEqual(Object.keys(errors).filter((each) => plain instanceof user[each]), [name]);
      for (const value of [null, undefined, name, Object.create(null), Object.assign(new Error(), { name })])
        assert.equal(value instanceof user[name], false);
    }`;
  expect(await withBothLoaders(code, WITHOUT_REQUIRE_ESM)).toBe('-41\n');
});

const DEFINITIONS = `
  import { createQueue, flow, task } from 'millrace';
  import { http } from 'millrace/builtin';
  import { node, port } from 'millrace/stream';
  export const double = task({ name: 'double', run: (n: number) => n * 2 });
  export const twice = flow({ name: 'twice' }, (f) => f.task('a', double, 1));
  export const call = http({ allow: [] });
  export const drop = node({ name: 'drop', inputs: { in: port<number>() }, outputs: { out: port() }, create: () => ({ on: { in() {} } }) });
  export const open = () => createQueue({ tasks: [double] });`;

const usesOf = (specifier: string) => `
  import { createQueue, MillraceError, type OutputOf } from 'millrace';
  import { createClient } from 'millrace/client';
  import { startGateway } from 'millrace/server';
  import { network } from 'millrace/stream';
  import { runTask } from 'millrace/testing';
  import { call, double, drop, open, twice } from '${specifier}';
  export async function main(error: unknown) {
    const queue = await createQueue({ tasks: [double, twice, call] });
    const outputs: OutputOf<typeof double>[] = [await queue.run(double, 1), await createClient().run(twice)];
    // @ts-expect-error The input is a number.
    await runTask(double, 'one');
    await startGateway(await open());
    network().from(outputs).through(queue, double).pipe(drop);
    return error instanceof MillraceError ? error.code.length : 0;
  }`;

// Checking the libraries' declarations can only find more errors than skipping them, so one row skips them.
test.each([
  ['node10', 'commonjs', 'commonjs', false],
  ['node10', 'commonjs', 'commonjs', true],
  ['node16', 'node16', 'commonjs', false],
  ['nodenext', 'nodenext', 'module', false],
  ['bundler', 'esnext', 'module', false],
])(
  'the types resolve as %s (module %s, type %s, skipLibCheck %s)',
  async (moduleResolution, module, type, skipLibCheck) => {
    const options = {
      strict: true,
      target: 'es2022',
      esModuleInterop: true,
      declaration: true,
      outDir: 'out',
    };
    // Under these two settings, the files' endings choose the build. An ES module then uses a CommonJS module's tasks.
    const mixed = {
      'tasks-of.cts': DEFINITIONS,
      'esm.mts': usesOf('./tasks-of.cjs'),
      'cjs.cts': usesOf('./tasks-of.cjs'),
    };
    const { run } = projectWith({
      'package.json': JSON.stringify({ type }),
      'tsconfig.json': JSON.stringify({
        compilerOptions: { ...options, module, moduleResolution, skipLibCheck },
      }),
      'tasks.ts': DEFINITIONS,
      'main.ts': usesOf('./tasks.js'),
      ...(module.startsWith('node') ? mixed : {}),
    });
    expect(await run('tsc')).toEqual({ code: 0, stdout: '', stderr: '' });
  },
);
