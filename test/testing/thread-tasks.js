// Tasks for run-task.test.ts. They have a module of their own, because a worker thread must import its task.
import { task } from 'millrace';

export const later = task({ name: 'later', run: () => 'child' });

export const onThread = task({
  name: 'onThread',
  thread: import.meta.url,
  timeout: '2h',
  run: async (_input, ctx) => (await ctx.push(later, null, { delay: '1h' })).result(),
});
