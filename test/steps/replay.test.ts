// Corner cases of a handler's life in one worker: its slot, its memory, and what counts as waiting.
import { setTimeout as delay, setImmediate as nextTurn } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { flow, RetryAfterError, task, type TaskContext } from 'millrace';
import { expect, test } from 'vitest';
import { deferred } from '#internal/util/async.js';
import { openQueue } from '../support/modes.js';
import { double, range, reaches, results } from '../support/tasks.js';
import { plainStore } from '../types/plain-store.js';
import { counted, stepsOf } from './support.js';

const waiter = task({ name: 'waiter', run: (_: unknown, ctx) => ctx.waitFor('go') });

test('a suspended handler is collected', async () => {
  setFlagsFromString('--expose-gc');
  const collect = runInNewContext('gc');
  setFlagsFromString('--no-expose-gc');
  const held: WeakRef<object>[] = [];
  const hoarder = task({
    name: 'hoarder',
    timeout: '1h',
    async run(_: null, ctx) {
      const local = { size: await ctx.step('first', () => ctx.push(double, 1).then(() => 1)) };
      held.push(new WeakRef(local), new WeakRef(ctx));
      ctx.log('noted');
      await Promise.all([ctx.sleep('nap', '1d'), ctx.waitFor('go'), ctx.run(waiter), ctx.run(double, 1)]);
      return local;
    },
  });
  const queue = await openQueue({ tasks: [hoarder, waiter, double] });
  for (const { id } of await queue.pushMany(hoarder, Array(50).fill(null)))
    await reaches(queue, id, 'waiting');
  expect(held.length).toBeGreaterThanOrEqual(100);
  await expect.poll(() => (collect(), held.filter((ref) => ref.deref()).length)).toBe(0);
});

test("handlers that stay in memory through short waits keep to the worker's concurrency", async () => {
  let [running, peak] = [0, 0];
  const napper = task({
    name: 'napper',
    async run(_: number, ctx) {
      await Promise.all(range(300).map(() => ctx.step('quick', () => {})));
      await ctx.sleep('nap', 200);
      await ctx.step('slow', async () => {
        peak = Math.max(peak, ++running);
        await delay(300);
        running--;
      });
    },
  });
  const queue = await openQueue({ tasks: [napper], concurrency: 1 });
  await results(await queue.pushMany(napper, range(2)));
  expect(peak).toBe(1);
});

test('a step that is retried without a pause lets the event loop turn between its attempts', async () => {
  let hasTurned = false;
  const eager = task({
    name: 'eager',
    run: (_: null, ctx) =>
      ctx.step(
        'poll',
        ({ attempt }) => {
          if (attempt === 1) void nextTurn().then(() => (hasTurned = true));
          if (!hasTurned) throw new RetryAfterError(0);
          return 'done';
        },
        { retry: 100 },
      ),
  });
  const queue = await openQueue({ tasks: [eager] });
  expect(await queue.run(eager, null)).toBe('done');
});

const approvalOf = async (ctx: TaskContext) => ({ value: await ctx.waitFor('go') });
const unwrap = async (approval: Promise<{ value: unknown }>) => [await approval];

test.each([
  ['Promise.all', (approval: Promise<any>) => Promise.all([approval])],
  ['an async function', unwrap],
  ['an async function after plain work', (approval: Promise<any>) => delay(5).then(() => unwrap(approval))],
])('a wait that a function began before a step suspends the task when %s awaits it', async (_, join) => {
  const main = task({
    name: 'main',
    async run(_: null, ctx) {
      const approval = approvalOf(ctx);
      await ctx.step('ask', () => {});
      return await join(approval);
    },
  });
  const queue = await openQueue({ tasks: [main] });
  await queue.push(main, null, { id: 'a' });
  await expect.poll(() => stepsOf(queue, 'a')).toEqual(['waiting', 'go waiting', 'ask succeeded']);
  await queue.signal('a', 'go', 1);
  expect(await queue.result('a')).toEqual([{ value: 1 }]);
});

test('plain work after a race is seen also behind a thenable or a promise that is settled', async () => {
  const { calls, count } = counted();
  const connected = Promise.resolve();
  const query = async () => (await connected, delay(1200));
  const main = task({
    name: 'main',
    async run(_: null, ctx) {
      await Promise.race([ctx.waitFor('never'), ctx.step('quick', () => {})]);
      await count('thenable', () => ({ then: (done: () => void) => delay(1200).then(done) }))();
      await count('query', query)();
    },
  });
  await (await openQueue({ tasks: [main] })).run(main, null);
  expect(calls).toEqual(['thenable', 'query']);
});

