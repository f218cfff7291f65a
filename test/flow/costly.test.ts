// Tests the limits on costly expressions, input schemas and definitions. Without those limits, most of these cases
// would block the test's own process for ever, or crash it.
import { join } from 'node:path';
import { build } from 'esbuild';
import { createTestQueue } from 'millrace/testing';
import { expect, test } from 'vitest';
import {
  CannotWaitError,
  SharedEvaluator,
  WaitingEvaluator,
} from '#internal/expression/evaluation/evaluator.js';
import { parseExpression } from '#internal/expression/expression.js';
import { checkRunInput } from '#internal/flow/check/input-check.js';
import { folderWith, ROOT, startProgram } from '../cli/processes.js';
import { runFlow } from '../support/flows.js';
import { openQueue } from '../support/modes.js';
import { range, refusal } from '../support/tasks.js';
import { BACKTRACKING, COMPANY, doubled, sandboxed } from './costly-support.js';

const TIME = /timed out after 1s/;
const TIME_OR_MEMORY = /timed out after 1s|needs more than \d+ MiB of memory/;
const MAX_LENGTH = 1_000_000;

test.each<[string, string, RegExp]>([
  ['a pattern that backtracks', `$contains('${COMPANY}', /${BACKTRACKING}/)`, TIME],
  ['a pattern that is called', `/${BACKTRACKING}/('${COMPANY}')`, TIME],
  ['a search in a long text', `($a := $pad('', 400000, 'a'); $contains($a & $a & $a, $a & 'b' & $a))`, TIME],
  ['$distinct', '$count($distinct([1..300000]))', TIME],
  ['$pad', `$pad('', 9000000, $pad('', 50, 'x'))`, TIME_OR_MEMORY],
  ['$pad under another name', `($count := $pad; $count('', 9000000, $pad('', 50, 'x')))`, TIME_OR_MEMORY],
  ['$join', `$length($join($split($pad('', 9000), ''), $pad('', 50000)))`, TIME_OR_MEMORY],
  ['a text that doubles', doubled("'ab'", '$v & $v', 27, "$split($v, '')"), /MiB of memory/],
  ['a result that doubles', doubled('1', "{'a': $v, 'b': $v}", 60), TIME_OR_MEMORY],
  [
    'a comparison of what has doubled',
    doubled('1', "{'a': $v, 'b': $v}", 60, '$v.a = $clone($v.b)'),
    TIME_OR_MEMORY,
  ],
  ['many ranges at once', `$count([${range(60).map(() => "{'a': [1..999999]}")}])`, TIME_OR_MEMORY],
  ['a recursion beside a failure', `($f := function() { $f() }; [$error('no'), $f()])`, TIME],
  ['a signature', `function($a)<${'n?'.repeat(40)}${'n'.repeat(40)}s:n>{ 1 }(${range(70)})`, TIME],
  ['a long result', `$pad('', 2000000)`, /over the limit of 1000000 bytes/],
  ['$eval', `$eval('1')`, /\$eval is not available/],
])('an expression fails its node with the cause: %s', async (_, source, cause) => {
  const queue = await openQueue({ maxValueBytes: MAX_LENGTH });
  const { message } = await refusal(runFlow(queue, { nodes: { a: { input: `\${${source}}` } } }));
  expect(message).toContain('Node a: ');
  expect(message).toMatch(cause);
});

const nested = (depth: number, wrap: (inner: any) => unknown, seed: unknown): any =>
  range(depth).reduce(wrap, seed);
const reference = { $ref: '#' };

