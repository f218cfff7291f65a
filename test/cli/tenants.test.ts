import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { startGateway } from 'millrace/server';
import { describe, expect, onTestFinished, test } from 'vitest';
import { openQueue } from '../support/modes.js';
import { range } from '../support/tasks.js';
import { useRedis } from '../support/use-redis.js';
import { api, report } from './fixtures/tenants.js';
import { expectRefusal, folderWith, jsonOf, millrace, ROOT, serve, start, stdoutOf } from './processes.js';

const TENANTS = join(ROOT, 'test/cli/fixtures/tenants.ts');
const redis = useRedis();

async function setUp(way = 'a gateway', files: Record<string, string> = {}) {
  const shared = way === 'Redis' ? { url: redis.url, namespace: randomUUID() } : undefined;
  const queue = await openQueue({ tasks: [report], ...shared });
  const gateway = await startGateway(queue, { listen: '127.0.0.1:0' });
  onTestFinished(() => gateway.close({ grace: 0 }));
  const env: Record<string, string> = shared
    ? { MILLRACE_REDIS: shared.url, MILLRACE_NAMESPACE: shared.namespace }
    : { MILLRACE_ADDRESS: gateway.address };
  const options = { env, cwd: folderWith(files) };
  return {
    queue,
    call: (line: string) => millrace(line.split(' '), options),
    begin: (line: string) => start(line.split(' '), options),
  };
}

const linesOf = (text: string) => text.trimEnd().split('\n');
const cellsOf = (text: string) => linesOf(text).map((line) => line.trim().split(/ {2,}/));

