import { flow, task } from 'millrace';
import { expect, test } from 'vitest';
import { inEveryMode } from '../support/modes.js';
import { echo, fail, gated, range, reaches, refusal, results, takeTurn } from '../support/tasks.js';

const summary = (handles: { id: string; duplicate: boolean }[]) => ({
  tasks: new Set(handles.map(({ id }) => id)).size,
  added: handles.filter(({ duplicate }) => !duplicate).length,
});

inEveryMode((open) => {
  test('unique gives the unfinished task, and is free once that has ended', async () => {
    const work = gated();
    const { queue } = await open({ tasks: [work.task, echo] });
    const first = await queue.push('gated', 1, { unique: 'x' });
    await work.hasStarted(1);
    const second = await queue.push('gated', 2, { unique: 'x' });
    expect([first.duplicate, second.duplicate, second.id]).toEqual([false, true, first.id]);
    expect(await queue.get(first.id)).toMatchObject({ unique: 'x', input: 1 });
    expect(await queue.run(echo, 'another type', { unique: 'x' })).toBe('another type');
    const running = queue.run('gated', 3, { unique: 'x' });
    await queue.push(echo, 'after the run');
    work.releaseAll();
    expect([await second.result(), await running]).toEqual([1, 1]);
    expect(await queue.run('gated', 4, { unique: 'x' })).toBe(4);
  });

  test.each([
    { unique: 'x' },
    { throttle: { key: 'x', per: '1h' } },
    { debounce: { key: 'x', wait: '1h' } },
  ] as const)('pushes with %j from many producers at once add one task', async (options) => {
    const { queue, addWorker } = await open();
    const producers = [queue, await addWorker(), await addWorker()];
    const handles = await Promise.all(range(60).map((n) => producers[n % 3].push('t', n, options)));
    handles.push(...(await queue.pushMany('t', range(1500), options)));
    expect(summary(handles)).toEqual({ tasks: 1, added: 1 });
    expect((await queue.list({ type: 't' })).items).toHaveLength(1);
  });

  test('pushMany merges by a function of the input', async () => {
    const { queue } = await open();
    const handles = await queue.pushMany('t', range(6), {
      unique: (n: any) => (n < 4 ? `u${n % 2}` : undefined),
    });
    expect(handles.map(({ duplicate }) => duplicate)).toEqual([false, false, true, true, false, false]);
    expect(handles[3].id).toBe(handles[1].id);
  });

  test("deleting or retrying an old task does not touch a newer one's value", async () => {
    const { queue } = await open();
    const push = () => queue.push('t', null, { unique: 'x' });
    const [old, older] = [await push().then((each) => each.cancel().then(() => each)), await push()];
    await older.cancel();
    const current = await push();
    await queue.delete(older.id);
    expect((await push()).id).toBe(current.id);
    expect((await refusal(queue.retry(old.id))).message).toContain(current.id);
    await current.cancel();
    await queue.retry(old.id);
    expect((await push()).id).toBe(old.id);
  });

  test('a retry of a type restarts one task for each value', async () => {
    const { queue } = await open({ tasks: [fail] });
    for (const n of range(3)) await refusal(queue.run(fail, `${n}`, { unique: 'x' }));
    await queue.pause({ type: fail });
    expect(await queue.retry({ type: fail })).toBe(1);
  });

  test('throttle merges for its whole span, also after the task and its retention have ended', async () => {
    const { queue } = await open({ tasks: [echo], retention: 1 });
    const push = (input: number, per: '1h' | number) =>
      queue.run(echo, input, { throttle: { key: `${per}`, per } });
    expect([await push(1, '1h'), await push(2, 100)]).toEqual([1, 2]);
    await expect.poll(() => push(3, 100)).toBe(3);
    expect(await push(4, '1h')).toBe(1);
    await queue.delete({ type: echo });
    expect(await push(5, '1h')).toBe(5);
  });

  test('debounce runs once with the last input, and gives every push that result', async () => {
    const { queue, worker } = await open();
    const debounce = { key: 'x', wait: 50 };
    const handles = [await queue.push(echo, 'first', { debounce })];
    await reaches(queue, handles[0].id, 'queued');
    const before = Date.now();
    handles.push(
      await queue.push(echo, 'x'.repeat(5000), { debounce }),
      await queue.push(echo, 'last', { debounce }),
    );
    await worker.register(echo);
    expect(await results(handles)).toEqual(['last', 'last', 'last']);
    const record = (await queue.get(handles[0].id))!;
    expect(record.startedAt! - before).toBeGreaterThanOrEqual(49);
    expect(record.key).toBeUndefined();
  });

  test('pushes put a debounced task off, but not past maxWait', async () => {
    const { queue } = await open();
    const push = (wait: '1h' | '2h' | '3h') =>
      queue.push('t', null, { debounce: { key: 'x', wait, maxWait: '3h' } });
    const startOf = async ({ id }: { id: string }) =>
      queue.get(id).then((task) => task!.runAt! - task!.createdAt);
    expect(await startOf(await push('1h'))).toBeLessThan(3_601_000);
    expect(await startOf(await push('2h'))).toBeGreaterThanOrEqual(7_200_000);
    expect(await startOf(await push('3h'))).toBe(10_800_000);
  });

  test('pushes while a debounced task runs make one more task, after it', async () => {
    const work = gated();
    const { queue, worker } = await open({ tasks: [work.task] });
    const push = (n: number) => queue.push('gated', n, { debounce: { key: 'x', wait: 1 } });
    const first = await push(0);
    await work.hasStarted(1);
    const later = [await push(1), await push(2), await push(3)];
    expect(summary([first, ...later])).toEqual({ tasks: 2, added: 2 });
    await reaches(queue, later[0].id, 'queued');
    await takeTurn(worker);
    expect(work.started).toEqual([0]);
    work.releaseAll();
    expect(await results([first, ...later])).toEqual([0, 3, 3, 3]);
    expect(work.started).toEqual([0, 3]);
  });

  test('a run of a flow can be debounced', async () => {
    const pipeline = flow({ name: 'pipeline', nodes: { only: { task: echo } } });
    const { queue } = await open({ tasks: [echo, pipeline] });
    const handles = await queue.pushMany(pipeline, [1, 2, 3], { debounce: { key: 'x', wait: 20 } });
    expect(await results(handles)).toEqual([3, 3, 3]);
  });

  test('a push that is repeated with its id gets the same answer and changes nothing', async () => {
    const { queue } = await open();
    const debounce = { key: 'x', wait: '1h' } as const;
    const push = (id: string) => queue.push('t', id, { id, debounce });
    for (const id of ['a', 'b', 'c']) await push(id);
    expect([await push('a'), await push('b')]).toMatchObject([
      { id: 'a', duplicate: false },
      { id: 'a', duplicate: true },
    ]);
    expect((await queue.get('a'))!.input).toBe('c');
    await queue.cancel('a');
    expect((await push('b')).id).toBe('a');
    expect((await queue.stats()).scheduled).toBe(0);
  });

  test("a handler's merged push is not made again when the handler resumes", async () => {
    const parent = task({
      name: 'parent',
      async run(_: unknown, ctx) {
        const { id, duplicate } = await ctx.push('t', null, { unique: 'x' });
        await ctx.waitFor('go');
        return { id, duplicate };
      },
    });
    const { queue } = await open({ tasks: [parent] });
    const earlier = await queue.push('t', null, { unique: 'x' });
    const handle = await queue.push(parent, null);
    await reaches(queue, handle.id, 'waiting');
    await earlier.cancel();
    await queue.signal(handle.id, 'go');
    expect(await handle.result()).toEqual({ id: earlier.id, duplicate: true });
    expect((await queue.list({ type: 't' })).items).toHaveLength(1);
  });

  test('a full queue still merges', async () => {
    const { queue } = await open({ maxPending: 1 });
    const handles = await queue.pushMany('t', range(3), { unique: 'x' });
    expect((await queue.push('t', 3, { unique: 'x' })).id).toBe(handles[0].id);
    expect((await refusal(queue.push('t', 4, { unique: 'y' }))).code).toBe('QUEUE_FULL');
  });

  test.each([
    [{ unique: 'x', throttle: { key: 'x', per: 1 } }, 'options.throttle'],
    [{ unique: 'x', debounce: { key: 'x', wait: 1 } }, 'options.debounce'],
    [{ debounce: { key: 'x', wait: 1 }, delay: 1 }, 'options.delay'],
    [{ debounce: { key: 'x', wait: 1 }, key: 'k' }, 'options.key'],
    [{ debounce: { key: 'x', wait: 2, maxWait: 1 } }, 'options.debounce.maxWait'],
    [{ throttle: { key: 'x' } }, 'options.throttle.per'],
    [{ unique: '' }, 'options.unique'],
  ])('refuses %j', async (options, path) => {
    const { queue } = await open();
    expect(await refusal(queue.push('t', null, options as any))).toMatchObject({
      code: 'INVALID_INPUT',
      path,
    });
  });
});
