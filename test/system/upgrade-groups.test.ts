import { beforeAll, expect, test } from 'vitest';
import { openQueue } from '../support/modes.js';
import { openJournal, startProcess } from '../support/release-process.js';
import { BUILD_TIMEOUT_MS, buildRelease, OLD_COMMIT } from '../support/releases.js';
import { aborted, gated, range, results } from '../support/tasks.js';
import { ownRedis } from '../support/use-redis.js';

let OLD: string;
beforeAll(async () => void (OLD = await buildRelease(OLD_COMMIT)), BUILD_TIMEOUT_MS);

test('grouped and unique tasks wait for a new worker, while an old one runs the others', async () => {
  const redis = await ownRedis();
  const { url } = redis;
  const journal = openJournal();
  await startProcess(OLD, { url, types: { gated: {} }, journal: journal.path });
  const producer = await openQueue({ url });
  const waiting = [
    ...(await producer.pushMany('gated', range(3), { group: 'a' })),
    await producer.push('gated', 3, { unique: 'value' }),
  ];
  expect(await producer.run('gated', { n: 5 })).toBe(25);
  expect(journal.starts()).toHaveLength(1);
  expect(await producer.stats()).toMatchObject({ queued: 4 });
  expect(await producer.push('gated', 4, { unique: 'value' })).toMatchObject({
    id: waiting[3].id,
    duplicate: true,
  });

  const work = gated({ groups: { concurrency: 1 } });
  await openQueue({ url, tasks: [work.task] });
  await work.hasStarted(2);
  expect(work.started.toSorted()).toEqual([0, 3]);
  work.releaseAll();
  expect(await results(waiting)).toEqual(range(4));
  expect(journal.starts()).toHaveLength(1);
  expect([await redis.command('KEYS', '*:groups:*'), await redis.command('KEYS', '*:unique')]).toEqual([
    [],
    [],
  ]);
});

test("an old producer's cancel of a running task frees its group's place and its unique value", async () => {
  const redis = await ownRedis();
  const { url } = redis;
  const old = await startProcess(OLD, { url });
  const work = gated({ groups: { concurrency: 1 } });
  const queue = await openQueue({ url, tasks: [work.task], lease: '1s' });
  const running = await queue.push('gated', 'cancelled', { group: 'a', unique: 'value' });
  const next = await queue.push('gated', 'next', { group: 'a' });
  await work.hasStarted(1);

  expect(await old.call('cancel', running.id)).toBe(true);
  await aborted(work.contexts[0].signal);
  work.releaseAll();
  // Nothing more is pushed until then, because a push would wake the worker.
  expect(await next.result({ timeout: '45s' })).toBe('next');
  expect(await queue.run('gated', 'again', { unique: 'value' })).toBe('again');
  expect(await redis.command('KEYS', '*:groups:*')).toEqual([]);
});

test("an old producer's cancel of a queued task does not hold back its group", async () => {
  const redis = await ownRedis();
  const { url } = redis;
  const old = await startProcess(OLD, { url });
  const producer = await openQueue({ url });
  const [cancelled, ...others] = await producer.pushMany('gated', range(3), { group: 'a' });
  expect(await old.call('cancel', cancelled.id)).toBe(true);

  const work = gated({ groups: { concurrency: 1 } });
  work.releaseAll();
  await openQueue({ url, tasks: [work.task] });
  await results(others);
  expect(work.started).toEqual([1, 2]);
  expect(await redis.command('KEYS', '*:groups:*')).toEqual([]);
});
