import { flow, task, type Task } from 'millrace';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { counted, stepsOf } from '../steps/support.js';
import { inEveryMode } from '../support/modes.js';
import { double, fail, gated, range, reaches, refusal, results } from '../support/tasks.js';

const waiter = task({ name: 'waiter', run: (_: unknown, ctx) => ctx.waitFor('go') });

inEveryMode((open) => {
  test('ctx.run gives the outputs of tasks and flows, on a worker with one slot', async () => {
    const twice = flow({
      name: 'twice',
      nodes: { a: { task: 'double', input: '${input}' } },
      output: '${nodes.a}',
    } as any);
    const parent = task({
      name: 'parent',
      async run(_: null, ctx) {
        const all = await Promise.all(range(300).map((n) => ctx.run(double, n)));
        return [
          all,
          await ctx.run(twice as any, 4, { priority: 3 }),
          await ctx.run('double', 5, { delay: 20 }),
        ];
      },
    });
    const { queue } = await open({ tasks: [parent, double], concurrency: 1 });
    expect(await queue.run(parent, null, { id: 'a' })).toEqual([range(300).map((n) => 2 * n), 8, 10]);
    const { steps, children, attempts } = (await queue.get('a'))!;
    expect([attempts, children]).toEqual([1, steps!.map(({ task: id }) => id)]);
    expect(await queue.get(children[300])).toMatchObject({ type: 'twice', parent: 'a', priority: 3 });
    expect((await queue.stats()).succeeded).toBe(304);
  });

  test('a type can run itself under a fleet-wide concurrency of one', async () => {
    const fib: Task<'fib', number, number> = task({
      name: 'fib',
      concurrency: 1,
      run: async (n: number, ctx): Promise<number> =>
        n < 2 ? n : (await Promise.all([ctx.run(fib, n - 1), ctx.run(fib, n - 2)])).reduce((a, b) => a + b),
    });
    const { queue } = await open({ tasks: [fib] });
    expect(await queue.run(fib, 7)).toBe(13);
  });

  test("a child's failure is thrown as run() throws it, and a new child starts only if it escapes", async () => {
    const codes: string[] = [];
    const parent = task({
      name: 'parent',
      retry: { attempts: 2, delay: 0 },
      async run(_: null, ctx) {
        await ctx.run(fail, 'caught').catch((error) => codes.push(`${error.code} ${error.cause.message}`));
        await ctx.run(fail, 'escapes');
      },
    });
    const { queue } = await open({ tasks: [parent, fail] });
    expect((await refusal(queue.run(parent, null))).message).toContain('escapes');
    expect(new Set(codes)).toEqual(new Set(['TASK_FAILED caught']));
    expect((await queue.list({ type: 'fail' })).items.map(({ input }) => input)).toEqual([
      'escapes',
      'escapes',
      'caught',
    ]);
  });

  test('children keep their outputs when their calls are reordered, or their inputs differ in each replay', async () => {
    let noise = 100;
    const parent = task({
      name: 'parent',
      retry: 2,
      async run(_: null, ctx) {
        const outputs = [];
        for (const n of ctx.attempt === 1 ? [1, 2] : [2, 1]) outputs.push(await ctx.run(double, n));
        await ctx.run(double, noise++);
        if (ctx.attempt === 1) throw new Error('deploy');
        return outputs;
      },
    });
    const { queue } = await open({ tasks: [parent, double] });
    expect(await queue.run(parent, null)).toEqual([4, 2]);
    expect((await queue.stats()).succeeded).toBe(4);
  });

  test('parents that give one id share the child, also after its end, and a refused push is an error', async () => {
    const child = gated();
    const typed = task({ name: 'typed', input: z.string(), run: (text) => text });
    const parent = task({
      name: 'parent',
      run: (n: number, ctx) =>
        (n < 0 ? ctx.run(typed, n as any) : ctx.run(child.task, n, { id: 'shared' })).catch(
          ({ code }) => code,
        ),
    });
    const { queue } = await open({ tasks: [parent, child.task, typed], results: new Map() });
    await queue.push(child.task, 1, { id: 'shared' });
    await child.hasStarted(1);
    const handles = await queue.pushMany(parent, [1, 1, 1]);
    for (const { id } of handles) await reaches(queue, id, 'waiting');
    await handles.pop()!.cancel();
    child.releaseAll();
    expect(await results(handles)).toEqual([1, 1]);
    expect(await results(await queue.pushMany(parent, [1, 2, -1]))).toEqual([1, 'CONFLICT', 'INVALID_INPUT']);
    expect(child.started).toEqual([1]);
  });

  test('cancelling a task cancels its children at every depth, and a retry starts them afresh', async () => {
    const middle = task({ name: 'middle', run: (_: null, ctx) => ctx.run(waiter, null, { id: 'leaf' }) });
    const parent = task({ name: 'parent', run: (_: null, ctx) => ctx.run(middle, null, { id: 'middle' }) });
    const { queue } = await open({ tasks: [parent, middle, waiter] });
    await queue.push(parent, null, { id: 'a' });
    await reaches(queue, 'leaf', 'waiting');
    await queue.cancel('a');
    expect(await stepsOf(queue, 'a')).toEqual(['cancelled', 'middle cancelled']);
    expect(await stepsOf(queue, 'leaf')).toEqual(['cancelled', 'go cancelled']);
    expect((await queue.get('leaf'))!.history).toMatchObject([{ error: { code: 'CANCELLED' } }]);
    await queue.retry('a');
    await reaches(queue, 'leaf', 'waiting');
    await queue.signal('leaf', 'go', 'again');
    expect(await queue.result('a')).toBe('again');
  });

  test('a child that loses a race is cancelled, and one whose parent fails is kept for the retry', async () => {
    const racer = task({
      name: 'racer',
      run: (_: null, ctx) => Promise.race([ctx.run(waiter, null, { id: 'loser' }), ctx.run(double, 2)]),
    });
    let input: any = 'no';
    const parent = task({
      name: 'parent',
      run: (_: null, ctx) =>
        Promise.all([
          ctx.run(waiter, null, { id: 'kept' }),
          ctx.run(input === 'no' ? 'fail' : 'double', input),
        ]),
    });
    const { queue } = await open({ tasks: [racer, parent, waiter, double, fail] });
    expect(await queue.run(racer, null)).toBe(4);
    expect((await queue.get('loser'))!.state).toBe('cancelled');
    await refusal(queue.run(parent, null, { id: 'a' }));
    await queue.signal('kept', 'go', 'late');
    await queue.result('kept');
    await queue.delete('kept');
    input = 3;
    await queue.retry('a');
    expect(await queue.result('a')).toEqual(['late', 6]);
  });

  test('a replay does not push a child again, and equal pushes in two steps are two children', async () => {
    const { calls, count } = counted();
    const child = task({ name: 'child', run: count('child', () => 1) });
    const parent = task({
      name: 'parent',
      async run(_: null, ctx) {
        await ctx.push(child, undefined, { id: 'plain' });
        await ctx.step('first', () => ctx.push(child).then(({ id }) => id));
        await ctx.waitFor('go');
        await ctx.step('second', () => ctx.push(child).then(({ id }) => id));
      },
    });
    const { queue } = await open({ tasks: [parent, child] });
    const handle = await queue.push(parent, null, { id: 'a' });
    await reaches(queue, 'a', 'waiting');
    await queue.result('plain');
    await queue.delete('plain');
    await queue.signal('a', 'go');
    await handle.result();
    await expect.poll(() => calls).toHaveLength(3);
    expect(await queue.get('plain')).toBeUndefined();
  });

  test('parents that await children of ctx.push do not take every slot, also in a recursion', async () => {
    const parent = task({
      name: 'parent',
      run: async (n: number, ctx) => (await ctx.push(double, n)).result(),
    });
    const down: Task<'down', number, number> = task({
      name: 'down',
      run: async (n: number, ctx): Promise<number> =>
        n === 0 ? 0 : 1 + (await (await ctx.push(down, n - 1)).result()),
    });
    const { queue } = await open({ tasks: [parent, double, down], concurrency: 2 });
    expect(await results(await queue.pushMany(parent, range(50)))).toEqual(range(50).map((n) => 2 * n));
    expect(await results(await queue.pushMany(down, [9, 9, 9]))).toEqual([9, 9, 9]);
  });

  test('a lent slot goes to no further parent while the children run elsewhere', async () => {
    const parent = task({
      name: 'parent',
      run: async (n: number, ctx) => (await ctx.push('elsewhere', n)).result(),
    });
    const { queue } = await open({ tasks: [parent, double], concurrency: 2 });
    await queue.pushMany(parent, range(10));
    await expect.poll(async () => (await queue.list({ type: 'elsewhere' })).items).toHaveLength(2);
    expect(await results(await queue.pushMany(double, range(20)))).toHaveLength(20);
    expect((await queue.stats()).running).toBe(2);
  });
});
