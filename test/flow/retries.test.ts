import { createTestQueue } from 'millrace/testing';
import { expect, onTestFinished, test } from 'vitest';
import { nodeReaches, recorder, startFlow } from '../support/flows.js';
import { openQueue } from '../support/modes.js';
import { gated, reaches, refusal } from '../support/tasks.js';

const noting = { nodes: { work: { task: 'note' } } };

test.each([
  ['a sub-flow', { flow: noting, input: 'got ${nodes.a}' }, 'got a'],
  ['items', { task: 'note', each: ['got ${nodes.a}'] }, ['got a']],
])(
  "what failed for lack of a need's output starts afresh once that need succeeds: %s",
  async (_, work, output) => {
    const note = recorder();
    note.broken.add('a').add('got ');
    const queue = await openQueue({ tasks: [note.task] });
    const nodes = { a: { task: 'note', input: 'a' }, b: { ...work, rule: 'all_done' } };
    const { id, result } = await startFlow(queue, { nodes });
    await refusal(result());
    note.broken.delete('a');
    await queue.retry(id);
    expect(await queue.result(id)).toEqual(output);
  },
);

test('a retry does not go back into a visit whose error edge was taken', async () => {
  const note = recorder();
  const slow = gated();
  note.broken.add('first');
  const queue = await openQueue({ tasks: [note.task, slow.task] });
  const nodes = {
    sub: { flow: noting, input: '${state.word}', next: { default: null, error: 'mend' } },
    mend: { task: 'gated', input: 1, set: { word: 'second' }, next: 'sub' },
  };
  const { id, cancel } = await startFlow(queue, { start: 'sub', state: { word: 'first' }, nodes });
  await nodeReaches(queue, id, 'mend', 'running');
  await queue.pause({ id });
  slow.releaseAll();
  await reaches(queue, id, 'waiting');
  await cancel();
  await queue.retry(id);
  expect([await queue.result(id), note.ran]).toEqual(['second', ['first', 'second']]);
});

test('a node that has failed sees its own last output again on a retry', async () => {
  const note = recorder();
  note.broken.add('++');
  const queue = await openQueue({ tasks: [note.task] });
  const grow = {
    task: 'note',
    input: '${nodes.grow}+',
    action: '${output = "+"}',
    next: { true: 'grow', false: null },
  };
  const { id, result } = await startFlow(queue, { start: 'grow', nodes: { grow } });
  await refusal(result());
  note.broken.clear();
  await queue.retry(id);
  expect([await queue.result(id), note.ran]).toEqual(['++', ['+', '++', '++']]);
});

test.each([
  ['a node', {}, 'second'],
  ['an item', { each: [1] }, ['second']],
])("%s that failed at its input does not take over an earlier visit's sub-flow", async (_, each, output) => {
  const queue = await createTestQueue<any>();
  onTestFinished(() => queue.close());
  const held = { nodes: { hold: { wait: '${input}' } }, output: '${input}' };
  const sub = {
    ...each,
    flow: held,
    input: '${state.box.word}',
    timeout: '1h',
    next: { default: null, timeout: 'spoil' },
  };
  const nodes = {
    loop: { flow: { start: 'sub', nodes: { sub, spoil: { set: { box: {} }, next: 'sub' } } } },
    mend: { wait: 'mend', set: { box: { word: 'second' } } },
  };
  const { id, result } = await startFlow(queue, {
    state: { box: { word: 'first' } },
    nodes,
    output: '${nodes.loop}',
  });
  await queue.advance('1h');
  await queue.signal(id, 'second');
  await queue.signal(id, 'mend');
  expect((await refusal(result())).message).toContain('leads nowhere');
  await queue.retry(id);
  expect(await queue.result(id)).toEqual(output);
});
