import { join } from 'node:path';
import { expect, test } from 'vitest';
import { expectRefusal, jsonOf, millrace, ROOT, serve, start, stdoutOf } from './processes.js';

const STEPS = join(ROOT, 'test/cli/fixtures/steps.ts');
const run = (...args: string[]) => millrace(['run', ...args, '--tasks', STEPS]);

async function onGateway() {
  const dev = await serve(['dev', STEPS, '--listen', '127.0.0.1:0']);
  const options = { env: { MILLRACE_ADDRESS: dev.gateway } };
  return {
    dev,
    cli: (...args: string[]) => millrace(args, options),
    begin: (...args: string[]) => start(args, options),
  };
}

test('run gives its signals to a task, and prints each step as it ends', async () => {
  const { code, stdout, stderr } = await run('approve', '--signal', 'approval=1', '--signal', 'approval="b"');
  expect([code, stdout]).toEqual([0, '[4,1,"b"]\n']);
  expect(stderr.match(/^.*?(?= +(succeeded|failed))/gm)).toEqual([
    'step charge',
    'run double',
    'waitFor approval',
    'waitFor approval #2',
  ]);
  expect(stderr).toContain('2 attempts, RangeError (CARD): declined\\n\\u001b[2J\n');
});

test('run waits for what ends by itself, and tells of an unused signal and a task left waiting', async () => {
  const { code, stdout, stderr } = await run('impatient', '--signal', 'third');
  expect([code, stdout]).toEqual([0, '"gave up"\n']);
  expect(stderr).toMatch(/^waitFor second +cancelled/m);
  expect(stderr).toContain('The task has not asked for the signal "third".');
  expect(stderr).toContain('end unfinished: 1.');
});

test.each([
  [
    ['approve', '--timeout', '1m'],
    'The task waits for the signal "approval". Give it as --signal approval=JSON',
  ],
  [['approve', '--signal', 'approval'], 'once for each wait'],
  [['approve', '--signal', 'aproval'], 'The task has not asked for the signal "aproval"'],
  [['parent', '"approve"'], 'The child task "approve" waits for the signal "approval"'],
  [['approveEach'], 'The child task "approve" waits for the signal "approval"'],
  [['parent', '"approveEach"'], 'The child task "approve" waits for the signal "approval"'],
  [['parent', '"absent"'], 'The task "absent" has no handler here'],
])('run %j ends instead of waiting for ever', async (args, message) => {
  expect(await run(...args)).toEqual({ code: 2, stdout: '', stderr: expect.stringContaining(message) });
});

test('a waiting task is followed, shown, counted and signalled', async () => {
  const { dev, cli, begin } = await onGateway();
  const pushing = begin('push', 'approve', '--id', 'a', '--wait');
  await expect.poll(() => pushing.output.stderr).toMatch(/^waitFor approval +waiting$/m);
  const watching = begin('watch', 'a');
  await expect.poll(() => watching.output.stdout).toMatch(/approve +waiting +waitFor approval: waiting\n/);
  const [record, stats] = await Promise.all([stdoutOf(cli('get', 'a')), stdoutOf(cli('stats'))]);
  expect(record).toMatch(
    /^steps +\S+Z +step charge +failed .*CARD.*\n.* run double +succeeded +\S+, task \S+\n/m,
  );
  expect(stats).toMatch(/^TYPE +SCHEDULED +QUEUED +RUNNING +WAITING[^]*^approve +0 +0 +0 +1 /m);

  for (const value of ['true', 'false'])
    expect(await stdoutOf(cli('signal', 'a', 'approval', value))).toBe('Sent approval to a.\n');
  expect(await pushing.ended).toEqual({
    code: 0,
    stdout: '[4,true,false]\n',
    stderr: expect.stringMatching(/^waitFor approval #2 +succeeded/m),
  });
  await expectRefusal(cli('signal', 'a', 'approval'), 1, 'Task a has ended');
  await dev.logged(/approve a succeeded/);
  expect(dev.output.stderr.match(/approve a .*/g)).toHaveLength(1);
});

test('get cuts a list of 10,000 steps but keeps its failure, and --json has them all', async () => {
  const { cli } = await onGateway();
  const { stderr } = await cli('push', 'many', '10000', '--id', 'm', '--wait');
  expect(stderr.match(/ succeeded /g)).toHaveLength(9999);
  const [text, record] = await Promise.all([stdoutOf(cli('get', 'm')), jsonOf(cli('get', 'm', '--json'))]);
  expect(text.split('\n').length).toBeLessThan(60);
  expect(text).toMatch(/#20 .*\n +… 4,979 succeeded\n.* #5000 +failed .*the middle\n +… 4,980 succeeded\n/);
  expect(text).toContain('10,000 steps: 9,999 succeeded, 1 failed. --json lists them all.');
  expect(record.steps).toHaveLength(10_000);
});
