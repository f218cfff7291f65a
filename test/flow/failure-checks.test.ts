// Tests the checks of a route's connections, of the keys that handle failures, and of outputs that nothing reads.
import { expect, test } from 'vitest';
import { compile } from '#internal/flow/parse/compile.js';
import { useOfOutput } from '#internal/flow/parse/output-uses.js';
import { task } from 'millrace';
import { z } from 'zod';
import { openQueue } from '../support/modes.js';
import { refusal } from '../support/tasks.js';
import { problemsOf } from './checks-support.js';

const types = new Map([
  ['word', { type: 'word', outputSchema: { type: 'string' } }],
  ['half', { type: 'half', inputSchema: { type: 'number' }, outputSchema: { type: 'number' } }],
]);
const half = { task: 'half' };

test.each([
  [
    { a: { task: 'word', next: 'b' }, b: half },
    'nodes.b.input cannot fit half after a: input is string where number',
  ],
  [
    { a: { task: 'word', next: { error: 'b' } }, b: half },
    'cannot fit half after a (error): input is object',
  ],
  [{ a: half }, 'cannot fit half at the start: input is boolean'],
  [{ a: { task: 'word', when: '${input}', next: 'b' }, b: half }, undefined],
  [{ a: { task: 'word', next: 'b' }, b: { ...half, input: 1, next: 'c' }, c: half }, undefined],
])('the connections of a route are checked: %j', (nodes, problem) => {
  const problems = problemsOf({ name: 'f', input: { type: 'boolean' }, start: 'a', nodes }, { types });
  expect(problems).toEqual(problem ? [expect.stringContaining(problem)] : []);
});

test('a route that is already published can be published again with such a connection', async () => {
  const queue = await openQueue();
  const word = task({ name: 'word', output: z.string(), run: () => '' });
  const halve = task({ name: 'half', input: z.number(), run: (n) => n / 2 });
  const route = (a: unknown, b: unknown): any => ({
    name: 'f',
    start: 'a',
    nodes: { a: { task: a, next: 'b' }, b: { task: b } },
  });
  expect((await refusal(queue.publish(route(word, halve)))).code).toBe('INVALID_FLOW');
  await queue.publish(route('word', 'half'));
  expect(await queue.publish(route(word, halve))).toMatchObject({
    changed: false,
    warnings: [expect.stringContaining('cannot fit')],
  });
});

test.each([
  [{ rule: 'any_failed' }, 'has no needs, so it would never run'],
  [{ input: '${run.ID}' }, 'run has only id and scheduledAt'],
  [{ fail: 'No ${nodes.b}' }, 'refers to nodes.b, which is not a node'],
])('%j is refused', (a, problem) => {
  expect(problemsOf({ name: 'f', nodes: { a } })).toEqual([expect.stringContaining(problem)]);
});

test.each([
  ['returned', { nodes: { a: {} } }],
  ['returned', { nodes: { a: {}, b: { needs: 'a' }, c: { rule: 'always', input: 1 } } }],
  ['returned', { start: 'a', nodes: { a: { next: 'b' }, b: { when: false, input: 1 } } }],
  ['unused', { nodes: { a: {}, b: { needs: 'a', task: 't', input: 1 } } }],
  ['unused', { nodes: { a: {}, b: { needs: 'a', wait: 'go' } } }],
  ['unused', { start: 'a', nodes: { a: {} }, output: 'done' }],
  ['read', { nodes: { a: {}, b: { needs: 'a' }, c: { needs: 'b', task: 't' } }, output: 1 }],
  ['read', { nodes: { a: { set: { n: '${output.length}' } } }, output: 1 }],
  ['read', { nodes: { a: {}, b: { input: 1, flow: { nodes: { c: { input: '${nodes.a}' } } } } } }],
  ['read', { nodes: { a: {} }, output: '${$keys($$.nodes)}' }],
])('the output of a is %s in %j', (use, flow) => {
  const plan = compile({ name: 'f', ...flow });
  expect(useOfOutput(plan, plan.nodes.get('a')!)).toBe(use);
});
