import { createQueue } from 'millrace';
import { expect, test } from 'vitest';
import { MAX_YAML_ALIASES } from '#internal/definition/read-yaml.js';
import { MAX_EXPRESSION_LENGTH } from '#internal/expression/limits.js';
import * as limits from '#internal/flow/limits.js';
import { MAX_JSON_DEPTH, MAX_FLOW_BYTES, MAX_KEPT_SIGNALS } from '#internal/model/limits.js';
import { runFlow, startFlow } from '../support/flows.js';
import { range, refusal } from '../support/tasks.js';
import { problemsOf, withNodes } from './checks-support.js';

const nodesOf = (count: number, node: (index: number) => object) =>
  Object.fromEntries(range(count).map((index) => [`n${index}`, node(index)]));
const inline = (depth: number): object => ({ nodes: { a: depth === 0 ? {} : { flow: inline(depth - 1) } } });
const withInput = (...lines: string[]) => withNodes('a:', '  input:', ...lines.map((line) => `    ${line}`));

test.each<[string, number, (size: number) => string | object]>([
  [
    'is past the limit of 10000 nodes',
    limits.MAX_NODES,
    (n) => ({ name: 'f', nodes: { a: { flow: { nodes: nodesOf(n - 1, () => ({})) } } } }),
  ],
  ['nests more than 16 inline flows deep', limits.MAX_INLINE_DEPTH, (n) => ({ name: 'f', ...inline(n) })],
  ['from 1 to 10000', limits.MAX_ITEM_CONCURRENCY, (n) => withNodes(`a: { each: [], concurrency: ${n} }`)],
  ['from 1 to 1000000', limits.LARGEST_MAX_STEPS, (n) => `${withNodes('a: {}')}start: a\nmaxSteps: ${n}`],
  ['over 10000 characters', MAX_EXPRESSION_LENGTH, (n) => withInput(`"\${'${'x'.repeat(n - 2)}'}"`)],
  ['past the limit of 1000 aliases', MAX_YAML_ALIASES, (n) => withInput(`[&x 1${', *x'.repeat(n)}]`)],
  ['over 2097152 bytes', MAX_FLOW_BYTES, (n) => `${withNodes('a: {}')}#`.padEnd(n, 'x')],
  ['more than 200 levels deep', MAX_JSON_DEPTH, (n) => withInput('['.repeat(n - 3) + ']'.repeat(n - 3))],
])('a definition may reach a limit, and not pass it: %s', (message, limit, definition) => {
  expect(problemsOf(definition(limit))).toEqual([]);
  expect(problemsOf(definition(limit + 1))).toEqual([expect.stringContaining(message)]);
});

test.each([
  ['lists', '[x]', (alias: string) => `[${alias}, ${alias}]`],
  ['empty lists', '[]', (alias: string) => `[${alias}, ${alias}]`],
  ['merges', '{ x: 1 }', (alias: string) => `{ a: { <<: ${alias} }, b: { <<: ${alias} } }`],
])('aliases that double %s sixty times are refused unexpanded', (_, seed, twice) => {
  const levels = range(60).map((level) => `- &l${level + 1} ${twice(`*l${level}`)}`);
  expect(problemsOf(withInput(`- &l0 ${seed}`, ...levels))).toEqual([
    expect.stringMatching(/^2\d:\d+ The alias \*l\d+ makes the definition over 2097152 bytes long/),
  ]);
});

test.each([
  ['nested more than 200 levels deep', withInput('['.repeat(500_000) + ']'.repeat(500_000))],
  ['nested more than 200 levels deep', withInput(`${'- '.repeat(500_000)}x`)],
  ['it is nested too deeply', withInput(`"\${${'('.repeat(4900)}1${')'.repeat(4900)}}"`)],
])('nesting that would overflow the stack is refused: %s', (message, text) => {
  expect(problemsOf(text)).toEqual([expect.stringContaining(message)]);
});

test('the largest flows are checked: a long route, a long cycle, and a mistake in every node', () => {
  const count = limits.MAX_NODES;
  const after = (index: number, steps = 1) => `n${(index + steps) % count}`;
  const ring = nodesOf(count, (index) => ({
    next: after(index),
    input: `\${nodes.${after(index, count - 1)}}`,
  }));
  expect(problemsOf({ name: 'f', start: 'n0', nodes: ring })).toEqual([]);
  expect(problemsOf({ name: 'f', nodes: nodesOf(count, (index) => ({ needs: after(index) })) })).toEqual([
    expect.stringContaining('n8 → n9 → … → n0.'),
  ]);
  const wrong = problemsOf(withNodes(...range(count).map((index) => `n${index}: { needs: m${index} }`)));
  expect([wrong.length, wrong.at(-1)]).toEqual([
    count,
    '10002:19 nodes.n9999.needs[0] names "m9999", which is not a node.',
  ]);
});

test('a run is held to the limits that depend on its data', async () => {
  await using queue = await createQueue();
  const failureOf = async (parts: object, input?: unknown) =>
    (await refusal(runFlow(queue, parts, input))).message;
  const tooMany = new Array(limits.MAX_ITEMS + 1).fill(0);
  expect(await failureOf({ nodes: { a: { each: '${input}' } } }, tooMany)).toContain('the limit is 1000000');
  expect(await failureOf({ start: 'a', nodes: { a: { next: 'a' } } })).toContain('maxSteps of 1000');
  const endless = '${($spin := function() { $spin() }; $spin())}';
  expect(await failureOf({ nodes: { a: { input: endless } } })).toMatch(/Node a: .* timed out/);

  const { id } = await startFlow(queue, { nodes: { a: { wait: 'go' } } });
  await Promise.all(range(MAX_KEPT_SIGNALS).map(() => queue.signal(id, 'unheard')));
  expect((await refusal(queue.signal(id, 'unheard'))).code).toBe('QUEUE_FULL');
});
