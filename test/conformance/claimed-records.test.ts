// Tests the records that a claim writes, on every kind of store. The Redis script edits records as text, so many of
// these tests put quotes, brackets and escapes where they could mislead it.

import { describe, expect, test } from 'vitest';
import { MAX_HISTORY } from '#internal/model/limits.js';
import type { StoredTask } from '#internal/store/store.js';
import { ALL_TASKS, changeTopic } from '#internal/store/topics.js';
import { range } from '../support/tasks.js';
import { useRedis } from '../support/use-redis.js';
import {
  HOUR,
  idsOf,
  inputOf,
  NOW,
  sharedStore,
  STORE_KINDS,
  type Fields,
  type StoreDriver,
} from './claim-support.js';

const redis = useRedis();

const ODD_TEXTS = [
  'say "hi"',
  'ends in a backslash \\',
  '\\"\\\\"',
  ']],[[',
  '"],null,{"run":{},"ahead":"x"}]',
  '[ { never closed',
  'half a pair \ud83d, and the other half \ude00',
  '\\ud83d \\u0022',
  'line\nbreak\ttab\0nul\x7f\u2028',
  '%s %1 %b[] / é 任务 😀',
  '',
];

function failedAttempt(attempt: number, text: string) {
  const error = { code: 'FAILED', name: 'Error', message: text, stack: `${text}\n at ${text}` } as const;
  return { attempt, worker: text, startedAt: NOW - 2000, finishedAt: NOW - 1000, error };
}

/** Returns the record that a claim with the driver's defaults makes of a task that was ready before `NOW`. */
function claimedFrom(
  task: StoredTask,
  { worker = 'worker', dueAt }: { worker?: string; dueAt?: number } = {},
) {
  const attempt = task.attempts + 1;
  const history = [...(task.history ?? []), { attempt, worker, startedAt: NOW }].slice(-MAX_HISTORY);
  const revision = expect.not.stringMatching(task.revision);
  return { ...task, state: 'running', attempts: attempt, pack: 'token', history, dueAt, revision };
}

async function listen({ store }: StoreDriver, topic: string) {
  const heard: StoredTask[] = [];
  await store.subscribe(topic, {
    changed: (changes) => heard.push(...changes.map(({ task }) => task)),
    gap() {},
  }).ready;
  return heard;
}

