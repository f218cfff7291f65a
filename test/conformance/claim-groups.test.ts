// Tests how groups take turns and how their limits and named limits hold, on every kind of store.

import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { TURNS_PER_LEVEL } from '#internal/store/redis-groups-script.js';
import { groupAddress, limitAddress, RESERVING_MS } from '#internal/store/type-limits.js';
import { range } from '../support/tasks.js';
import { useRedis } from '../support/use-redis.js';
import {
  ENDED,
  HOUR,
  idsOf,
  NOW,
  sharedStore,
  STORE_KINDS,
  type Fields,
  type StoreDriver,
} from './claim-support.js';

const redis = useRedis();
const SUSPENDED = {
  suspension: {},
  attempts: 1,
  history: [{ attempt: 1, worker: 'w', startedAt: NOW - 10 }],
};

/** Makes tasks whose group is the letter of their id. The letter `u` stands for no group. */
const tasks = (ids: string, fields: Partial<Fields> = {}): Fields[] =>
  ids.split(' ').map((id) => ({ id, group: id[0] === 'u' ? undefined : id[0], ...fields }));

const setGroup = (
  driver: StoreDriver,
  group: string,
  value?: unknown,
  table: 'groups' | 'holds' = 'groups',
) => driver.commit({ entries: [{ ...groupAddress(table, 't', group), value: JSON.stringify(value) }] });

async function takeOneByOne(driver: StoreDriver, count: number) {
  const ids = [];
  for (let n = 0; n < count; n++) ids.push(...idsOf(await driver.claim({ max: 1 })));
  return ids.join(' ');
}

