// Tests which tasks a claim takes, on every kind of store. `claimed-records.test.ts` tests what a claim writes, and
// `claim-wakeups.test.ts` tests when waiting workers are woken.

import { describe, expect, test } from 'vitest';
import { MAX_CLAIMED_TASKS } from '#internal/store/claims.js';
import { range } from '../support/tasks.js';
import { useRedis } from '../support/use-redis.js';
import { ENDED, HOUR, idsOf, limitEntry, NOW, sharedStore, STORE_KINDS, summaryOf } from './claim-support.js';

const redis = useRedis();
const RUN = { version: 1, flows: {}, serial: 0, visits: 0, tasks: 0, signals: 0, agendaFrom: 0, agendaTo: 0 };

describe.each(STORE_KINDS)('%s store', (kind) => {
  const open = () => sharedStore(kind, redis.url)();

  describe('order', () => {
    test('takes the oldest tasks first, each once, and says whether more are ready', async () => {
      const driver = await open();
      expect(await driver.take()).toBe('(empty)');
      const [z, y, x, w] = ['z', 'y', 'x', 'w'].map((id) => driver.push(id));
      await driver.commit({ tasks: [w, y] });
      await driver.commit({ tasks: [x, z] });
      expect(await driver.take({ max: 0 })).toBe('(more)');
      expect(await driver.take({ max: 2 })).toBe('z y (more)');
      expect(await driver.take({ max: 2 })).toBe('x w (empty)');
      expect(await driver.take({ max: 0 })).toBe('(empty)');
    });

    test('goes by priority, and by age within one priority', async () => {
      const driver = await open();
      const priorities = { a: -1, b: undefined, c: 5, d: 0, e: 100_000, f: 5, g: -100_000, h: -1 };
      await driver.add(...Object.entries(priorities).map(([id, priority]) => ({ id, priority })));
      expect(await driver.take({ max: 2 })).toBe('e c (more)');
      expect(await driver.take({ max: 4 })).toBe('f b d a (more)');
      expect(await driver.take()).toBe('h g (empty)');
    });

    test.each([0, 3])('a task of priority %i that is queued again keeps its place', async (priority) => {
      const driver = await open();
      await driver.add(...['a', 'b', 'c'].map((id) => ({ id, priority })));
      await driver.claim({ max: 2 });
      await driver.change('a', { state: 'queued', pack: undefined });
      expect(await driver.take()).toBe('a c (empty)');
    });

    test('takes the largest claim whole', async () => {
      const driver = await open();
      const ids = range(MAX_CLAIMED_TASKS + 1).map((n) => `n${n}`);
      await driver.add(...ids);
      const claim = await driver.claim({ max: MAX_CLAIMED_TASKS });
      expect([idsOf(claim), claim.stop]).toEqual([ids.slice(0, -1), 'more']);
    });
  });

  describe('tasks that are not ready', () => {
    const unready = {
      scheduled: { state: 'scheduled', runAt: NOW + HOUR },
      running: { state: 'running', pack: 'other' },
      cancelled: { state: 'cancelled' },
      expired: { expiresAt: NOW, dueAt: NOW },
      blocked: { key: 'k', ahead: 'running' },
      run: { run: RUN },
    } as const;

    test.each([0, 2, -2])('are never claimed at priority %i, not even by id', async (priority) => {
      const driver = await open();
      await driver.add(...Object.entries(unready).map(([id, fields]) => ({ id, priority, ...fields })));
      await driver.add({ id: 'ready', priority, expiresAt: NOW + 1 });
      const ids = Object.keys(unready);
      const before = await driver.store.read(ids);
      for (const only of ids) expect(await driver.take({ only })).toBe('(empty)');
      expect(await driver.take({ max: 1 })).toBe('ready (empty)');
      expect(await driver.take()).toBe('(empty)');
      expect(await driver.store.read(ids)).toEqual(before);
      const queued = await driver.store.list({ type: 't', state: 'queued', limit: 10 });
      expect(queued.map(({ id }) => id)).toEqual(['run', 'blocked', 'expired']);
      expect((await driver.store.counts()).get('t')).toMatchObject({ queued: 3, running: 2 });
    });

    test.each([0, 2])("a key's next task of priority %i takes its place by age", async (priority) => {
      const driver = await open();
      await driver.add({ id: 'next', priority, key: 'k', ahead: 'first' });
      await driver.add({ id: 'a', priority }, { id: 'b', priority });
      expect(await driver.take({ max: 1 })).toBe('a (more)');
      await driver.change('next', { ahead: undefined });
      expect(await driver.take()).toBe('next b (empty)');
    });

    test('a task that was cancelled or deleted while it was queued is gone', async () => {
      const driver = await open();
      await driver.add('a', 'b', { id: 'c', priority: 1 }, { id: 'd', priority: 1 }, 'kept');
      await driver.claim({ max: 0 });
      for (const id of ['a', 'c']) await driver.change(id, { state: 'cancelled' });
      for (const id of ['b', 'd']) await driver.commit({ tasks: [{ id, before: await driver.get(id) }] });
      expect(await driver.take()).toBe('kept (empty)');
    });

    test('thousands of expired tasks do not hide a ready one, and spend no limit', async () => {
      const driver = await open();
      await driver.set('limits', { concurrency: 1, rateLimit: { max: 1, perMs: HOUR } });
      await driver.add(...range(2500).map((n) => ({ id: `n${n}`, expiresAt: NOW - 1 })), 'ready');
      // A store may stop early to keep a claim short, as long as it says that there is more.
      let summary = '(more)';
      for (let claims = 0; claims < 10 && summary === '(more)'; claims++) summary = await driver.take();
      expect(summary).toBe('ready (empty)');
    });
  });

  describe('limits', () => {
    test.each([
      ['paused', 'pause', true],
      ['ceded', 'limits', { concurrency: 5, ceded: true }],
    ] as const)('a %s type gives nothing until its entry goes', async (stop, entry, value) => {
      const driver = await open();
      await driver.add('a', { id: 'other', type: 'u' });
      await driver.set(entry, value);
      expect([await driver.take(), await driver.take({ only: 'a' })]).toEqual([`(${stop})`, `(${stop})`]);
      expect(await driver.take({ type: 'u' })).toBe('other (empty)');
      await driver.set(entry);
      expect(await driver.take()).toBe('a (empty)');
    });

    test('the cap counts running tasks, and an outcome frees its place in the same call', async () => {
      const driver = await open();
      await driver.add({ id: 'busy', state: 'running', pack: 'other' }, 'a', 'b', 'c', 'd', 'e');
      await driver.set('limits', { concurrency: 3 });
      const claim = await driver.claim();
      expect([summaryOf(claim), claim.retryInMs]).toEqual(['a b (limited)', undefined]);
      expect(await driver.take({ only: 'e' })).toBe('(limited)');
      expect(await driver.take({}, {}, { tasks: [await driver.changing('a', ENDED)] })).toBe('c (limited)');
      await driver.set('limits', { concurrency: 1 });
      expect(await driver.take({}, {}, { tasks: [await driver.changing('b', ENDED)] })).toBe('(limited)');
      await driver.set('limits', { concurrency: 4 });
      expect(await driver.take()).toBe('d e (empty)');
    });

    test('the rate limit counts starts, ended or not, and says how long to wait', async () => {
      const driver = await open();
      await driver.set('limits', { rateLimit: { max: 3, perMs: HOUR } });
      await driver.add('a', 'b', 'c', 'd');
      expect([await driver.take({ max: 0 }), await driver.take({ max: 2 })]).toEqual([
        '(more)',
        'a b (more)',
      ]);
      await driver.change('a', ENDED);
      const claims = [await driver.claim(), await driver.claim(), await driver.claim({ only: 'd' })];
      expect(claims.map(summaryOf)).toEqual(['c (limited)', '(limited)', '(limited)']);
      for (const { retryInMs } of claims) {
        expect(retryInMs).toBeGreaterThan(HOUR / 2);
        expect(retryInMs).toBeLessThanOrEqual(HOUR);
      }
    });

    test('a window that has ended is replaced, and one that has not is continued', async () => {
      const driver = await open();
      const windowFrom = (startedAt: number) => ({ startedAt, claimedAt: startedAt, used: 1 });
      await driver.set('limits', { rateLimit: { max: 2, perMs: HOUR } });
      await driver.add('a', 'b', 'c', 'd');
      await driver.set('window', windowFrom(NOW - HOUR / 2));
      const claim = await driver.claim();
      expect(summaryOf(claim)).toBe('a (limited)');
      expect(claim.retryInMs).toBeLessThanOrEqual(HOUR / 2);
      await driver.set('window', windowFrom(NOW - 2 * HOUR));
      expect([await driver.take(), await driver.take()]).toEqual(['b c (limited)', '(limited)']);
    });

    test('the stricter of two limits applies, and only the rate limit gives a time', async () => {
      const driver = await open();
      await driver.set('limits', { concurrency: 2, rateLimit: { max: 3, perMs: HOUR } });
      await driver.add('a', 'b', 'c', 'd');
      const capped = await driver.claim();
      expect([summaryOf(capped), capped.retryInMs]).toEqual(['a b (limited)', undefined]);
      for (const id of ['a', 'b']) await driver.change(id, ENDED);
      const spent = await driver.claim();
      expect([summaryOf(spent), spent.retryInMs]).toEqual(['c (limited)', expect.any(Number)]);
    });

    test.each([
      ['no limit', undefined, 20],
      ['a cap', { concurrency: 7 }, 7],
      ['a rate limit', { rateLimit: { max: 7, perMs: HOUR } }, 7],
    ])('processes that claim at once share no task and obey %s', async (_, limits, allowed) => {
      const connect = sharedStore(kind, redis.url);
      const drivers = await Promise.all(range(4).map(connect));
      const ids = range(20).map((n) => `n${n}`);
      await drivers[0].set('limits', limits);
      await drivers[0].add(...ids);
      const claimed: string[] = [];
      const drain = async (driver: (typeof drivers)[number]) => {
        for (let stop = 'more'; stop === 'more';) {
          const claim = await driver.claim({ max: 3 });
          claimed.push(...idsOf(claim));
          stop = claim.stop;
        }
      };
      await Promise.all(drivers.map(drain));
      expect(claimed.sort()).toEqual(ids.slice(0, allowed).sort());
    });
  });

  describe('suspended tasks', () => {
    const history = [{ attempt: 1, worker: 'earlier', startedAt: NOW - 1000 }];
    const suspended = (id: string) => ({ id, attempts: 1, history, suspension: {} });

    test('are not counted by the rate limit, and are taken when it is spent', async () => {
      const driver = await open();
      await driver.set('limits', { rateLimit: { max: 2, perMs: HOUR } });
      await driver.add(suspended('s1'), 'a', suspended('s2'));
      expect(await driver.take()).toBe('s1 a s2 (empty)');
      await driver.add('b', ...range(30).map((n) => suspended(`n${n}`)), 'c', suspended('behind'));
      expect(await driver.take({ max: 2 })).toBe('b n0 (more)');
      const claim = await driver.claim();
      expect([claim.tasks.length, claim.stop]).toEqual([29, 'limited']);
      expect(claim.retryInMs).toBeGreaterThan(HOUR / 2);
    });

    test('obey a pause and the cap', async () => {
      const driver = await open();
      await driver.add(suspended('a'), suspended('b'));
      await driver.set('pause', true);
      expect(await driver.take()).toBe('(paused)');
      await driver.set('pause');
      await driver.set('limits', { concurrency: 1, rateLimit: { max: 1, perMs: HOUR } });
      const claim = await driver.claim();
      expect([summaryOf(claim), claim.retryInMs]).toEqual(['a (limited)', undefined]);
    });
  });

  describe('batches', () => {
    test('leave the tasks that do not fill one', async () => {
      const driver = await open();
      await driver.add(...'abcdefgh');
      expect(await driver.take({ max: 3, multipleOf: 3 })).toBe('a b c (more)');
      expect(await driver.take({ max: 6, multipleOf: 3 })).toBe('d e f (partial)');
      expect(await driver.take({ max: 6, multipleOf: 3 })).toBe('(partial)');
      await driver.add('i');
      expect(await driver.take({ max: 6, multipleOf: 3 })).toBe('g h i (empty)');
    });

    test('are cut short by a limit, and spend it only on the tasks that start', async () => {
      const driver = await open();
      await driver.set('limits', { rateLimit: { max: 4, perMs: HOUR } });
      await driver.add('a', 'b');
      expect(await driver.take({ max: 6, multipleOf: 3 })).toBe('(partial)');
      await driver.add(...'cdef');
      expect(await driver.take({ max: 6, multipleOf: 3 })).toBe('a b c d (limited)');
    });
  });

  describe('tasks that a claim stops at', () => {
    test('`only` takes its task from anywhere in its own type, and no other', async () => {
      const driver = await open();
      await driver.add('a', 'b', { id: 'c', priority: -1 }, { id: 'other', type: 'u' });
      for (const only of ['b', 'c']) expect(idsOf(await driver.claim({ only }))).toEqual([only]);
      for (const only of ['b', 'other', 'nobody']) expect(idsOf(await driver.claim({ only }))).toEqual([]);
      expect(await driver.take()).toBe('a (empty)');
    });

    test('a suspect is named, and is claimed only by its id', async () => {
      const driver = await open();
      await driver.add({ id: 'once', redeliveries: 1 }, { id: 'twice', redeliveries: 2 }, 'behind');
      expect(await driver.take()).toBe('once (more)');
      expect(await driver.claim()).toMatchObject({ tasks: [], stop: 'suspect', ids: ['twice'] });
      expect(idsOf(await driver.claim({ only: 'twice' }))).toEqual(['twice']);
      expect(await driver.take()).toBe('behind (empty)');
    });

    test('a task that has lost no worker is never a suspect', async () => {
      const driver = await open();
      await driver.add('a', { id: 'b', redeliveries: 0 }, { id: 'c', redeliveries: 1 });
      expect(await driver.take({}, { suspectAfter: 0 })).toBe('a b (more)');
      expect(await driver.take({}, { suspectAfter: 0 })).toBe('(suspect)');
    });

    test('a packed task is named, and is claimed in its place once it is unpacked', async () => {
      const driver = await open();
      await driver.add('a', { id: 'b', pack: 'p1' }, { id: 'c', pack: 'p1' }, 'd');
      const claim = await driver.claim();
      expect([summaryOf(claim), claim.ids]).toEqual(['a (packed)', ['b', 'c']]);
      expect(await driver.take({ only: 'c' })).toBe('(packed)');
      for (const id of ['c', 'b']) await driver.change(id, { pack: undefined });
      expect(await driver.take()).toBe('b c d (empty)');
    });

    test('long inputs end a claim, but never before its first task or within a batch', async () => {
      const driver = await open();
      await driver.add(...Array.from('abcdefg', (id) => ({ id, inputLength: 5000 })));
      expect(await driver.take({}, { maxInputLength: 1 })).toBe('a (more)');
      expect(await driver.take({}, { maxInputLength: 10_000 })).toBe('b c (more)');
      expect(await driver.take({ max: 6, multipleOf: 3 }, { maxInputLength: 1 })).toBe('d e f (more)');
    });
  });

  describe('several types', () => {
    const wanted = (...types: string[]) => types.map((type) => ({ type, max: 2 }));
    const tasksOf = (types: string, fields = {}) =>
      Array.from(types).flatMap((type) => range(3).map((n) => ({ id: type + n, type, ...fields })));

    test('are served in the order of the request, each by its own rules, up to one total', async () => {
      const driver = await open();
      await driver.add(...tasksOf('abcde'));
      await driver.commit({
        entries: [limitEntry('pause', true, 'b'), limitEntry('limits', { concurrency: 1 }, 'c')],
      });
      const types = wanted('e', 'none', 'b', 'c', 'd', 'a');
      const claims = (await driver.claimTypes(types, { max: 4 }))!;
      expect(claims.map(({ type }) => type)).toEqual(types.map(({ type }) => type));
      expect(claims.map(summaryOf).join(', ')).toBe(
        'e0 e1 (more), (empty), (paused), c0 (limited), d0 (more), (more)',
      );
    });

    test('share the room for inputs', async () => {
      const driver = await open();
      await driver.add(...tasksOf('abc', { inputLength: 5000 }));
      const claims = await driver.claimTypes(wanted('a', 'b', 'c'), { maxInputLength: 12_000 });
      expect(claims!.map(summaryOf)).toEqual(['a0 a1 (more)', 'b0 (more)', '(more)']);
    });
  });

  describe('the commit', () => {
    test('applies before the claim', async () => {
      const driver = await open();
      await driver.add('a', 'b');
      const tasks = [await driver.changing('a', { state: 'cancelled' }), driver.push('c'), driver.push('d')];
      const entries = [limitEntry('limits', { concurrency: 2 })];
      expect(await driver.take({}, {}, { tasks, entries })).toBe('b c (limited)');
    });

    test('claims nothing and spends no limit if it conflicts', async () => {
      const driver = await open();
      await driver.set('limits', { rateLimit: { max: 2, perMs: HOUR } });
      await driver.add('a', 'b');
      const stale = await driver.changing('b', { state: 'cancelled' });
      await driver.change('b', { timeout: 1 });
      const lostLease = { table: 'leases', key: 'gone', expect: 'AAAAAAAA', checkOnly: true };
      const conflicts = [{ tasks: [driver.push('new'), stale] }, { entries: [lostLease] }];
      const before = await driver.store.read(['a', 'b', 'new']);
      for (const writes of conflicts)
        expect(await driver.claimTypes([{ type: 't', max: 5 }], {}, writes)).toBeUndefined();
      expect(await driver.store.read(['a', 'b', 'new'])).toEqual(before);
      expect(await driver.take()).toBe('a b (empty)');
    });
  });
});
