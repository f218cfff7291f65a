import { expect, test } from 'vitest';
import { inEveryMode } from '../support/modes.js';
import { refusal, results } from '../support/tasks.js';
import { stepsOf } from './support.js';
import * as tasks from './thread-tasks.js';

inEveryMode((open) => {
  test('a thread task has all four calls, and leaves its thread to others while it waits', async () => {
    const ends: number[] = [];
    const middleware = [
      (ctx: any, next: any) => next().finally(() => ctx.type === 'durable' && ends.push(ctx.attempt)),
    ];
    const { queue } = await open({ tasks, threads: 1, middleware });
    const handle = await queue.push('durable', 7, { id: 'a' });
    await expect
      .poll(() => stepsOf(queue, 'a'))
      .toEqual([
        'waiting',
        'one succeeded',
        'pay failed',
        'retried succeeded',
        'nap succeeded',
        'go waiting',
      ]);
    expect(await queue.run('square', 3)).toBe(9);
    await queue.signal('a', 'go', 'yes');
    expect(await handle.result()).toMatchObject({ code: 402, answer: 'yes', squared: 49 });
    expect(ends).toEqual([1, 2]);
    const { logs } = (await queue.get('a'))!;
    expect(logs.map(({ message }) => message)).toEqual(['top', 'one', 'finally', 'top', 'flaky', 'finally']);
  });

  test('thread tasks that await thread tasks do not take every thread', async () => {
    const { queue } = await open({ tasks, threads: 1 });
    expect(await results(await queue.pushMany('pusher', [2, 3, 4]))).toEqual([4, 9, 16]);
  });

  test("a thread task's middleware is told that it has no steps", async () => {
    const { queue } = await open({ tasks, middleware: [(ctx) => ctx.sleep('nap', 1)] });
    expect((await refusal(queue.run('square', 1))).message).toContain('middleware of a thread task');
  });
});
