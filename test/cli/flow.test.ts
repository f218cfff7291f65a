import { describe, expect, test } from 'vitest';
import { ownRedis } from '../support/use-redis.js';
import { expectRefusal, folderWith, jsonOf, millrace, serve, stdoutOf, TASKS } from './processes.js';

const FILES = {
  'outer.yaml': [
    'name: outer',
    'description: Add, then wait',
    'nodes:',
    '  sum: { flow: inner, input: { a: "${input}" } }',
    '  gate: { wait: go, needs: sum }',
    'output: ["${nodes.sum}", "${nodes.gate}"]',
  ].join('\n'),
  'parts/inner.flow.json': JSON.stringify({
    name: 'inner',
    input: { type: 'object', properties: { a: { type: 'number' } } },
    nodes: { add: { task: 'math.add' } },
  }),
  'parts/other.json': '[]',
  'slip.yaml': 'name: slip\nnodes:\n  a: { task: math.ad }\n',
  'broken.yaml': 'name: broken\nnodes:\n  a: { flow: inner, input: { a: one } }\n  b: { neds: a }\n',
};
const INNER = 'parts/inner.flow.json';
const SLIP =
  'slip.yaml:3:14: nodes.a.task names the task "math.ad", which is not known. Did you mean "math.add"?';

function inFolder(files: Record<string, string | Buffer> = {}, env: Record<string, string> = {}) {
  const cwd = folderWith({ ...FILES, ...files });
  return (...args: string[]) => millrace(args, { cwd, env });
}

describe('flow check', () => {
  test('gives file, line and column, knows the flows beside it, and says what it could not check', async () => {
    const { code, stdout, stderr } = await inFolder()('flow', 'check', 'broken.yaml', 'slip.yaml', INNER);
    expect([code, ...stdout.split('\n')]).toEqual([
      1,
      'broken.yaml:3:28: nodes.a.input cannot fit inner: input.a is string where number is wanted.',
      'broken.yaml:4:8: nodes.b.neds is not a key here. Did you mean "needs"?',
      '',
    ]);
    expect(stderr).toMatch(/^2 problems in 3 files.\nThe names of tasks .* were not checked/);
  });

  test('takes unknown names as errors with --tasks, and reads what Windows saves', async () => {
    const cli = inFolder({
      'wide.yaml': Buffer.from(`\ufeff${FILES['outer.yaml'].replaceAll('\n', '\r\n')}`, 'utf16le'),
    });
    const [sound, unsound] = await Promise.all([
      cli('flow', 'check', 'wide.yaml', INNER, '--tasks', TASKS),
      cli('flow', 'check', 'slip.yaml', 'outer.yaml', 'wide.yaml', '--tasks', TASKS, '--json'),
    ]);
    expect(sound).toEqual({ code: 0, stdout: '', stderr: 'No problems in 2 files.\n' });
    expect(JSON.parse(unsound.stdout)).toMatchObject([
      { file: 'slip.yaml', line: 3, column: 14, path: 'nodes.a.task' },
      { file: 'outer.yaml', line: 4, column: 16, path: 'nodes.sum.flow' },
      { file: 'wide.yaml', message: expect.stringContaining('is defined in outer.yaml too') },
      { file: 'wide.yaml', line: 4, column: 16 },
    ]);
  });
});

test('flow graph draws a file, or a flow that a module holds', async () => {
  const cli = inFolder();
  const [mermaid, dot] = await Promise.all([
    stdoutOf(cli('flow', 'graph', 'outer.yaml')),
    stdoutOf(cli('flow', 'graph', 'inner', '--tasks', 'parts', '--format', 'dot')),
  ]);
  expect(mermaid).toBe('flowchart TD\n  n0["sum<br>flow inner"]\n  n1["gate<br>wait go"]\n  n0 --> n1\n');
  expect(dot).toContain('n0 [label="add\\nmath.add"];');
});

describe('run', () => {
  const OUTER = ['run', 'outer.yaml', '2', '--tasks', TASKS, '--tasks', 'parts'];

  test('runs a flow file with its signals, and tells each visit and log line on stderr', async () => {
    const cli = inFolder({
      'loop.yaml': [
        'name: loop',
        'start: count',
        'state: { n: 0 }',
        'nodes:',
        '  count: { set: { n: "${state.n + 1}" }, action: "${state.n < 1200}", next: { true: count, false: say } }',
        '  say: { task: echo, each: [a, b], next: stop }',
        '  stop: { task: fail, input: enough }',
        'maxSteps: 2000',
      ].join('\n'),
    });
    const [outer, loop] = await Promise.all([
      cli(...OUTER, '--signal', 'go="a=b"'),
      cli('run', 'loop.yaml', '--tasks', TASKS),
    ]);
    expect(outer).toMatchObject({ code: 0, stdout: '[2,"a=b"]\n' });
    expect(outer.stderr.match(/^\S+(?= +succeeded)/gm)).toEqual(['sum.add', 'sum', 'gate']);
    expect([loop.code, loop.stderr.match(/^count +succeeded/gm)?.length]).toEqual([1, 1200]);
    expect(loop.stderr).toContain('echo: echoing\n');
    expect(loop.stderr).toMatch(/^say +succeeded +2\/2 items.*\n(.*\n)*millrace: .*Node stop: enough/m);
  });

  test('refuses what would wait for ever', async () => {
    const cli = inFolder();
    const [slip, unsignalled] = await Promise.all([
      cli('run', 'slip.yaml', '--tasks', TASKS),
      cli(...OUTER),
      expectRefusal(
        cli('run', 'outer.yaml', '--tasks', 'parts'),
        2,
        'The node add needs the task "math.add"',
      ),
      expectRefusal(
        cli(...OUTER, '--signal', 'og'),
        2,
        'No node waits for the signal "og". Did you mean "go"?',
      ),
    ]);
    expect(slip).toMatchObject({ code: 2, stderr: expect.stringContaining(SLIP) });
    expect(unsignalled).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('Give it as --signal go=JSON'),
    });
  });
});

