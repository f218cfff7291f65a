import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { expectRefusal, folderWith, millrace, ROOT, serve, start, stdoutOf, TASKS } from './processes.js';

const STAKES = join(ROOT, 'examples/betting/big-stakes.stream.yaml');
const BETS = readFileSync(join(ROOT, 'examples/betting/bets.jsonl'), 'utf8');
const TOTALS =
  '{"customer":"café-1","from":"2030-01-01T00:00:00.000Z","staked":120.5}\n' +
  '{"customer":"account-2","from":"2030-01-01T00:00:10.000Z","staked":150}\n';
const networkOf = (nodes: string) =>
  join(folderWith({ 'net.yaml': `name: net\nnodes:\n${nodes}` }), 'net.yaml');

describe('stream run', () => {
  test('reads JSON Lines from stdin or a file, however that was saved', async () => {
    const folder = folderWith({
      'bets.jsonl': Buffer.from(`\ufeff${BETS.replaceAll('\n', '\r\n\r\n')}`, 'utf16le'),
    });
    const [piped, read] = await Promise.all([
      stdoutOf(millrace(['stream', 'run', STAKES], { stdin: BETS.trim() })),
      millrace(['stream', 'run', STAKES, '--input', join(folder, 'bets.jsonl'), '--stats']),
    ]);
    expect([piped, read.stdout]).toEqual([TOTALS, TOTALS]);
    expect(read.stderr).toMatch(/^big-stakes\/windows +5 +4 +0 /m);
  });

  test.each([
    ['{"a":', 'stdin:3 is not JSON'],
    ['12345678901234567890', 'stdin:3 holds 12345678901234567890, which is too large for JavaScript'],
  ])('the line %s is named, after those before it have gone through', async (line, cause) => {
    const outcome = await millrace(['stream', 'run', networkOf('  all: { batch: { size: 9 } }')], {
      stdin: `1\n\n${line}\n2\n`,
    });
    expect(outcome).toEqual({ code: 2, stdout: '[1]\n', stderr: expect.stringContaining(cause) });
  });

  test('says at the end how many late items were dropped', async () => {
    const file = networkOf(
      '  w: { window: { span: 10ms, time: "${item}" } }\n  items: { map: "${item.items}" }',
    );
    expect(await millrace(['stream', 'run', file], { stdin: '20\n1\n2\n' })).toEqual({
      code: 0,
      stdout: '[20]\n',
      stderr: expect.stringContaining('The node "net/w" dropped 2 late items.'),
    });
  });

  test('runs tasks here or on a gateway, and nodes from a module', async () => {
    const file = networkOf(
      '  sum: { through: math.add }\n  tally: { use: tally }\n  seen: { map: "${item.seen}" }',
    );
    const nodes = ['--tasks', join(ROOT, 'test/stream/thread-nodes.ts')];
    const stdin = '{"a":1,"b":2}\n{"a":5}\n';
    const { gateway } = await serve(['dev', TASKS, '--listen', '127.0.0.1:0', '--http', '127.0.0.1:0']);
    for (const queue of [
      ['--tasks', TASKS],
      ['--address', gateway],
    ])
      expect(await stdoutOf(millrace(['stream', 'run', file, ...nodes, ...queue], { stdin }))).toBe(
        '[3,5]\n',
      );
  });

  test('a failure names its node, and a mistake in the file its line', async () => {
    const [, misspelt] = await Promise.all([
      expectRefusal(
        millrace(['stream', 'run', networkOf('  f: { through: fail }'), '--tasks', TASKS], {
          stdin: '"boom"',
        }),
        1,
        /The node "net\/f" failed: .*boom/,
      ),
      millrace(['stream', 'run', networkOf('  f: { through: ecko }'), '--tasks', TASKS]),
      expectRefusal(
        millrace(['stream', 'run', STAKES, '--input', 'absent.jsonl']),
        2,
        'Cannot read absent.jsonl',
      ),
    ]);
    expect(misspelt).toMatchObject({
      code: 2,
      stderr: expect.stringContaining(
        'net.yaml:3:17: nodes.f.through names "ecko", which is no task. Did you mean "echo"?',
      ),
    });
  });

  test('prints as it goes, and a signal flushes what it holds', async () => {
    const file = networkOf(
      '  tick: { ticker: 10ms }\n  one: { map: 1 }\n  count: { reduce: { initial: 0, next: "${state + 1}" } }\noutput: [one, count]',
    );
    const { child, output, ended } = start(['stream', 'run', file]);
    await expect.poll(() => output.stdout).toMatch(/^1\n1\n1\n/);
    child.kill('SIGINT');
    const lines = (await stdoutOf(ended)).trim().split('\n');
    expect(Math.max(...lines.map(Number))).toBe(lines.length - 1);
  });
});

test('stream graph draws a network without running it', async () => {
  const [mermaid, dot] = await Promise.all(
    [[], ['--format', 'dot']].map((flags) => stdoutOf(millrace(['stream', 'graph', STAKES, ...flags]))),
  );
  expect(mermaid).toMatch(/^flowchart TD\n[^]*"big-stakes#47;totals"[^]*-->/);
  expect(dot).toMatch(/^digraph \{[^]*label="big-stakes\/totals"[^]*\}\n$/);
});