describe.each(STORE_KINDS)('%s store', (kind) => {
  test('a suspended task keeps its attempt and that start, and only the name of its worker changes', async () => {
    const driver = await sharedStore(kind, redis.url)();
    const earlier = [0, 1, MAX_HISTORY - 1];
    const tasks = ODD_TEXTS.flatMap((text, index) =>
      earlier.map((count) => ({
        id: `${index}.${count}`,
        attempts: count + 1,
        history: [
          ...Array.from({ length: count }, (_, n) => failedAttempt(n + 1, text)),
          { attempt: count + 1, worker: text, startedAt: NOW - 500 },
        ],
        suspension: { ranMs: 7, handlerError: failedAttempt(1, text).error },
      })),
    );
    await driver.add(...tasks);
    const expected = (await Promise.all(tasks.map(({ id }) => driver.get(id)))).map((task) => ({
      ...claimedFrom(task),
      attempts: task.attempts,
      history: [...task.history!.slice(0, -1), { ...task.history!.at(-1), worker: 'worker' }],
    }));
    expect((await driver.claim()).tasks.map(({ task }) => task)).toEqual(expected);
    expect(await Promise.all(tasks.map(({ id }) => driver.get(id)))).toEqual(expected);
  });

  const open = () => sharedStore(kind, redis.url)();

  /** Adds the tasks and claims them all. Checks the claim's answer, the stored records and the notices. */
  async function expectClaimedWhole(tasks: Fields[], request: { worker?: string; dueAt?: number } = {}) {
    const driver = await open();
    const writes = tasks.map((fields) => driver.push(fields));
    const ids = tasks.map(({ id }) => id);
    await driver.commit({ tasks: writes });
    const stored = await Promise.all(ids.map((id) => driver.get(id)));
    expect(stored).toEqual(writes.map(({ after }) => ({ ...after, revision: expect.any(String) })));
    const heard = await listen(driver, ALL_TASKS);

    const claim = await driver.claim({ type: stored[0].type }, request);
    expect(claim.tasks).toEqual(
      stored.map((task) => ({ task: claimedFrom(task, request), inputJson: inputOf(task.id) })),
    );
    expect(await driver.store.read(ids, 'input')).toEqual(claim.tasks);
    await expect.poll(() => heard.length).toBe(ids.length);
    expect(heard).toEqual(expect.arrayContaining(claim.tasks.map(({ task }) => task)));
    return driver;
  }

  test('a claim begins an attempt, and the lists and counts follow', async () => {
    const retried = { id: 'b', attempts: 1, history: [failedAttempt(1, 'no')], runAt: NOW - 500 };
    const driver = await expectClaimedWhole([{ id: 'a' }, retried, { id: 'c', history: [] }]);
    await driver.add('d');
    const listed = async (state: 'queued' | 'running') =>
      (await driver.store.list({ type: 't', state, limit: 10 })).map(({ id }) => id);
    expect([await listed('queued'), await listed('running')]).toEqual([['d'], ['c', 'b', 'a']]);
    expect((await driver.store.counts()).get('t')).toMatchObject({ queued: 1, running: 3 });
  });

  test('an outcome is recorded on the claimed record, and not on the one from before', async () => {
    const driver = await open();
    await driver.add('a');
    const stale = await driver.changing('a', { state: 'cancelled' });
    const [{ task }] = (await driver.claim()).tasks;
    expect(await driver.claimTypes([], {}, { tasks: [stale] })).toBeUndefined();
    await driver.commit({ tasks: [{ id: 'a', before: task, after: { ...task, state: 'succeeded' } }] });
    expect((await driver.store.counts()).get('t')).toMatchObject({ running: 0, succeeded: 1 });
  });

  test('alike tasks keep their own times and orders', async () => {
    const offsets = [0, 1, 999, 1000, 1001, 5_000_000];
    const orders = offsets.map((offset) => (NOW - HOUR) * 1000 + offset);
    await expectClaimedWhole(
      orders.map((order) => ({ id: `n${order}`, order, createdAt: Math.floor(order / 1000) })),
    );
  });

  test('a task that was created after the time of the request is claimed', async () => {
    const driver = await open();
    await driver.add({ id: 'a', createdAt: NOW + 5000, order: (NOW + 5000) * 1000 });
    const { tasks } = await driver.claim();
    expect(tasks).toMatchObject([{ task: { createdAt: NOW + 5000, history: [{ attempt: 1 }] } }]);
    expect(await driver.store.read(['a'], 'input')).toEqual(tasks);
  });

  test.each([
    ['the time that the request gives', NOW + 5000, ['a', 'b']],
    ['no time, if the request gives none', undefined, []],
  ])('a claimed task is due at %s', async (_, dueAt, due) => {
    const expiring = { id: 'b', expiresAt: NOW + 1000, dueAt: NOW + 1000 };
    const { store } = await expectClaimedWhole([{ id: 'a' }, expiring], { dueAt });
    expect(await store.takeDue(NOW + 4999, NOW + HOUR, 10)).toEqual({
      tasks: [],
      entries: [],
      nextAt: dueAt,
    });
    expect((await store.takeDue(NOW + 5000, NOW + HOUR, 10)).tasks).toEqual(due);
  });

  test('inputs come back as they were written', async () => {
    const driver = await open();
    const inputs = ['', '9007199254740993', '{ "é":\n"😀\\ud83d" }', JSON.stringify('x'.repeat(100_000))];
    await driver.commit({ tasks: inputs.map((inputJson, n) => ({ ...driver.push(`n${n}`), inputJson })) });
    expect((await driver.claim()).tasks.map(({ inputJson }) => inputJson)).toEqual(inputs);
  });

  test.each([undefined, NOW + 5000])('odd texts in a record survive a claim (dueAt %s)', async (dueAt) => {
    const tasks = ODD_TEXTS.flatMap((text, n) => [
      { id: `history${n}`, attempts: 2, history: [failedAttempt(1, text), failedAttempt(2, text)] },
      { id: `metadata${n}`, metadata: { [text]: text }, key: text, progressJson: JSON.stringify([text]) },
      {
        id: `both${n}`,
        attempts: 1,
        history: [failedAttempt(1, text)],
        error: failedAttempt(1, text).error,
        dueAt: NOW + HOUR,
      },
    ]);
    await expectClaimedWhole(tasks, { dueAt });
  });

  test.each(ODD_TEXTS)('the worker may be named %j', async (worker) => {
    await expectClaimedWhole([{ id: 'a' }], { worker });
  });

  test.each(['é', '任务😀', 'u:{x}', 'a","b', 'back\\slash', '1,0]', 'tab\t%d'])(
    'a type and an id may be named %j',
    async (name) => {
      const tasks = [{ id: name, priority: 1 }, { id: `${name}2` }, { id: `3${name}`, attempts: 1 }];
      const driver = await expectClaimedWhole(tasks.map((fields) => ({ ...fields, type: name })));
      await driver.change(name, { state: 'queued', pack: undefined });
      await driver.set('pause', true, name);
      expect(await driver.take({ type: name })).toBe('(paused)');
      await driver.set('pause', undefined, name);
      expect(idsOf(await driver.claim({ type: name, only: name }))).toEqual([name]);
    },
  );

  test('a full history drops its oldest attempt at every claim', async () => {
    const history = range(MAX_HISTORY).map((n) => failedAttempt(n + 1, `error [${n}]`));
    const driver = await expectClaimedWhole([{ id: 'a', attempts: MAX_HISTORY, history }]);
    await driver.change('a', { state: 'queued', pack: undefined });
    const before = await driver.get('a');
    expect((await driver.claim()).tasks[0].task).toEqual(claimedFrom(before));
  });

  test('every field survives a commit and a claim, also one that no store has heard of', async () => {
    const addedLater = { list: [[], {}, null, 0.1, 1e21, -7], large: Number.MAX_SAFE_INTEGER, text: '' };
    const known = {
      retry: { attempts: 3, delay: 1.5 },
      timeout: 100,
      behind: 'next',
      parent: 'parent',
      children: [],
      logs: [{ at: NOW - 1, attempt: 1, message: 'line' }],
      checkpointJson: '{}',
      table: 'notes',
    };
    const driver = await expectClaimedWhole([
      { id: 'a', addedLater },
      { id: 'b', addedLater: false },
      { id: 'c', addedLater, ...known } as Fields,
    ]);
    await driver.change('a', { state: 'succeeded', finishedAt: NOW });
    expect(await driver.get('a')).toMatchObject({ state: 'succeeded', addedLater });
  });

  test('whoever watches one task hears of its claim, whatever its id', async () => {
    const driver = await open();
    const ascii = ['a', 'abcdef', 'abcdefg', 'abcdeX'];
    const ids = [
      ...ascii,
      'abcdeé',
      'abcdeè',
      'ééééééé',
      'ééééééè',
      'éééè',
      '任务',
      'abcd😀x',
      'abcde😀',
      '😀😀😀😀',
    ];
    await driver.add(...ids);
    const heard = await Promise.all(ids.map((id) => listen(driver, changeTopic(id))));
    const { tasks } = await driver.claim();
    await expect
      .poll(() => heard.map((changes, index) => changes.filter(({ id }) => id === ids[index])))
      .toEqual(tasks.map(({ task }) => [task]));
  });

  test('listeners hear of the commit before the claim that goes with it', async () => {
    const driver = await open();
    const heard = await listen(driver, changeTopic('a'));
    await driver.claim({}, {}, { tasks: [driver.push('a')] });
    await expect.poll(() => heard.map(({ state }) => state)).toEqual(['queued', 'running']);
  });
});
