// Tests, in every mode, what a run does when its nodes fail, when it is cancelled and when it times out.
import { flow, step, task } from 'millrace';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { sandboxed } from '../flow/costly-support.js';
import { nodeReaches, nodeStates, recorder, runFlow, startFlow } from '../support/flows.js';
import { inEveryMode } from '../support/modes.js';
import { echo, gated, range, reaches, refusal } from '../support/tasks.js';

const noting = (input: unknown, more = {}) => ({ task: 'note', input, ...more });

inEveryMode((open) => {
  test("steps that have all read the same state keep each other's changes", async () => {
    const files = ['a', 'b', 'c', 'd'];
    let release: () => void;
    const allHaveRead = new Promise<void>((resolve) => (release = resolve));
    let readers = 0;
    const summarise = step({
      name: 'summarise',
      async post(state: any, file: string) {
        if (++readers === files.length) release();
        await allHaveRead;
        state.summary[file] = file.toUpperCase();
        (state.log ??= []).push(file);
        delete state.todo[file];
      },
    });
    const { queue } = await open({ tasks: [summarise] });
    const state = { summary: {}, todo: { a: 1, b: 1, c: 1, d: 1, e: 1 } };
    const nodes = { all: { task: 'summarise', each: files } };
    const output: any = await runFlow(queue, { state, nodes, output: '${state}' });
    expect({ ...output, log: output.log.sort() }).toEqual({
      summary: { a: 'A', b: 'B', c: 'C', d: 'D' },
      todo: { e: 1 },
      log: files,
    });
  });

  test('any_failed and none_failed judge the needs, and fail gives the run its error', async () => {
    const note = recorder();
    note.broken.add('pay');
    const { queue } = await open({ tasks: [note.task] });
    const nodes = {
      pay: noting('pay'),
      ship: noting('ship', { needs: 'pay' }),
      undo: noting('undo', { needs: 'pay', rule: 'any_failed' }),
      recall: noting('recall', { needs: 'ship', rule: 'any_failed' }),
      thank: noting('thank', { needs: 'pay', rule: 'none_failed' }),
      close: { needs: 'ship', rule: 'none_failed' },
      stop: { needs: 'undo', fail: 'Undone after ${error.name} in ${run.id}' },
    };
    const { id, result } = await startFlow(queue, { nodes, output: 'paid' });
    expect((await refusal(result())).cause.message).toBe(`Node stop: Undone after RangeError in ${id}`);
    expect([note.ran, (await nodeStates(queue, id)).close]).toEqual([['pay', 'undo'], 'succeeded']);
    note.broken.clear();
    await queue.retry(id);
    expect(await result()).toBe('paid');
    expect(await nodeStates(queue, id)).toMatchObject({
      undo: 'skipped',
      stop: 'skipped',
      thank: 'succeeded',
    });
  });

  test('a cancelled run keeps its key and does not end until its always nodes have run, inner ones first', async () => {
    const note = recorder();
    const slow = gated();
    const { queue } = await open({ tasks: [note.task, slow.task] });
    const inner = { work: { wait: 'go' }, tidy: { task: 'gated', input: 1, rule: 'always' } };
    const nodes = {
      sub: { flow: { nodes: inner } },
      after: noting('after', { needs: 'sub', rule: 'all_done' }),
      tidy: noting('${error.code?}', { needs: 'after', rule: 'always' }),
    };
    const { id, result, cancel } = await startFlow(queue, { nodes }, 0, { key: 'k' });
    const next = await queue.push('f', 0, { key: 'k' });
    await queue.pause({ id });
    expect([await cancel(), await cancel()]).toEqual([true, false]);
    await slow.hasStarted(1);
    expect((await refusal(queue.retry(id))).code).toBe('CONFLICT');
    expect([(await queue.get(id))!.state, (await queue.get(next.id))!.state, note.ran]).toEqual([
      'running',
      'queued',
      [],
    ]);
    slow.releaseAll();
    expect((await refusal(result())).code).toBe('CANCELLED');
    expect(note.ran).toEqual(['CANCELLED']);
    expect(await nodeStates(queue, id)).toEqual({ sub: 'cancelled', after: 'skipped', tidy: 'succeeded' });
    await reaches(queue, next.id, 'waiting');
  });

  test('a clean-up changes no outcome, and one that is stuck can be cancelled by itself', async () => {
    const note = recorder();
    note.broken.add('tidy');
    const { queue } = await open({ tasks: [note.task] });
    const tidy = noting('tidy', { rule: 'always' });
    expect(await runFlow(queue, { nodes: { tidy, work: noting('work') } })).toBe('work');
    const nodes = { tidy, work: { wait: 'never' } };
    expect((await refusal(runFlow(queue, { nodes }, 0, { timeout: 20 }))).code).toBe('TIMEOUT');
    expect(note.ran).toEqual(['work', 'tidy', 'tidy']);

    const { id, result, cancel } = await startFlow(queue, {
      nodes: { ...nodes, tidy: { ...tidy, task: 'absent' } },
    });
    await cancel();
    await nodeReaches(queue, id, 'tidy', 'queued');
    await queue.cancel((await queue.get(id))!.nodes!.tidy.task!);
    expect((await refusal(result())).code).toBe('CANCELLED');
  });

  test("continueOnError gives each item's result, and the trail lists every failed try", async () => {
    const check = task({
      name: 'check',
      run(n: number, { attempt }) {
        if (n === 2 || (n === 3 && attempt === 1)) throw new RangeError(`${n} at ${attempt}`);
        return n;
      },
    });
    const spare = task({ name: 'spare', run: (): number => JSON.parse('') });
    const checks = flow({ name: 'checks', input: z.array(z.number()) }, (f) => {
      f.fail('empty', `Nothing for ${f.run.id}`, { when: '${$count(input) = 0}' });
      const retry = { attempts: 2, delay: 0 };
      return f.each('all', f.input, check, (n) => n, {
        continueOnError: true,
        concurrency: 1,
        retry,
        fallback: [spare],
      });
    });
    const { queue } = await open({ tasks: [check, spare, checks] });
    const { id, result } = await queue.push(checks, [1, 2, 3]);
    expect(await result()).toEqual([
      { ok: true, output: 1 },
      { ok: false, error: { code: 'TASK_FAILED', name: 'SyntaxError', message: expect.any(String) } },
      { ok: true, output: 3 },
    ]);
    const [empty, all] = (await queue.trail(id)).items;
    const tried = (index: number, attempt: number, message: unknown, more = {}) => ({
      ...{ index, attempt, finishedAt: expect.any(Number), task: expect.any(String), ...more },
      error: { code: 'TASK_FAILED', name: expect.any(String), message },
    });
    expect(empty).not.toHaveProperty('failures');
    expect(all.failures).toStrictEqual([
      tried(1, 1, '2 at 1'),
      tried(1, 2, '2 at 2'),
      tried(1, 1, expect.stringContaining('JSON'), { fallback: 'spare' }),
      tried(2, 1, '3 at 1'),
    ]);
    expect((await refusal(queue.run(checks, [], { id: 'none' }))).message).toContain(
      'Node empty: Nothing for none',
    );
  });

  test('outputs that nothing reads may pass the size limit, also inside a sub-flow', async () => {
    const { queue } = await open({ tasks: [echo], maxValueBytes: 100_000 });
    const all = { task: 'echo', each: range(4), input: '${input}' };
    const one = { task: 'echo' };
    const nodes = {
      all,
      sub: { flow: { nodes: { all, a: one, b: one } } },
      a: one,
      b: one,
      both: { needs: ['a', 'b'] },
    };
    const text = 'x'.repeat(60_000);
    expect(await runFlow(queue, { nodes, output: 'done' }, text)).toBe('done');
    expect((await refusal(runFlow(queue, { nodes, output: '${nodes.sub}' }, text))).message).toContain(
      'over the limit',
    );
  });

  test("a scheduled run gives its tick to its expressions and its nodes' tasks", async () => {
    const tickOf = task({ name: 'tick', run: (_, ctx) => ctx.scheduledAt });
    const { queue } = await open({ tasks: [tickOf] });
    await queue.publish({
      name: 'f',
      nodes: { a: { task: 'tick' } },
      output: ['${run.scheduledAt}', '${nodes.a}'],
    });
    await queue.schedule('s', { cron: '0 0 1 1 *', task: 'f' });
    const [{ result }] = await queue.backfill('s', { from: '2024-01-01', to: '2024-01-01' });
    expect(await result()).toEqual([Date.UTC(2024, 0, 1), Date.UTC(2024, 0, 1)]);
  });

  test('a clean-up runs when its run is cancelled as the task of another, and may need the sandbox', async () => {
    const note = recorder();
    const { queue } = await open({ tasks: [note.task] });
    const tidy = noting(sandboxed("'tidy'"), { rule: 'always' });
    await queue.publish({ name: 'child', nodes: { work: { wait: 'never' }, tidy } });
    const { id, cancel } = await startFlow(queue, { nodes: { child: { task: 'child' } } });
    const child = (await queue.get(id))!.nodes!.child.task!;
    await cancel();
    expect([(await refusal(queue.result(child))).code, note.ran]).toEqual(['CANCELLED', ['tidy']]);
  });

  test('run is a name of its own, which leaves fields, nodes and the whole data as they were', async () => {
    const { queue } = await open();
    const output = [
      '${run.id}',
      '${run.scheduledAt}',
      '${nodes.run}',
      '${input[run = 2].run}',
      '${"run" in $keys($$)}',
    ];
    const input = [{ run: 1 }, { run: 2 }];
    expect(await runFlow(queue, { nodes: { run: { input: 'node' } }, output }, input, { id: 'r' })).toEqual([
      'r',
      null,
      'node',
      2,
      false,
    ]);
  });
});
