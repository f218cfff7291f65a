import { expect, onTestFinished, test, vi } from 'vitest';
import { createQueue, setup, task, type Middleware } from 'millrace';
import { createTestQueue, runTask } from 'millrace/testing';

function recorder() {
  const events: string[] = [];
  const named = (name: string) =>
    setup({
      start: async () => void events.push(`start ${name}`),
      stop: async () => void events.push(`stop ${name}`),
    });
  const work = task({ name: 'work', run: () => void events.push('work') });
  return { events, named, work };
}

function errorLogger() {
  const errors: string[] = [];
  const logger = { debug() {}, info() {}, warn() {}, error: (_: object, line: string) => errors.push(line) };
  return { errors, logger };
}

test('setups in an array start in its order before any task, and stop in reverse', async () => {
  const { events, named, work } = recorder();
  const [b, a] = [named('b'), named('a')];
  const queue = await createQueue({ tasks: [work, a, b, a] });
  await queue.run('work');
  await Promise.all([queue.close(), queue.close()]);
  expect(events).toEqual(['start a', 'start b', 'work', 'stop b', 'stop a']);
});

test("a module's setups start in the order of their definition, whatever their names", async () => {
  const { events, named } = recorder();
  const [pool, cache] = [named('pool'), named('cache')];
  await (await createQueue({ tasks: { cache, pool, other: 1 } })).close();
  expect(events).toEqual(['start pool', 'start cache', 'stop cache', 'stop pool']);
});

test('stop comes after the running handler has ended', async () => {
  const { events, named } = recorder();
  let finish: (() => void) | undefined;
  const slow = task({
    name: 'slow',
    run: () => new Promise<void>((resolve) => (finish = resolve)).then(() => events.push('ended')),
  });
  const queue = await createQueue({ tasks: [slow, named('a')] });
  const result = queue.run(slow);
  await expect.poll(() => finish).toBeDefined();
  const closed = queue.close();
  setImmediate(finish!);
  await Promise.all([closed, result]);
  expect(events).toEqual(['start a', 'ended', 'stop a']);
});

test('a start that throws stops the setups before it, and starts none after it', async () => {
  const { events, named, work } = recorder();
  const cause = new Error('no database');
  const broken = setup({ start: () => Promise.reject(cause), stop: () => events.push('stop broken') });
  await expect(createQueue({ tasks: [named('a'), broken, named('c'), work] })).rejects.toMatchObject({
    code: 'UNAVAILABLE',
    message: 'A setup could not start: no database',
    cause,
  });
  expect(events).toEqual(['start a', 'stop a']);
});

test('a start that has thrown is tried again by the next queue', async () => {
  const start = vi.fn().mockRejectedValueOnce(new Error('not yet'));
  const tasks = [setup({ start })];
  await expect(createQueue({ tasks })).rejects.toThrow('not yet');
  await (await createQueue({ tasks })).close();
  expect(start).toHaveBeenCalledTimes(2);
});

test('a stop that throws or hangs is logged, and the other setups still stop', async () => {
  const { events, named } = recorder();
  const { errors, logger } = errorLogger();
  const throws = setup({
    stop() {
      throw new Error('already closed');
    },
  });
  const hangs = setup({ stop: () => new Promise(() => {}) });
  const queue = await createQueue({ tasks: [named('a'), throws, hangs], logger });
  await queue.close({ grace: 0 });
  expect(events).toEqual(['start a', 'stop a']);
  expect(errors).toEqual([
    'A setup could not stop: It had not ended after 2s.',
    'A setup could not stop: already closed',
  ]);
});

test('two queues share a setup: the first starts it and the last stops it', async () => {
  const { events, named } = recorder();
  const tasks = [named('a')];
  const [first, second] = await Promise.all([createQueue({ tasks }), createQueue({ tasks })]);
  await first.close();
  expect(events).toEqual(['start a']);
  await second.close();
  await (await createQueue({ tasks })).close();
  expect(events).toEqual(['start a', 'stop a', 'start a', 'stop a']);
});

test("middleware runs inside the queue's and outside the task's, also for a task that is registered later", async () => {
  const order: string[] = [];
  const layer =
    (name: string): Middleware =>
    (_context, next) => (order.push(name), next());
  const tasks = [setup({ middleware: [layer('a')] }), setup({ middleware: [layer('b')] })];
  await using queue = await createQueue({ tasks, middleware: [layer('queue')] });
  const late = task({ name: 'late', middleware: [layer('task')], run: () => 1 });
  await queue.register(late);
  await queue.run(late);
  expect(order).toEqual(['queue', 'a', 'b', 'task']);
});

test("outputs go to the setup's results store, unless the queue has its own", async () => {
  const [ofSetup, ofQueue] = [new Map(), new Map()];
  const tasks = [
    task({ name: 'one', run: () => 1 }),
    setup({ results: ofSetup }),
    setup({ results: ofSetup }),
  ];
  for (const results of [undefined, ofQueue]) {
    await using queue = await createQueue({ tasks, results });
    expect(await queue.run('one')).toBe(1);
  }
  expect([[...ofSetup.values()], [...ofQueue.values()]]).toEqual([['1'], ['1']]);
});

test('mistakes are refused before anything starts', async () => {
  const { events, named, work } = recorder();
  const stores = [setup({ results: new Map() }), setup({ results: new Map() })];
  await expect(createQueue({ tasks: [named('a'), ...stores] })).rejects.toThrow('different results stores');
  const twin = task({ name: 'work', run() {} });
  await expect(createQueue({ tasks: [named('a'), work, twin] })).rejects.toThrow('Two tasks are named');
  await expect(createQueue({ tasks: named('a') })).rejects.toThrow('must be an array');
  await using queue = await createQueue();
  expect(() => queue.register(named('a') as never)).toThrow('Give it to createQueue');
  expect(events).toEqual([]);
  expect(() => setup({ strat() {} } as never)).toThrow('setup.strat is not an option. Did you mean');
  expect(() => setup({ stop: 1 } as never)).toThrow('setup.stop must be a function');
  expect(() => setup({ results: {} } as never)).toThrow('setup.results.get must be a function');
});

test('the test kit starts and stops setups', async () => {
  const { events, named, work } = recorder();
  const queue = await createTestQueue({ tasks: { work, app: named('a') } });
  onTestFinished(() => queue.close());
  await queue.run('work');
  // @ts-expect-error A setup adds no name to those of the tasks.
  await queue.push('app');
  await queue.close();
  await runTask(work, undefined, { tasks: [named('b')] });
  expect(events).toEqual(['start a', 'work', 'stop a', 'start b', 'work', 'stop b']);
});
