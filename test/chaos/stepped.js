// A handler that uses every kind of durable step. It writes down each call of a step's function and each result that
// it is given, so that a stored step that runs again shows in the chaos run's journal.
import { setTimeout as sleep } from 'node:timers/promises';
import { SIGNAL_NAME } from './signal-flow.js';

export const STEPPED_TYPE = 'stepped';
export const CHILD_TYPE = 'child';

export async function runStepped({ n, workMs, failures }, ctx, { note, newRunName }) {
  const { id } = ctx;
  const steps = {};
  async function step(name) {
    const run = await ctx.step(name, async () => {
      const called = newRunName();
      note({ event: 'step called', id, step: name, run: called });
      if (workMs > 0) await sleep(workMs);
      return called;
    });
    note({ event: 'step given', id, step: name, run });
    steps[name] = run;
  }

  await step('first');
  await ctx.sleep('nap', workMs);
  const [child] = await Promise.all([ctx.run(CHILD_TYPE, { n, workMs, failures: 0 }), step('second')]);
  if (ctx.attempt <= failures) throw new Error('planned failure');
  let received = '';
  for (let action; action !== 'done';) {
    const signal = await ctx.waitFor(SIGNAL_NAME);
    received += ` ${signal.name}`;
    action = signal.action;
    await step(`after${received}`);
  }
  return { square: child.square, childRun: child.run, steps, received };
}
