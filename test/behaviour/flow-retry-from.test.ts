// Tests retries that name the node to start from.
import { expect, test } from 'vitest';
import { recorder, startFlow } from '../support/flows.js';
import { inEveryMode } from '../support/modes.js';
import { refusal } from '../support/tasks.js';

const noting = (input: string, more = {}) => ({ task: 'note', input, ...more });

inEveryMode((open) => {
  async function openBroken(...broken: string[]) {
    const note = recorder();
    for (const input of broken) note.broken.add(input);
    return { note, queue: (await open({ tasks: [note.task] })).queue };
  }

  test.each([
    [
      'a DAG',
      {
        nodes: {
          quote: noting('quote'),
          book: { task: 'note', needs: 'quote' },
          pay: noting('pay', { needs: 'book' }),
          undo: noting('undo', { needs: 'pay', rule: 'any_failed' }),
          ship: noting('ship${nodes.undo}${error}', { needs: 'pay', rule: 'any_succeeded' }),
        },
        output: '${nodes.ship}',
      },
    ],
    [
      'a route',
      {
        start: 'quote',
        nodes: {
          quote: noting('quote', { next: 'book' }),
          book: { task: 'note', next: 'pay' },
          pay: noting('pay', { next: { default: 'ship', error: 'undo' } }),
          undo: noting('undo', { next: 'stop' }),
          stop: { when: '${error}', fail: 'Unpaid', next: 'ship' },
          ship: noting('ship${nodes.undo}${error}'),
        },
      },
    ],
  ])('%s books again, with the same input, and forgets what followed the failure', async (_, flow) => {
    const { note, queue } = await openBroken('pay');
    const { id, result } = await startFlow(queue, flow);
    await refusal(result());
    note.broken.clear();
    note.ran.length = 0;
    await queue.retry(id, { from: 'book' });
    expect([await queue.result(id), note.ran]).toEqual(['ship', ['quote', 'pay', 'ship']]);
  });

  test('the node starts afresh, with all its items, and the state is kept', async () => {
    const { note, queue } = await openBroken('b');
    const nodes = {
      count: { set: { n: '${state.n + 1}' } },
      all: { task: 'note', needs: 'count', each: ['a', 'b'], concurrency: 1 },
    };
    const { id, result } = await startFlow(queue, { state: { n: 0 }, nodes, output: '${state.n}' });
    await refusal(result());
    await queue.retry(id, { from: 'all' });
    await refusal(queue.result(id));
    note.broken.clear();
    await queue.retry(id, { from: 'count' });
    expect([await queue.result(id), note.ran.join('')]).toEqual([2, 'ababab']);
  });

  test('an unknown node, and a task that is no run, are refused by name', async () => {
    const { queue } = await openBroken('x');
    const run = await startFlow(queue, { nodes: { book: noting('x') } });
    const plain = await queue.push('note', 'x');
    await Promise.all([refusal(run.result()), refusal(plain.result())]);
    expect((await refusal(queue.retry(run.id, { from: 'boook' }))).message).toContain(
      'options.from names "boook", which is not a node of f. Did you mean "book"?',
    );
    expect((await refusal(queue.retry(plain.id, { from: 'book' }))).message).toContain(
      `${plain.id} is not a run`,
    );
    expect((await queue.get(run.id))!.state).toBe('failed');
  });
});
