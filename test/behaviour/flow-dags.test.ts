import { flow, task } from 'millrace';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { nodeStates, recorder, runFlow, startFlow } from '../support/flows.js';
import { inEveryMode } from '../support/modes.js';
import { double, echo, fail, gated, range, refusal } from '../support/tasks.js';

inEveryMode((open) => {
  test('in a diamond each node runs once, and without input or output gets what came before', async () => {
    const note = recorder();
    const { queue, addWorker } = await open({ tasks: [note.task] });
    await addWorker();
    const nodes = {
      a: { task: 'note' },
      b: { task: 'note', input: 'B' },
      c: { task: 'note', needs: ['a', 'b'] },
      d: { task: 'note', input: ['${nodes.a}', 'and ${nodes.b}'] },
      e: { needs: 'd' },
    };
    const { id, result } = await startFlow(queue, { nodes }, 'A');
    expect(await result()).toEqual({ c: { a: 'A', b: 'B' }, e: ['A', 'and B'] });
    expect(note.ran).toHaveLength(4);
    const record = (await queue.get(id))!;
    expect(record).toMatchObject({ type: 'f', state: 'succeeded', version: 1, attempts: 1, paused: false });
    expect(record.nodes!.b).toStrictEqual({
      state: 'succeeded',
      visits: 1,
      attempts: 1,
      output: 'B',
      startedAt: expect.any(Number),
      finishedAt: expect.any(Number),
      task: expect.any(String),
    });
    expect(await queue.get(record.nodes!.b.task!)).toMatchObject({ parent: id, output: 'B' });
  });

  test('whatever is ready runs in parallel', async () => {
    const slow = gated();
    const { queue } = await open({ tasks: [slow.task] });
    const nodes = {
      a: { task: 'gated', input: 1 },
      b: { task: 'gated', input: 2 },
      c: { task: 'absent' },
      d: { needs: 'a' },
    };
    const { id } = await startFlow(queue, { nodes });
    await slow.hasStarted(2);
    expect(await nodeStates(queue, id)).toEqual({ a: 'running', b: 'running', c: 'queued', d: 'scheduled' });
    expect((await queue.get(id))?.state).toBe('running');
  });

  test('when and the three rules decide what is skipped', async () => {
    const { queue } = await open({ tasks: [echo] });
    const nodes = {
      yes: { task: 'echo', when: '${input.n > 1}', input: 'yes' },
      no: { task: 'echo', when: '${input.list}' },
      all: { needs: ['yes', 'no'] },
      any: { needs: ['yes', 'no'], rule: 'any_succeeded' },
      none: { needs: ['all', 'no'], rule: 'any_succeeded' },
      done: { needs: ['none'], rule: 'all_done', input: 'done' },
    };
    const output = { any: '${nodes.any}', none: '${nodes.none}', done: '${nodes.done}' };
    const { id, result } = await startFlow(queue, { nodes, output }, { n: 2, list: [] });
    expect(await result()).toEqual({ any: { yes: 'yes' }, done: 'done' });
    expect(await nodeStates(queue, id)).toMatchObject({ no: 'skipped', all: 'skipped', none: 'skipped' });
  });

  test('a failure fails the run after the clean-up, and a retry repeats what came after it', async () => {
    const note = recorder();
    note.broken.add('load');
    const { queue } = await open({ tasks: [note.task] });
    const node = (input: string, more = {}) => ({ task: 'note', input, ...more });
    const nodes = {
      extract: node('extract'),
      load: node('load', { needs: 'extract', retry: { attempts: 2, delay: 0 } }),
      report: node('report', { needs: ['extract', 'load'] }),
      tidy: node('tidy', { needs: 'report', rule: 'all_done' }),
    };
    const { id, result } = await startFlow(queue, { nodes, output: '${nodes.report}' });
    expect(await refusal(result())).toMatchObject({
      code: 'TASK_FAILED',
      cause: { name: 'RangeError', message: 'Node load: load is broken' },
    });
    expect(await nodeStates(queue, id)).toEqual({
      extract: 'succeeded',
      load: 'failed',
      report: 'skipped',
      tidy: 'succeeded',
    });
    const { load } = (await queue.get(id))!.nodes!;
    expect((await refusal(queue.retry(load.task!))).message).toContain('Retry the run');
    note.broken.clear();
    await queue.retry(id);
    expect(await result()).toBe('report');
    expect(note.ran).toEqual(['extract', 'load', 'load', 'tidy', 'load', 'report', 'tidy']);
  });

  test('targets run only themselves and what they need', async () => {
    const note = recorder();
    const { queue } = await open({ tasks: [note.task] });
    const nodes = {
      a: { task: 'note' },
      b: { task: 'note', input: '${nodes.a}!' },
      c: { task: 'note', needs: 'b' },
      d: { task: 'note' },
    };
    const { id, result } = await startFlow(queue, { nodes, output: '${nodes.c}' }, 'x', { targets: ['b'] });
    expect([await result(), note.ran]).toEqual(['x!', ['x', 'x!']]);
    expect(await nodeStates(queue, id)).toMatchObject({ c: 'skipped', d: 'skipped' });
    expect((await refusal(queue.push('f', 1, { targets: ['bb'] }))).message).toContain('Did you mean "b"?');
    expect((await refusal(queue.push('note', 1, { targets: ['b'] }))).code).toBe('NOT_FOUND');
  });

  test('each keeps to its cap and gives results in input order', async () => {
    const slow = gated();
    const { queue } = await open({ tasks: [slow.task] });
    const nodes = {
      all: { task: 'gated', each: '${input.list}', input: '${input.tag}${item}@${index}', concurrency: 2 },
    };
    const { id, result } = await startFlow(queue, { nodes }, { list: ['a', 'b', 'c', 'd'], tag: '#' });
    await slow.hasStarted(2);
    slow.release('#b@1');
    await slow.hasStarted(3);
    expect((await queue.get(id))?.nodes!.all.items).toEqual({ done: 1, total: 4 });
    slow.releaseAll();
    expect([await result(), slow.peak]).toEqual([['#a@0', '#b@1', '#c@2', '#d@3'], 2]);
  });

  test('each takes no items, one item, thousands, and what JSONata makes of a list', async () => {
    const { queue } = await open({ tasks: [double] });
    const nodes = {
      plain: { task: 'double', each: '${input}' },
      filtered: { task: 'double', each: '${input[$ = 1]}' },
      nothing: { each: '${input}', input: '${item + 1}' },
    };
    expect(await runFlow(queue, { nodes }, [])).toEqual({ plain: [], filtered: [], nothing: [] });
    expect(await queue.run('f', [1])).toEqual({ plain: [2], filtered: [2], nothing: [2] });
    const many = range(2500);
    expect(await queue.run('f', many)).toEqual({
      plain: many.map((n) => n * 2),
      filtered: [2],
      nothing: many.map((n) => n + 1),
    });
    expect((await refusal(queue.run('f', 7))).message).toContain('Node plain: each needs a list, and got 7.');
  });

  test('each item has its own retries and fallbacks, tried in order', async () => {
    const [first, second, third] = ['first', 'second', 'third'].map(recorder);
    [2, 3].forEach((n) => first.broken.add(n));
    second.broken.add(3);
    const { queue } = await open({ tasks: [first.task, second.task, third.task] });
    const retry = { attempts: 2, delay: 0 };
    const nodes = { all: { task: 'first', each: [1, 2, 3], retry, fallback: ['second', 'third'] } };
    expect(await runFlow(queue, { nodes })).toEqual([1, 2, 3]);
    expect([first, second, third].map(({ ran }) => ran.sort())).toEqual([[1, 2, 2, 3, 3], [2, 3], [3]]);
  });

  test('an item that fails inside a sub-flow is named, and a retry goes on from it', async () => {
    const note = recorder();
    note.broken.add('b2');
    const { queue } = await open({ tasks: [note.task] });
    await queue.publish({
      name: 'inner',
      nodes: { parts: { task: 'note', each: [1, 2, 3], input: '${input}${item}', concurrency: 1 } },
    });
    const { id, result } = await startFlow(
      queue,
      { nodes: { outer: { flow: 'inner', each: '${input}', concurrency: 1 } } },
      ['a', 'b', 'c'],
    );
    expect((await refusal(result())).message).toContain('Node outer[1].parts[1]: b2 is broken');
    note.broken.clear();
    await queue.retry(id);
    expect(await result()).toEqual(['a', 'b', 'c'].map((letter) => [1, 2, 3].map((n) => letter + n)));
    expect(note.ran.join(' ')).toBe('a1 a2 a3 b1 b2 b2 b3 c1 c2 c3');
  });

  test("an inline flow sees its parents' input, state, nodes and item; a named one sees none", async () => {
    const { queue } = await open({ tasks: [double] });
    const inner = {
      nodes: {
        twice: { task: 'double' },
        sum: {
          input: '${nodes.twice + nodes.base + item + index + input.extra}',
          set: { total: '${state.total + output}' },
        },
      },
    };
    const nodes = { base: { task: 'double', input: 50 }, loop: { each: '${input.list}', flow: inner } };
    const parts = { state: { total: 0 }, nodes, output: ['${nodes.loop}', '${state.total}'] };
    expect(await runFlow(queue, parts, { list: [1, 2], extra: 1000 })).toEqual([[1103, 1107], 2210]);

    await queue.publish({ name: 'named', nodes: { peek: { input: '${state.total}' } } });
    const error = await refusal(runFlow(queue, { state: { total: 0 }, nodes: { sub: { flow: 'named' } } }));
    expect(error.message).toContain(
      'Node sub.peek: ${state.total} in nodes.peek.input leads nowhere: state has no "total"',
    );
  });

  test('data is never evaluated, and an expression reaches nothing but the data', async () => {
    const { queue } = await open({ tasks: [echo] });
    const nodes = {
      a: { task: 'echo' },
      b: { task: 'echo', input: ['${nodes.a}', 'x${nodes.a}', '$${kept}', '${input.no?}'] },
    };
    expect(await runFlow(queue, { nodes }, '${1 + 1}')).toEqual(['${1 + 1}', 'x${1 + 1}', '${kept}', null]);
    const cases = {
      '${input.constructor}': 'leads nowhere',
      '${input.nmae}': 'Did you mean "name"?',
      '${$eval(input.name)}': '$eval is not available',
      '${$string}': 'holds a function',
      '${input.name + 1}': 'must evaluate to a number',
      '${($f := function($n) { 1 + $f($n) }; $f(1))}': 'Stack overflow',
      '${$match(input.name, /^(a+)+$/)}': 'timed out',
    };
    for (const [input, reason] of Object.entries(cases)) {
      const { message } = await refusal(
        runFlow(queue, { nodes: { bad: { input } } }, { name: `${'a'.repeat(60)}!` }),
      );
      expect(message).toContain(`Node bad: ${input} in nodes.bad.input`);
      expect(message).toContain(reason);
    }
  });

  test('large values pass between nodes, up to the limit', async () => {
    const { queue } = await open({ tasks: [echo], maxValueBytes: 100_000 });
    const text = 'x'.repeat(60_000);
    const nodes = {
      a: { task: 'echo' },
      b: { input: { text: '${nodes.a}' }, set: { kept: '${output.text}' } },
      c: { task: 'echo', needs: 'b', input: '${state.kept}' },
    };
    expect((await runFlow(queue, { nodes }, text)) === text).toBe(true);
    const error = await refusal(
      runFlow(queue, { nodes: { all: { task: 'echo', each: [1, 2], input: '${input}' } } }, text),
    );
    expect(error.message).toMatch(/Node all\[\d\]: The list of outputs is over the limit of 100000 bytes/);
  });

  test('the typed builder and task objects make the same kind of flow', async () => {
    const list = task({
      name: 'list',
      input: z.object({ n: z.number() }),
      run: ({ n }) => range(n).map((value) => ({ value })),
    });
    const inner = flow({ name: 'inner', nodes: { twice: { task: double, fallback: fail } } });
    const built = flow(
      { name: 'built', input: z.object({ n: z.number().default(3), note: z.string().optional() }) },
      (f) => {
        const items = f.task('list', list, { n: f.input.n });
        const doubled = f.each('doubled', items, inner, (item) => item.value, { concurrency: 2 });
        const pause = f.sleep('pause', 1, { needs: [doubled] });
        const label = f.task('label', echo, `$${f.input.n} and \${literal}`, { needs: [pause] });
        return { doubled, label, count: items.length, note: f.input.note };
      },
    );
    const { queue } = await open({ tasks: [list, double, echo, fail] });
    expect(await queue.run(built, {})).toEqual({ doubled: [0, 2, 4], label: '$3 and ${literal}', count: 3 });
    expect((await queue.flows()).map(({ name }) => name)).toEqual(['built', 'inner']);
    for (const ref of [built, 'built']) {
      expect(await refusal(queue.run(ref, { n: 'x' } as any))).toMatchObject({
        code: 'INVALID_INPUT',
        path: 'input.n',
      });
    }
  });
});
