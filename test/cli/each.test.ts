import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { task } from 'millrace';
import { startGateway } from 'millrace/server';
import { expect, onTestFinished, test } from 'vitest';
import { z } from 'zod';
import { openQueue } from '../support/modes.js';
import { range } from '../support/tasks.js';
import { expectRefusal, folderWith, millrace, ROOT, stdoutOf } from './processes.js';

const label = task({
  name: 'label',
  input: z.object({ code: z.string(), n: z.number().min(0) }),
  async run({ code, n }) {
    // Earlier rows take longer, so that the ends come out of order.
    for (let turns = 5 - (n % 5); turns > 0; turns--) await setImmediate();
    if (code === 'bad') throw new Error('a bad code');
    return `${code}/${n + 1}`;
  },
});

async function setUp(files: Record<string, string | Buffer> = {}, options = {}) {
  const queue = await openQueue({ tasks: [label], ...options });
  const gateway = await startGateway(queue, { listen: 0 });
  onTestFinished(() => gateway.close({ grace: 0 }));
  const [cwd, env] = [folderWith(files), { MILLRACE_ADDRESS: gateway.address }];
  const push = (args: string, stdin?: string) =>
    millrace(['push', 'label', '--each', ...args.split(' ')], { cwd, env, stdin });
  const stored = async () =>
    Object.values(await queue.stats())
      .filter((count) => typeof count === 'number')
      .reduce((a, b) => a + b);
  return { queue, push, stored, env };
}

const table = (count: number) =>
  `code,n\n${range(count)
    .map((n) => `00${n},${n}\n`)
    .join('')}`;

test("a table's results come in its order, with text and numbers as the schema has them", async () => {
  const { push } = await setUp({
    'many.csv': table(12_000),
    'excel.csv': Buffer.from('Codes\r\n\r\ncode;n\r\ncaf\xe9 \x80;1,5\r\n', 'latin1'),
  });
  const [many, excel] = await Promise.all([
    stdoutOf(push('many.csv --wait')),
    push('excel.csv --wait --decimal ,'),
  ]);
  expect(many).toBe(
    range(12_000)
      .map((n) => `"00${n}/${n + 1}"\n`)
      .join(''),
  );
  expect(excel).toMatchObject({ code: 0, stdout: '"café €/2.5"\n' });
  expect(excel.stderr.match(/Windows-1252|read as the header/g)).toHaveLength(2);
});

test('a row that fails keeps its place, is named, and makes the exit code 1', async () => {
  const { push } = await setUp();
  const rows = '[{"code":"bad","n":0},\n{"code":"a","n":1}]';
  const [plain, records] = await Promise.all([push('- --wait', rows), push('- --wait --json', rows)]);
  expect(plain).toEqual({
    code: 1,
    stdout: 'null\n"a/2"\n',
    stderr: expect.stringMatching(/^stdin:1: .*a bad code\n1 task succeeded, and 1 did not.\n$/),
  });
  expect(
    records.stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line)),
  ).toMatchObject([{ state: 'failed', input: { n: 0 } }, { output: 'a/2' }]);
});

test('a bad row of a file is named before anything is pushed', async () => {
  const { push, stored } = await setUp({
    'late.csv': `${table(5000)}x,-1\n`,
    'twice.csv': `${table(5000)}007,8\n`,
    'long.jsonl': '{"code":"a","n":12345678901234567890}',
  });
  await Promise.all([
    expectRefusal(push('late.csv'), 2, /late\.csv:5002 is refused: input\.n: .*Nothing was pushed/),
    expectRefusal(
      push('long.jsonl'),
      2,
      'long.jsonl:1 holds 12345678901234567890, which is too large for JavaScript',
    ),
    expectRefusal(push('late.csv --id-field cod'), 2, 'Did you mean "code"?'),
    expectRefusal(
      push('twice.csv --id-field code'),
      2,
      /twice\.csv:5002 has the id '007' of the row on line 9, and other values.*Nothing was pushed/,
    ),
    expectRefusal(push('absent.csv'), 2, 'Cannot read absent.csv'),
  ]);
  expect(await stored()).toBe(0);
});

test('from a pipe it says which rows went in, and with --id a second call pushes only the rest', async () => {
  const { push, stored } = await setUp();
  const first = await push('- --id go', `${table(1500)}\nx,y\nz,1\n`);
  expect(first).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(
      /stdin:1503 has 'y' .* The first 1,500 rows went in, up to the one on line 1501, and none after/,
    ),
  });
  expect([first.stdout, await stored()]).toEqual([
    range(1500)
      .map((n) => `go:${n + 1}\n`)
      .join(''),
    1500,
  ]);
  await stdoutOf(push('- --id go', table(1600)));
  expect(await stored()).toBe(1600);
  await expectRefusal(
    push('- --id go', 'code,n\n000,0\nchanged,1\n002,2\n'),
    1,
    /stdin:3 is refused: The id "go:2" .* No row went in/,
  );
});

test('an id that another task has is refused by the line of its row, whatever characters it holds', async () => {
  const id = 'a "quoted" id';
  const rows = ['first', id, 'last'].map((code) => JSON.stringify({ code, n: 1 }));
  const { push, queue, stored } = await setUp({ 'rows.jsonl': rows.join('\n\n') });
  await queue.run(label, { code: 'other', n: 0 }, { id });
  await expectRefusal(push('rows.jsonl --id-field code'), 1, /rows\.jsonl:3 is refused: .* No row went in/);
  expect(await stored()).toBe(1);
});

test('ids and keys come from fields, and a full queue is reported with the rows that went in', async () => {
  const { push, queue, stored } = await setUp(
    { 'many.csv': table(3000), 'again.jsonl': '{"code":"a","n":7}\n{"n":7, "code":"a"}' },
    { maxPending: 1500 },
  );
  await queue.pause({ type: label });
  expect(await stdoutOf(push('again.jsonl --id-field n --key-field code'))).toBe('7\n7\n');
  expect(await queue.get('7')).toMatchObject({ key: 'a' });
  const { code, stderr } = await push('many.csv');
  expect([code, stderr, await stored()]).toEqual([
    1,
    expect.stringContaining('The first 990 rows went in, up to the one on line 991, and none after'),
    991,
  ]);
});

test('rows go in as a pipe gives them, and a signal is answered with how far it came', async () => {
  const { env, stored } = await setUp();
  const child = spawn(process.execPath, [join(ROOT, 'dist/cli/main.js'), 'push', 'label', '--each', '-'], {
    env,
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  child.stdin.write('{"code":"a","n":1}\n{"code":"b","n":2}\n{"code":');
  await expect.poll(stored).toBe(2);
  child.kill('SIGINT');
  const [stderr, [code]] = await Promise.all([child.stderr.toArray(), once(child, 'close')]);
  expect([code, stderr.join('')]).toEqual([
    130,
    expect.stringContaining('Stopped. The first 2 rows went in, up to the one on line 2'),
  ]);
});
