import { setTimeout as sleep } from 'node:timers/promises';
import { limit, RetryAfterError, task } from 'millrace';
import { expect, test } from 'vitest';
import { denials, OPTIONAL, REQUIRED, setUser } from '../support/acl.js';
import { openQueue } from '../support/modes.js';
import { monitor } from '../support/monitor.js';
import type { TestRedis } from '../support/redis.js';
import { gated, range, refusal, results } from '../support/tasks.js';
import { ownCluster } from '../support/topologies.js';
import { ownRedis } from '../support/use-redis.js';

const GROUP_LIMITS = { concurrency: 2, rateLimit: { max: 5, per: 50 } };
const groupOf = (n: number) => `group${n % 3}`;

/** Two types with limits for their groups and a shared limit. Their handlers count how many run at once. */
function limitedTypes() {
  const limits = [limit({ name: 'api', concurrency: 4, rateLimit: { max: 20, per: 50 } })];
  const running = new Map<string, number>();
  const excesses: string[] = [];
  const count = (name: string, change: number, max: number) => {
    running.set(name, (running.get(name) ?? 0) + change);
    if (running.get(name)! > max) excesses.push(name);
  };
  const tasks = ['first', 'second'].map((name) =>
    task({
      name,
      groups: GROUP_LIMITS,
      limits,
      async run(n: number, { group }) {
        const note = (change: number) => {
          count('api', change, 4);
          count(`${name} ${group}`, change, GROUP_LIMITS.concurrency);
        };
        note(1);
        await sleep(5);
        note(-1);
        return n;
      },
    }),
  );
  return { tasks, excesses };
}

async function expectNothingLeft(nodes: TestRedis[]) {
  const keysLike = (pattern: string) => Promise.all(nodes.map((node) => node.command('KEYS', pattern)));
  expect((await keysLike('*:groups:*')).flat()).toEqual([]);
  expect((await keysLike('*:unique')).flat()).toEqual([]);
}

/** Goes through every branch of the scripts that needs a key or a command of its own. */
async function useGroupsAndLimits(url: string) {
  const { tasks, excesses } = limitedTypes();
  const notify = gated();
  notify.releaseAll();
  const refused = task({
    name: 'refused',
    retry: 2,
    onFailure: notify.task,
    run(_, { attempt }) {
      throw attempt === 1 ? new RetryAfterError(20, { hold: 'group' }) : new Error('no');
    },
  });
  for (const type of tasks) await openQueue({ url, tasks: [type, refused, notify.task] });
  const queue = await openQueue({ url });
  const paused = { type: 'first', group: groupOf(0) };
  await queue.pause(paused);
  await queue.setLimits({ type: 'second', group: groupOf(1) }, { weight: 3 });
  const handles = await Promise.all(tasks.map((type) => queue.pushMany(type, range(30), { group: groupOf })));
  await results(handles[1]);
  await expect.poll(() => queue.groups()).toMatchObject([{ ...paused, queued: 10, paused: true }]);

  const merging = [
    { unique: 'u' },
    { throttle: { key: 't', per: 60_000 } },
    { debounce: { key: 'd', wait: 20 } },
  ];
  const merged = [];
  for (const options of merging)
    merged.push(...(await queue.pushMany('first', [1, 2], { group: paused.group, ...options })));
  await queue.resume(paused);
  expect(await results(merged)).toEqual([1, 1, 1, 1, 2, 2]);
  expect(await Promise.all(handles.map(results))).toEqual([range(30), range(30)]);
  expect(excesses).toEqual([]);

  await refusal(queue.run(refused, null, { group: 'a' }));
  await notify.hasStarted(1);
  await expect.poll(() => queue.stats()).toMatchObject({ queued: 0, running: 0 });
}

test('groups, named limits and merged pushes work on a Redis Cluster', async () => {
  const { nodes, url } = await ownCluster();
  await useGroupsAndLimits(url);
  await expectNothingLeft(nodes);
});

test('they need no more than the ACL of the docs allows', async () => {
  const redis = await ownRedis();
  await useGroupsAndLimits(await setUser(redis, [...REQUIRED, ...OPTIONAL]));
  expect(await denials(redis)).toEqual([]);
  await expectNothingLeft([redis]);
});

test('on a full Redis a new worker drains the groups within their limits, and pushes onFailure', async () => {
  const redis = await ownRedis();
  const producer = await openQueue({ url: redis.url });
  const { tasks, excesses } = limitedTypes();
  const notify = gated();
  const failing = task({
    name: 'failing',
    onFailure: notify.task,
    run: () => Promise.reject(new Error('no')),
  });
  const handles = await Promise.all(
    tasks.map((type) => producer.pushMany(type, range(30), { group: groupOf })),
  );
  const failed = await producer.push(failing, null, { group: 'a', unique: 'value' });
  await redis.command('CONFIG', 'SET', 'maxmemory', 1);
  expect((await refusal(producer.push('first', 0, { group: 'a' }))).code).toBe('QUEUE_FULL');

  notify.releaseAll();
  await openQueue({ url: redis.url, tasks: [...tasks, failing, notify.task] });
  expect(await Promise.all(handles.map(results))).toEqual([range(30), range(30)]);
  expect(excesses).toEqual([]);
  await expect.poll(() => producer.stats()).toMatchObject({ succeeded: 61, failed: 1 });
  expect(notify.started).toMatchObject([{ id: failed.id }]);
  await expectNothingLeft([redis]);
});

test('with 2,000 groups at their limit, idle workers send Redis only a few commands a second', async () => {
  const redis = await ownRedis();
  const busy = gated({ groups: { concurrency: 1 } });
  const rated = task({ name: 'rated', groups: { rateLimit: { max: 1, per: '1h' } }, run() {} });
  const producer = await openQueue({ url: redis.url });
  for (const type of ['gated', 'rated'])
    await producer.pushMany(type, range(2000), { group: (n) => `group${n % 1000}` });
  await Promise.all(
    range(2).map(() => openQueue({ url: redis.url, tasks: [busy.task, rated], concurrency: 1500 })),
  );
  await expect.poll(() => producer.stats()).toMatchObject({ succeeded: 1000, running: 1000, queued: 2000 });
  // A claim that finds a group at its limit parks it, and is the last to look at it.
  await expect.poll(() => redis.command('KEYS', '*:groups:line:*')).toEqual([]);

  const { commands, inScripts, seconds } = await monitor(redis, 3000);
  expect(commands.length / seconds).toBeLessThan(15);
  // No script looks at every group.
  expect(inScripts).toBeLessThan(1000);
  busy.releaseAll();
  await expect.poll(() => producer.stats()).toMatchObject({ succeeded: 3000, queued: 1000 });
});
