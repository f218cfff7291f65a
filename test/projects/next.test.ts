// Runs the recipe of docs/nextjs.md in a real Next.js project.
import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { folderWith, startProgram, stdoutOf } from '../cli/processes.js';
import { filesOf } from '../support/pages.js';
import { freePort } from '../support/ports.js';
import type { TestRedis } from '../support/redis.js';
import { ownRedis } from '../support/use-redis.js';
import { EVERY_ENTRY, RESULTS } from './every-entry.js';
import { useInstall } from './install.js';

const projectWith = useInstall({
  next: '16.5.3',
  react: '19.3.1',
  'react-dom': '19.3.1',
  zod: '4.6.7',
  typescript: '6.0.3',
  '@types/node': '20.19.43',
  '@types/react': '19.3.4',
});

const RECIPE = filesOf('nextjs.md');
const FILES = {
  ...RECIPE,
  // Next.js would otherwise ask the network for advisories about its own version.
  'next.config.ts': RECIPE['next.config.ts'].replace('{', '{ experimental: { agentUpgrade: false },'),
  'app/layout.tsx': `export default ({ children }: { children: React.ReactNode }) => <html><body>{children}</body></html>;`,
  'app/entries/entries.js': EVERY_ENTRY,
  'app/entries/route.js': `
    import { useEveryEntry } from './entries.js';
    export const POST = async () => Response.json(await useEveryEntry(process.env.REDIS_URL));`,
};
const OFFLINE = { NEXT_TELEMETRY_DISABLED: '1', NEXT_IGNORE_INCORRECT_LOCKFILE: '1', NO_COLOR: '1' };
const TOKEN = 'a-token-for-the-dashboard';

/** Starts a server of Next.js on a free port, and returns a `fetch` for its paths. */
async function serve(
  start: (env: Record<string, string>) => ReturnType<typeof startProgram>,
  redis: TestRedis,
) {
  const port = String(await freePort());
  const env = { ...OFFLINE, PORT: port, HOSTNAME: '127.0.0.1', REDIS_URL: redis.url, MILLRACE_TOKEN: TOKEN };
  const { child, output, ended } = start(env);
  // `next dev` has a child process, which it ends only if it gets the chance.
  const stop = () => (child.kill('SIGTERM'), ended);
  onTestFinished(async () => void (await stop()));
  await expect.poll(() => output.stdout + output.stderr, { timeout: 120_000 }).toContain('Ready');
  const request = (path: string, init?: RequestInit) => fetch(`http://127.0.0.1:${port}${path}`, init);
  return { request, output, stop };
}

type Server = Awaited<ReturnType<typeof serve>>;

const push = async ({ request }: Server, body: string) =>
  (await request('/api/count', { method: 'POST', body })).json() as Promise<{ id: string }>;
const pageOf = async ({ request }: Server, path: string) => (await request(path)).text();

/** Counts the connections to Redis, without the one that asks. */
const connectionsTo = async (redis: TestRedis) =>
  (await redis.command('CLIENT', 'LIST')).trim().split('\n').length - 1;

async function expectDashboard(server: Server) {
  const [, script] = /src="(main-\w+\.js)"/.exec(await pageOf(server, '/queue/index.html'))!;
  expect((await server.request(`/queue/${script}`)).headers.get('content-type')).toContain('javascript');
  expect((await server.request('/queue/api/v1/stats')).status).toBe(401);
  const pushed = await server.request('/queue/api/v1/tasks', {
    method: 'POST',
    headers: { authorization: `Bearer ${TOKEN}`, 'content-type': 'application/json' },
    body: JSON.stringify({ type: 'text.count', input: { text: '' }, id: 'from-the-api' }),
  });
  expect(await pushed.json()).toEqual({ id: 'from-the-api' });
}

test('the app builds without Redis, and serves with a separate worker', async () => {
  const { folder, start } = projectWith(FILES);
  const built = await start('next', ['build'], { env: OFFLINE }).ended;
  expect(built.code, built.stdout + built.stderr).toBe(0);
  expect(built.stdout + built.stderr).not.toMatch(/warning/i);

  const redis = await ownRedis();
  const app = await serve((env) => start('next', ['start', '-H', '127.0.0.1'], { env }), redis);
  const { id } = await push(app, 'one two three');
  expect(await pageOf(app, `/counts/${id}`)).toContain('The task is queued.');
  expect((await app.request('/counts/absent')).status).toBe(404);
  await expectDashboard(app);

  // A browser without JavaScript submits the form in this way.
  const form = new FormData();
  form.set(/name="(\$ACTION_ID_\w+)"/.exec(await pageOf(app, '/'))![1], '');
  form.set('text', 'four five');
  const submitted = await app.request('/', { method: 'POST', body: form, redirect: 'manual' });
  expect(await connectionsTo(redis)).toBe(1);

  const worker = start('millrace', ['worker', 'tasks.ts', '--redis', redis.url]);
  await expect.poll(() => pageOf(app, `/counts/${id}`)).toContain('3 words');
  await expect.poll(() => pageOf(app, submitted.headers.get('location')!)).toContain('2 words');
  worker.child.kill('SIGTERM');
  await stdoutOf(worker.ended);

  const useEveryEntry = async ({ request }: Server) => (await request('/entries', { method: 'POST' })).json();
  expect(await useEveryEntry(app)).toMatchObject(RESULTS);
  expect(app.output.stderr).not.toContain('sandbox');
  await app.stop();

  const elsewhere = join(folderWith({}), 'app');
  renameSync(join(folder, '.next/standalone'), elsewhere);
  renameSync(join(folder, 'node_modules'), join(folder, 'uninstalled'));
  const standalone = await serve(
    (env) => startProgram(process.execPath, ['server.js'], { cwd: elsewhere, env }),
    redis,
  );
  await expectDashboard(standalone);
  expect(await useEveryEntry(standalone)).toMatchObject(RESULTS);
  expect(standalone.output.stderr).toContain('cannot start its sandbox');
});

test('a hot reload keeps the queue', async () => {
  const { folder, start } = projectWith(FILES);
  const redis = await ownRedis();
  const app = await serve((env) => start('next', ['dev', '-H', '127.0.0.1'], { env }), redis);
  expect(await push(app, 'before')).toEqual({ id: expect.any(String) });

  const file = join(folder, 'lib/queue.ts');
  writeFileSync(file, `${readFileSync(file, 'utf8')}console.log('reloaded');`);
  await expect.poll(() => push(app, 'after').then(() => app.output.stdout)).toContain('reloaded');
  expect(await connectionsTo(redis)).toBe(1);
});

test("a host that traces an unbundled program finds the package's files", async () => {
  const { run } = projectWith({
    'app.mjs': `import 'millrace/server';`,
    'trace.cjs': `
      const { nodeFileTrace } = require('next/dist/compiled/@vercel/nft');
      nodeFileTrace(['app.mjs']).then(({ fileList }) => console.log([...fileList].join(' ')));`,
  });
  const traced = await stdoutOf(run('node', 'trace.cjs'));
  for (const file of ['dashboard/index.html', 'watchdog.js', 'threads/entry.js', 'thread-entry.js'])
    expect(traced).toContain(file);
});
