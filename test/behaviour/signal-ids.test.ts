import { task } from 'millrace';
import { expect, test } from 'vitest';
import { inEveryMode } from '../support/modes.js';
import { refusal } from '../support/tasks.js';

const twoSteps = task({
  name: 'twoSteps',
  run: async (_: unknown, ctx) => [await ctx.waitFor('go'), await ctx.waitFor('go')],
});
const twoNodes = {
  name: 'twoNodes',
  nodes: { first: { wait: 'go' }, second: { wait: 'go', needs: ['first'] } },
  output: ['${nodes.first}', '${nodes.second}'],
};

inEveryMode((open) => {
  test.each(['twoSteps', 'twoNodes'])(
    'a signal with an id counts once for %s, also after its end',
    async (type) => {
      const { queue, worker } = await open({ tasks: [twoSteps] });
      await queue.publish(twoNodes);
      const { id, result } = await queue.push(type);
      await Promise.all([queue, worker, queue].map((each) => each.signal(id, 'go', 1, { id: 'a' })));
      await queue.signal(id, 'go', 'another value', { id: 'a' });
      await queue.signal(id, 'other', 0, { id: 'b' });
      await queue.signal(id, 'go', 2, { id: 'b' });
      expect(await result()).toEqual([1, 2]);

      await queue.signal(id, 'go', 2, { id: 'b' });
      for (const options of [{ id: 'c' }, { id: 'c' }, undefined])
        expect((await refusal(queue.signal(id, 'go', 3, options))).code).toBe('CONFLICT');

      await queue.delete(id);
      const again = await queue.push(type, undefined, { id });
      for (const value of ['a', 'b']) await queue.signal(id, 'go', value, { id: value });
      expect(await again.result()).toEqual(['a', 'b']);
    },
  );

  test('the ids outlast the publishing of the flow, and a retry', async () => {
    const { queue } = await open();
    const { id, result } = await queue.push('twoNodes');
    await queue.signal(id, 'go', 1, { id: 'a' });
    await queue.publish(twoNodes);
    await queue.signal(id, 'go', 1, { id: 'a' });
    await queue.cancel(id);
    await Promise.all([id].map(queue.retry));
    await queue.signal(id, 'go', 1, { id: 'a' });
    await queue.signal(id, 'go', 2, { id: 'b' });
    expect(await result()).toEqual([1, 2]);
  });

  test('wrong options of signal and retry are refused by name', async () => {
    const { queue } = await open();
    const calls: [() => Promise<unknown>, string][] = [
      [() => queue.signal('x', 'go', 1, { id: '' }), 'options.id'],
      [() => queue.signal('x', 'go', 1, { key: 'a' } as any), 'options.key'],
      [() => queue.retry('x', { form: 'a' } as any), 'options.form'],
      [() => queue.retry({ type: 'x' } as any, { from: 'a' }), 'options.from'],
    ];
    for (const [call, path] of calls)
      expect(await refusal(call())).toMatchObject({ code: 'INVALID_INPUT', path });
  });
});
