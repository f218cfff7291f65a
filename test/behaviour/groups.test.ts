import { flow, limit, RetryAfterError, task } from 'millrace';
import { expect, test } from 'vitest';
import { inEveryMode } from '../support/modes.js';
import { gated, range, reaches, refusal, results, takeTurn } from '../support/tasks.js';

/** The group of these inputs is their first letter. */
const byLetter = { group: (input: string) => input[0] };
const inputs = (text: string) => text.split(' ');

inEveryMode((open) => {
  test('groups take turns by weight, and a late group does not wait for a backlog', async () => {
    const work = gated();
    work.releaseAll();
    const { queue, worker } = await open({ concurrency: 1 });
    await queue.setLimits({ type: 'gated', group: 'b' }, { weight: 2 });
    const handles = await queue.pushMany('gated', inputs('a1 a2 a3 a4 a5 b1 b2 b3 c1'), byLetter);
    await worker.register(work.task);
    await results(handles);
    expect(work.started).toEqual(inputs('a1 b1 b2 c1 a2 b3 a3 a4 a5'));
    expect(work.contexts.map(({ group }) => group).join('')).toBe('abbcabaaa');
    expect((await queue.get(handles[0].id))!.group).toBe('a');
  });

  test('a group at its concurrency holds back no other, over all workers', async () => {
    const work = gated({ groups: { concurrency: 2 } });
    const { queue, worker, addWorker } = await open({ tasks: [work.task] });
    await addWorker({ tasks: [work.task] });
    const handles = await queue.pushMany('gated', inputs('a1 a2 a3 a4 b1'), byLetter);
    await work.hasStarted(3);
    await takeTurn(worker);
    expect(work.started.toSorted()).toEqual(inputs('a1 a2 b1'));
    await handles[0].cancel();
    await work.hasStarted(4);
    work.release('a2');
    await work.hasStarted(5);
    expect(work.started.slice(3)).toEqual(inputs('a3 a4'));
  });

  test("a group's rate limit lets it go on in the next window", async () => {
    const starts: [string, number][] = [];
    const call = task({
      name: 'call',
      groups: { rateLimit: { max: 2, per: 300 } },
      run: (input: string) => void starts.push([input, Date.now()]),
    });
    const { queue } = await open({ tasks: [call] });
    const before = Date.now();
    await results(await queue.pushMany(call, inputs('a1 a2 a3 b1'), byLetter));
    expect(starts.map(([input]) => input)).toEqual(inputs('a1 b1 a2 a3'));
    expect(starts[3][1] - before).toBeGreaterThanOrEqual(299);
  });

  test('a paused group waits, and is listed with its backlog', async () => {
    const work = gated();
    const { queue, worker } = await open({ tasks: [work.task] });
    await queue.pause({ type: work.task, group: 'a' });
    await queue.pushMany('gated', inputs('a1 a2 b1'), byLetter);
    await work.hasStarted(1);
    await takeTurn(worker);
    expect(work.started).toEqual(['b1']);
    expect(await queue.groups()).toEqual([
      { type: 'gated', group: 'a', queued: 2, running: 0, oldestWaitMs: expect.any(Number), paused: true },
    ]);
    expect((await queue.stats()).types.find(({ type }) => type === 'gated')!.paused).toBe(false);
    await queue.resume({ type: 'gated', group: 'a' });
    await work.hasStarted(3);
    expect([await queue.groups(), await queue.limits()]).toEqual([[], []]);
  });

  test('an override holds at once, outlasts a new worker, and ends when it is cleared', async () => {
    const work = gated({ concurrency: 3, groups: { concurrency: 5 } });
    const { queue, worker } = await open();
    await queue.setLimits({ type: 'gated' }, { concurrency: 1 });
    await queue.pushMany('gated', range(6), { group: 'a' });
    await worker.register(work.task);
    await work.hasStarted(1);
    await takeTurn(worker);
    await queue.setLimits({ type: 'gated', group: 'a' }, { concurrency: 2 });
    const groups = { concurrency: 5 };
    expect(await queue.limits()).toEqual([
      {
        type: 'gated',
        declared: { concurrency: 3, groups },
        override: { concurrency: 1 },
        effective: { concurrency: 1, groups },
      },
      {
        type: 'gated',
        group: 'a',
        declared: groups,
        override: { concurrency: 2 },
        effective: { concurrency: 2, weight: 1 },
        paused: false,
      },
    ]);
    expect(work.started).toEqual([0]);
    await queue.setLimits({ type: 'gated' }, null);
    await work.hasStarted(2);
    await takeTurn(worker);
    await queue.setLimits({ type: 'gated', group: 'a' }, null);
    await work.hasStarted(3);
    await takeTurn(worker);
    expect(work.peak).toBe(3);
  });

  test('types share a named limit, and a backlog of one does not keep the other out', async () => {
    const api = limit({ name: 'api', concurrency: 2 });
    const [first, second] = ['first', 'second'].map((name) => gated({ name, limits: [api] }));
    const { queue, worker, addWorker } = await open({ tasks: [first.task] });
    await (await addWorker({ tasks: [] })).register(second.task);
    await queue.pushMany('first', range(100));
    await first.hasStarted(2);
    await queue.pushMany('second', range(5));
    await takeTurn(worker);
    expect(second.started).toEqual([]);
    for (let n = 0; second.started.length === 0; n++) {
      first.release(n);
      await expect.poll(() => first.started.length + second.started.length).toBe(3 + n);
    }
    expect(first.started.length).toBeLessThan(10);
    expect(first.running + second.running).toBe(2);

    await queue.setLimits(api, { concurrency: 4 });
    await expect.poll(() => first.running + second.running).toBe(4);
    expect(await queue.limits()).toEqual([
      {
        limit: 'api',
        declared: { concurrency: 2 },
        override: { concurrency: 4 },
        effective: { concurrency: 4 },
        types: ['first', 'second'],
      },
    ]);
  });

  test('a raised limit frees a type, although another that waited before it has lost its workers', async () => {
    const api = limit({ name: 'api', rateLimit: { max: 1, per: '1h' } });
    const [gone, staying] = ['gone', 'staying'].map((name) => task({ name, limits: [api], run: () => name }));
    const { queue, worker, addWorker } = await open({ tasks: [staying] });
    const other = await addWorker({ tasks: [] });
    await other.register(gone);
    await queue.run(gone);
    await queue.push(gone);
    await takeTurn(other);
    if (other !== worker) await other.close();
    await queue.setLimits(api, { rateLimit: { max: 100, per: '1h' } });
    expect(await queue.run(staying)).toBe('staying');
  });

  test.each([
    ['group', 'a', inputs('a1 b1')],
    ['group', undefined, inputs('a1 b1')],
    ['type', 'a', inputs('a1')],
  ] as const)(
    'a RetryAfterError holds the %s of a task in group %s, even at its last attempt',
    async (hold, group, early) => {
      const starts = new Map<string, number>();
      const call = task({
        name: 'call',
        run(input: string) {
          starts.set(input, Date.now());
          if (input === 'a1') throw new RetryAfterError(600, { hold });
        },
      });
      const { queue } = await open({ tasks: [call] });
      await reaches(queue, (await queue.push(call, 'a1', { group })).id, 'failed');
      await results([await queue.push(call, 'a2', { group }), await queue.push(call, 'b1', { group: 'b' })]);
      const held = Array.from(starts).filter(([input]) => !early.includes(input));
      for (const [, at] of held) expect(at - starts.get('a1')!).toBeGreaterThanOrEqual(599);
      expect(Array.from(starts.keys()).slice(0, early.length)).toEqual(early);
    },
  );

  test('a RetryAfterError holds the group from within a step that has retries of its own', async () => {
    const starts = new Map<string, number>();
    const call = task({
      name: 'call',
      async run(input: string, ctx) {
        const work = ({ attempt }: { attempt: number }) => {
          if (attempt === 1) starts.set(input, Date.now());
          if (input === 'first' && attempt === 1) throw new RetryAfterError(600, { hold: 'group' });
        };
        await ctx.step('call', work, { retry: 2 });
      },
    });
    const { queue } = await open({ tasks: [call] });
    const first = await queue.push(call, 'first', { group: 'a' });
    await reaches(queue, first.id, 'waiting');
    await results([first, await queue.push(call, 'second', { group: 'a' })]);
    expect(starts.get('second')! - starts.get('first')!).toBeGreaterThanOrEqual(599);
  });

  test("children, a flow's nodes and a schedule's tasks get the group", async () => {
    const leaf = task({ name: 'leaf', run: (_: unknown, ctx) => ctx.group ?? null });
    const pipeline = flow({ name: 'pipeline', nodes: { only: { task: leaf } } });
    const parent = task({
      name: 'parent',
      run: async (_: unknown, ctx) => [
        await (await ctx.push(leaf, 1)).result(),
        await (await ctx.push(leaf, 2, { group: 'own' })).result(),
        await ctx.run(leaf, 3),
        await ctx.run(pipeline, 4),
      ],
    });
    const { queue } = await open({ tasks: [leaf, pipeline, parent] });
    expect(await queue.run(parent, null, { group: 'acme' })).toEqual(['acme', 'own', 'acme', 'acme']);
    expect(await queue.run(parent, null)).toEqual([null, 'own', null, null]);
    await queue.schedule('nightly', { every: '1d', task: leaf, options: { group: 'acme' } });
    expect(await (await queue.runSchedule('nightly')).result()).toBe('acme');
    expect((await refusal(queue.pause({ type: pipeline, group: 'acme' }))).message).toContain(
      'names the flow',
    );
  });

  test.each([
    [{ group: 'a' }, { concurrency: 1 }, 'target.group'],
    [{ type: 't', limit: 'api' }, { concurrency: 1 }, 'target'],
    [{ type: 't' }, { weight: 2 }, 'limits.weight'],
    [{ limit: 'api' }, { groups: { concurrency: 1 } }, 'limits.groups'],
    [{ type: 't', group: 'a\0' }, { concurrency: 1 }, 'target.group'],
    [{ type: 't', group: 'a' }, { concurrency: 0 }, 'limits.concurrency'],
    [{ type: 't' }, undefined, 'limits'],
  ])('setLimits refuses %j with %j', async (target, limits, path) => {
    const { queue } = await open();
    expect(await refusal(queue.setLimits(target as any, limits as any))).toMatchObject({
      code: 'INVALID_INPUT',
      path,
    });
  });

  test('a worker refuses two different limits of one name', async () => {
    const { worker } = await open();
    const [one, two] = [1, 2].map((concurrency) =>
      task({ name: `t${concurrency}`, limits: [limit({ name: 'api', concurrency })], run() {} }),
    );
    expect(() => worker.register(one, two)).toThrow('Two limits are named "api"');
  });
});
