import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createQueue, task } from 'millrace';
import { expect, onTestFinished, test, vi } from 'vitest';
import { BullBroker } from '#internal/broker/bullmq-broker.js';
import { RedisStore } from '#internal/store/redis-store.js';
import { ROOT } from '../cli/processes.js';
import { idsOf, StoreDriver } from '../conformance/claim-support.js';
import { denials, ON_CLUSTER, OPTIONAL, REQUIRED, setUser } from '../support/acl.js';
import { redisAccess } from '../support/backends.js';
import { nodeReaches } from '../support/flows.js';
import { openQueue } from '../support/modes.js';
import { aborted, double, echo, fail, gated, range, reaches, refusal, results } from '../support/tasks.js';
import { ownCluster } from '../support/topologies.js';
import { ownRedis } from '../support/use-redis.js';

const commandsIn = (rules: string[]) => rules.filter((rule) => rule[0] === '+').map((rule) => rule.slice(1));

/** ioredis warns on the console of a denied INFO. */
function silenceConsole() {
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
}

async function useEveryFeature(url: string) {
  const slow = gated();
  const limited = task({ name: 'limited', concurrency: 2, rateLimit: { max: 50, per: '1s' }, run: (n) => n });
  const batched = task({ name: 'batched', batch: { size: 4, wait: 10 }, run: (items: number[]) => items });
  const busy = task({
    name: 'busy',
    retry: 2,
    async run(_, ctx) {
      ctx.log('began');
      ctx.progress({ done: 1 });
      if (ctx.attempt === 1) throw new Error('again');
      return (await ctx.push(double, 4)).result();
    },
  });
  const tasks = [echo, double, fail, slow.task, limited, batched, busy];
  const worker = await openQueue({ url, tasks, lease: '1s', retention: { succeeded: '1h', failed: 200 } });
  const queue = await openQueue({ url, maxPending: 10_000 });

  const watch = queue.watch({ type: 'double' });
  const seen = watch.next();
  await expect.poll(async () => (await queue.run(double, 1), Promise.race([seen, false]))).toBeTruthy();
  await watch.return!();
  await results(await queue.pushMany(echo, range(200)));
  await results(await queue.pushMany(echo, range(5), { key: 'k', priority: 3 }));
  for (const type of ['limited', 'batched']) await results(await queue.pushMany(type, range(8)));
  expect(await queue.run(echo, 'x'.repeat(1e6), { delay: 50, id: 'large' })).toHaveLength(1e6);
  expect(await queue.run(busy, null)).toBe(8);
  await refusal(queue.run('unserved', null, { expiresIn: 50 }));
  const failed = await queue.push(fail, 'no');
  await refusal(failed.result());
  await expect.poll(() => queue.get(failed.id)).toBeUndefined();

  const running = await queue.push(slow.task, 1);
  await slow.hasStarted(1);
  await running.cancel();
  await aborted(slow.contexts[0].signal);
  slow.releaseAll();
  await queue.pause({ type: 'gated' });
  expect(await queue.retry(running.id)).toBe(1);
  await queue.resume({ type: 'gated' });
  await reaches(queue, running.id, 'succeeded');

  await queue.kv.set('a', 1, { ttl: '1h' });
  expect([await queue.kv.get('a'), await queue.kv.delete('a')]).toEqual([1, true]);
  await queue.schedule('tick', { task: 'ticked', every: '1s' });
  await expect.poll(async () => (await queue.list({ type: 'ticked' })).items.length).toBeGreaterThan(0);
  expect(await queue.schedules()).toHaveLength(1);
  await queue.unschedule('tick');

  await queue.publish({
    name: 'f',
    nodes: { ask: { wait: 'go' }, last: { task: 'double', input: 21, needs: ['ask'] } },
  } as any);
  const run = await queue.push('f');
  await nodeReaches(queue, run.id, 'ask', 'waiting');
  await queue.signal(run.id, 'go', 21);
  await run.result();
  await Promise.all([queue.trail(run.id), queue.flows(), queue.stats(), queue.types(), queue.workers()]);
  expect(await queue.delete(run.id)).toBe(1);
  expect(await queue.delete({ type: 'limited' })).toBe(8);

  // The broker by itself plays a worker that is lost, and the rate-limited packs of release 0.1.0.
  const broker = new BullBroker(await redisAccess(url, 'default'));
  const [lost, old] = [broker.consume('lost', 100), broker.consume('old', 1000)];
  onTestFinished(async () => void (await Promise.all([lost.close(), old.close()]), await broker.close()));
  const packOf = (type: string, id: string) => ({ type, id, priority: 0, depth: 0, tasks: [] });
  await broker.send([packOf('lost', 'a'), packOf('old', 'b'), packOf('old', 'c')]);
  await broker.setLimits('old', { concurrency: 5, rateLimit: { max: 1, perMs: 60_000 } });
  expect([await lost.take(1), await old.take(2)]).toMatchObject([[{}], [{}]]);
  await lost.wait();
  await expect.poll(() => lost.take(1)).toMatchObject([{ redelivered: true }]);

  // This is how a worker claims a task that may have killed other workers.
  const driver = new StoreDriver(new RedisStore(await redisAccess(url, 'default')));
  onTestFinished(() => driver.store.close());
  await driver.add('suspect');
  expect(idsOf(await driver.claim({ only: 'suspect' }))).toEqual(['suspect']);
  await Promise.all([worker.close(), queue.close()]);
}

