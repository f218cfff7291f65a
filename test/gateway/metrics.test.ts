import { task } from 'millrace';
import { expect, test } from 'vitest';
import { range } from '../support/tasks.js';
import { ownRedis } from '../support/use-redis.js';
import { openHttp, openQueue, rejection, runScript } from './support.js';

test('counts outcomes, and times waits and attempts', async () => {
  const queue = await openQueue();
  await queue.register(task({ name: 'slow', timeout: 1, run: () => new Promise(() => {}) }));
  const { scrape } = await openHttp(queue);
  await queue.run('echo', 1);
  await rejection(queue.run('fail', 'no', { retry: { attempts: 3, delay: 0 } }));
  await rejection(queue.run('slow'));
  await (await queue.push('unserved')).cancel();
  expect(await scrape()).toMatchObject({
    'tasks_finished_total{type="echo",state="succeeded"}': 1,
    'tasks_finished_total{type="fail",state="failed"}': 1,
    'tasks_finished_total{type="unserved",state="cancelled"}': 1,
    'attempts_total{type="echo",outcome="succeeded"}': 1,
    'attempts_total{type="fail",outcome="failed"}': 3,
    'attempts_total{type="slow",outcome="timed_out"}': 1,
    'wait_seconds_count{type="fail"}': 3,
    'run_seconds_count{type="fail"}': 3,
    'tasks{type="double",state="queued"}': 0,
  });
});

test('reports the backlog and its age, and still answers in an outage', async () => {
  const redis = await ownRedis();
  const queue = await openQueue({ url: redis.url });
  const { scrape } = await openHttp(queue);
  await queue.run('echo', 1);
  const [first] = await queue.pushMany('unserved', [1, 2]);
  await queue.push('later', 3, { delay: '1h' });
  const { createdAt } = await queue.get(first.id);
  const leastSeconds = (Date.now() - createdAt) / 1000;
  const values = await scrape();
  expect(values).toMatchObject({
    store_up: 1,
    'tasks{type="unserved",state="queued"}': 2,
    'tasks{type="later",state="scheduled"}': 1,
    'oldest_queued_seconds{type="later"}': 0,
  });
  expect(values['oldest_queued_seconds{type="unserved"}']).toBeGreaterThanOrEqual(leastSeconds);
  expect(values['oldest_queued_seconds{type="unserved"}']).toBeLessThanOrEqual(
    (Date.now() - createdAt) / 1000,
  );

  await redis.kill();
  const during = await scrape();
  expect(during).toMatchObject({ store_up: 0, 'tasks_finished_total{type="echo",state="succeeded"}': 1 });
  expect(Object.keys(during).filter((series) => /^(tasks|oldest_\w+)\{/.test(series))).toEqual([]);
});

test('labels are escaped text, and their number is bounded', async () => {
  const queue = await openQueue({ tasks: [] });
  const { scrape } = await openHttp(queue);
  for (const type of ['a"b\\\n} 9', '007', ...range(298).map((n) => `t${n}`)]) {
    const [handle] = await queue.pushMany(type, [1, 2]);
    await handle.cancel();
  }
  const values = await scrape();
  expect(values).toMatchObject({
    'tasks{type="a\\"b\\\\\\n} 9",state="queued"}': 1,
    'tasks{type="007",state="queued"}': 1,
    'tasks{type="(other)",state="queued"}': 100,
    'tasks_finished_total{type="(other)",state="cancelled"}': 100,
  });
  expect(Object.keys(values).filter((series) => series.startsWith('tasks_finished'))).toHaveLength(201);
});

test('tokens guard the metrics and not the health checks', async () => {
  const { statusAt } = await openHttp(await openQueue(), { token: 'full', readToken: 'read' });
  const withToken = (token: string) => statusAt('/metrics', { authorization: `Bearer ${token}` });
  expect(await Promise.all(['full', 'read', 'wrong'].map(withToken))).toEqual([200, 200, 401]);
  expect(await Promise.all(['/metrics', '/healthz', '/readyz'].map((path) => statusAt(path)))).toEqual([
    401, 200, 200,
  ]);
});

test('prom-client loads with startHttp, and its default registry stays empty', async () => {
  const outcome = await runScript(`
    import { createRequire } from 'node:module';
    import { createQueue } from 'millrace';
    import { startHttp } from 'millrace/server';
    const require = createRequire(import.meta.url);
    const isLoaded = () => Object.keys(require.cache).some((file) => file.includes('prom-client'));
    const queue = await createQueue();
    console.log(isLoaded());
    const http = await startHttp(queue, { listen: 0 });
    console.log(isLoaded(), require('prom-client').register.getMetricsAsArray());
    await http.close();
    await queue.close();
  `);
  expect(outcome).toEqual({ code: 0, stdout: 'false\ntrue []\n', stderr: '' });
});

test('/backlog is one number for an autoscaler: the tasks that need a worker now', async () => {
  const queue = await openQueue();
  const { get, statusAt } = await openHttp(queue, { readToken: 'read' });
  await queue.pause({ type: 'paused' });
  await Promise.all([
    queue.pushMany('a', range(300)),
    queue.push('b', 1),
    queue.push('b', 2, { delay: '1h' }),
    queue.push('paused', 1),
  ]);
  const headers = { authorization: 'Bearer read' };
  expect(await (await get('/backlog', headers)).json()).toEqual({ tasks: 301 });
  expect(await statusAt('/backlog')).toBe(401);
  await queue.close();
  expect(await statusAt('/backlog', headers)).toBe(503);
});