describe.each(['a gateway', 'Redis'])('through %s', (way) => {
  test('a merged push prints the earlier task, and --wait follows that task', async () => {
    const { queue, call, begin } = await setUp(way);
    expect(await stdoutOf(call('pause --type report --group acme'))).toBe(
      'Paused the group acme of report.\n',
    );
    const first = await jsonOf(call('push report 1 --group acme --unique u --json'));
    expect(first).toMatchObject({ duplicate: false, group: 'acme', unique: 'u' });

    const waiting = begin('push report 2 --unique u --wait --json');
    const [plain, json, shown] = await Promise.all([
      call('push report 3 --unique u'),
      jsonOf(call('push report 4 --unique u --id mine --json')),
      stdoutOf(call(`get ${first.id}`)),
    ]);
    expect(plain).toEqual({ code: 0, stdout: `${first.id}\n`, stderr: expect.stringContaining('duplicate') });
    expect(json).toMatchObject({ id: first.id, duplicate: true, input: 1 });
    expect(shown).toMatch(/^group +acme\nunique +u$/m);

    await expect.poll(() => waiting.output.stderr).toContain(`merged into the task ${first.id}`);
    await stdoutOf(call('resume --type report --group acme'));
    expect(await jsonOf(waiting.ended)).toMatchObject({
      id: first.id,
      duplicate: true,
      output: { input: 1, group: 'acme' },
    });
    expect((await queue.list()).items).toHaveLength(1);
  });

  test('limits set and clear change only the limits that they name', async () => {
    const { queue, call } = await setUp(way);
    const acme = '--type report --group acme';
    await Promise.all([
      stdoutOf(call(`limits set ${acme} --weight 5`)),
      stdoutOf(call('limits set --type report --concurrency 9 --group-rate-limit 10/m')),
      stdoutOf(call('limits set --name api --rate-limit 100/90s')),
    ]);
    const [ofGroup, ofType] = await Promise.all([
      jsonOf(call(`limits set ${acme} --concurrency 20 --json`)),
      jsonOf(call('limits set --type report --group-concurrency 3 --json')),
    ]);
    const rateLimit = { max: 10, perMs: 60_000 };
    expect(ofGroup.override).toEqual({ concurrency: 20, weight: 5 });
    expect(ofType.override).toEqual({ concurrency: 9, groups: { concurrency: 3, rateLimit } });
    const [table, json] = await Promise.all([stdoutOf(call('limits')), jsonOf(call('limits --json'))]);
    expect(json).toEqual(await queue.limits());
    expect(cellsOf(table).slice(1)).toEqual([
      ['type report', 'concurrency', '50', '9', '9'],
      ['type report', 'group-concurrency', '2', '3', '3'],
      ['type report', 'group-rate-limit', '-', '10/1m', '10/1m'],
      ['limit api (report)', 'concurrency', '25', '-', '25'],
      ['limit api (report)', 'rate-limit', '500/1m', '100/90s', '100/90s'],
      ['group acme of report', 'concurrency', '2', '20', '20'],
      ['group acme of report', 'rate-limit', '-', '-', '10/1m'],
      ['group acme of report', 'weight', '-', '5', '5'],
    ]);

    const partly = await jsonOf(call('limits clear --type report --group-concurrency --concurrency --json'));
    expect(partly.override).toEqual({ groups: { rateLimit } });
    expect((await jsonOf(call(`limits clear ${acme} --json`))).effective).toEqual({
      concurrency: 2,
      rateLimit,
      weight: 1,
    });
    await Promise.all([
      stdoutOf(call('limits clear --type report --group-rate-limit')),
      stdoutOf(call('limits clear --name api')),
    ]);
    expect((await queue.limits()).filter(({ override }) => override)).toEqual([]);
  });

  test('--each takes groups from a field, and groups lists their backlogs', async () => {
    const { queue, call } = await setUp(way, { 'rows.csv': 'Customer,n\nacme,1\n007,2\nacme,3\n' });
    await queue.pause({ type: report });
    await stdoutOf(call('push report --each rows.csv --group-field Customer'));
    const [table, json] = await Promise.all([
      stdoutOf(call('groups')),
      jsonOf(call('groups --limit 1 --json')),
    ]);
    expect(cellsOf(table).map((cells) => cells.slice(0, 4))).toEqual([
      ['TYPE', 'GROUP', 'QUEUED', 'RUNNING'],
      ['report', 'acme', '2', '0'],
      ['report', '007', '1', '0'],
    ]);
    expect(json).toMatchObject([{ type: 'report', group: 'acme', queued: 2, paused: false }]);
  });

  test('--each counts merged rows, and gives each the result of its task', async () => {
    const rows = range(2500).map((n) => `{"n": ${n}, "account": ${n % 3}}\n`);
    const { queue, call } = await setUp(way, { 'rows.jsonl': rows.join('') });
    await queue.pause({ type: report });
    const earlier = await queue.push(report, 'earlier', { unique: '1' });
    const pushed = await call('push report --each rows.jsonl --unique-field account --json');
    expect(pushed.stderr).toBe('Pushed 2 tasks. 2,498 rows were duplicates, and added no task.\n');
    const tasks = linesOf(pushed.stdout).map((line) => JSON.parse(line));
    const ids = [tasks[0].id, earlier.id, tasks[2].id];
    expect(tasks).toEqual(range(2500).map((n) => ({ id: ids[n % 3], duplicate: n !== 0 && n !== 2 })));

    await queue.resume({ type: report });
    const waited = await call(
      'push report --each rows.jsonl --throttle-field account --throttle-per 1h --wait',
    );
    expect(waited.stderr).toBe('2,500 rows succeeded. 2,497 rows were duplicates, and added no task.\n');
    expect(linesOf(waited.stdout).map((line) => JSON.parse(line).input.n)).toEqual(
      range(2500).map((n) => n % 3),
    );
  });
});

test('a throttle keeps the first input, a debounce takes the last, and a schedule has a group', async () => {
  const { queue, call } = await setUp('a gateway', { 'rows.jsonl': '{"k": "d", "n": 3}\n' });
  const twice = async (flags: string) => {
    await stdoutOf(call(`push report 1 ${flags}`));
    return jsonOf(call(`push report 2 ${flags} --json`));
  };
  const [throttled, debounced] = await Promise.all([
    twice('--throttle t --throttle-per 1h'),
    twice('--debounce d --debounce-wait 1h --debounce-max-wait 2h'),
    stdoutOf(call('schedule add hourly report --every 1h --group acme')),
  ]);
  expect(throttled).toMatchObject({ duplicate: true, input: 1 });
  expect(debounced).toMatchObject({ duplicate: true, input: 2, state: 'scheduled' });
  const each = call('push report --each rows.jsonl --debounce-field k --debounce-wait 1h');
  expect(await stdoutOf(each)).toBe(`${debounced.id}\n`);
  expect(await queue.get(debounced.id)).toMatchObject({ input: { n: 3 } });
  expect(await (await queue.runSchedule('hourly')).result()).toMatchObject({ group: 'acme' });
});

