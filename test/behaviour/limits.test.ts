import { randomUUID } from 'node:crypto';
import { task, type Queue, type QueueApi, type QueueOptions } from 'millrace';
import { describe, expect, test } from 'vitest';
import { deferred } from '#internal/util/async.js';
import { inEveryMode, openQueue } from '../support/modes.js';
import { gated, range, reaches, results, takeTurn } from '../support/tasks.js';
import { useRedis } from '../support/use-redis.js';

/** No test outlasts its window, so this allows `max` starts in all. */
const rateLimit = (max: number) => ({ rateLimit: { max, per: '1h' as const } });
const concurrency = (max: number) => ({ concurrency: max });

async function countsOf(queue: QueueApi<any>, name: string) {
  return (await queue.stats()).types.find(({ type }) => type === name);
}

inEveryMode((open) => {
  test.each(['expired', 'cancelled'])('%s tasks do not count against a rate limit', async (fate) => {
    const limited = gated(rateLimit(3));
    limited.releaseAll();
    const { queue, worker } = await open();
    for (const n of range(5)) {
      const dead = await queue.push('gated', `dead ${n}`, fate === 'expired' ? { expiresIn: 20 } : {});
      if (fate === 'cancelled') await dead.cancel();
      await reaches(queue, dead.id, fate === 'expired' ? 'failed' : 'cancelled');
    }
    await queue.pushMany('gated', range(5));
    await worker.register(limited.task);
    await limited.hasStarted(3);
    await takeTurn(worker);
    expect(limited.started).toEqual([0, 1, 2]);
  });

  test('a second attempt counts against a rate limit', async () => {
    let starts = 0;
    const failing = task({
      name: 'failing',
      ...rateLimit(2),
      retry: { attempts: 5, delay: 1 },
      run: () => Promise.reject(new Error(`start ${++starts}`)),
    });
    const { queue, worker } = await open({ tasks: [failing] });
    const { id } = await queue.push(failing);
    await expect.poll(() => queue.get(id)).toMatchObject({ state: 'queued', attempts: 2 });
    await takeTurn(worker);
    expect(starts).toBe(2);
  });

  test("a key's next task starts after older tasks and before younger ones", async () => {
    const slow = gated();
    const { queue, worker } = await open({ concurrency: 1 });
    const inputs = ['key 1', 'a', 'key 2', 'b', 'c', 'key 3', 'd', 'e'];
    const ids = new Map<string, string>();
    for (const input of inputs)
      ids.set(input, (await queue.push('gated', input, input.startsWith('key') ? { key: 'k' } : {})).id);
    await worker.register(slow.task);
    for (const index of inputs.keys()) {
      await slow.hasStarted(index + 1);
      const input = slow.started[index];
      slow.release(input);
      await queue.result(ids.get(input)!);
    }
    expect(slow.started).toEqual(inputs);
  });

  test('a free slot goes to the type that holds the fewest, so a slow backlog holds up no quick type', async () => {
    const slow = gated();
    const quick = task({ name: 'quick', run: () => slow.started.length });
    const { queue } = await open({ tasks: [slow.task, quick], concurrency: 4 });
    await queue.pushMany(slow.task, range(50));
    await slow.hasStarted(4);
    const handles = await queue.pushMany(quick, range(20));
    slow.release(slow.started[0]);
    await slow.hasStarted(5);
    expect(await countsOf(queue, 'quick')).toMatchObject({ queued: 0 });
    expect(await results(handles)).toEqual(range(20).map(() => 4));
  });

  test('a fleet-wide concurrency counts the tasks of batches, also when it is less than one batch', async () => {
    const gate = deferred();
    let [running, peak] = [0, 0];
    const batched = task({
      name: 'batched',
      concurrency: 5,
      batch: { size: 8, wait: 10 },
      async run(inputs: number[]) {
        peak = Math.max(peak, (running += inputs.length));
        await gate.promise;
        running -= inputs.length;
        return inputs;
      },
    });
    const { queue, worker, addWorker } = await open({ tasks: [batched] });
    const other = await addWorker();
    const handles = await queue.pushMany(batched, range(30));
    await expect.poll(() => running).toBe(5);
    for (const each of [worker, other]) await takeTurn(each);
    expect(await countsOf(queue, 'batched')).toMatchObject({ running: 5, queued: 25 });
    gate.resolve();
    expect([await results(handles), peak]).toEqual([range(30), 5]);
  });

  test('a rate limit counts the tasks of batches, and lets a batch start that it cuts short', async () => {
    const batched = task({
      name: 'batched',
      ...rateLimit(6),
      batch: { size: 4, wait: 10 },
      run: (inputs: number[]) => inputs,
    });
    const { queue, worker } = await open({ tasks: [batched] });
    const handles = await queue.pushMany(batched, range(20));
    expect(await results(handles.slice(0, 6))).toEqual(range(6));
    await takeTurn(worker);
    expect(await countsOf(queue, 'batched')).toMatchObject({ succeeded: 6, running: 0, queued: 14 });
  });
});

