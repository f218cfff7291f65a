import { createQueue } from 'millrace';
import { startGateway } from 'millrace/server';
import { expect, onTestFinished, test } from 'vitest';
import * as tasks from './fixtures/tasks.js';
import { expectRefusal, folderWith, jsonOf, millrace, start, stdoutOf } from './processes.js';

/** Opens a queue in the test's process, and points the command at that queue's gateway. */
async function setUp() {
  const queue = await createQueue({ tasks });
  const gateway = await startGateway(queue, { listen: '127.0.0.1:0' });
  onTestFinished(async () => {
    await queue.close({ grace: 0 });
    await gateway.close({ grace: 0 });
  });
  const options = { env: { MILLRACE_ADDRESS: gateway.address } };
  return { queue, options, call: (...args: string[]) => millrace(args, options) };
}

test('push, wait and get follow one task', async () => {
  const { queue, call } = await setUp();
  const folder = folderWith({ 'input.json': Buffer.from('\ufeff{"a": 1,\r\n "b": 2}\r\n', 'utf16le') });
  const flags = '--priority -3 --key k --metadata user=ada --timeout 1m --attempts 2 --expires-in 1h'.split(
    ' ',
  );
  const id = (await stdoutOf(call('push', 'math.add', `@${folder}/input.json`, ...flags))).trim();
  expect(await stdoutOf(call('wait', id, '--timeout', '30s'))).toBe('3\n');

  const [record, shown, waited] = await Promise.all([
    jsonOf(call('get', id, '--json')),
    stdoutOf(call('get', id)),
    stdoutOf(call('push', 'math.add', '{"a": 5}', '--wait')),
    expectRefusal(call('push', 'math.add', '{}'), 2, 'input.a'),
    expectRefusal(call('push', 'fail', '"boom"', '--wait'), 1, 'boom'),
    expectRefusal(call('push', 'echo', '--id', id), 1, id),
    expectRefusal(call('get', 'absent'), 1, 'No task has the id "absent"'),
  ]);
  expect(record).toEqual(await queue.get(id));
  expect(record).toMatchObject({ priority: -3, key: 'k', metadata: { user: 'ada' } });
  expect(shown).toMatch(/^state +succeeded$/m);
  expect(waited).toBe('5\n');
});

test('a type that no worker has announced waits, and its long integers keep their digits', async () => {
  const { call } = await setUp();
  expect(await call('push', 'math.ad', '{ "n": 12345678901234567891 }', '--id', 'typo')).toEqual({
    code: 0,
    stdout: 'typo\n',
    stderr: expect.stringMatching(
      /^12345678901234567891 is too large .*\nNo worker has announced .* Did you mean "math.add"\?\n$/,
    ),
  });
  const [listed] = await Promise.all([
    stdoutOf(call('list', '--json', '--state', 'queued')),
    expectRefusal(call('wait', 'typo', '--timeout', '10ms'), 1, 'did not end within 10ms'),
  ]);
  expect(listed).toContain('"input":{"n":12345678901234567891}');
});

