import { task } from 'millrace';
import { circuitBreaker, timing } from 'millrace/builtin';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { MemoryStore } from '#internal/store/memory-store.js';
import { openQueue } from '../support/modes.js';
import { double, range, reaches, refusal } from '../support/tasks.js';
import { plainStore } from '../types/plain-store.js';

/** A store that counts what is written to it, and how often a whole table is read. */
function meteredStore() {
  const store = new MemoryStore({ finished: { max: 1e6, onEvict() {} } } as any);
  const meter = { written: 0, journalReads: 0 };
  for (const method of ['commit', 'commitAndClaim'] as const) {
    const original: any = store[method].bind(store);
    store[method] = (commit: any, ...rest: any[]) => {
      meter.written += JSON.stringify([commit.entries, commit.tasks.map(({ after }: any) => after)]).length;
      return original(commit, ...rest);
    };
  }
  const listEntries = store.listEntries.bind(store);
  store.listEntries = (table) => {
    if (table.startsWith('j')) meter.journalReads++;
    return listEntries(table);
  };
  return { store, meter };
}

test('each step writes only itself, a resume reads the journal once, and step 10,001 is refused', async () => {
  const { store, meter } = meteredStore();
  const written: number[] = [];
  const long = task({
    name: 'long',
    retry: 3,
    async run(_: null, ctx) {
      for (const n of range(9_999))
        await ctx.step('count', () => void (n % 1000 === 0 && written.push(meter.written)));
      await ctx.sleep('nap', 1100);
      await ctx.step('too many', () => {});
    },
  });
  const queue = await openQueue({ store, tasks: [long] });
  expect((await refusal(queue.run(long, null, { id: 'a' }))).message).toContain('at most 10,000 steps');
  expect(written[9] - written[8]).toBeLessThan(1.2 * (written[1] - written[0]));
  expect(meter.journalReads).toBe(1);
  const { attempts, steps } = (await queue.get('a'))!;
  expect([attempts, steps!.length]).toEqual([1, 10_000]);
});

test('a task that uses no step has no journal', async () => {
  const { store } = meteredStore();
  const queue = await openQueue({ store, tasks: [double] });
  await queue.run(double, 1, { id: 'a' });
  expect((await store.read(['a']))[0]!.task).not.toHaveProperty('table');
  expect(await queue.get('a')).not.toHaveProperty('steps');
});

test("the outputs of a task's steps are bounded together, and get shows only the short ones", async () => {
  const hoarder = task({
    name: 'hoarder',
    retry: 3,
    async run(_: null, ctx) {
      for (;;) await ctx.step('fetch', () => 'x'.repeat(1900));
    },
  });
  const queue = await openQueue({ tasks: [hoarder], maxValueBytes: 2000 });
  await refusal(queue.run(hoarder, null, { id: 'a' }));
  const { attempts, steps } = (await queue.get('a'))!;
  expect([attempts, steps!.length, steps![0].output, steps![8].error!.code]).toEqual([
    1,
    9,
    undefined,
    'TOO_LARGE',
  ]);
});

test('a task keeps 1,000 signals, and then takes only one that it waits for', async () => {
  const waiter = task({ name: 'waiter', run: (_: null, ctx) => ctx.waitFor('go') });
  const queue = await openQueue({ tasks: [waiter] });
  const handle = await queue.push(waiter, null);
  await reaches(queue, handle.id, 'waiting');
  for (const n of range(1000)) await queue.signal(handle.id, 'other', n);
  expect((await refusal(queue.signal(handle.id, 'other'))).code).toBe('QUEUE_FULL');
  await queue.signal(handle.id, 'go', 1);
  expect(await handle.result()).toBe(1);
});

test("a signal's value goes through the schema, and after a bad one the next attempt waits again", async () => {
  const schema = z.object({ at: z.coerce.date() });
  const waiter = task({
    name: 'waiter',
    retry: { attempts: 2, delay: 0 },
    run: async (_: null, ctx) => (await ctx.waitFor('go', { schema })).at.getTime(),
  });
  const queue = await openQueue({ tasks: [waiter] });
  const handle = await queue.push(waiter, null);
  await queue.signal(handle.id, 'go', { at: 'never' });
  await queue.signal(handle.id, 'go', { at: 5 });
  expect(await handle.result()).toBe(5);
  expect((await queue.get(handle.id))!.history[0].error!.message).toContain('signal.at');
});

test('the built-in middleware hears of a suspension, so a waiting probe does not block its circuit', async () => {
  const outcomes: string[] = [];
  const middleware = [
    timing(({ outcome }) => outcomes.push(outcome)),
    circuitBreaker({ failures: 1, resetAfter: 1 }),
  ];
  const main = task({
    name: 'main',
    run: (how: string, ctx) =>
      how === 'wait' ? ctx.waitFor('never') : how === 'fail' ? Promise.reject(new Error('no')) : how,
  });
  const queue = await openQueue({ tasks: [main], middleware });
  await refusal(queue.run(main, 'fail'));
  await reaches(queue, (await queue.push(main, 'wait', { delay: 5 })).id, 'waiting');
  expect(await queue.run(main, 'fine')).toBe('fine');
  expect(outcomes).toEqual(['failed', 'postponed', 'succeeded']);
});

test('steps work on a store that knows only the public contract', async () => {
  const main = task({
    name: 'main',
    async run(_: null, ctx) {
      await ctx.sleep('nap', 20);
      return ctx.run(double, (await ctx.waitFor<number>('n')) + (await ctx.step('one', () => 1)));
    },
  });
  const queue = await openQueue({ store: plainStore(), tasks: [main, double] });
  const handle = await queue.push(main, null);
  await queue.signal(handle.id, 'n', 20);
  expect(await handle.result()).toBe(42);
});

test('a task fails, and repeats no step, if release 0.1.0 has dropped the head of its journal', async () => {
  const { store } = meteredStore();
  let calls = 0;
  const main = task({
    name: 'main',
    async run(_: null, ctx) {
      await ctx.step('charge', () => ++calls);
      await ctx.sleep('nap', '1h');
    },
  });
  const queue = await openQueue({ store, tasks: [main] });
  const handle = await queue.push(main, null, { id: 'a' });
  await reaches(queue, 'a', 'waiting');
  const before = (await store.read(['a']))[0]!.task;
  const { journal, suspension, runAt, dueAt, ...kept } = before;
  const after = { ...kept, state: 'queued', revision: 'OldWrite' } as const;
  await store.commit({ revision: after.revision, tasks: [{ id: 'a', before, after }], entries: [] });
  expect((await refusal(handle.result())).message).toContain('release 0.1.0');
  expect(calls).toBe(1);
});