test.each<[string, object, unknown]>([
  ['pattern', { type: 'string', pattern: BACKTRACKING }, COMPANY],
  ['patternProperties', { type: 'object', patternProperties: { [BACKTRACKING]: {} } }, { [COMPANY]: 1 }],
  ['propertyNames', { type: 'object', propertyNames: { pattern: BACKTRACKING } }, { [COMPANY]: 1 }],
  [
    'references that branch',
    {
      $ref: '#/$defs/d0',
      $defs: Object.fromEntries(
        range(41).map((n) => [
          `d${n}`,
          n === 40 ? { type: 'string' } : { anyOf: Array(2).fill({ $ref: `#/$defs/d${n + 1}` }) },
        ]),
      ),
    },
    1,
  ],
  ['repeated types', nested(40, (items) => ({ type: ['array', 'array'], items }), {}), []],
  [
    'defaults',
    { type: 'array', items: { type: 'object', properties: { a: { default: 'x'.repeat(100_000) } } } },
    range(5000).map(() => ({})),
  ],
])('an input that is too costly to check fails its run: %s', async (_, schema, input) => {
  const error = await refusal(runFlow(await openQueue(), { input: schema, nodes: { a: {} } }, input));
  expect(error).toMatchObject({ code: 'INVALID_INPUT', message: expect.stringMatching(TIME_OR_MEMORY) });
});

test('the sandbox checks an input as the event loop does, look-arounds and back-references included', async () => {
  const queue = await openQueue();
  const properties = { word: { type: 'string', pattern: '^(?!x)(\\w)\\1(?<=a)$' }, n: { default: 3 } };
  for (const more of [{}, { next: reference }]) {
    const parts = { input: { type: 'object', properties: { ...properties, ...more } }, nodes: { a: {} } };
    expect(await runFlow(queue, parts, { word: 'aa' })).toEqual({ word: 'aa', n: 3 });
    expect(await refusal(runFlow(queue, parts, { word: 'ab' }))).toMatchObject({
      code: 'INVALID_INPUT',
      path: 'input.word',
    });
  }
  const long = range(200_000);
  const unique = { input: { type: 'array', uniqueItems: true }, nodes: { a: { input: '${input.length}' } } };
  expect(await runFlow(queue, unique, long)).toBe(long.length);
  expect((await refusal(runFlow(queue, unique, [...long, 5]))).message).toContain('must be unique');
});

const data = {
  input: {
    n: 2,
    name: 'Ada Lovelace',
    rows: [
      { price: 3, kind: 'a' },
      { price: 5, kind: 'b' },
    ],
    long: range(300_000),
    table: Object.fromEntries(range(50_000).map((n) => [`k${n}`, n])),
  },
};
/** An evaluator that throws if the sandbox is needed, and that has no time limit, so a slow machine fails no test. */
const onEventLoop = Object.assign(new SharedEvaluator(), { beforeWork: () => undefined });

test.each<[string, unknown]>([
  ["input.n > 1 ? 'many' : 'one'", 'many'],
  ['input.missing ?? input.n + 1', 3],
  ['$sum(input.rows[price > 1].price)', 8],
  ['input.rows{ kind: price }', { a: 3, b: 5 }],
  ['input.rows^(>price).kind', ['b', 'a']],
  ["$map(input.rows, function($row) { $uppercase($row.kind) }) ~> $join('-')", 'A-B'],
  ["$pad($string(input.n), -3, '0')", '002'],
  ['$fromMillis(input.n)', '1970-01-01T00:00:00.002Z'],
  ['$count(input.long) + input.long[7]', 300_007],
  ["$lookup(input.table, 'k' & input.n)", 2],
])('a cheap expression needs no sandbox, and means the same there: %s', async (source, value) => {
  expect(await parseExpression(source).evaluate(data, onEventLoop, MAX_LENGTH)).toEqual(value);
  const costly = parseExpression(sandboxed(source).slice(2, -1));
  await expect(costly.evaluate(data, onEventLoop, MAX_LENGTH)).rejects.toThrow(CannotWaitError);
  expect(await costly.evaluate(data, new WaitingEvaluator('test'), MAX_LENGTH)).toEqual(value);
});

