import { setTimeout as delay } from 'node:timers/promises';
import { flow, MillraceError, NonRetryableError, step, task, type TaskContext } from 'millrace';
import { expect, test } from 'vitest';
import { deferred } from '#internal/util/async.js';
import { inEveryMode } from '../support/modes.js';
import { aborted, double, gated, range, reaches, refusal } from '../support/tasks.js';
import { counted, stepsOf } from '../steps/support.js';

inEveryMode((open) => {
  const openWith = async (
    run: (input: any, ctx: TaskContext) => unknown,
    options = {},
    others: any[] = [],
  ) => {
    const { queue, worker } = await open({ tasks: [task({ name: 'main', ...options, run }), ...others] });
    return { queue, worker, run: (input?: unknown) => queue.run('main', input, { id: 'a' }) };
  };

  test('a stored step returns its result without running, after a retry and after retry(id)', async () => {
    const { calls, count } = counted();
    let failures = 3;
    const { queue, run } = await openWith(
      async (_, ctx) => {
        const first = await ctx.step(
          'one',
          count('one', () => ({ at: new Date(0), missing: undefined })),
        );
        expect(first).toStrictEqual({ at: '1970-01-01T00:00:00.000Z' });
        const nothing = await ctx.step(
          'nothing',
          count('nothing', () => {}),
        );
        if (failures-- > 0) throw new Error('again');
        return [
          first,
          typeof nothing,
          await ctx.step(
            'two',
            count('two', () => 2),
          ),
        ];
      },
      { retry: { attempts: 2, delay: 0 } },
    );
    expect((await refusal(run())).message).toContain('again');
    await queue.retry('a');
    expect(await queue.result('a')).toEqual([{ at: '1970-01-01T00:00:00.000Z' }, 'undefined', 2]);
    expect(calls).toEqual(['one', 'nothing', 'two']);
    const { steps } = (await queue.get('a'))!;
    expect(steps![2]).toEqual({
      name: 'two',
      kind: 'step',
      occurrence: 1,
      state: 'succeeded',
      attempts: 1,
      startedAt: expect.any(Number),
      finishedAt: expect.any(Number),
      output: 2,
    });
  });

  test('steps are known by name, and a name that is used again counts up', async () => {
    const { calls, count } = counted();
    const plans = [
      ['a', 'b', 'loop', 'loop', 'gone'],
      ['new', 'loop', 'b', 'loop', 'loop', 'a'],
    ];
    const { queue, run } = await openWith(
      async (_, ctx) => {
        const outputs = [];
        for (const name of plans[ctx.attempt - 1])
          outputs.push(
            await ctx.step(
              name,
              count(name, () => calls.length),
            ),
          );
        if (ctx.attempt === 1) throw new Error('deploy');
        return outputs;
      },
      { retry: 2 },
    );
    expect(await run()).toEqual([6, 3, 2, 4, 7, 1]);
    const loops = (await queue.get('a'))!.steps!.filter(({ name }) => name === 'loop');
    expect(loops.map(({ occurrence }) => occurrence)).toEqual([1, 2, 3]);
  });

  test('a caught error is the same in a replay, and one that escapes makes its step run afresh', async () => {
    class CardError extends Error {
      override name = 'CardError';
      code = 'declined';
      detail = { tries: [1, 2] };
      socket = globalThis;
    }
    const { calls, count } = counted();
    const caught: any[] = [];
    const { run } = await openWith(
      async (_, ctx) => {
        const throwing = (error: Error) => () => Promise.reject(error);
        const card = new CardError('no funds', { cause: new RangeError('too low') });
        for (const error of [card, new TypeError('bad'), new MillraceError('NOT_FOUND', 'gone')])
          await ctx.step('caught', count('caught', throwing(error))).catch((thrown) => caught.push(thrown));
        const flaky = count('flaky', () => (ctx.attempt < 3 ? Promise.reject(new Error('flaky')) : 'done'));
        return ctx.step('flaky', flaky).catch((cause) => {
          throw ctx.attempt === 1 ? cause : new Error('wrapped', { cause });
        });
      },
      { retry: { attempts: 3, delay: 0 } },
    );
    expect(await run()).toBe('done');
    expect(calls).toEqual(['caught', 'caught', 'caught', 'flaky', 'flaky', 'flaky']);
    expect(caught.slice(6)).toStrictEqual(caught.slice(0, 3));
    for (const [card, type, own] of [caught.slice(0, 3), caught.slice(6)]) {
      expect({ ...card }).toEqual({ name: 'CardError', code: 'declined', detail: { tries: [1, 2] } });
      expect([card.message, card.constructor, card.cause.constructor]).toEqual([
        'no funds',
        Error,
        RangeError,
      ]);
      expect(type).toBeInstanceOf(TypeError);
      expect(own).toBeInstanceOf(MillraceError);
      expect(own.code).toBe('NOT_FOUND');
    }
  });

  test('a task that has undone its steps and failed for good takes the same course at retry(id)', async () => {
    const { calls, count } = counted();
    const { queue, run } = await openWith(async (_, ctx) => {
      await ctx
        .step(
          'ship',
          count('ship', () => Promise.reject(new Error('no courier'))),
        )
        .catch(async (cause) => {
          await ctx.step(
            'refund',
            count('refund', () => {}),
          );
          throw new NonRetryableError('refunded', { cause });
        });
    });
    await refusal(run());
    await queue.retry('a');
    expect((await refusal(queue.result('a'))).message).toContain('refunded');
    expect(calls).toEqual(['ship', 'refund']);
  });

  test('a step() whose exec sleeps does not repeat its prep', async () => {
    const { calls, count } = counted();
    const sleeper = step({
      name: 'sleeper',
      prep: count('prep', () => 1),
      exec: (_, ctx) => ctx.sleep('nap', 50),
    });
    const { queue } = await open({ tasks: [sleeper] });
    await queue.run(sleeper);
    expect(calls).toEqual(['prep']);
  });

  test('a watch sees the steps change, and is not sent them all again for each step', async () => {
    const gate = deferred();
    const { queue } = await openWith(async (_, ctx) => {
      for (const n of range(500)) await ctx.step('count', () => n);
      await gate.promise;
    });
    await queue.push('main', null, { id: 'a' });
    let records = 0;
    for await (const { steps } of queue.watch({ id: 'a' })) {
      records++;
      if (steps?.[499]?.state === 'succeeded') gate.resolve();
    }
    expect(records).toBeLessThan(250);
  });

  test('every failed branch of a Promise.all runs afresh in the next attempt', async () => {
    const { run } = await openWith(
      (_, ctx) =>
        Promise.all(
          range(3).map((n) =>
            ctx.step('branch', () => (ctx.attempt === 1 ? Promise.reject(new Error('no')) : n)),
          ),
        ),
      { retry: 2 },
    );
    expect(await run()).toEqual([0, 1, 2]);
  });

  test("a step has its own retries and timeout, which cost none of the task's attempts", async () => {
    const reasons: any[] = [];
    const { queue, run } = await openWith(async (_, ctx) => {
      const options = { retry: { attempts: 3, delay: 30 }, timeout: 200 };
      const output = await ctx.step(
        'flaky',
        async ({ attempt, signal }) => {
          if (attempt === 1) throw new Error('first');
          if (attempt === 2) reasons.push(await aborted(signal));
          return attempt;
        },
        options,
      );
      const never = () => Promise.reject(new NonRetryableError('never'));
      await ctx.step('refused', never, { retry: 5 }).catch(() => {});
      await ctx.step('map', () => new Map(), { retry: 5 }).catch(() => {});
      return output;
    });
    expect(await run()).toBe(3);
    expect(reasons).toMatchObject([{ code: 'TIMEOUT' }]);
    expect(await queue.get('a')).toMatchObject({
      attempts: 1,
      steps: [
        { state: 'succeeded', attempts: 3 },
        { state: 'failed', attempts: 1, error: { name: 'NonRetryableError', message: 'never' } },
        {
          state: 'failed',
          attempts: 1,
          error: { code: 'INVALID_INPUT', message: expect.stringContaining('steps.map') },
        },
      ],
    });
  });

  test('a task is waiting during the pause between two attempts at a step', async () => {
    const { queue } = await openWith((_, ctx) =>
      ctx.step('flaky', () => Promise.reject(new Error('down')), { retry: { attempts: 2, delay: '1h' } }),
    );
    await queue.push('main', null, { id: 'a' });
    await reaches(queue, 'a', 'waiting');
    expect((await queue.get('a'))!.steps).toMatchObject([
      { state: 'waiting', attempts: 1, error: { message: 'down' }, until: expect.any(Number) },
    ]);
  });

  test('a waiting task runs no catch or finally, and its resume costs no attempt and repeats no log line', async () => {
    const events: string[] = [];
    const { queue, worker } = await openWith(async (_, ctx) => {
      ctx.log('before');
      try {
        await ctx.sleep('nap', 60);
        ctx.log('between');
        return await ctx.waitFor('go');
      } catch {
        events.push('catch');
      } finally {
        events.push(`finally, aborted: ${ctx.signal.aborted}`);
        ctx.log('after');
      }
    });
    worker.on('start', () => events.push('start'));
    const handle = await queue.push('main', null, { id: 'a' });
    await expect.poll(() => stepsOf(queue, 'a')).toEqual(['waiting', 'nap succeeded', 'go waiting']);
    expect(await queue.get('a')).toMatchObject({ attempts: 1, history: [{ attempt: 1 }] });
    expect(await queue.stats()).toMatchObject({ waiting: 1, running: 0 });
    await queue.signal('a', 'go', { ok: true });
    expect(await handle.result()).toEqual({ ok: true });
    expect(events).toEqual(['start', 'finally, aborted: false']);
    const { attempts, history, logs, steps } = (await queue.get('a'))!;
    expect([attempts, history.length]).toEqual([1, 1]);
    expect(history[0].startedAt).toBeLessThanOrEqual(steps![0].startedAt + 5);
    expect(steps![0].finishedAt! - steps![0].startedAt).toBeGreaterThanOrEqual(60);
    expect(logs.map(({ message }) => message)).toEqual(['before', 'between', 'after']);
  });

  test('a waiting task holds no place in a limit, resumes past a spent rate limit, and keeps its key', async () => {
    const started: string[] = [];
    const { queue } = await openWith(
      async (_, ctx) => {
        await ctx.step('start', () => void started.push(ctx.id));
        return ctx.waitFor('go');
      },
      { concurrency: 1, rateLimit: { max: 4, per: '1h' } },
    );
    await queue.push('main', null, { id: 'a', key: 'k' });
    await queue.push('main', null, { id: 'behind', key: 'k' });
    await queue.push('main', null, { id: 'b' });
    await queue.push('main', null, { id: 'c' });
    for (const id of ['a', 'b', 'c']) await reaches(queue, id, 'waiting');
    expect(started).toEqual(['a', 'b', 'c']);
    await queue.signal('b', 'go');
    await queue.result('b');
    await queue.signal('a', 'go');
    await reaches(queue, 'behind', 'waiting');
    await queue.push('main', null, { id: 'limited' });
    for (const id of ['c', 'behind']) await queue.signal(id, 'go', id);
    expect(await Promise.all([queue.result('c'), queue.result('behind')])).toEqual(['c', 'behind']);
    expect((await queue.get('limited'))!.state).toBe('queued');
  });

  test('neither the timeout nor expiresIn counts the waiting', async () => {
    const { queue } = await openWith((_, ctx) => ctx.sleep('long', 2100).then(() => 'woke'), {
      timeout: 2000,
    });
    expect(await queue.run('main', null, { expiresIn: 2000 })).toBe('woke');
  });

  test('signals that come early are kept in order, and a wait that times out rejects with TIMEOUT', async () => {
    const { queue } = await openWith(async (_, ctx) => [
      await ctx.waitFor('n'),
      await ctx.waitFor('n'),
      await ctx.waitFor('n', { timeout: 20 }).catch((error) => [error.code, error instanceof MillraceError]),
    ]);
    await queue.pause({ type: 'main' });
    const handle = await queue.push('main', null, { id: 'a' });
    for (const n of [1, 2]) await queue.signal('a', 'n', n);
    await queue.signal('a', 'other');
    await queue.resume({ type: 'main' });
    expect(await handle.result()).toEqual([1, 2, ['TIMEOUT', true]]);
    expect((await refusal(queue.signal('a', 'n'))).code).toBe('CONFLICT');
  });

  test('a late resume settles the waits in the order in which things happened', async () => {
    const { queue } = await openWith((_, ctx) =>
      ctx.waitFor('go', { timeout: 3000 }).catch(({ code }) => code),
    );
    for (const id of ['early', 'late']) await queue.push('main', null, { id });
    for (const id of ['early', 'late']) await reaches(queue, id, 'waiting');
    await queue.pause({ type: 'main' });
    await queue.signal('early', 'go', 'in time');
    await reaches(queue, 'late', 'queued');
    await delay(5);
    await queue.signal('late', 'go', 'too late');
    await queue.resume({ type: 'main' });
    expect([await queue.result('early'), await queue.result('late')]).toEqual(['in time', 'TIMEOUT']);
  });

  test('a signal reaches a handler that is running a step, which get shows as running', async () => {
    const reason = deferred<any>();
    const { queue } = await openWith((_, ctx) => {
      ctx.log('noted');
      return Promise.race([
        ctx.step('slow', ({ signal }) => aborted(signal).then(reason.resolve)),
        ctx.waitFor('stop'),
      ]);
    });
    const handle = await queue.push('main', null, { id: 'a' });
    await expect.poll(() => stepsOf(queue, 'a')).toEqual(['running', 'slow running', 'stop waiting']);
    expect((await queue.get('a'))!.logs).toMatchObject([{ message: 'noted' }]);
    await queue.signal('a', 'stop', 'stopped');
    expect(await handle.result()).toBe('stopped');
    expect(await reason.promise).toMatchObject({ code: 'CANCELLED' });
    expect(await stepsOf(queue, 'a')).toEqual(['succeeded', 'slow cancelled', 'stop succeeded']);
    expect((await queue.get('a'))!.logs).toMatchObject([{ message: 'noted' }]);
  });

  test('a race keeps its winner in a replay, also when the loser has ended since', async () => {
    const winners: unknown[] = [];
    const { queue } = await openWith(async (_, ctx) => {
      winners.push(await Promise.race([ctx.waitFor('first'), ctx.waitFor('second').then((value) => value)]));
      await ctx.waitFor('end');
    });
    const handle = await queue.push('main', null, { id: 'a' });
    for (const name of ['second', 'first', 'end']) {
      await reaches(queue, 'a', 'waiting');
      await queue.signal('a', name, name);
    }
    await handle.result();
    expect(winners).toEqual(['second', 'second', 'second']);
  });

  test("a race's loser neither suspends a handler that works on, nor takes the next wait's signal", async () => {
    const { calls, count } = counted();
    const { queue } = await openWith(async (_, ctx) => {
      await Promise.race([ctx.waitFor('message'), ctx.waitFor('never'), ctx.sleep('tick', 10)]);
      const message = await ctx.waitFor('message');
      await count('plain', () => delay(50))();
      await delay(50);
      return message;
    });
    const handle = await queue.push('main', null, { id: 'a' });
    await expect.poll(() => stepsOf(queue, 'a')).toHaveLength(5);
    await queue.signal('a', 'message', 'hello');
    expect(await handle.result()).toBe('hello');
    expect(calls).toEqual(['plain']);
  });

  test('a wait that is not awaited yet suspends nothing, and a handler that was suspended too soon goes on', async () => {
    const { calls, count } = counted();
    const { run } = await openWith(async (_, ctx) => {
      void ctx.sleep('unused', '1h');
      await count('first', () => delay(50))();
      if (calls.length === 1) expect(ctx.attempt).toBe(1);
      return Promise.race([ctx.waitFor('never'), count('unseen', () => delay(500, 'plain'))()]);
    });
    expect(await run()).toBe('plain');
    expect(calls).toEqual(['first', 'unseen', 'first', 'unseen']);
  });

  test('works as the node of a flow, and a signal that came before the flow reaches its run', async () => {
    const node = task({
      name: 'node',
      run: async (n: number, ctx) => (await ctx.sleep('nap', 30), ctx.run(double, n)),
    });
    const { queue } = await open({ tasks: [node, double] });
    const handle = await queue.push('late', 0, { id: 'a' });
    await queue.signal('a', 'number', 21);
    await queue.publish(
      flow({
        name: 'late',
        nodes: { n: { wait: 'number' }, m: { task: 'node', needs: ['n'], input: '${nodes.n}' } },
        output: '${nodes.m}',
      } as any),
    );
    expect(await handle.result()).toBe(42);
  });

  test('a fallback has steps of its own, and its resume does not run the handler again', async () => {
    const { calls, count } = counted();
    const { run } = await openWith(
      async (_, ctx) => {
        calls.push('handler');
        await ctx.step('same', () => 'handler');
        throw new Error('failed');
      },
      {
        async fallback(error: Error, _: unknown, ctx: TaskContext) {
          const output = await ctx.step(
            'same',
            count('step', () => 'fallback'),
          );
          await ctx.sleep('nap', 50);
          return [output, error.message];
        },
      },
    );
    expect(await run()).toEqual(['fallback', 'failed']);
    expect(calls).toEqual(['handler', 'step']);
  });

  test('refuses a step inside a step and steps in a batch handler, without a retry', async () => {
    const batch = task({
      name: 'batch',
      retry: 3,
      batch: { size: 1 },
      run: async (_: null[], [ctx]) => [await ctx.step('one', () => 1)],
    });
    const inner = (ctx: TaskContext) => delay(1).then(() => ctx.sleep('inner', 1));
    const { queue, run } = await openWith((_, ctx) => ctx.step('outer', () => inner(ctx)), { retry: 3 }, [
      batch,
    ]);
    expect((await refusal(run())).message).toContain('ctx.sleep("inner") was called inside the step "outer"');
    expect((await refusal(queue.run(batch, null, { id: 'b' }))).message).toContain(
      'cannot be used in a batch handler',
    );
    for (const id of ['a', 'b']) expect((await queue.get(id))!.attempts).toBe(1);
  });

  test('cancelling aborts the running step, and a retry keeps the steps before it', async () => {
    const { calls, count } = counted();
    const slow = gated();
    const { queue } = await openWith(async (_, ctx) => {
      await ctx.step(
        'one',
        count('one', () => 1),
      );
      return ctx.step(
        'two',
        count('two', ({ signal }: any) =>
          calls.length > 2 ? 'done' : aborted(signal).then(() => slow.started.push(1)),
        ),
      );
    });
    await queue.push('main', null, { id: 'a' });
    await expect.poll(() => calls).toHaveLength(2);
    await queue.cancel('a');
    await slow.hasStarted(1);
    await queue.retry('a');
    expect(await queue.result('a')).toBe('done');
    expect(calls).toEqual(['one', 'two', 'two']);
  });
});