test('the smallest ACL serves every feature, and each of its commands is used', async () => {
  silenceConsole();
  const redis = await ownRedis();
  await useEveryFeature(await setUser(redis, REQUIRED));
  expect((await denials(redis)).filter((name) => !commandsIn(OPTIONAL).includes(name))).toEqual([]);
  const stats: string = await redis.command('INFO', 'commandstats');
  expect(commandsIn(REQUIRED).filter((name) => !stats.includes(`cmdstat_${name}:`))).toEqual([]);
});

test('with the optional rules too, nothing is ever denied', async () => {
  const redis = await ownRedis();
  await useEveryFeature(await setUser(redis, [...REQUIRED, ...OPTIONAL]));
  expect(await denials(redis)).toEqual([]);
});

test('without any one rule, the user is refused by that name and nothing is written', async () => {
  const redis = await ownRedis();
  const readOnly = REQUIRED.filter((rule) => rule[0] === '~').map((rule) => [rule, `%R${rule}`]);
  for (const [rule, ...instead] of [...REQUIRED.map((each) => [each]), ...readOnly]) {
    const url = await setUser(redis, [...REQUIRED.filter((each) => each !== rule), ...instead, '+info']);
    const { code, message } = await refusal(createQueue({ url, tasks: [echo], logger: false }));
    const named = message.split(' ').filter((word) => REQUIRED.includes(word));
    // Redis does not say whether it denies a channel or the commands for it.
    const expected = rule[0] === '&' ? ['+publish', '+subscribe', rule] : [rule];
    expect([code, named], message).toEqual(['PERMISSION_DENIED', expected]);
    expect(message).not.toContain('secret');
  }
  expect(await redis.command('INFO', 'persistence')).toContain('rdb_changes_since_last_save:0\r');
});

test('a command that the server lacks is named', async () => {
  const { url } = await ownRedis({ config: ['rename-command UNLINK ""'] });
  expect((await refusal(createQueue({ url }))).message).toContain('does not have UNLINK');
});

test('a user who lacks optional commands is warned of each, once', async () => {
  const redis = await ownRedis();
  const logger = { debug() {}, info() {}, warn: vi.fn(), error: vi.fn() };
  const queue = await openQueue({ url: await setUser(redis, [...REQUIRED, '+info']), logger });
  await redis.command('CLIENT', 'KILL', 'USER', 'app');
  await queue.stats();
  const named = logger.warn.mock.calls.flatMap(([, text]) => /denies (\w+)/.exec(text)?.[1] ?? []);
  expect(named).toEqual(['BZPOPMIN', 'HLEN', 'TIME', 'ZLEXCOUNT']);
});

test('a rate limit holds without TIME', async () => {
  const url = await setUser(await ownRedis(), [...REQUIRED, '+info']);
  const paced = task({ name: 'paced', rateLimit: { max: 2, per: 300 }, run: () => Date.now() });
  const queue = await openQueue({ url, tasks: [paced] });
  const before = Date.now();
  const starts = (await results(await queue.pushMany('paced', range(5)))) as number[];
  expect(Math.max(...starts) - before).toBeGreaterThanOrEqual(600);
});

test("on a Cluster the page's further rules suffice, and each one that is required is named", async () => {
  const { nodes, url } = await ownCluster();
  const all = [...REQUIRED, ...OPTIONAL, ...ON_CLUSTER];
  const urlWith = async (rules: string[]) => {
    for (const node of nodes) await setUser(node, rules);
    return url.replace('//', '//app:secret@');
  };
  await useEveryFeature(await urlWith(all));
  // ioredis sends this on a Cluster's subscription whatever it is told, and Redis 7.0 has no such rule to give.
  for (const node of nodes)
    expect((await denials(node)).filter((name) => name !== 'client|setinfo')).toEqual([]);
  for (const rule of ['+cluster|slots', '+cluster|info', '+asking', '+xadd']) {
    const opening = createQueue({ url: await urlWith(all.filter((each) => each !== rule)), logger: false });
    const { code, message } = await refusal(opening);
    expect([code, message]).toEqual(['PERMISSION_DENIED', expect.stringContaining(rule.slice(1))]);
  }
});

test("the ACL has every command in the store's scripts, and in those of BullMQ but for what no job of ours reaches", () => {
  const commandsOf = (folder: string, files: RegExp) =>
    readdirSync(join(ROOT, folder))
      .filter((name) => files.test(name))
      .flatMap((name) => [
        ...readFileSync(join(ROOT, folder, name), 'utf8').matchAll(/call\(\s*['"](\w+)['"]/g),
      ])
      .map(([, command]) => command.toLowerCase());
  const beyond = (commands: string[]) =>
    [...new Set(commands)].filter((name) => !REQUIRED.includes(`+${name}`)).sort();
  expect(beyond(commandsOf('src/store', /^redis-/))).toEqual(['hlen', 'info', 'time', 'zlexcount']);
  const used =
    /^(addPrioritizedJob|moveToActive|moveToFinished|extendLock|moveStalledJobsToWait|pause)-\d+\.js$/;
  // These serve deduplication, kept jobs, metrics, and the paused lists of BullMQ 5.
  expect(beyond(commandsOf('node_modules/bullmq/dist/esm/scripts', used))).toEqual([
    'lpos',
    'ltrim',
    'persist',
    'rename',
    'zremrangebyrank',
    'zremrangebyscore',
    'zrevrange',
  ]);
});