test.each<[string, unknown]>([
  ["$replace(input.name, /(?<=\\s)(l)ove(?=\\1)/i, '$1')", 'Ada Llace'],
  ['$count([1..12000].($ + 1))', 12_000],
  ['$average(input.long)', 149_999.5],
  [`$count([${range(500)}])`, 500],
  ['input@$all.$all.n', 2],
  ["$formatNumber(input.n, '0.00')", '2.00'],
])('an expression within its limits gives its value, wherever it runs: %s', async (source, value) => {
  expect(await parseExpression(source).evaluate(data, new WaitingEvaluator('test'), MAX_LENGTH)).toEqual(
    value,
  );
});

test('an ordinary schema needs no sandbox', async () => {
  const properties = { to: { type: 'string', format: 'email' }, cc: { type: ['string', 'null'] } };
  expect(
    await checkRunInput({ type: 'object', properties }, '{"to":"a@b.org"}', onEventLoop, MAX_LENGTH),
  ).toBe('{"to":"a@b.org"}');
});

test.each([
  ['a list', Array(20_000).fill('${input}')],
  ['a text', '${input}'.repeat(20_000)],
])('a template that repeats a large value is refused before it is put together: %s', async (_, input) => {
  const run = runFlow(await openQueue(), { nodes: { a: { input } } }, range(500_000));
  expect((await refusal(run)).message).toContain('takes the value over the limit of 8388608 bytes');
});

test('a definition that is too costly to check is refused, and the next is checked as ever', async () => {
  const queue = await openQueue();
  // JSONata copies the left side of `??` when it parses it.
  const input = `\${${nested(40, (inner) => `(${inner} ?? 1)`, 'input')}}`;
  expect(await refusal(queue.publish({ name: 'f', nodes: { a: { input } } }))).toMatchObject({
    code: 'INVALID_FLOW',
    message: expect.stringContaining('too costly to check'),
  });
  const shorter = `\${${nested(15, (inner) => `(${inner} ?? 1)`, 'input')}}`;
  const refused = await refusal(queue.publish({ name: 'f', nodes: { a: { input: shorter } } }));
  expect(refused.message).toContain('too many ?? or ?: on the left of each other');
  for (const description of ['', 'x'.repeat(100_000)]) {
    const text = `name: f\ndescription: "${description}"\nnodes:\n  first: {}\n  b: { needs: frist }\n`;
    expect((await refusal(queue.publish(text))).message).toContain(
      'Did you mean "first"? (line 5, column 15)',
    );
  }
});

test('a definition with thousands of expressions is published, and its references order its nodes', async () => {
  const input = range(5000).map((n) => `\${nodes.first + ${n}}`);
  const nodes = { last: { input }, first: { sleep: 1, input: '${input + 1}' } };
  expect(await runFlow(await openQueue(), { nodes }, 0)).toEqual(range(5000).map((n) => n + 1));
});

test('a test queue waits for the sandbox', async () => {
  await using queue = await createTestQueue();
  await queue.publish({ name: 'f', nodes: { a: { input: sandboxed('input + 1') } } });
  const { id } = await queue.push('f', 1);
  await queue.drain();
  expect(await queue.get(id)).toMatchObject({ state: 'succeeded', output: 2 });
});

test('a program that is bundled into one file evaluates without the sandbox, and says so', async () => {
  const outfile = join(folderWith({}), 'app.mjs');
  const contents = `
    import { createQueue } from './dist/src/index.js';
    const queue = await createQueue();
    await queue.publish({ name: 'f', nodes: { a: { input: ${JSON.stringify(sandboxed('input + 1'))} } } });
    console.log(await queue.run('f', 1));
    await queue.close();`;
  await build({
    stdin: { contents, resolveDir: ROOT },
    banner: {
      js: `import { createRequire as requireOf } from 'node:module'; const require = requireOf(import.meta.url);`,
    },
    external: ['esbuild', 'pg', 'redis', 'bullmq-otel'],
    ...{ outfile, bundle: true, platform: 'node', format: 'esm', logLevel: 'silent' },
  });
  expect(await startProgram(process.execPath, [outfile]).ended).toEqual({
    code: 0,
    stdout: '2\n',
    stderr: expect.stringContaining('cannot start its sandbox'),
  });
});