describe.each([
  ['rateLimit', rateLimit],
  ['concurrency', concurrency],
])('workers that disagree on a %s', (_, limitOf) => {
  const redis = useRedis();
  const PUSHED = 10;

  /** Workers of one type, whose handlers never end. So both kinds of limit allow the same number of starts. */
  async function openFleet() {
    const place = { url: redis.url, namespace: randomUUID() };
    const queue = await openQueue(place);
    const gates: ReturnType<typeof gated>[] = [];
    const starts = () => gates.flatMap(({ started }) => started).length;

    async function addWorker(
      limits: Record<string, unknown>,
      { tasks = [], ...options }: QueueOptions<any> = {},
    ) {
      // Workers that start in the same millisecond are equally new.
      await expect.poll(Date.now).toBeGreaterThan(Date.now());
      const gate = gated(limits);
      gates.push(gate);
      const { length } = await queue.workers();
      const worker = await openQueue({ ...place, ...options, tasks: [gate.task, ...tasks] });
      await expect.poll(() => queue.workers()).toHaveLength(length + 1);
      return worker;
    }

    return {
      queue,
      addWorker,
      /** Adds a worker whose only slot is taken. It declares limits, and leaves the tasks to the others. */
      async addBusyWorker(limits: Record<string, unknown>) {
        const blocker = gated({ name: `blocker-${randomUUID()}` });
        await queue.push(blocker.task, 0);
        const worker = await addWorker(limits, { tasks: [blocker.task], concurrency: 1 });
        await blocker.hasStarted(1);
        return worker;
      },
      async expectStarts(count: number, worker: Queue<any>) {
        await expect.poll(starts).toBeGreaterThanOrEqual(count);
        await takeTurn(worker);
        expect(starts()).toBe(count);
        expect(await countsOf(queue, 'gated')).toMatchObject({ running: count, queued: PUSHED - count });
      },
    };
  }

  test("a worker that declares no limit obeys a newer worker's", async () => {
    const { queue, addWorker, addBusyWorker, expectStarts } = await openFleet();
    const oldest = await addWorker({});
    await addBusyWorker(limitOf(3));
    await queue.pushMany('gated', range(PUSHED));
    await expectStarts(3, oldest);
  });

  test("when the newest worker closes, the next newest's limit holds for the next push", async () => {
    const { queue, addWorker, addBusyWorker, expectStarts } = await openFleet();
    const oldest = await addWorker(limitOf(5));
    await addBusyWorker(limitOf(2));
    await (await addWorker({})).close();
    await queue.pushMany('gated', range(PUSHED));
    await expectStarts(2, oldest);
  });

  test('waiting tasks start when the worker that set the limit closes', async () => {
    const { queue, addWorker, addBusyWorker, expectStarts } = await openFleet();
    const oldest = await addWorker({});
    const newest = await addBusyWorker(limitOf(2));
    await queue.pushMany('gated', range(PUSHED));
    await expectStarts(2, oldest);
    await newest.close({ grace: 0 });
    await expectStarts(PUSHED, oldest);
  });

  test('waiting tasks start on an older worker when a newer one lifts the limit', async () => {
    const { queue, addWorker, expectStarts } = await openFleet();
    const oldest = await addWorker(limitOf(2));
    await queue.pushMany('gated', range(PUSHED));
    await expectStarts(2, oldest);
    await addWorker({}, { concurrency: 1 });
    await expectStarts(PUSHED, oldest);
  });
});
