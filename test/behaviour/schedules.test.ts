import { task } from 'millrace';
import { expect, test } from 'vitest';
import { tickOnThread } from '../fixtures/tick-task.js';
import { inEveryMode } from '../support/modes.js';
import { double, echo, refusal } from '../support/tasks.js';

const tickOf = task({ name: 'tickOf', run: (_: unknown, ctx) => ctx.scheduledAt });
const untilSignal = task({ name: 'untilSignal', run: (_: unknown, ctx) => ctx.waitFor('end') });
const timesOf = (handles: { id: string }[]) => handles.map(({ id }) => id.split('@')[1].slice(0, 16));

inEveryMode((open) => {
  test('tells a task its tick, and a task that was pushed by hand none', async () => {
    const { queue } = await open({ tasks: [tickOf] });
    const { nextRunAt } = await queue.schedule('s', { every: 50, task: tickOf });
    const id = `s@${new Date(nextRunAt!).toISOString()}`;
    await expect.poll(() => queue.get(id)).toMatchObject({ scheduledAt: nextRunAt, output: nextRunAt });
    expect(await queue.run(tickOf, undefined, { id: 'plain' })).toBeUndefined();
    expect(await queue.get('plain')).not.toHaveProperty('scheduledAt');
  });

  test.each(['untilSignal', 'waits'])(
    'drops and counts the ticks while the last %s is unfinished',
    async (type) => {
      const { queue, worker, addWorker } = await open({ tasks: [untilSignal] });
      await queue.publish({ name: 'waits', nodes: { park: { wait: 'end' } } });
      const declared = { every: 20, overlap: 'skip', task: type } as const;
      await Promise.all([queue, worker, await addWorker()].map((each) => each.schedule('s', declared)));
      const read = async () => (await queue.schedules())[0];
      await expect.poll(async () => (await read()).skippedTicks).toBeGreaterThanOrEqual(5);
      const before = await queue.schedule('s', declared);
      expect(before.skippedTicks).toBeGreaterThanOrEqual(5);
      expect(before.lastSkippedAt).toBeGreaterThan(before.lastRunAt!);
      expect((await queue.list()).items.map(({ id }) => id)).toEqual([before.lastTaskId]);

      await queue.signal(before.lastTaskId!, 'end');
      await expect.poll(async () => (await read()).lastTaskId).not.toBe(before.lastTaskId);
      const { lastTaskId } = await read();
      const byHand = await queue.runSchedule('s');
      await queue.pause({ schedule: 's' });
      await queue.signal(byHand.id, 'end');
      expect((await queue.list()).items).toHaveLength(3);
      await queue.signal(lastTaskId!, 'end');
      await byHand.result();
      expect((await queue.get(byHand.id))!.startedAt).toBeGreaterThanOrEqual(
        (await queue.get(lastTaskId!))!.finishedAt!,
      );
    },
  );

  test('tells a task on a thread its tick', async () => {
    const { queue } = await open({ tasks: [tickOnThread] });
    await queue.schedule('s', { cron: '0 0 1 1 *', task: tickOnThread });
    const [handle] = await queue.backfill('s', { from: '2024-01-01', to: '2024-01-01' });
    expect(await handle.result()).toBe(Date.UTC(2024, 0, 1));
  });

  test('runs a paused schedule now, and leaves the schedule as it is', async () => {
    const { queue } = await open({ tasks: [tickOf] });
    await queue.schedule('yearly', { cron: '0 0 1 1 *', task: tickOf, options: { priority: 2 } });
    await queue.pause({ schedule: 'yearly' });
    const before = await queue.schedules();
    const handle = await queue.runSchedule<number>('yearly');
    const scheduledAt = await handle.result();
    expect(scheduledAt).toBeTypeOf('number');
    expect(await queue.get(handle.id)).toMatchObject({ priority: 2, scheduledAt });
    expect(await queue.schedules()).toEqual(before);
    expect((await refusal(queue.runSchedule('yealy'))).message).toContain('Did you mean "yearly"?');
  });

  test("backfills in the schedule's time zone, and pushes no tick twice", async () => {
    const { queue } = await open({ tasks: [tickOf] });
    const nightly = { cron: '30 0,2 * * *', timezone: 'Europe/Paris', task: tickOf };
    await queue.schedule('s', nightly);
    const first = await queue.backfill('s', { from: '2024-03-31', to: '2024-04-01' });
    expect(timesOf(first)).toEqual([
      '2024-03-30T23:30',
      '2024-03-31T01:30',
      '2024-03-31T22:30',
      '2024-04-01T00:30',
    ]);
    expect(await first[0].result()).toBe(Date.parse('2024-03-30T23:30Z'));

    await queue.schedule('s', { ...nightly, input: 'changed' });
    const second = await queue.backfill('s', { from: new Date('2024-04-01T00:30Z'), to: '2024-04-02T00:30' });
    expect(timesOf(second)).toEqual(['2024-04-01T00:30', '2024-04-01T22:30']);
    expect((await queue.list()).items.map(({ input }) => input)).toEqual([
      'changed',
      ...first.map(() => undefined),
    ]);
  });

  test('backfills an interval on its own ticks, also across a pause, in several commits', async () => {
    const { queue } = await open();
    const { nextRunAt } = await queue.schedule('s', { every: '1h', task: 'later' });
    const range = { from: nextRunAt! - 2500 * 3_600_000, to: '9000-01-01' };
    await queue.pause({ schedule: 's' });
    const [ticks] = await Promise.all([queue.backfill('s', range), queue.backfill('s', range)]);
    await queue.resume({ schedule: 's' });
    expect((await queue.schedules())[0].nextRunAt).toBe(nextRunAt);
    await queue.backfill('s', range);
    expect([ticks.length, (await queue.stats()).queued]).toEqual([2500, 2500]);
    expect((await queue.get(ticks[0].id))!.scheduledAt).toBe(range.from);
  });

  test('refuses a wrong backfill and pushes nothing', async () => {
    const { queue } = await open();
    await queue.schedule('s', { every: '1h', task: 'later' });
    const cases: [any, string, string][] = [
      [{}, 'INVALID_INPUT', 'range.from'],
      [{ from: '2024-02-30' }, 'INVALID_INPUT', 'range.from'],
      [{ from: '9000-01-01', to: '9000-01-02' }, 'INVALID_INPUT', 'range.from'],
      [{ from: '2024-02-02', to: '2024-02-01' }, 'INVALID_INPUT', 'range.from'],
      [{ from: '2024-02-02', to: 'today' }, 'INVALID_INPUT', 'range.to'],
      [{ from: '2024-02-02', until: 0 }, 'INVALID_INPUT', 'range.until'],
      [{ from: 0 }, 'TOO_LARGE', 'range'],
    ];
    for (const [range, code, path] of cases)
      expect(await refusal(queue.backfill('s', range))).toMatchObject({ code, path });
    expect((await refusal(queue.backfill('other', { from: 0 }))).code).toBe('NOT_FOUND');
    expect((await queue.stats()).queued).toBe(0);
  });

  test('pushes one task for each tick, however many processes declare the schedule', async () => {
    const { queue, worker, addWorker } = await open({ tasks: [double] });
    const declared = { every: 100, task: double, input: 21, options: { priority: 3 } };
    const all = [queue, worker, await addWorker()];
    await Promise.all(all.map((each) => each.schedule('often', declared)));
    await expect.poll(async () => (await queue.stats()).succeeded).toBeGreaterThanOrEqual(5);
    await queue.pause({ schedule: 'often' });
    const { items } = await queue.list();
    const ticks = items.map(({ id }) => Date.parse(id.replace('often@', '')));
    expect(new Set(ticks.map((tick) => tick % 100)).size).toBe(1);
    expect(items.at(-1)).toMatchObject({ output: 42, priority: 3 });
    expect(await queue.schedules()).toStrictEqual([
      {
        name: 'often',
        type: 'double',
        input: 21,
        every: 100,
        missed: 'once',
        options: { priority: 3 },
        paused: true,
        lastRunAt: ticks[0],
        lastTaskId: items[0].id,
      },
    ]);

    expect((await queue.schedule('often', declared)).paused).toBe(true);
    await queue.resume({ schedule: 'often' });
    await expect.poll(async () => (await queue.list()).items.length).toBeGreaterThan(items.length);
    expect([await queue.unschedule('often'), await queue.unschedule('often')]).toEqual([true, false]);
    expect(await queue.schedules()).toEqual([]);
  });

  test('takes cron with seconds and a time zone, and declaring it again moves nothing', async () => {
    const { queue } = await open({ tasks: [echo] });
    const nightly = await queue.schedule('nightly', {
      cron: '30 2 * * *',
      timezone: 'Asia/Kolkata',
      task: echo,
    });
    expect(new Date(nightly.nextRunAt!).toISOString()).toMatch(/T21:00:00.000Z$/);
    const hourly = await queue.schedule('hourly', { every: '1h', task: 'echo', input: 1 });
    const updated = await queue.schedule('hourly', { every: '60m', task: 'echo', input: 2 });
    expect(updated).toEqual({ ...hourly, input: 2 });
    await queue.schedule('seconds', { cron: '* * * * * *', task: echo, input: 'tick' });
    await expect
      .poll(async () => (await queue.list()).items.at(-1))
      .toMatchObject({
        id: expect.stringMatching(/^seconds@.*\.000Z$/),
        output: 'tick',
      });
  });

  test('refuses a wrong schedule by name and stores nothing', async () => {
    const { queue } = await open();
    const cases: [object, string][] = [
      [{ cron: '61 * * * *' }, 'schedule.cron'],
      [{ cron: '* * *' }, 'schedule.cron'],
      [{ cron: '' }, 'schedule.cron'],
      [{ cron: '0 0 30 2 *' }, 'schedule.cron'],
      [{ cron: '* * * * *', timezone: 'Mars/Olympus' }, 'schedule.timezone'],
      [{ cron: '* * * * *', timeZone: 'UTC' }, 'schedule.timeZone'],
      [{ every: 'daily' }, 'schedule.every'],
      [{ every: '1h', cron: '* * * * *' }, 'schedule'],
      [{ every: '1h', overlap: 'never' }, 'schedule.overlap'],
      [{ every: '1h', input: 1n }, 'schedule.input'],
    ];
    for (const [schedule, path] of cases) {
      expect(await refusal(queue.schedule('s', { task: echo, ...schedule }))).toMatchObject({
        code: 'INVALID_INPUT',
        path,
      });
    }
    expect(await queue.schedules()).toEqual([]);
    expect((await refusal(queue.pause({ schedule: 's' }))).code).toBe('NOT_FOUND');
  });
});
