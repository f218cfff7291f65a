import { readFileSync } from 'node:fs';
import { Redis } from 'ioredis';
import { createQueue, task } from 'millrace';
import { expect, onTestFinished, test } from 'vitest';
import { FORMAT_VERSION } from '#internal/redis/keys.js';
import { expectRefusal, millrace } from '../cli/processes.js';
import { openQueue } from '../support/modes.js';
import { range } from '../support/tasks.js';
import { ownRedis } from '../support/use-redis.js';
import { dump, load } from './dump.js';

async function redisWith(data: object, options?: Parameters<typeof ownRedis>[0]) {
  const server = await ownRedis(options);
  const client = new Redis(server.url).on('error', () => {});
  onTestFinished(() => client.disconnect());
  await load(client, data);
  return { server, client, url: server.url };
}

test.each(range(FORMAT_VERSION).map((n) => n + 1))(
  'what format %i has stored opens whole, and is carried to its end',
  async (version) => {
    const { url } = await redisWith(
      JSON.parse(readFileSync(new URL(`format-${version}.json`, import.meta.url), 'utf8')),
    );
    const queue = await openQueue({ url, concurrency: 1, lease: '1s' });
    expect(await queue.get('finished')).toMatchObject({
      state: 'succeeded',
      input: 21,
      output: 42,
      progress: 0.5,
      metadata: { tenant: 'Zoë' },
      logs: [{ message: 'doubling' }],
      history: [{ attempt: 1, worker: expect.stringMatching(/^writer:/) }],
    });
    expect(await queue.get('failed')).toMatchObject({
      state: 'failed',
      attempts: 2,
      error: { name: 'RangeError', message: 'broken' },
    });
    expect(await queue.get('far')).toMatchObject({
      state: 'scheduled',
      runAt: Date.parse('2120-01-01T00:00:00Z'),
    });
    expect(await queue.get('parked')).toMatchObject({
      state: 'waiting',
      version: 1,
      nodes: { ask: { signal: 'approval' } },
    });
    expect((await queue.list({ state: 'cancelled' })).items).toMatchObject([{ id: 'cancelled' }]);
    expect(await queue.kv.scope('prices').get('EUR')).toBe(1.08);
    const [nightly, often] = await queue.schedules();
    expect([nightly, often]).toMatchObject([
      { cron: '30 2 * * *', timezone: 'Europe/Paris', paused: true },
      { every: 3000 },
    ]);

    const echoed: string[] = [];
    const same = (name: string) =>
      task({ name, run: (input: any) => (name === 'echo' && echoed.push(input), input) });
    await queue.register(
      ...['echo', 'held', 'stuck', 'fragile'].map(same),
      task({ name: 'double', run: (n: number) => n * 2 }),
    );
    await Promise.all(['keyed-k2', 'delayed'].map((id) => queue.result(id)));
    expect(echoed.filter((input) => input !== 'delayed')).toEqual([
      'urgent',
      'queued',
      'p0',
      'p1',
      'p2',
      'k0',
      'k1',
      'k2',
    ]);
    expect([await queue.result('running'), await queue.get('running')]).toMatchObject([
      5,
      { attempts: 1, redeliveries: 1 },
    ]);

    expect((await queue.get('held'))!.state).toBe('queued');
    await Promise.all([
      queue.resume({ type: 'held' }),
      queue.retry('failed'),
      queue.retry('cancelled'),
      queue.cancel('far'),
      queue.signal('parked', 'approval', true),
    ]);
    expect(
      await Promise.all(['held', 'failed', 'cancelled', 'parked'].map((id) => queue.result(id))),
    ).toEqual(['held', null, 'cancelled', { ok: true, note: 'early', total: 12, length: 1100 }]);
    expect((await queue.trail('parked')).items.map(({ node }) => node)).toEqual([
      'items',
      'ask',
      'note',
      'last',
      'last.twice',
    ]);
    expect(await queue.run('approval')).toBe('version 2');
    await expect.poll(async () => (await queue.schedules())[1].lastTaskId).toBeDefined();
    expect(await queue.result((await queue.schedules())[1].lastTaskId!)).toBe(8);
    await queue.unschedule('often');
    await expect
      .poll(() => queue.stats())
      .toMatchObject({ scheduled: 0, queued: 0, running: 0, waiting: 0, failed: 0, cancelled: 1 });
  },
);

const NEWER = { 'millrace:{default}:format': { string: String(FORMAT_VERSION + 1) } };
const REFUSAL = `holds data in format ${FORMAT_VERSION + 1}, and this Millrace reads formats up to ${FORMAT_VERSION}. Upgrade`;

test('a newer format is refused, nothing is written beside it, and other namespaces are marked with ours', async () => {
  const { url, client } = await redisWith(NEWER);
  await expect(createQueue({ url })).rejects.toMatchObject({
    code: 'CONFLICT',
    message: expect.stringContaining(REFUSAL),
  });
  await expectRefusal(millrace(['gateway', '--redis', url, '--listen', '0']), 1, REFUSAL);
  expect(await dump(client)).toEqual(NEWER);
  await openQueue({ url, namespace: 'other' });
  expect(await client.get('millrace:{other}:format')).toBe(String(FORMAT_VERSION));
});

test('a process that meets a newer format on a later connection refuses from then on', async () => {
  const { url, client } = await redisWith({});
  const queue = await openQueue({ url });
  await load(client, NEWER);
  await client.call('CLIENT', 'KILL', 'TYPE', 'normal');
  await expect.poll(() => queue.stats().catch((error) => error.message)).toContain(REFUSAL);
  await expect(queue.push('x')).rejects.toMatchObject({ code: 'CONFLICT' });
});
