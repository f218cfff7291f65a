// Runs whole queues on a user's own store, which is written from the public `Store` type alone.

import { flow, task } from 'millrace';
import { describe, expect, test } from 'vitest';
import { openQueue } from '../support/modes.js';
import { aborted, double, gated, range, reaches, refusal, results } from '../support/tasks.js';
import { plainStore } from '../types/plain-store.js';

describe('on a store that knows only the public contract', () => {
  test('tasks are retried, delayed, kept in line, watched and listed', async () => {
    const flaky = task({
      name: 'flaky',
      retry: { attempts: 2, delay: 5 },
      run: (n: number, { attempt }) => (attempt === 1 ? Promise.reject(new Error('not yet')) : n),
    });
    const queue = await openQueue({ store: plainStore(), tasks: [flaky] });
    await queue.pause({ type: flaky });
    const handles = await queue.pushMany(flaky, range(5), { key: 'one', delay: 5 });
    const outputs = results(handles);
    await reaches(queue, handles[0].id, 'queued');
    const watch = queue.watch({ id: handles[0].id });
    const states = [(await watch.next()).value.state];
    await queue.resume({ type: flaky });
    for await (const { state } of watch) states.push(state);
    expect(states).toEqual(['queued', 'running', 'scheduled', 'queued', 'running', 'succeeded']);
    expect(await outputs).toEqual(range(5));
    expect((await queue.list({ limit: 2 })).items).toMatchObject([{ output: 4 }, { output: 3 }]);
    expect(await queue.stats()).toMatchObject({ succeeded: 5, queued: 0 });
  });

  test('a cancel stops its own handler and no other', async () => {
    const slow = gated();
    const queue = await openQueue({ store: plainStore(), tasks: [slow.task] });
    const [doomed, spared] = await queue.pushMany(slow.task, [0, 1]);
    await slow.hasStarted(2);
    await doomed.cancel();
    await aborted(slow.contexts[0].signal);
    slow.releaseAll();
    expect([(await refusal(doomed.result())).code, await spared.result()]).toEqual(['CANCELLED', 1]);
  });

  test('a run sleeps, waits for a signal and fans out', async () => {
    const approve = flow({
      name: 'approve',
      nodes: {
        nap: { sleep: 5 },
        numbers: { wait: 'go', needs: 'nap' },
        doubled: { task: double, each: '${nodes.numbers}' },
      },
    });
    const queue = await openQueue({ store: plainStore(), tasks: [approve, double] });
    const { id, result } = await queue.push(approve);
    await queue.signal(id, 'go', [1, 2]);
    expect(await result()).toEqual([2, 4]);
  });
});