describe.each(STORE_KINDS)('%s store', (kind) => {
  const open = () => sharedStore(kind, redis.url)();

  describe('turns', () => {
    test('groups take turns in the order in which they got work, and keep their own order', async () => {
      const driver = await open();
      await driver.add(...tasks('z1 z2 z3 z4 a1 a2 m1'));
      expect(await driver.take({ max: 0 })).toBe('(more)');
      expect(await driver.take({ max: 2 })).toBe('z1 a1 (more)');
      expect(await driver.take()).toBe('m1 z2 a2 z3 z4 (empty)');
    });

    test('the tasks without a group are one group', async () => {
      const driver = await open();
      await driver.add(...tasks('a1 a2 a3 u1 u2 u3 u4'));
      expect(await takeOneByOne(driver, 3)).toBe('a1 u1 a2');
      expect(await driver.take()).toBe('u2 a3 u3 u4 (empty)');
    });

    test('priority comes before the turns', async () => {
      const driver = await open();
      await driver.add(
        ...tasks('a1 a2 b1'),
        ...tasks('b2 b3 u1', { priority: 100_000 }),
        ...tasks('a3 c1', { priority: -100_000 }),
      );
      expect(await driver.take()).toBe('b2 u1 b3 a1 b1 a2 a3 c1 (empty)');
    });

    test.each([1, 100])('a weight is a turn of that many tasks, in claims of %i', async (max) => {
      const driver = await open();
      await setGroup(driver, 'a', { weight: 3 });
      await driver.add(...tasks('a1 a2 a3 a4 a5 a6 a7 b1 b2 b3'));
      const ids = max === 1 ? await takeOneByOne(driver, 10) : idsOf(await driver.claim()).join(' ');
      expect(ids).toBe('a1 a2 a3 b1 a4 a5 a6 b2 a7 b3');
    });

    test('a task that is queued again keeps its place in its group', async () => {
      const driver = await open();
      await driver.add(...tasks('a1 a2'));
      expect(await driver.take({ max: 1 })).toBe('a1 (more)');
      await driver.change('a1', { state: 'queued', pack: undefined });
      expect(await driver.take()).toBe('a1 a2 (empty)');
    });

    test('tasks that do not fill a batch stay, unless a limit lets no more join them', async () => {
      const driver = await open();
      await driver.add(...tasks('a1 a2 a3 a4 b1'));
      expect(await driver.take({ multipleOf: 3 })).toBe('a1 b1 a2 (partial)');
      await setGroup(driver, 'a', { concurrency: 3 });
      expect(await driver.take({ multipleOf: 3 })).toBe('a3 (limited)');
    });

    test('any text can name a group', async () => {
      const driver = await open();
      const names = ['a', 'a\x01', 'a~', '"\\', 'é😀', '\\ud800', '000000'];
      await driver.set('limits', { groups: { concurrency: 1 } });
      await driver.add(
        ...range(14).map((n) => ({ id: `t${n}`, group: names[n % 7], metadata: { x: '\ud800' } })),
      );
      const claim = await driver.claim();
      expect(claim.tasks.map(({ task }) => task.group)).toEqual(names);
      for (const n of range(7)) {
        expect(await driver.take({ only: `t${n + 7}`, max: 1 })).toBe('(limited)');
        await driver.change(`t${n}`, ENDED);
        expect(await driver.take({ only: `t${n + 7}`, max: 1 })).toBe(`t${n + 7} (empty)`);
      }
    });
  });

  describe('limits of groups', () => {
    test('a group at its concurrency holds back no other, and goes on when a task ends', async () => {
      const driver = await open();
      await driver.set('limits', { groups: { concurrency: 2 } });
      await driver.add(...tasks('a1 a2 a3 a4 b1 u1 u2 u3'));
      expect(await driver.take()).toBe('a1 b1 u1 a2 u2 (limited)');
      expect(await driver.take()).toBe('(limited)');
      await driver.add(...tasks('b2 b3'));
      expect(await driver.take()).toBe('b2 (limited)');
      await driver.change('a1', ENDED);
      expect(await driver.take()).toBe('a3 (limited)');
      await driver.change('u1', ENDED);
      expect(await driver.take()).toBe('u3 (limited)');
    });

    test('a new limit counts the tasks that already run, and a raised one frees the groups', async () => {
      const driver = await open();
      await driver.add(...tasks('a1 a2 a3 a4 b1 b2'));
      expect(await driver.take({ max: 3 })).toBe('a1 b1 a2 (more)');
      await driver.set('limits', { groups: { concurrency: 1 } });
      expect(await driver.take()).toBe('(limited)');
      await setGroup(driver, 'a', { concurrency: 3 });
      expect(await driver.take()).toBe('a3 (limited)');
      await driver.set('limits', undefined);
      expect(await driver.take()).toBe('b2 (limited)');
      await setGroup(driver, 'a', undefined);
      expect(await driver.take()).toBe('a4 (empty)');
    });

    test('a rate limit counts the starts of each group, but no resumed task', async () => {
      const driver = await open();
      await driver.set('limits', { groups: { rateLimit: { max: 2, perMs: HOUR } } });
      await driver.add(...tasks('a1 a2 a3 b1'));
      const claim = await driver.claim();
      expect(idsOf(claim)).toEqual(['a1', 'b1', 'a2']);
      expect(claim.retryInMs).toBeGreaterThan(HOUR / 2);
      expect(await driver.take()).toBe('(limited)');
      await driver.change('a1', { state: 'queued', pack: undefined, ...SUSPENDED });
      await driver.add(...tasks('b2 b3'));
      expect(idsOf(await driver.claim()).sort()).toEqual(['a1', 'b2']);
    });

    test('a group goes on when its window or its hold ends', async () => {
      const driver = await open();
      const claim = () => driver.claim({}, { now: Date.now() });
      await setGroup(driver, 'a', { rateLimit: { max: 1, perMs: 300 } });
      await setGroup(driver, 'b', Date.now() + 500, 'holds');
      await driver.add(...tasks('a1 a2 b1'));
      const ids = [];
      for (let last = await claim(); ids.push(...idsOf(last)) < 3; last = await claim()) {
        expect(last.retryInMs).toBeLessThanOrEqual(500);
        await sleep(last.retryInMs);
      }
      expect(ids.sort()).toEqual(['a1', 'a2', 'b1']);
    });

    test('a paused group keeps the order of its priorities', async () => {
      const driver = await open();
      await setGroup(driver, 'a', { paused: true });
      await driver.add(...tasks('a1'), ...tasks('a2', { priority: 1 }), ...tasks('a3', { priority: 2 }));
      expect(await driver.take()).toBe('(limited)');
      await driver.add(...tasks('b1', { priority: -1 }));
      await setGroup(driver, 'a', undefined);
      await driver.change('a3', ENDED);
      expect(await driver.take()).toBe('a2 a1 b1 (empty)');
    });

    test('a free group is found behind more groups at their limit than one claim passes over', async () => {
      const driver = await open();
      await driver.set('limits', { groups: { concurrency: 1 } });
      await driver.add(...range(1400).map((n) => ({ id: `t${n}`, group: `g${n % 700}` })));
      expect((await driver.claim({ max: 1000 })).tasks).toHaveLength(700);
      await driver.add(...tasks('a1'));
      let claim = await driver.claim();
      for (let tries = 0; claim.tasks.length === 0 && claim.stop === 'more' && tries < 3; tries++)
        claim = await driver.claim();
      expect(idsOf(claim)).toEqual(['a1']);
      expect(await driver.take()).toBe('(limited)');
    });

    test('a hold stops a whole type, or only its tasks without a group', async () => {
      const driver = await open();
      await driver.add(...tasks('u1 a1'));
      await driver.set('hold', { type: NOW + HOUR });
      expect(await driver.claim()).toMatchObject({
        tasks: [],
        stop: 'limited',
        retryInMs: expect.any(Number),
      });
      await driver.set('hold', { type: NOW - 1, ungrouped: NOW + HOUR });
      expect(await driver.take()).toBe('a1 (limited)');
      expect(await driver.take()).toBe('(limited)');
    });
  });

  describe('named limits', () => {
    async function openShared(limit: object) {
      const driver = await open();
      for (const type of ['t', 's'])
        await driver.set('limits', { shared: [{ name: 'api', types: ['s', 't'], ...limit }] }, type);
      await driver.add(...range(4).flatMap((n) => [{ id: `t${n}` }, { id: `s${n}`, type: 's' }]));
      return driver;
    }

    test('the types share the concurrency, and the one that has waited longest is next', async () => {
      const driver = await openShared({ concurrency: 2 });
      const take = (type: string) => driver.take({ type }, { now: Date.now() });
      expect(await take('t')).toBe('t0 t1 (limited)');
      expect(await take('s')).toBe('(limited)');
      await driver.change('t0', ENDED);
      expect(await take('t')).toBe('t2 (limited)');
      await driver.change('t1', ENDED);
      expect(await take('t')).toBe('(limited)');
      expect(await take('s')).toBe('s0 (limited)');
      await driver.change('s0', ENDED);
      expect(await take('s')).toBe('(limited)');
      expect(await take('t')).toBe('t3 (empty)');
    });

    test('a type with two limits gets room in both, although others keep each of them full', async () => {
      const driver = await open();
      const [x, y] = ['x', 'y'].map((name) => ({ name, concurrency: 1, types: ['both', name] }));
      for (const [type, shared] of Object.entries({ both: [x, y], x: [x], y: [y] })) {
        await driver.set('limits', { shared }, type);
        await driver.add(...range(3).map((n) => ({ id: `${type}${n}`, type })));
      }
      const take = (type: string) => driver.take({ type }, { now: Date.now() });
      expect([await take('x'), await take('y')]).toEqual(['x0 (limited)', 'y0 (limited)']);
      const started = [];
      for (const [id, type] of [
        ['x0', 'x'],
        ['y0', 'y'],
        ['x1', 'x'],
        ['y1', 'y'],
      ]) {
        started.push(await take('both'));
        await driver.change(id, ENDED);
        started.push(await take(type));
      }
      expect(started.filter((each) => each !== '(limited)')).toEqual(['x1 (limited)', 'y1 (limited)']);
      expect(await take('both')).toBe('both0 (limited)');
    });

    test('a waiting type lets go of its other limit after a while, since what it waits for may need that', async () => {
      const driver = await open();
      const [x, y] = ['x', 'y'].map((name) => ({ name, concurrency: 1, types: ['both', name] }));
      for (const [type, shared] of Object.entries({ both: [x, y], x: [x], y: [y] })) {
        await driver.set('limits', { shared }, type);
        await driver.add({ id: type, type });
      }
      const take = (type: string) => driver.take({ type }, { now: Date.now() });
      expect([await take('y'), await take('both'), await take('x')]).toEqual([
        'y (empty)',
        '(limited)',
        '(limited)',
      ]);
      const [place] = await driver.store.readEntries([limitAddress('waiting', 'both')]);
      await driver.set(
        'waiting',
        { ...JSON.parse(place!.value), since: Date.now() - RESERVING_MS - 10 },
        'both',
      );
      expect([await take('both'), await take('x')]).toEqual(['(limited)', 'x (empty)']);
    });

    test('the types share the starts of a window', async () => {
      const driver = await openShared({ rateLimit: { max: 5, perMs: HOUR } });
      const [first, second] = (await driver.claimTypes(['t', 's'].map((type) => ({ type, max: 9 }))))!;
      expect([...idsOf(first), ...idsOf(second)]).toEqual(['t0', 't1', 't2', 't3', 's0']);
      expect(second.retryInMs).toBeGreaterThan(HOUR / 2);
    });
  });

  test('the largest groups are listed with their counts and their first tasks', async () => {
    const driver = await open();
    await driver.add(...tasks('a1 b1 b2 b3 c1 c2 u1'), ...tasks('b4', { priority: -1 }));
    expect(await driver.take({ max: 2 })).toBe('a1 b1 (more)');
    const largest = await driver.store.largestGroups('t', 5);
    expect(largest.map((each) => ({ ...each, firstIds: each.firstIds.toSorted() }))).toEqual([
      { group: 'b', queued: 3, running: 1, firstIds: ['b2', 'b4'] },
      { group: 'c', queued: 2, running: 0, firstIds: ['c1'] },
    ]);
  });
});