test('a refusal names the flag or the row, and changes nothing', async () => {
  const { queue, call } = await setUp('a gateway', {
    'rows.jsonl': '{"a": "x", "b": "x", "c": "x", "dee": "x "}\n{"a": "", "b": null, "c": "\\u0000"}\n',
  });
  const each = 'push report --each rows.jsonl';
  const refusals = {
    'push report --throttle k': '--throttle-per',
    'push report --debounce k --debounce-wait 5s --debounce-max-wait 1s': '--debounce-max-wait must not',
    'push report --group-field a': '--group-field goes with --each',
    [`${each} --unique u`]: 'Give --unique-field',
    [`${each} --group-field a`]: /rows.jsonl:2 is refused: --group-field needs text or a number/,
    [`${each} --unique-field b`]: /rows.jsonl:2 is refused: --unique-field .* null/,
    [`${each} --group-field c`]: /rows.jsonl:2 is refused: its group must not hold/,
    [`${each} --group-field dee`]: /rows.jsonl:1 is refused: .* ends with a space/,
    [`${each} --group-field deee`]: 'Did you mean "dee"? Nothing was pushed.',
    [`${each} --key-field a --debounce-field a --debounce-wait 1s`]: '--key-field cannot be combined',
    'pause --group acme': '--group goes with --type',
    'groups --limit 101': '--limit must',
    'limits report': 'list, set or clear',
    'limits set --concurrency 1': '--type or --name',
    'limits set --type report': 'at least one of',
    'limits set --type report --weight 2': '--weight belongs to one group',
    'limits set --type report --concurrency 0': '--concurrency must',
    'limits set --name api --rate-limit 500': 'such as 500/1m',
    'limits set --name api --group-concurrency 1': 'Did you mean --concurrency?',
  };
  for (const [line, cause] of Object.entries(refusals)) await expectRefusal(call(line), 2, cause);
  expect((await queue.list()).items).toEqual([]);
  expect((await queue.limits()).filter(({ override }) => override)).toEqual([]);
  expect((await call('limits set --name apo --concurrency 1')).stderr).toContain(
    `Did you mean "${api.name}"?`,
  );
});

test('a module that exports a limit loads in dev, in run and on a thread', async () => {
  const { gateway } = await serve(['dev', TENANTS, '--listen', '0']);
  const outputs = await Promise.all([
    jsonOf(millrace(['push', 'on-thread', '--wait', '--address', gateway])),
    jsonOf(millrace(['run', 'report', '1', '--group', 'acme', '--tasks', TENANTS])),
  ]);
  expect(outputs).toEqual(['api', { input: 1, group: 'acme' }]);
});

test('run waits for the tasks of onFailure, and says if one has no handler', async () => {
  const run = (type: string) => millrace(['run', type, '--group', 'acme', '--tasks', TENANTS]);
  const [twice, unheard] = await Promise.all([run('broken-twice'), run('unheard')]);
  expect([twice, unheard]).toMatchObject([
    { code: 1, stdout: '' },
    { code: 1, stdout: '' },
  ]);
  expect(twice.stderr).toMatch(/^millrace: .*out of ink/m);
  expect(twice.stderr).toMatch(/^onFailure: Task broken .*out of paper$/m);
  expect(twice.stderr).toMatch(
    /^notify: acme is told: out of paper\n(.*\n)*onFailure: notify succeeded.\n$/m,
  );
  expect(linesOf(unheard.stderr).at(-1)).toMatch(/^onFailure: .*"elsewhere" has no handler here/);
});
