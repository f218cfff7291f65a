import { setTimeout as sleep } from 'node:timers/promises';
import { task } from 'millrace';
import { expect, test } from 'vitest';
import { chunks } from '#internal/util/collections.js';
import { openQueue } from '../support/modes.js';
import { monitor } from '../support/monitor.js';
import { range, reaches } from '../support/tasks.js';
import { ownRedis } from '../support/use-redis.js';
import { addUser, connectionsOf } from '../support/users.js';

/** For a few seconds after its last task, a process still saves statistics and gives up its lease. */
const WIND_DOWN_MS = 8000;
const WINDOW_MS = 30_000;

const CASES = [
  { name: 'a lone producer', types: 0, perSecond: 0 },
  { name: 'a lone producer with a task delayed by a day', types: 0, perSecond: 0, delay: '1d' },
  { name: 'a producer and a worker of one type', types: 1, perSecond: 1 },
  { name: 'the same with a task delayed by a day', types: 1, perSecond: 1, delay: '1d' },
  { name: 'a producer and a worker of 100 types', types: 100, perSecond: 5 },
] as const;

async function measure({ types, delay }: { types: number; delay?: '1d' }) {
  const redis = await ownRedis();
  const tasks = range(types).map((n) => task({ name: `type${n}`, run() {} }));
  if (types > 0) await openQueue({ url: await addUser(redis, 'worker'), tasks });
  const producer = await openQueue({ url: redis.url });
  await producer.push('unserved');
  await Promise.all(tasks.map((each) => producer.run(each)));
  if (delay) await producer.push('type0', null, { delay });
  await sleep(WIND_DOWN_MS);

  const { commands, seconds } = await monitor(redis, WINDOW_MS);
  const workerAddresses = await connectionsOf(redis, 'worker');
  const others = commands.filter(({ source }) => !workerAddresses.includes(source));
  return {
    workerPerSecond: (commands.length - others.length) / seconds,
    producerCommands: others.map(({ name }) => name).join(' '),
  };
}

// The cases run side by side, each on a Redis of its own, because each takes the whole window.
test('an idle worker sends Redis few commands, and an idle producer none', async () => {
  const measured = await Promise.all(CASES.map(measure));
  for (const [index, { name, types, perSecond }] of CASES.entries()) {
    const { workerPerSecond, producerCommands } = measured[index];
    expect.soft(producerCommands, name).toBe('');
    expect.soft(workerPerSecond, name).toBeLessThanOrEqual(perSecond);
    // A worker's heartbeats show that the count works.
    if (types > 0) expect.soft(workerPerSecond, name).toBeGreaterThan(0);
  }
});

test('100,000 sleeping tasks cost an idle worker no more commands than none', async () => {
  const sleeper = task({ name: 'sleeper', run: (_: number, ctx) => ctx.sleep('nap', '3d') });
  async function prepare(sleepers: number) {
    const redis = await ownRedis();
    await openQueue({ url: redis.url, tasks: [sleeper], concurrency: 256 });
    const producer = await openQueue({ url: redis.url });
    for (const inputs of chunks(range(sleepers), 10_000)) await producer.pushMany(sleeper, inputs);
    const waiting = async () => (await producer.stats()).waiting;
    await expect.poll(waiting, { timeout: 400_000, interval: 500 }).toBe(sleepers);
    await producer.close();
    return redis;
  }
  const servers = await Promise.all([0, 100_000].map(prepare));
  await sleep(WIND_DOWN_MS);
  const [none, many] = await Promise.all(servers.map((redis) => monitor(redis, WINDOW_MS)));
  expect(none.commands.length).toBeGreaterThan(0);
  // The workers' periodic calls are not in step, so a window can hold one more round of them.
  expect(many.commands.length).toBeLessThanOrEqual(none.commands.length + 8);
  expect(many.inScripts).toBeLessThanOrEqual(1.5 * none.inScripts);
});

test('an idle worker runs a delayed task whose producer closed right after the push', async () => {
  const { url } = await ownRedis();
  const ran: number[] = [];
  const worker = await openQueue({ url, tasks: [task({ name: 'note', run: (n: number) => ran.push(n) })] });
  await sleep(WIND_DOWN_MS);
  const producer = await openQueue({ url });
  const { id } = await producer.push('note', 7, { delay: '1s' });
  await producer.close();
  // This waits without Redis, because a call on the worker's queue might be what wakes it.
  await expect.poll(() => ran).toEqual([7]);
  await reaches(worker, id, 'succeeded');
});