test('tables line up, and let no control character through', async () => {
  const { queue, call } = await setUp();
  await queue.run('math.add', { a: 1 }, { id: 'sum' });
  await expect(queue.run('fail', 'red\x1b[31m\nline', { id: 'bell\x07' })).rejects.toThrow();
  const [list, page, stats, types, workers, shown] = await Promise.all([
    stdoutOf(call('list')),
    call('list', '--limit', '1'),
    stdoutOf(call('stats')),
    stdoutOf(call('types')),
    jsonOf(call('workers', '--json')),
    stdoutOf(call('get', 'bell\x07')),
  ]);
  expect(list.split('\n')).toEqual([
    expect.stringMatching(/^ID {10}TYPE {6}STATE {6}CREATED +TOOK +RESULT$/),
    expect.stringMatching(/^bell\\u0007 {2}fail {6}failed {5}.* red\\u001b\[31m\\nline$/),
    expect.stringMatching(/^sum {9}math\.add {2}succeeded .* 1$/),
    '',
  ]);
  expect(page.stderr).toContain(`--cursor ${(await queue.list({ limit: 1 })).cursor}`);
  expect(stats).toMatch(/^math\.add +0 +0 +0 +1 +0 +0 +1$/m);
  expect(types).toMatch(/^math\.add +\{a, b\?\} +Add two numbers$/m);
  expect(workers).toMatchObject([{ pid: process.pid }]);
  expect(shown.replaceAll('\n', '')).not.toMatch(/\p{Cc}/u);
});

test('watch prints JSON Lines, ends with its task, and is quiet when its reader leaves', async () => {
  const { queue, options } = await setUp();
  await queue.push('hold', 'go', { id: 'held' });
  const one = start(['watch', 'held', '--json'], options);
  const all = start(['watch', '--type', 'echo'], options);
  await expect.poll(() => one.output.stdout).toContain('"running"');
  await queue.kv.set('go', true);
  const lines = (await stdoutOf(one.ended)).trimEnd().split('\n');
  expect(lines.map((line) => JSON.parse(line).state)).toEqual(['running', 'succeeded']);

  await expect.poll(() => all.output.stderr).toContain('Watching');
  await queue.run('echo', 'hello', { id: 'seen' });
  await expect.poll(() => all.output.stdout).toMatch(/seen +echo +succeeded +"hello"/);
  all.child.stdout.destroy();
  await queue.run('echo', 'unread');
  expect(await all.ended).toMatchObject({ code: 0, stderr: expect.stringMatching(/^Watching.*\n$/) });
});

test('pause, cancel, retry, resume and delete', async () => {
  const { queue, call } = await setUp();
  await stdoutOf(call('pause', '--type', 'echo'));
  await queue.push('echo', 1, { id: 'one' });
  expect(await stdoutOf(call('cancel', 'one'))).toBe('Cancelled one.\n');
  expect(await jsonOf(call('retry', 'one', '--json'))).toBe(1);
  expect(await queue.get('one')).toMatchObject({ state: 'queued' });
  await stdoutOf(call('resume', '--type', 'echo'));
  expect(await queue.result('one')).toBe(1);

  await expect(queue.run('fail', 'again')).rejects.toThrow();
  const [deleted, retried] = await Promise.all([
    stdoutOf(call('delete', '--type', 'echo', '--state', 'succeeded')),
    stdoutOf(call('retry', '--type', 'fail')),
    expectRefusal(call('pause'), 2, 'needs an id, --type or --schedule'),
  ]);
  expect([deleted, retried]).toEqual(['Deleted 1 task.\n', 'Put 1 task back in the queue.\n']);
});

test('schedules', async () => {
  const { queue, call } = await setUp();
  const timing = ['--cron', '0 3 1 1 *', '--timezone', 'Europe/Paris'];
  const [added] = await Promise.all([
    jsonOf(call('schedule', 'add', 'yearly', 'echo', '[1]', ...timing, '--priority', '2', '--json')),
    expectRefusal(call('schedule', 'add', 'bad', 'echo', '--cron', '61 * * * *'), 2, '--cron'),
  ]);
  expect([added]).toEqual(await queue.schedules());
  expect(added).toMatchObject({ input: [1], options: { priority: 2 } });
  await stdoutOf(call('pause', '--schedule', 'yearly'));
  const [table] = await Promise.all([
    stdoutOf(call('schedule', 'list')),
    expectRefusal(call('schedule', 'remove', 'yealy'), 1, 'Did you mean "yearly"?'),
  ]);
  expect(table).toMatch(/^yearly +echo +0 3 1 1 \* Europe\/Paris +paused/m);
  await stdoutOf(call('schedule', 'remove', 'yearly'));
  expect(await queue.schedules()).toEqual([]);
});

test('a schedule is run and backfilled, and a signal is sent once', async () => {
  const { queue, call } = await setUp();
  await stdoutOf(call('schedule', 'add', 'daily', 'echo', '7', '--cron', '0 3 * * *', '--overlap', 'skip'));
  await queue.backfill('daily', { from: '2024-01-02', to: '2024-01-02' });
  await queue.publish({ name: 'waits', nodes: { park: { wait: 'go' } } });
  const run = await queue.push('waits');
  await queue.signal(run.id, 'go', 1, { id: 'once' });
  const [id, told] = await Promise.all([
    stdoutOf(call('schedule', 'run', 'daily')),
    stdoutOf(call('schedule', 'backfill', 'daily', '--from', '2024-01-01', '--to', '2024-01-03')),
    stdoutOf(call('signal', run.id, 'go', '--id', 'once')),
    expectRefusal(call('schedule', 'backfill', 'daily', '--from', 'monday'), 2, '--from must be a day'),
    expectRefusal(call('retry', '--type', 'echo', '--from', 'a'), 2, '--from goes with the id of one run'),
  ]);
  expect(await queue.result(id.trim())).toBe(7);
  expect(told).toBe('Pushed 2 tasks. The range has 3 ticks, of which 1 had a task already.\n');
  expect(await queue.schedules()).toMatchObject([{ overlap: 'skip' }]);
});

test('kv', async () => {
  const { queue, call } = await setUp();
  const scopes = ['--scope', 'a', '--scope', 'b'];
  const scoped = queue.kv.scope('a').scope('b');
  await Promise.all([
    stdoutOf(call('kv', 'set', 'n', '-7', ...scopes)),
    stdoutOf(call('kv', 'set', 'brief', 'true', '--ttl', '1ms')),
  ]);
  expect(await scoped.get('n')).toBe(-7);
  await expect.poll(() => queue.kv.get('brief')).toBeUndefined();
  const [value] = await Promise.all([
    stdoutOf(call('kv', 'get', 'n', ...scopes)),
    expectRefusal(call('kv', 'get', 'n'), 1, 'No value has the key "n"'),
  ]);
  expect(value).toBe('-7\n');
  await stdoutOf(call('kv', 'delete', 'n', ...scopes));
  expect(await scoped.get('n')).toBeUndefined();
});
