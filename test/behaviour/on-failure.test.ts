import { flow, task, type QueueApi, type TaskRecord } from 'millrace';
import { expect, test } from 'vitest';
import { inEveryMode } from '../support/modes.js';
import { range, reaches, refusal } from '../support/tasks.js';

const notify = task({ name: 'notify', run: (record: TaskRecord) => record.id });
const failing = (name: string, options: object = {}) =>
  task({
    name,
    ...options,
    run(_: unknown, ctx) {
      ctx.log('trying');
      throw new Error(`${name} broke`);
    },
  });
const recordsOf = async (queue: QueueApi<any>, type: string) => (await queue.list({ type })).items;

async function isIdle(queue: QueueApi<any>) {
  const { scheduled, queued, running, waiting } = await queue.stats();
  return scheduled + queued + running + waiting === 0;
}

inEveryMode((open) => {
  test('the last attempt pushes one task with the whole record, in the same commit', async () => {
    const work = failing('work', { retry: { attempts: 3, delay: 0 }, onFailure: notify });
    const { queue } = await open({ tasks: [work] });
    const options = { id: 'w', group: 'acme', metadata: { owner: 'ada' } };
    await refusal(queue.run(work, { n: 1 }, options));
    const pushed = await recordsOf(queue, 'notify');
    expect(pushed).toMatchObject([{ state: 'queued', group: 'acme', metadata: { owner: 'ada' } }]);
    expect(pushed[0].input).toEqual(await queue.get('w'));
    expect(pushed[0].input).toMatchObject({ state: 'failed', attempts: 3, error: { message: 'work broke' } });
  });

  test('a success, a fallback and a cancel push nothing', async () => {
    const rescued = failing('rescued', { onFailure: notify, fallback: () => 'fine' });
    const { queue } = await open({ tasks: [rescued] });
    await queue.run(rescued);
    await (await queue.push(rescued, null, { delay: '1h' })).cancel();
    expect(await recordsOf(queue, 'notify')).toEqual([]);
  });

  test.each(['a worker', 'only the producer'])('an expiry pushes it if %s knows the type', async (who) => {
    const work = failing('work', { onFailure: 'notify' });
    const { queue } = await open({ tasks: who === 'a worker' ? [work, notify] : [notify] });
    await queue.pause({ type: 'work' });
    const handles = await queue.pushMany(who === 'a worker' ? 'work' : work, range(3), { expiresIn: 20 });
    for (const { id } of handles) await reaches(queue, id, 'failed');
    const outputs = await Promise.all((await recordsOf(queue, 'notify')).map(({ id }) => queue.result(id)));
    expect(outputs.toSorted()).toEqual(handles.map(({ id }) => id).toSorted());
  });

  test('it can be a flow, which the worker publishes', async () => {
    const cleanUp = flow({ name: 'clean-up', nodes: { tell: { task: notify } } });
    const work = failing('work', { onFailure: cleanUp });
    const { queue } = await open({ tasks: [work, notify] });
    await refusal(queue.run(work, null, { id: 'w' }));
    expect(await queue.result((await recordsOf(queue, 'clean-up'))[0].id)).toBe('w');
  });

  test('it never triggers itself: not directly, not in a circle, and not through a child or a node', async () => {
    const viaFlow = flow({ name: 'via-flow', nodes: { again: { task: 'node' } } });
    const viaChild = task({ name: 'via-child', run: (_: unknown, ctx) => void ctx.push('child', 2) });
    const tasks = [
      failing('self', { onFailure: 'self' }),
      failing('ping', { onFailure: 'pong' }),
      failing('pong', { onFailure: 'ping' }),
      failing('node', { onFailure: viaFlow }),
      failing('child', { onFailure: viaChild }),
      viaChild,
    ];
    const { queue } = await open({ tasks });
    for (const type of ['self', 'ping', 'node', 'child']) await refusal(queue.run(type, 1));
    await expect.poll(async () => (await recordsOf(queue, 'child')).length === 2 && isIdle(queue)).toBe(true);
    const failed = Object.fromEntries((await queue.stats()).types.map((each) => [each.type, each.failed]));
    expect(failed).toEqual({ self: 1, ping: 1, pong: 1, node: 2, 'via-flow': 1, child: 2, 'via-child': 0 });
  });
});