async function onGateway(...modules: string[]) {
  const { gateway } = await serve(['dev', TASKS, ...modules, '--listen', '127.0.0.1:0'], {
    cwd: folderWith(FILES),
  });
  return inFolder(
    { 'next.yaml': 'name: outer\nnodes: { a: { input: new } }' },
    { MILLRACE_ADDRESS: gateway },
  );
}

test('flow publish checks every file first, and stores sub-flows before the flows that name them', async () => {
  const cli = await onGateway();
  const [refused, checked] = await Promise.all([
    cli('flow', 'publish', INNER, 'slip.yaml'),
    cli('flow', 'check', 'slip.yaml'),
  ]);
  expect([refused.code, checked.code, checked.stdout]).toEqual([2, 1, `${SLIP}\n`]);
  expect(refused.stderr).toMatch(/^slip.yaml:3:14: .*\nmillrace: .* add --force.\n$/);
  expect(await cli('flow', 'publish', 'outer.yaml', INNER, 'slip.yaml', '--force')).toEqual({
    code: 0,
    stdout: ['inner', 'outer', 'slip'].map((name) => `Published ${name} as version 1.\n`).join(''),
    stderr: `${SLIP} A run will wait for a worker that has it.\n`,
  });
});

test('a version and targets are chosen by flags', async () => {
  const cli = await onGateway('parts', 'outer.yaml');
  expect(await stdoutOf(cli('flow', 'publish', INNER, 'next.yaml'))).toBe(
    'inner is unchanged at version 1.\nPublished outer as version 2.\n',
  );

  const first = ['push', 'outer', '3', '--flow-version', '1'];
  const [part, versions, drawn] = await Promise.all([
    jsonOf(cli(...first, '--target', 'sum', '--wait')),
    stdoutOf(cli('flow', 'list', 'outer')),
    stdoutOf(cli('flow', 'graph', 'outer', '--flow-version', '1')),
    expectRefusal(cli(...first, '--target', 'sun'), 2, '--target names "sun"'),
    expectRefusal(
      cli('schedule', 'add', 's', 'outer', '--every', '1h', '--flow-version', '3'),
      1,
      'versions 1 to 2',
    ),
  ]);
  expect(part).toBe(3);
  expect(versions).toMatch(/^NAME .*\nouter +1 .* Add, then wait\nouter +2 /);
  expect(drawn).toContain('wait go');
});

test('a run is paused, shown, signalled and traced', async () => {
  const cli = await onGateway('parts', 'outer.yaml');
  expect(await cli('push', 'outer', '3', '--id', 'r')).toEqual({ code: 0, stdout: 'r\n', stderr: '' });
  expect(await stdoutOf(cli('pause', 'r'))).toBe('Paused the run r.\n');
  const [record, stats] = await Promise.all([stdoutOf(cli('get', 'r')), stdoutOf(cli('stats'))]);
  expect(record).toMatch(/version +1\nstate +\w+ \(paused\)\n[^]*nodes +sum .*\n +sum.add .*\n +gate /);
  expect(stats).toMatch(/^outer .* flow$/m);
  const [output] = await Promise.all([
    jsonOf(cli('wait', 'r')),
    stdoutOf(cli('resume', 'r')).then(() => stdoutOf(cli('signal', 'r', 'go', '{"ok": true}'))),
  ]);
  expect(output).toEqual([3, { ok: true }]);
  const trail = await cli('flow', 'trail', 'r', '--limit', '2');
  expect(trail.stdout).toMatch(/^NODE .*\nsum +1 +succeeded .*\nsum.add +1 +succeeded .*\n$/);
  expect(trail.stderr).toContain('add --cursor');
});

test('the trail has a row for each failed try', async () => {
  const nodes = {
    all: { each: [1], continueOnError: true, retry: 2, flow: { nodes: { stop: { fail: 'No ${item}' } } } },
  };
  const cwd = folderWith({ 'tries.flow.json': JSON.stringify({ name: 'tries', nodes }) });
  const env = { MILLRACE_REDIS: (await ownRedis()).url };
  await stdoutOf(millrace(['flow', 'publish', 'tries.flow.json'], { cwd, env }));
  await stdoutOf(millrace(['push', 'tries', '--id', 'r', '--wait'], { env }));
  expect(await stdoutOf(millrace(['flow', 'trail', 'r'], { env }))).toMatch(
    /\nall +1 +succeeded .*\n↳ item 0, attempt 1 .* failed .*No 1\n↳ item 0, attempt 2 .*No 1\nall\[0\].stop /,
  );
});

test('a worker publishes the flow files among its modules', async () => {
  const env = { MILLRACE_REDIS: (await ownRedis()).url };
  await serve(['worker', TASKS, 'parts'], { cwd: folderWith(FILES), env });
  expect(await millrace(['push', 'inner', '{"a": 1, "b": 2}', '--wait'], { env })).toEqual({
    code: 0,
    stdout: '3\n',
    stderr: '',
  });
});
