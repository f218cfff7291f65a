import { task } from 'millrace';
import { expect, test } from 'vitest';
import { nodeReaches, runFlow, startFlow } from '../support/flows.js';
import { lastingKeysWith, taskJobKeys } from '../support/keyspace.js';
import { openMode, openQueue } from '../support/modes.js';
import { double, echo, fail, gated, range, refusal } from '../support/tasks.js';
import { ownCluster } from '../support/topologies.js';
import { ownRedis } from '../support/use-redis.js';

test('a flow over several task types runs on a Cluster', async () => {
  const { nodes: servers, url } = await ownCluster();
  const tasks = range(8).map((n) => task({ name: `type${n}`, run: (x: number) => x + n }));
  await openQueue({ url, tasks });
  const queue = await openQueue({ url });
  const branches = tasks.map(({ name }) => [name, { task: name, each: '${input}' }]);
  const nodes = { ...Object.fromEntries(branches), nap: { sleep: 10 }, go: { wait: 'go' } };
  const { id, result } = await startFlow(queue, { nodes }, [10, 20]);
  await queue.signal(id, 'go', 'went');
  const sums = Object.fromEntries(tasks.map(({ name }, n) => [name, [10 + n, 20 + n]]));
  expect(await result()).toEqual({ ...sums, nap: [10, 20], go: 'went' });
  // One script may write any of the store's keys, so all must be on one server. No task has a BullMQ job.
  const storeKeys = await Promise.all(servers.map((server) => server.command('KEYS', 'millrace:v1:{*')));
  expect(storeKeys.filter((keys) => keys.length > 0)).toHaveLength(1);
  expect(await Promise.all(servers.map(taskJobKeys))).toEqual([[], [], []]);
});

test('several workers settle one large each, and its join fires once', async () => {
  const { queue, addWorker } = await openMode('redis', (await ownRedis()).url);
  const ran = range(3).map((): number[] => []);
  const joins: number[] = [];
  const sum = task({ name: 'sum', run: (all: number[]) => void joins.push(all.reduce((a, b) => a + b)) });
  for (const mine of ran) {
    const work = task({ name: 'work', run: (n: number) => mine.push(n) && n * 2 });
    await addWorker({ tasks: [work, sum], concurrency: 64 });
  }
  // These are more items than a Redis script can read with one command.
  const items = range(9000);
  const nodes = { all: { task: 'work', each: '${input}' }, sum: { task: 'sum', needs: 'all' } };
  expect(await runFlow(queue, { nodes, output: '${nodes.all}' }, items)).toEqual(items.map((n) => n * 2));
  expect(ran.flat().sort((a, b) => a - b)).toEqual(items);
  expect(ran.map((mine) => mine.length)).not.toContain(0);
  expect(joins).toEqual([8999 * 9000]);
});

test.each(['retention', 'deletion'])('nothing of a run is left after its %s', async (end) => {
  const redis = await ownRedis();
  const slow = gated();
  const retention = end === 'retention' ? { succeeded: 1, failed: 1 } : undefined;
  const queue = await openQueue({ url: redis.url, tasks: [double, echo, fail, slow.task], retention });
  const parked = {
    nap: { sleep: '1d' },
    go: { wait: 'go', timeout: '1d' },
    busy: { task: 'gated', each: [1, 2] },
  };
  const sub = { flow: { nodes: parked }, timeout: '1d' };

  const nodes = { large: { task: 'echo' }, all: { task: 'double', each: [1, 2] }, nap: { sleep: 1 } };
  await runFlow(queue, { nodes }, 'x'.repeat(5000), { timeout: '1d', key: 'k' });
  await refusal(runFlow(queue, { nodes: { a: { task: 'fail', input: 'no' } } }, 0, { timeout: '1d' }));
  const cancelled = await startFlow(queue, { nodes: { sub } });
  await nodeReaches(queue, cancelled.id, 'sub', 'running');
  await queue.signal(cancelled.id, 'unheard', 1);
  await queue.pause({ id: cancelled.id });
  await cancelled.cancel();
  await refusal(runFlow(queue, { nodes: { sub } }, 0, { timeout: 50 }));
  slow.releaseAll();
  if (end === 'deletion')
    for (const type of ['f', 'double', 'echo', 'fail', 'gated']) await queue.delete({ type });

  // These keys describe the namespace, the live worker, the types and the flow, so they outlast a run.
  const isKept = /:(due|types|flows|definitions|limits|leases|namespace)$|workers|types|activity/;
  const leftovers = async () => {
    const keys = await lastingKeysWith(redis, 'millrace:v1:{');
    const due: string[] = await redis.command('ZRANGE', 'millrace:v1:{default}:due', 0, -1);
    return [...keys, ...due].filter((name) => !isKept.test(name));
  };
  await expect.poll(leftovers, { interval: 200 }).toEqual([]);
  const fieldsOf = (table: string) => redis.command('HKEYS', `millrace:v1:{default}:table:${table}`);
  expect(await fieldsOf('flows')).toHaveLength(1);
  expect(await fieldsOf('leases')).toHaveLength(1);
  expect(await fieldsOf('limits')).toEqual(['lock']);
});

test('a worker sees what other processes did to a run between its own steps', async () => {
  const { url } = await ownRedis();
  const slow = gated();
  await openQueue({ url, tasks: [double, slow.task] });
  await openQueue({ url, tasks: [echo] });
  const queue = await openQueue({ url });
  const nodes = {
    a: { task: 'double' },
    b: { task: 'echo', needs: 'a' },
    c: { task: 'double', needs: 'b' },
    d: { task: 'gated', needs: 'c' },
    go: { wait: 'go', needs: 'd' },
  };
  const { id, result } = await startFlow(queue, { nodes, output: '${[nodes.b, nodes.d, nodes.go]}' }, 1);
  await slow.hasStarted(1);
  await queue.signal(id, 'go', 'early');
  slow.releaseAll();
  expect(await result()).toEqual([2, 4, 'early']);
});
