// Tests which events wake the listeners of `onceReady`, on every kind of store.

import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { deferred } from '#internal/util/async.js';
import { range } from '../support/tasks.js';
import { useRedis } from '../support/use-redis.js';
import { HOUR, NOW, sharedStore, STORE_KINDS, type StoreDriver } from './claim-support.js';

const redis = useRedis();

function listen({ store }: StoreDriver, type = 't') {
  const called = deferred();
  const listener = vi.fn(() => called.resolve());
  const remove = store.onceReady(type, listener);
  onTestFinished(remove);
  return { listener, remove, called: called.promise };
}

describe.each(STORE_KINDS)('%s store', (kind) => {
  function connector() {
    // The adapter also polls, which would hide a wake-up that it fails to give.
    if (kind === 'adapted') {
      vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
      onTestFinished(() => void vi.useRealTimers());
    }
    return sharedStore(kind, redis.url);
  }

  type Step = (driver: StoreDriver) => Promise<unknown>;
  const addWith =
    (kind: 'pause' | 'limits', value: unknown): Step =>
    async (driver) => {
      await driver.add({ id: 'busy', state: 'running', pack: 'other' }, 'a');
      await driver.set(kind, value);
    };
  const events: [event: string, before: Step, happen: Step][] = [
    ['a push', async () => {}, (driver) => driver.add('a')],
    ['a push with a priority', async () => {}, (driver) => driver.add({ id: 'a', priority: -1 })],
    [
      'the end of a delay',
      (driver) => driver.add({ id: 'a', state: 'scheduled' }),
      (driver) => driver.change('a', { state: 'queued' }),
    ],
    [
      'a hand-back',
      (driver) => driver.add({ id: 'a', state: 'running', pack: 'other' }),
      (driver) => driver.change('a', { state: 'queued', pack: undefined }),
    ],
    [
      "a task's turn in its key's line",
      (driver) => driver.add({ id: 'a', key: 'k', ahead: 'first' }),
      (driver) => driver.change('a', { ahead: undefined }),
    ],
    [
      'unpacking',
      (driver) => driver.add({ id: 'a', pack: 'p1' }),
      (driver) => driver.change('a', { pack: undefined }),
    ],
    ['the end of a pause', addWith('pause', true), (driver) => driver.set('pause')],
    [
      'a higher cap',
      addWith('limits', { concurrency: 1 }),
      (driver) => driver.set('limits', { concurrency: 2 }),
    ],
    [
      'an outcome under a cap',
      addWith('limits', { concurrency: 1 }),
      (driver) => driver.change('busy', { state: 'succeeded' }),
    ],
    [
      'a start that is given back to the rate limit',
      async (driver) => {
        await addWith('limits', { rateLimit: { max: 1, perMs: HOUR } })(driver);
        await driver.set('window', { startedAt: NOW, claimedAt: NOW, used: 1 });
      },
      (driver) => driver.set('window', { startedAt: NOW, claimedAt: NOW, used: 0 }),
    ],
  ];

  test.each(events)('%s wakes a listener, whose claim then succeeds', async (_, before, happen) => {
    const driver = await connector()();
    await before(driver);
    expect((await driver.claim()).tasks).toEqual([]);
    const { listener, called } = listen(driver);
    await driver.store.counts();
    expect(listener).not.toHaveBeenCalled();
    await happen(driver);
    await called;
    expect(await driver.take()).toBe('a (empty)');
  });

  test('a push between a claim and the start of listening is not missed', async () => {
    const driver = await connector()();
    await driver.claim();
    await driver.add('a');
    await listen(driver).called;
    expect(await driver.take()).toBe('a (empty)');
  });

  test("another process's push wakes a listener", async () => {
    const connect = connector();
    const [worker, producer] = [await connect(), await connect()];
    await worker.claim();
    const { called } = listen(worker);
    await producer.add('a');
    await called;
    expect(await worker.take()).toBe('a (empty)');
  });

  test('a claim that leaves tasks wakes the next listener, passing over one that was removed', async () => {
    const driver = await connector()();
    await driver.claim();
    const first = listen(driver);
    await driver.add('a');
    await first.called;
    // A store may have kept a further wake-up for that push, so listeners are added until one is left waiting.
    let waiting = listen(driver);
    while ((await driver.store.counts()) && waiting.listener.mock.calls.length > 0) waiting = listen(driver);
    const next = listen(driver);
    waiting.remove();
    expect(await driver.take({ max: 0 })).toBe('(more)');
    await next.called;
    expect(waiting.listener).not.toHaveBeenCalled();
  });

  test('a listener for a second type is woken while the first still waits', async () => {
    const driver = await connector()();
    await driver.claimTypes(['t', 'é:{u}'].map((type) => ({ type, max: 1 })));
    const first = listen(driver);
    await driver.store.counts();
    const second = listen(driver, 'é:{u}');
    await driver.add({ id: 'a', type: 'é:{u}' });
    await second.called;
    expect(first.listener).not.toHaveBeenCalled();
  });
});

// The adapter is left out. It polls, so it calls listeners without an event anyway.
test.each(['memory', 'redis'] as const)('on the %s store an event wakes only one listener', async (kind) => {
  const driver = await sharedStore(kind, redis.url)();
  const waiting = range(3).map(() => listen(driver));
  const calls = () => waiting.map(({ listener }) => listener.mock.calls.length);
  await driver.add('a', 'b');
  await waiting[0].called;
  await driver.store.counts();
  expect(calls()).toEqual([1, 0, 0]);
  expect(await driver.take({ max: 1 })).toBe('a (more)');
  await waiting[1].called;
  expect(await driver.take()).toBe('b (empty)');
  expect(calls()).toEqual([1, 1, 0]);
});