test("a fallback's wait gets a signal that its handler was waiting for", async () => {
  const main = task({
    name: 'main',
    run: (_: null, ctx) => Promise.all([ctx.waitFor('go'), ctx.step('bad', () => Promise.reject('no'))]),
    fallback: (_error, _input, ctx): Promise<any> => ctx.waitFor('go'),
  });
  const queue = await openQueue({ tasks: [main] });
  await queue.push(main, null, { id: 'a' });
  await reaches(queue, 'a', 'waiting');
  await queue.signal('a', 'go', 'for the fallback');
  expect(await queue.result('a')).toBe('for the fallback');
});

test('a task whose journal is still being read can be cancelled, and frees its slot', async () => {
  const store = plainStore();
  const { listEntries } = store;
  const reading = deferred();
  store.listEntries = (table) =>
    table.startsWith('j') ? (reading.resolve(), new Promise(() => {})) : listEntries(table);
  const napper = task({ name: 'napper', run: (_: null, ctx) => ctx.sleep('nap', 50) });
  const queue = await openQueue({ store, tasks: [napper, double], concurrency: 1 });
  const handle = await queue.push(napper, null);
  await reading.promise;
  await handle.cancel();
  expect(await queue.run(double, 1)).toBe(2);
});

test('cancelling a run ends the wait of its node, and cancels the children of that node', async () => {
  const node = task({ name: 'node', run: (_: unknown, ctx) => ctx.run(waiter, null, { id: 'leaf' }) });
  const outer = flow({ name: 'outer', nodes: { a: { task: 'node' } }, output: '${nodes.a}' } as any);
  const queue = await openQueue({ tasks: [node, waiter, outer] as any });
  await queue.push('outer', null, { id: 'run' });
  await reaches(queue, 'leaf', 'waiting');
  await queue.cancel('run');
  expect(await queue.stats()).toMatchObject({ cancelled: 3, waiting: 0 });
  await queue.delete('leaf');
  await queue.retry('run');
  await reaches(queue, 'leaf', 'waiting');
  await queue.signal('leaf', 'go', 'again');
  expect(await queue.result('run')).toBe('again');
});

test('a child that two parents share goes on when the one that started it is cancelled', async () => {
  const parent = task({ name: 'parent', run: (_: null, ctx) => ctx.run(waiter, null, { id: 'shared' }) });
  const queue = await openQueue({ tasks: [parent, waiter] });
  for (const id of ['first', 'second']) {
    await queue.push(parent, null, { id });
    await reaches(queue, id, 'waiting');
  }
  await queue.cancel('first');
  await queue.signal('shared', 'go', 'value');
  expect(await queue.result('second')).toBe('value');
});

test.each([undefined, 'k'])(
  'a child with the key %s is cancelled if the commit that starts it also cancels its parent',
  async (key) => {
    const { promise: turn, resolve: release } = deferred();
    const middle = task({
      name: 'middle',
      async run(_: null, ctx) {
        await turn;
        return ctx.run('unserved', null, { id: 'leaf', key });
      },
    });
    const top = task({
      name: 'top',
      async run(_: null, ctx) {
        void ctx.run(middle, null, { id: 'middle' });
        await turn;
      },
    });
    const queue = await openQueue({ tasks: [top, middle] });
    await queue.push(top, null, { id: 'top' });
    await reaches(queue, 'middle', 'running');
    await expect.poll(async () => (await queue.get('top'))!.children).toHaveLength(1);
    release();
    await queue.result('top');
    expect(await queue.stats()).toMatchObject({ succeeded: 1, cancelled: 2, queued: 0 });
    await queue.push('unserved', 2, { id: 'next', key });
    await queue.register(task({ name: 'unserved', run: (n) => n }));
    expect(await queue.result('next')).toBe(2);
  },
);

test('a step that fails while the failure of another is being stored runs afresh too', async () => {
  const main = task({
    name: 'main',
    retry: { attempts: 2, delay: 0 },
    run(_: null, ctx) {
      const work = (turns: number) => async () => {
        for (let turn = 0; turn < turns; turn++) await nextTurn();
        if (ctx.attempt === 1) throw new Error('once');
        return turns;
      };
      return Promise.all(range(8).map((turns) => ctx.step('branch', work(turns))));
    },
  });
  expect(await (await openQueue({ tasks: [main] })).run(main, null)).toEqual(range(8));
});
