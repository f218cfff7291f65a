// The thread tasks of `threads.test.ts`. They are in a module of their own because each thread imports it.
import { threadId } from 'node:worker_threads';
import { task } from 'millrace';

export const square = task({ name: 'square', thread: true, run: (n) => n * n });

export const durable = task({
  name: 'durable',
  thread: true,
  retry: { attempts: 2, delay: 0 },
  async run(n, ctx) {
    const note = (name) => (ctx.log(name), threadId);
    ctx.log('top');
    const firstThread = await ctx.step('one', () => note('one'));
    const declined = Object.assign(new Error('declined'), { code: 402 });
    const code = await ctx.step('pay', () => Promise.reject(declined)).catch((error) => error.code);
    await ctx.step('retried', ({ attempt }) => (attempt < 2 ? Promise.reject(declined) : attempt), {
      retry: 2,
    });
    try {
      await ctx.sleep('nap', 30);
      const answer = await ctx.waitFor('go');
      const squared = await ctx.run(square, n);
      await ctx.step('flaky', () => (ctx.attempt === 1 ? Promise.reject(new Error('once')) : note('flaky')));
      return { code, answer, squared, firstThread };
    } finally {
      ctx.log('finally');
    }
  },
});

export const pusher = task({
  name: 'pusher',
  thread: true,
  run: async (n, ctx) => (await ctx.push(square, n)).result(),
});
