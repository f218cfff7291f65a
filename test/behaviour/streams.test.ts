import { flow, task } from 'millrace';
import { network } from 'millrace/stream';
import { expect, test } from 'vitest';
import { inEveryMode } from '../support/modes.js';
import { double, gated, range } from '../support/tasks.js';

inEveryMode((open) => {
  test('through runs each item as a task or a flow, in order', async () => {
    const twice = flow({ name: 'twice', nodes: { a: { task: double }, b: { task: double, needs: ['a'] } } });
    const { queue } = await open({ tasks: [double] });
    const outputs = network()
      .from(range(200))
      .through(queue, double)
      .through(queue, twice, { concurrency: 64 });
    expect(await outputs.collect()).toEqual(range(200).map((n) => n * 8));
  });

  test('a window after it waits for the slowest of the merged sources', async () => {
    const { queue } = await open({ tasks: [double] });
    const net = network();
    const sizes = net
      .merge([net.from(range(100)), net.from(range(10).map((n) => n * 10))])
      .through(queue, double, { ordered: false })
      .window({ span: 20, time: (n) => n })
      .map(({ items }) => items.length);
    expect(await sizes.collect()).toEqual(Array(10).fill(11));
  });

  test('it keeps a bounded number in flight, and they outlive an abort', async () => {
    const slow = gated();
    const { queue } = await open({ tasks: [slow.task] });
    const [net, abort] = [network(), new AbortController()];
    net
      .from(range(1000))
      .through(queue, slow.task, { concurrency: 5, push: (n) => ({ id: `n${n}` }) })
      .to(() => {});
    const running = net.run({ signal: abort.signal });
    await expect.poll(() => slow.started.length).toBe(5);
    abort.abort();
    await expect(running).rejects.toMatchObject({ code: 'CANCELLED' });
    expect(await queue.stats()).toMatchObject({ running: 5, queued: 0 });
    slow.releaseAll();
    await queue.result('n4');
    await net.run();
    expect(slow.started.toSorted((a, b) => a - b)).toEqual(range(1000));
  });

  test("a task's failure stops the network with the task's code, or goes to the port", async () => {
    const odd = task({ name: 'odd', run: (n: number) => (n % 2 ? n : Promise.reject(new Error('even'))) });
    const { queue } = await open({ tasks: [odd] });
    await expect(network().from([1, 2]).through(queue, odd).collect()).rejects.toMatchObject({
      code: 'TASK_FAILED',
      path: 'odd',
      message: expect.stringContaining('even'),
    });
    const odds = network().from(range(4)).through(queue, 'odd');
    expect(await Promise.all([odds.collect(), odds.errors.map(({ item }) => item).collect()])).toEqual([
      [1, 3],
      [0, 2],
    ]);
  });
});
