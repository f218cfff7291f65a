// Tests that a thread task which misbehaves harms neither the next task on its thread nor the pool. Each queue has
// one thread, so a task gets the thread of the task before it unless the pool has replaced that thread.

import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer, type AddressInfo } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { folderWith, jsonOf, startProgram } from '../cli/processes.js';
import { openQueue } from '../support/modes.js';
import { range, refusal } from '../support/tasks.js';
import * as tasks from './tasks.js';

async function open() {
  const logs: string[] = [];
  const note = (_: unknown, message: string) => void logs.push(message);
  const logger = { debug() {}, info() {}, warn: note, error: note };
  const queue = await openQueue({ tasks, threads: 1, logger });
  const runVictim = async (input?: object) => {
    const thread = await queue.run('victim', input, { id: 'victim', retry: 1 });
    return { thread, attempts: (await queue.get('victim'))!.attempts, runs: await queue.kv.get('runs') };
  };
  const hasLogged = (line: RegExp) => expect.poll(() => logs).toContainEqual(expect.stringMatching(line));
  return { queue, logs, runVictim, hasLogged };
}

test('a thread on which a timer was left does not get the next task', async () => {
  const { queue, runVictim, hasLogged } = await open();
  const first = await queue.run('leaveTimer', { fault: 'spin' }, { id: 'culprit' });
  const { thread, ...counts } = await runVictim();
  expect(counts).toEqual({ attempts: 1, runs: 1 });
  expect(thread).not.toBe(first);
  await hasLogged(/^Task leaveTimer \(culprit\) has ended and left work running \(Timeout\)/);
});

test.each([
  ['reject', 'stray rejection'],
  ['throw', 'stray exception'],
  ['exit', 'process.exit\\(7\\)'],
])('a task goes on when a hidden timer of an earlier one misbehaves: %s', async (fault, cause) => {
  const { queue, runVictim, hasLogged } = await open();
  const thread = await queue.run('leaveTimer', { fault, hidden: true }, { id: 'culprit' });
  expect(await runVictim()).toEqual({ thread, attempts: 1, runs: 1 });
  await hasLogged(new RegExp(`^Task leaveTimer \\(culprit\\) has left its thread in a bad state.*${cause}`));
  expect(await queue.run('wellBehaved')).not.toBe(thread);
});

test.each([
  ['spin', {}],
  ['spinInPromise', {}],
  ['throw', { waitsForEver: true }],
])('a task that cannot go on moves to a new thread within its attempt: %s', async (fault, input) => {
  const { queue, runVictim, hasLogged } = await open();
  await queue.run('leaveTimer', { fault, hidden: true }, { id: 'culprit' });
  expect(await runVictim(input)).toMatchObject({ attempts: 1, runs: 2 });
  await hasLogged(/^Task leaveTimer \(culprit\) has left its thread in a bad state/);
});

test.each(['reject', 'throw', 'exit', 'spin'])('trouble just after a task’s end: %s', async (fault) => {
  const { queue, runVictim, hasLogged } = await open();
  const first = await queue.run('faultAfterEnd', fault, { id: 'culprit' });
  const { thread, ...counts } = await runVictim();
  expect(counts).toEqual({ attempts: 1, runs: 1 });
  expect(thread).not.toBe(first);
  await hasLogged(/^Task faultAfterEnd \(culprit\) has left its thread in a bad state/);
});

test.each([
  ['reject', 'stray rejection'],
  ['throw', 'stray exception'],
  ['exit', 'exited with code: 7'],
])('a task’s own trouble fails its own attempt: %s', async (fault, cause) => {
  const { queue } = await open();
  const first = await queue.run('wellBehaved');
  expect((await refusal(queue.run('faultWhileRunning', fault, { retry: 1 }))).message).toContain(cause);
  expect(await queue.run('wellBehaved')).not.toBe(first);
});

test('work that a task has not waited for may still finish', async () => {
  const { queue } = await open();
  const path = join(folderWith({ 'note.txt': '' }), 'note.txt');
  await queue.run('writeLater', path);
  await queue.run('wellBehaved');
  await expect.poll(() => readFileSync(path, 'utf8')).toBe('written');
});

test('tasks that behave share one thread, also with a connection that they keep', async () => {
  const server = createServer((socket) => socket.on('error', () => {})).listen(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  const { queue, logs } = await open();
  const threads = [
    ...(await Promise.all(range(3).map(() => queue.run('wellBehaved')))),
    ...(await Promise.all(range(20).map(() => queue.run('pooled', port)))),
  ];
  expect([new Set(threads).size, logs]).toEqual([1, []]);
});

test('what a task puts into an AsyncLocalStorage is not seen by the next on its thread', async () => {
  const { queue } = await open();
  const { threadId } = (await queue.run('enter', 'a')) as { threadId: number };
  expect(await queue.run('enter', 'b')).toEqual({ seen: [null, 'b at once'], threadId });
});

test('memory that earlier tasks have taken fails no later one', async () => {
  const program = `
    const { createQueue } = await import('millrace');
    const tasks = await import('../threads/tasks.js');
    const logs = [];
    const logger = { debug() {}, info() {}, warn() {}, error: (_, message) => logs.push(message) };
    const queue = await createQueue({ tasks, threads: 1, logger });
    await queue.run('leaveTimer', { fault: 'fillMemory', hidden: true });
    await queue.run('victim', undefined, { retry: 1 });
    for (let count = 0; count < 40; count++) await queue.run('leak', undefined, { retry: 1 });
    await queue.close();
    console.log(JSON.stringify(logs));`;
  const args = ['--max-old-space-size=200', '-e', `(async () => {${program}})()`];
  const [first, ...others] = await jsonOf(startProgram(process.execPath, args).ended);
  // On a busy machine the timer is found to block the thread before it has filled the memory.
  expect(first).toMatch(/^Task leaveTimer .* (memory|blocked the thread)/);
  expect(others).toContainEqual(expect.stringMatching(/^Task leak .* holds \d+ MiB of memory/));
});
