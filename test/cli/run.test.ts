import { expect, test } from 'vitest';
import { expectRefusal, folderWith, jsonOf, millrace, stdoutOf, TASKS } from './processes.js';

const IMPORT = "import { task } from 'millrace';\n";
const define = (name: string) => `task({ name: '${name}', run: () => '${name}' })`;
const run = (...args: string[]) => millrace(['run', ...args, '--tasks', TASKS]);

test('prints the output on stdout, and logs and progress on stderr', async () => {
  const [plain, record] = await Promise.all([
    millrace(['run', 'echo', '-', '--tasks', TASKS], { stdin: '{ "word": "é" }\r\n' }),
    jsonOf(run('math.add', '{"a": 1, "b": 2}', '--json', '--id', 'sum', '--metadata', 'query=a=b')),
  ]);
  expect(plain).toEqual({ code: 0, stdout: '{"word":"é"}\n', stderr: 'echoing\nprogress: {"done":1}\n' });
  expect(record).toMatchObject({ id: 'sum', state: 'succeeded', output: 3, metadata: { query: 'a=b' } });
});

test('a failed task exits 1 and names its line of TypeScript; refused input exits 2', async () => {
  const [retried] = await Promise.all([
    run('fail', '"boom"', '--attempts', '2', '--retry-delay', '1ms', '--json'),
    expectRefusal(run('fail', '"boom"'), 1, 'failed: boom (tasks.ts:24)'),
    expectRefusal(run('stubborn', '--timeout', '10ms'), 1, '10ms'),
    expectRefusal(run('math.add', '{"a": "one"}'), 2, 'input.a'),
    expectRefusal(run('math.ad'), 2, 'Did you mean "math.add"?'),
  ]);
  expect(retried.code).toBe(1);
  expect(JSON.parse(retried.stdout)).toMatchObject({
    attempts: 2,
    error: { name: 'RangeError', stack: expect.stringContaining('tasks.ts:24:11') },
  });
});

test('a folder gives every task that its modules export, and keeps their prints off stdout', async () => {
  const cwd = folderWith({
    'tasks/named.ts': `${IMPORT}import { label } from './lib/label.js';
      console.log(label);
      export const named = ${define('named')};`,
    'tasks/again.ts': "export { named } from './named';",
    'tasks/lib/label.ts': "export const label: string = 'printed';",
    'tasks/lib/listed.mjs': `${IMPORT}export const all = [${define('listed')}];`,
    'tasks/default.js': `${IMPORT}export default ${define('default')};`,
    'tasks/object.ts': `${IMPORT}export default { one: ${define('member')} };`,
    'tasks/thread.ts': `${IMPORT}export default [task({ name: 'thread', thread: true, run: () => 7 })];`,
    'tasks/named.test.ts': "throw new Error('a test file');",
    'tasks/types.d.ts': 'not even TypeScript',
    'tasks/node_modules/other/index.js': "throw new Error('a dependency');",
  });
  const [unknown, thread] = await Promise.all([
    millrace(['run', 'something else', '--tasks', 'tasks'], { cwd }),
    millrace(['run', 'thread', '--tasks', 'tasks'], { cwd }),
  ]);
  expect(unknown.stderr).toContain('There are: named, default, listed, member, thread.');
  expect(thread).toEqual({ code: 0, stdout: '7\n', stderr: 'printed\n' });
});

test('a module that does not load is one line with its cause', async () => {
  const cwd = folderWith({
    'syntax.ts': `${IMPORT}\nconst = 1;`,
    'syntax.mjs': `${IMPORT}\nconst = 1;`,
    'imports.ts': "import './nowhere.js';",
    'throws.ts': 'interface Erased {\n  line: 2;\n}\nthrow new Error("no\\ndatabase");',
    'none.ts': 'export const answer = 42;',
    'twins/a.ts': `${IMPORT}export const a = ${define('twin')};`,
    'twins/b.ts': `${IMPORT}export const b = ${define('twin')};`,
  });
  const causes = {
    'syntax.ts': 'syntax.ts:3:7: Expected identifier',
    'syntax.mjs': 'syntax.mjs:3:7: Expected identifier',
    'imports.ts': "Cannot find module 'nowhere.js'",
    'throws.ts': 'throws.ts:4:7: no database',
    'none.ts': 'none.ts exports no task',
    'absent.ts': 'Cannot read absent.ts: no such file',
    twins: 'Two tasks are named "twin", in twins/a.ts and twins/b.ts',
  };
  await Promise.all(
    Object.entries(causes).map(([module, cause]) =>
      expectRefusal(millrace(['run', 'twin', '--tasks', module], { cwd }), 2, cause),
    ),
  );
});

test('help has examples, and a usage error names its flag', async () => {
  const [help, bare] = await Promise.all([
    stdoutOf(millrace(['schedule', 'add', '--help'])),
    millrace([]),
    expectRefusal(millrace(['pusj']), 2, 'Did you mean push?'),
    expectRefusal(millrace(['run', 'echo']), 2, '--tasks'),
    expectRefusal(run('echo', '--delay', 'soon'), 2, '--delay must be'),
    expectRefusal(run('echo', '--priority', 'high'), 2, '--priority must be a whole number'),
    expectRefusal(run('echo', '--retry-delay', '1s'), 2, 'need --attempts'),
    expectRefusal(run('echo', '{word: 1}'), 2, 'The input is not JSON'),
    expectRefusal(run('echo', '--url=redis://:hunter2@host'), 2, "unknown option '--url'. See"),
  ]);
  expect(help).toMatch(/Examples:\n {2}millrace schedule add/);
  expect(bare).toMatchObject({ code: 2, stderr: expect.stringContaining('Usage: millrace') });
});
