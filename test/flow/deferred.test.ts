// Tests runs whose events are deferred, which means that the events are stored until the sandbox has evaluated a
// costly expression or input check for them.
import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { serve } from '../cli/processes.js';
import { nodeReaches, recorder, runFlow, startFlow } from '../support/flows.js';
import { inEveryMode, openQueue } from '../support/modes.js';
import { double, range, refusal } from '../support/tasks.js';
import { ownRedis } from '../support/use-redis.js';
import { BACKTRACKING, COMPANY, sandboxed } from './costly-support.js';

const signup = { name: 'signup', input: { type: 'string', pattern: BACKTRACKING }, nodes: { a: {} } };
const ENDLESS = `\${$contains('${COMPANY}', /${BACKTRACKING}/)}`;

inEveryMode((open) => {
  test('every expression of a flow may need the sandbox', async () => {
    const { queue } = await open({ tasks: [double] });
    const nodes = {
      all: {
        task: 'double',
        when: sandboxed('true'),
        each: sandboxed('[1..state.count]'),
        concurrency: 20,
        input: sandboxed('item + 1'),
        set: { sum: sandboxed('$sum(output)') },
        action: sandboxed("'on'"),
        next: { on: 'nap' },
      },
      nap: { sleep: sandboxed('1') },
    };
    const parts = {
      start: 'all',
      state: { count: sandboxed('input') },
      nodes,
      output: sandboxed('state.sum'),
    };
    expect(await runFlow(queue, parts, 150)).toBe(150 * 153);
  });

  test('signals keep their order while a run waits for the sandbox', async () => {
    const { queue } = await open();
    const take = {
      wait: 'next',
      set: { seen: sandboxed('$append(state.seen, output)') },
      action: "${output = 29 ? 'end' : 'more'}",
      next: { more: 'take', end: null },
    };
    const parts = { start: 'take', state: { seen: [] }, nodes: { take }, output: '${state.seen}' };
    const { id, result } = await startFlow(queue, parts);
    for (const n of range(30)) await queue.signal(id, 'next', n);
    expect(await result()).toEqual(range(30));
  });

  test('runs that are too costly hold up no task and no other flow', async () => {
    const { queue } = await open({ tasks: [double] });
    await queue.publish(signup);
    // Together these runs keep a sandbox busy for longer than a test may take.
    const slow = await queue.pushMany('signup', Array(100).fill(COMPANY));
    expect(await queue.run(double, 2)).toBe(4);
    expect(await runFlow(queue, { nodes: { a: { task: 'double', input: sandboxed('input + 1') } } }, 2)).toBe(
      6,
    );
    expect((await queue.get(slow.at(-1)!.id))!.state).toBe('queued');
    expect((await refusal(slow[0]!.result())).message).toContain('timed out after 1s');
  });
});

test('a run that waits for the sandbox can be paused, cancelled and retried', async () => {
  const { task, ran } = recorder();
  const queue = await openQueue({ tasks: [task] });
  const nodes = {
    go: { wait: 'go' },
    slow: { when: ENDLESS, needs: 'go' },
    note: { task: 'note', input: 'noted', needs: 'slow', rule: 'all_done' },
    last: { wait: 'last', needs: 'note' },
  };
  const { id } = await startFlow(queue, { nodes });
  await queue.signal(id, 'go');
  await queue.signal(id, 'last', 'kept');
  await queue.pause({ id });
  await nodeReaches(queue, id, 'go', 'succeeded');
  await queue.resume({ id });
  expect(await queue.cancel(id)).toBe(true);
  expect([(await queue.get(id))!.state, ran]).toEqual(['cancelled', []]);
  await queue.retry(id);
  expect((await refusal(queue.result(id))).message).toContain('Node slow: ');
  expect([ran, (await queue.get(id))!.nodes!.last!.output]).toEqual([['noted'], 'kept']);
});

test('equal expressions of one commit are each evaluated', async () => {
  const all = { each: range(20), input: sandboxed('$random()') };
  expect(new Set((await runFlow(await openQueue(), { nodes: { all } })) as number[]).size).toBe(20);
});

const childrenOf = (pid: number) =>
  execFileSync('ps', ['-A', '-o', 'pid=,ppid='], { encoding: 'utf8' })
    .split('\n')
    .map((line) => line.trim().split(/\s+/))
    .filter(([, parent]) => Number(parent) === pid)
    .map(([child]) => Number(child));

async function startGateway(url: string) {
  const gateway = await serve([
    'gateway',
    '--redis',
    url,
    '--listen',
    '127.0.0.1:0',
    '--http',
    '127.0.0.1:0',
  ]);
  const post = async (path: string, body: object) => {
    const headers = { 'content-type': 'application/json' };
    const response = await fetch(`${gateway.http}/api/v1/${path}`, {
      method: 'POST',
      headers,
      body: JSON.stringify(body),
    });
    expect(response.ok, await response.text()).toBe(true);
  };
  const get = async (id: string): Promise<any> => (await fetch(`${gateway.http}/api/v1/tasks/${id}`)).json();
  return { ...gateway, post, get };
}

test('a gateway answers while it checks an input, and another finishes the run if it dies', async () => {
  const { url } = await ownRedis();
  const first = await startGateway(url);
  await first.post('flows', { definition: signup });
  await first.post('tasks', { type: 'signup', id: 'slow', input: COMPANY });
  expect((await fetch(`${first.http}/healthz`)).status).toBe(200);
  expect((await first.get('slow')).state).toBe('queued');
  first.child.kill('SIGKILL');

  const second = await startGateway(url);
  await expect.poll(async () => (await second.get('slow')).error?.message).toContain('timed out after 1s');
});

test('a sandbox that is killed from outside costs its run nothing', async () => {
  const gateway = await startGateway((await ownRedis()).url);
  await gateway.post('flows', { definition: signup });
  await gateway.post('tasks', { type: 'signup', id: 'slow', input: COMPANY });
  let sandboxes: number[] = [];
  await expect.poll(() => (sandboxes = childrenOf(gateway.child.pid!))).toHaveLength(1);
  process.kill(sandboxes[0]!, 'SIGKILL');
  await expect.poll(async () => (await gateway.get('slow')).error?.message).toContain('timed out after 1s');
});
