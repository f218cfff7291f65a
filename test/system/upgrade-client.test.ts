// A current client at a gateway of release 0.1.0, which must not pass over an option that it does not have.
import { beforeAll, expect, test } from 'vitest';
import { openClient, rejection } from '../gateway/support.js';
import { openQueue } from '../support/modes.js';
import { startProcess } from '../support/release-process.js';
import { BUILD_TIMEOUT_MS, buildRelease, OLD_COMMIT } from '../support/releases.js';
import { ownRedis } from '../support/use-redis.js';

let OLD: string;
beforeAll(async () => void (OLD = await buildRelease(OLD_COMMIT)), BUILD_TIMEOUT_MS);

test('an old gateway takes plain signals and schedules, and the newer calls change nothing there', async () => {
  const { url } = await ownRedis();
  const client = openClient(await (await startProcess(OLD, { url })).call('startGateway'));
  await client.publish({ name: 'waits', nodes: { park: { wait: 'go' } } });
  const [waiting, cancelled] = await client.pushMany('waits', [1, 2]);
  await cancelled.cancel();
  await client.schedule('s', { every: '1h', task: 'later' });
  await client.pause({ schedule: 's' });

  const calls = [
    client.signal(waiting.id, 'go', 'with an id', { id: 'a' }),
    client.retry(cancelled.id, { from: 'park' }),
    client.schedule('skips', { every: '1h', task: 'later', overlap: 'skip' }),
    client.runSchedule('s'),
    client.backfill('s', { from: '2024-01-01', to: '2024-01-01' }),
  ];
  for (const error of await Promise.all(calls.map(rejection)))
    expect(error.message).toMatch(/^The gateway is too old for .+ It has changed nothing/);
  expect(await client.stats()).toMatchObject({ queued: 0, waiting: 1, cancelled: 1 });
  expect(await client.schedules()).toMatchObject([{ name: 's' }]);
  await client.signal(waiting.id, 'go', 'plain');
  expect(await waiting.result()).toBe('plain');

  // The schedule that the old release has stored and paused can be backfilled and resumed.
  const queue = await openQueue({ url });
  expect(await queue.backfill('s', { from: '2024-01-01', to: '2024-01-01' })).toHaveLength(24);
  await queue.resume({ schedule: 's' });
  expect(await client.schedules()).toMatchObject([{ paused: false, nextRunAt: expect.any(Number) }]);
});

test('an old gateway stores no push with a group or a merging option, and pauses no type for a group', async () => {
  const { url } = await ownRedis();
  const client = openClient(await (await startProcess(OLD, { url })).call('startGateway'));
  await client.publish({ name: 'waits', nodes: { park: { wait: 'go' } } });
  const large = Array.from({ length: 4 }, () => 'x'.repeat(400_000));
  const plainRun = client.run('waits', 1, { id: 'run' });
  const refused = [
    client.push('later', 1, { group: 'g' }),
    client.push('later', 1, { unique: 'u' }),
    client.run('later', 1, { throttle: { key: 'k', per: '1h' } }),
    client.run('later', 1, { debounce: { key: 'k', wait: '1h' } }),
    client.pushMany('later', large, {
      group: (_: unknown, index: number) => (index === 3 ? 'g' : undefined),
    }),
    client.schedule('s', { every: '1h', task: 'later', options: { group: 'g' } }),
    client.pause({ type: 'later', group: 'g' }),
    client.setLimits({ type: 'later' }, { concurrency: 1 }),
    client.limits(),
    client.groups(),
  ].map(rejection);
  await client.push('later', 1, { id: 'plain' });
  for (const error of await Promise.all(refused))
    expect(error.message).toMatch(/^The gateway is too old for .+ It has changed nothing/);
  expect((await client.list({ type: 'later' })).items).toMatchObject([{ id: 'plain' }]);
  expect((await client.stats()).types).toContainEqual(
    expect.objectContaining({ type: 'later', paused: false }),
  );
  expect(await client.schedules()).toEqual([]);
  await client.signal('run', 'go', 'done');
  expect(await plainRun).toBe('done');
});
