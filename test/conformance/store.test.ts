// Runs the same tests of the `Store` interface (see `store/contract.ts`) on the memory store and the Redis store.
// Claims have their own tests, which start in `claims.test.ts`.

import { describe, expect, onTestFinished, test } from 'vitest';
import { MemoryStore } from '#internal/store/memory-store.js';
import { RedisStore } from '#internal/store/redis-store.js';
import type { TaskStore } from '#internal/store/store.js';
import { ALL_TASKS, FOR_WORKERS, changeTopic, resultTopic } from '#internal/store/topics.js';
import { randomText } from '#internal/util/ids.js';
import { redisAccess } from '../support/backends.js';
import { range } from '../support/tasks.js';
import { useRedis } from '../support/use-redis.js';

const redis = useRedis();
const stores = {
  memory: async () => new MemoryStore(),
  redis: async () => new RedisStore(await redisAccess(redis.url)),
};

describe.each(Object.entries(stores))('%s store', (_, create) => {
  async function open() {
    const store: TaskStore = await create();
    onTestFinished(() => store.close());
    const write = (tasks: any[], entries: any[] = []) => {
      const revision = randomText(8);
      for (const { after } of tasks) if (after) after.revision = revision;
      return store.commit({ revision, tasks, entries });
    };
    const add = async (...fields: any[]) => {
      const tasks = fields.map((given) => ({
        type: 't',
        state: 'queued',
        order: 1,
        createdAt: 1,
        attempts: 0,
        ...given,
      }));
      expect(await write(tasks.map((after) => ({ id: after.id, after, inputJson: `"${after.id}"` })))).toBe(
        true,
      );
      return tasks;
    };
    const change = async (before: any, fields: object, extra: object = {}) => {
      const after = { ...before, ...fields };
      expect(await write([{ id: before.id, before, after, ...extra }])).toBe(true);
      return after;
    };
    return { store, write, add, change };
  }

  test('keeps a record whole, and gives its values only when asked', async () => {
    const { store, add, change, write } = await open();
    const [queued] = await add({
      id: 'a',
      metadata: { é: '\n' },
      history: [{ attempt: 1, worker: 'w', startedAt: 0, finishedAt: 2e12 }],
    });
    const task = await change(queued, { state: 'succeeded' }, { outputJson: '9007199254740993' });
    expect(await store.read(['nobody', 'a'])).toEqual([undefined, { task }]);
    expect(await store.read(['a'], 'input')).toEqual([{ task, inputJson: '"a"' }]);
    expect(await store.read(['a'], 'all')).toEqual([
      { task, inputJson: '"a"', outputJson: '9007199254740993' },
    ]);
    expect(await store.read([])).toEqual([]);

    const requeued = await change(task, { state: 'queued' });
    const again = await change(requeued, { state: 'succeeded' }, { outputJson: '' });
    expect((await store.read(['a'], 'all'))[0]?.outputJson).toBe('');
    await write([{ id: 'a', before: again }]);
    expect(await store.read(['a'], 'all')).toEqual([undefined]);
    expect(await store.counts()).toEqual(new Map());
  });

  test('keeps each field of a record, also one that it has never heard of', async () => {
    const { store, add } = await open();
    const fields = ['priority', 'metadata', 'error', 'addedLater'];
    const tasks = await add(...fields.map((field) => ({ id: field, [field]: 7 })));
    expect((await store.read(fields)).map((found) => found?.task)).toEqual(tasks);
  });

  test('applies all of a commit or none of it', async () => {
    const { store, add, change, write } = await open();
    const [stale] = await add({ id: 'a' });
    const current = await change(stale, { state: 'running' });
    await write([], [{ table: 'x', key: 'k', value: 'v' }]);
    const bystander = () => ({ id: 'b', after: { ...stale, id: 'b' }, inputJson: '' });
    const conflicts: [object[], object[]][] = [
      [[{ id: 'a', before: stale, after: { ...stale } }], []],
      [[{ id: 'a', after: { ...stale } }], []],
      [[{ id: 'gone', before: { ...stale, id: 'gone' } }], []],
      [[], [{ table: 'x', key: 'k', expect: null, value: 'w' }]],
      [[], [{ table: 'x', key: 'k', expect: 'AAAAAAAA' }]],
    ];
    for (const [tasks, entries] of conflicts)
      expect(await write([bystander(), ...tasks], entries)).toBe(false);
    expect(await store.read(['a', 'b'])).toEqual([{ task: current }, undefined]);
    expect(await store.listEntries('x')).toMatchObject([{ value: 'v' }]);
  });

  test('of two racing writes from one revision, one wins', async () => {
    const { add, write } = await open();
    const [before] = await add({ id: 'a' });
    const racing = range(2).map(() => write([{ id: 'a', before, after: { ...before } }]));
    expect((await Promise.all(racing)).sort()).toEqual([false, true]);
  });

  test('takes a commit and a read of any size', async () => {
    const { store, add } = await open();
    const tasks = await add(...range(9000).map((n) => ({ id: `n${n}`, order: n, dueAt: n })));
    const found = await store.read(
      tasks.map(({ id }) => id),
      'input',
    );
    expect(found.map((each) => each?.inputJson)).toEqual(tasks.map(({ id }) => `"${id}"`));
  });

  test('lists and counts by type and state, pages through ties, and leaves out hidden records', async () => {
    const { store, add, change } = await open();
    const order = 1_800_000_000_000_001;
    const [a] = await add(
      { id: 'a', order: order + 1 },
      ...['d', 'b', 'e', 'c'].map((id) => ({ id, order })),
      { id: 'f', order: 2, type: 'u:{x}', state: 'failed' },
      { id: 'g', order: 1, state: 'failed' },
    );
    const ids = async (query: object) =>
      (await store.list({ limit: 10, ...query })).map(({ id }) => id).join('');
    expect(await ids({})).toBe('abcdefg');
    expect(await ids({ limit: 2 })).toBe('ab');
    expect(await ids({ limit: 2, after: { order, id: 'b' } })).toBe('cd');
    expect(await ids({ limit: 2, after: { order, id: 'd' } })).toBe('ef');
    expect([await ids({ state: 'failed' }), await ids({ type: 'u:{x}' })]).toEqual(['fg', 'f']);
    await change(a, { hidden: true });
    expect(await ids({ type: 't', state: 'queued' })).toBe('bcde');
    expect(Object.fromEntries(await store.counts())).toMatchObject({
      t: { queued: 4, failed: 1, running: 0 },
      'u:{x}': { queued: 0, failed: 1 },
    });
  });

  test('finds the oldest record of each type in a state', async () => {
    const { store, add, change } = await open();
    const [, b] = await add(
      { id: 'a', order: 3 },
      { id: 'b', order: 2 },
      { id: 'c', order: 4, type: 'u:{x}' },
      { id: 'd', order: 1, type: 'v', state: 'failed', hidden: true },
    );
    expect(Object.fromEntries(await store.oldest('queued'))).toEqual({ t: 'b', 'u:{x}': 'c' });
    await change(b, { state: 'running' });
    expect((await store.oldest('queued')).get('t')).toBe('a');
    expect(await store.oldest('failed')).toEqual(new Map());
  });

  test('keeps entries by table', async () => {
    const { store, write } = await open();
    const one = { table: 'x', key: 'a/b', value: '1:2', dueAt: 5 };
    const other = { table: 'y', key: '__proto__', value: '' };
    await write([], [{ ...one, expect: null }, other]);
    const [found, missing] = await store.readEntries([one, { table: 'y', key: 'a/b' }]);
    expect([found, missing]).toEqual([{ ...one, revision: expect.any(String) }, undefined]);
    expect(await store.listEntries('y')).toMatchObject([other]);
    expect(await write([], [{ table: 'x', key: 'a/b', expect: found!.revision }])).toBe(true);
    expect(await store.listEntries('x')).toEqual([]);
  });

  test('hands out what is due in order, holds it, and offers it again', async () => {
    const { store, add, change, write } = await open();
    const [, first] = await add(
      { id: 'a', dueAt: 10, order: 10 },
      { id: 'z', dueAt: 10, order: 9 },
      { id: 'later', dueAt: 500 },
      { id: 'never' },
    );
    const entry = { table: 'x', key: 'k/1' };
    await write([], [{ ...entry, value: 'v', dueAt: 20 }]);
    expect(await store.takeDue(9, 100, 10)).toEqual({ tasks: [], entries: [], nextAt: 10 });
    expect(await store.takeDue(20, 100, 2)).toEqual({ tasks: ['z', 'a'], entries: [], nextAt: 20 });
    expect(await store.takeDue(20, 100, 10)).toEqual({ tasks: [], entries: [entry], nextAt: 100 });
    await change(first, { dueAt: undefined });
    await write([], [{ ...entry, value: 'kept' }]);
    expect(await store.takeDue(100, 900, 10)).toEqual({ tasks: ['a'], entries: [], nextAt: 500 });
  });

  test('tells each topic of its changes, in order, until it is closed', async () => {
    const { store, add, change } = await open();
    const listen = async (topic: string) => {
      const received: string[] = [];
      const changed = (changes: any) =>
        received.push(
          ...changes.map(({ task, outputJson }: any) => `${task.id} ${outputJson ?? task.state}`),
        );
      const subscription = store.subscribe(topic, { changed, gap() {} });
      await subscription.ready;
      return { received, close: () => subscription.close() };
    };
    const topics = [changeTopic('a'), resultTopic('a'), FOR_WORKERS, ALL_TASKS, ALL_TASKS];
    const [changes, results, cancels, all, closed] = await Promise.all(topics.map(listen));
    closed.close();
    const [a, b] = await add({ id: 'a' }, { id: 'b', state: 'running' });
    await change(
      await change(a, { attempts: 1 }, { quiet: true }),
      { state: 'succeeded' },
      { outputJson: '[\n1]' },
    );
    await change(b, { state: 'cancelled' });
    await expect
      .poll(() => [all.received, cancels.received])
      .toEqual([['a queued', 'b running', 'a [\n1]', 'b cancelled'], ['b cancelled']]);
    expect([changes.received, results.received, closed.received]).toEqual([['a queued'], ['a [\n1]'], []]);
  });
});