describe('on Redis', () => {
  const open = async () => {
    await redis.command('FLUSHALL');
    return sharedStore('redis', redis.url)();
  };
  const groupKeys = (): Promise<string[]> => redis.command('KEYS', '*:groups:*');

  test('groups that have no tasks left have no keys, however their tasks have ended', async () => {
    const driver = await open();
    await driver.set('limits', { groups: { concurrency: 1 } });
    await driver.add(...tasks('a1 a2 b1 b2 u1 u2'));
    expect(await driver.take()).toBe('a1 b1 u1 (limited)');
    await driver.take();
    for (const id of ['a2', 'a1']) await driver.change(id, { ...ENDED, state: 'cancelled' });
    for (const key of await groupKeys())
      if (!key.includes(':state:'))
        expect(await redis.command('ZRANGE', key, 0, -1)).not.toContainEqual(expect.stringMatching(/^a/));
    await driver.change('b1', ENDED);
    expect(await driver.take()).toBe('b2 (limited)');
    await driver.change('b2', ENDED);
    expect(await groupKeys()).toEqual([]);
  });

  test('the turns go on in order when their count runs over', async () => {
    const driver = await open();
    await driver.add(...tasks('a1 a2 a3 b1 b2 b3 c1 c2 c3'), ...tasks('d1', { priority: -1 }));
    const [state] = await redis.command('KEYS', '*:groups:state:*');
    await redis.command('HSET', state, 'turns', TURNS_PER_LEVEL - 3);
    expect(await takeOneByOne(driver, 10)).toBe('a1 b1 c1 a2 b2 c2 a3 b3 c3 d1');
  });

  test('a large group is found among more groups than are visited one by one', async () => {
    const driver = await open();
    for (const part of range(3))
      await driver.add(...range(1000).map((n) => ({ id: `${part}.${n}`, group: `g${part}${n}` })));
    await driver.add(...range(10).map((n) => ({ id: `big${n}`, group: 'g25x' })));
    expect(await driver.store.largestGroups('t', 1)).toMatchObject([{ group: 'g25x', queued: 10 }]);
  });
});
