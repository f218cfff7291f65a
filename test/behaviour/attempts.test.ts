import { NonRetryableError, RetryAfterError, task } from 'millrace';
import { expect, test } from 'vitest';
import { deferred } from '#internal/util/async.js';
import { inEveryMode } from '../support/modes.js';
import { aborted, double, fail, gated, reaches, refusal } from '../support/tasks.js';

inEveryMode((open) => {
  test('retries with a growing, capped delay and keeps each attempt on the record', async () => {
    const flaky = task({
      name: 'flaky',
      retry: { attempts: 4, delay: 20, factor: 3, maxDelay: 100 },
      run: (_, { attempt }) => (attempt < 4 ? Promise.reject(new Error(`try ${attempt}`)) : attempt),
    });
    const { queue } = await open({ tasks: [flaky] });
    expect(await queue.run(flaky, undefined, { id: 'a' })).toBe(4);
    const { attempts, history } = (await queue.get('a'))!;
    expect(attempts).toBe(4);
    expect(history.map(({ error }) => error?.message)).toEqual(['try 1', 'try 2', 'try 3', undefined]);
    [20, 60, 100].forEach((delay, index) => {
      expect(history[index + 1].startedAt - history[index].finishedAt!).toBeGreaterThanOrEqual(delay);
    });
  });

  test("a push's retry replaces the task's, and a task between attempts is scheduled", async () => {
    const { queue } = await open({ tasks: [fail] });
    await refusal(queue.run(fail, 'no', { id: 'a', retry: { attempts: 3, delay: 0 } }));
    expect(await queue.get('a')).toMatchObject({
      state: 'failed',
      attempts: 3,
      error: { code: 'TASK_FAILED' },
    });
    await queue.push(fail, 'no', { id: 'b', retry: { attempts: 2, delay: '1h' } });
    await reaches(queue, 'b', 'scheduled');
    const { runAt, history } = (await queue.get('b'))!;
    expect(runAt! - history[0].finishedAt!).toBe(3_600_000);
  });

  test('a handler can refuse a retry, or say when to make it', async () => {
    const errors = {
      never: new NonRetryableError('card declined'),
      later: new RetryAfterError('2h'),
      free: new RetryAfterError('3h', { spendAttempt: false }),
    };
    const choosy = task({
      name: 'choosy',
      retry: 5,
      run: (name: keyof typeof errors) => Promise.reject(errors[name]),
    });
    const { queue } = await open({ tasks: [choosy] });
    expect((await refusal(queue.run(choosy, 'never', { id: 'never' }))).cause.name).toBe('NonRetryableError');
    expect((await queue.get('never'))?.attempts).toBe(1);
    for (const [id, hours, attempts] of [
      ['later', 2, 1],
      ['free', 3, 0],
    ] as const) {
      await queue.push(choosy, id, { id });
      await reaches(queue, id, 'scheduled');
      const record = (await queue.get(id))!;
      expect([record.runAt! - record.history[0].finishedAt!, record.attempts]).toEqual([
        hours * 3_600_000,
        attempts,
      ]);
    }
  });

  test('the fallback gives the result once the attempts are used up', async () => {
    const quote = task({
      name: 'quote',
      retry: { attempts: 2, delay: 0 },
      timeout: 200,
      run: (how: string, ctx): Promise<string> =>
        how === 'hang' ? new Promise(() => {}) : Promise.reject(new RangeError(`try ${ctx.attempt}`)),
      fallback(error, how, ctx) {
        if (how === 'twice') throw new Error('no cache');
        return `${error.name} ${error.message} ${ctx.signal.aborted}`;
      },
    });
    const { queue } = await open({ tasks: [quote] });
    expect(await queue.run(quote, 'once', { id: 'a' })).toBe('RangeError try 2 false');
    expect((await queue.get('a'))?.history.map(({ error }) => error?.message)).toEqual(['try 1', 'try 2']);
    expect(await queue.run(quote, 'hang')).toMatch(/timeout of 200ms. false$/);
    expect((await refusal(queue.run(quote, 'twice'))).cause).toMatchObject({
      message: 'no cache',
      cause: { message: 'try 2' },
    });
  });

  test('a timeout aborts the signal, and a late result is not recorded', async () => {
    const deaf = gated({ timeout: 30, retry: { attempts: 2, delay: 0 } });
    const { queue } = await open({ tasks: [deaf.task, double] });
    expect((await refusal(queue.run(deaf.task, 'late', { id: 'a' }))).code).toBe('TIMEOUT');
    expect(deaf.contexts.map(({ signal }) => signal.reason.code)).toEqual(['TIMEOUT', 'TIMEOUT']);
    deaf.contexts[1].progress('late');
    deaf.releaseAll();
    await queue.run(double, 1);
    const record = await queue.get('a');
    expect(record).toMatchObject({ state: 'failed', attempts: 2, error: { code: 'TIMEOUT' } });
    expect([record?.output, record?.progress]).toEqual([undefined, undefined]);
  });

  test.each(['times out', 'is cancelled'])(
    'a task that %s during its input check never starts',
    async (end) => {
      const [checking, mayPass] = [deferred(), deferred()];
      const seen: string[] = [];
      let isPushed = false;
      const validate = async (value: unknown) => {
        // The schema also checks the push, which must not be held up.
        if (isPushed) {
          checking.resolve();
          await mayPass.promise;
        }
        return { value };
      };
      const slow = task({
        name: 'slow',
        input: { '~standard': { version: 1, vendor: 'test', validate } },
        timeout: end === 'times out' ? 50 : undefined,
        run: () => void seen.push('handler'),
        fallback: () => void seen.push('fallback'),
      });
      const { queue } = await open({ tasks: [slow, double] });
      await queue.pause({ type: 'slow' });
      const { id } = await queue.push(slow, 1);
      isPushed = true;
      await queue.resume({ type: 'slow' });
      await checking.promise;
      if (end === 'is cancelled') await queue.cancel(id);
      await reaches(queue, id, end === 'times out' ? 'succeeded' : 'cancelled');
      // A round trip gives the worker the time to hear of the cancellation.
      await queue.run(double, 1);
      mayPass.resolve();
      await queue.run(double, 2);
      expect(seen).toEqual(end === 'times out' ? ['fallback'] : []);
    },
  );

  test('a handler that blocks past its timeout has timed out too', async () => {
    const block = task({
      name: 'block',
      run: () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 60),
    });
    const { queue } = await open({ tasks: [block] });
    expect((await refusal(queue.run(block, undefined, { timeout: 10 }))).code).toBe('TIMEOUT');
  });

  test('a handler that never returns gives up its slot', async () => {
    const deaf = gated({ timeout: 10 });
    const { queue } = await open({ tasks: [deaf.task, double], concurrency: 1 });
    await refusal(queue.run(deaf.task, 1));
    expect(await queue.run(double, 2)).toBe(4);
  });

  test('cancel ends a scheduled, a queued or a running task, and nothing else', async () => {
    const slow = gated({ retry: 3 });
    const { queue } = await open({ tasks: [slow.task], concurrency: 1 });
    const [running, queued, spared] = await queue.pushMany(slow.task, ['running', 'queued', 'spared']);
    const scheduled = await queue.push(slow.task, 'scheduled', { delay: '1h' });
    await slow.hasStarted(1);
    const waiting = refusal(running.result());
    for (const handle of [scheduled, queued, running]) expect(await handle.cancel()).toBe(true);
    expect((await waiting).code).toBe('CANCELLED');
    expect((await aborted(slow.contexts[0].signal)).code).toBe('CANCELLED');
    slow.releaseAll();
    expect(await spared.result()).toBe('spared');
    expect(slow.started).toEqual(['running', 'spared']);
    expect(await queue.get(running.id)).toMatchObject({ state: 'cancelled', attempts: 1 });
    expect([await queue.cancel(running.id), await queue.cancel(spared.id)]).toEqual([false, false]);

    await queue.retry(scheduled.id);
    expect(await scheduled.result()).toBe('scheduled');
  });

  test('delay and at hold a task back, for a year if need be', async () => {
    const { queue, worker } = await open();
    const at = new Date(Date.now() + 150);
    const [delayed, timed, distant, past] = await Promise.all(
      [{ delay: 100 }, { at }, { delay: '365d' }, { at: '2001-01-01T00:00:00Z' }].map((when) =>
        queue.push(double, 1, when),
      ),
    );
    await reaches(queue, timed.id, 'queued');
    await worker.register(double);
    await Promise.all([delayed, timed, past].map((handle) => handle.result()));
    const record = (await queue.get(delayed.id))!;
    expect(record.startedAt! - record.createdAt).toBeGreaterThanOrEqual(100);
    expect((await queue.get(timed.id))?.startedAt).toBeGreaterThanOrEqual(at.getTime());
    const far = (await queue.get(distant.id))!;
    expect([far.state, far.runAt! - far.createdAt]).toEqual(['scheduled', 365 * 86_400_000]);
  });

  test('expiresIn fails a task that still waits, with or without a worker, and spares one that runs', async () => {
    const slow = gated();
    const { queue } = await open({ tasks: [slow.task] });
    const running = await queue.push(slow.task, 'running', { expiresIn: '1s' });
    const errors = await Promise.all([
      refusal(queue.run('unhandled', 1, { expiresIn: '1s' })),
      refusal(queue.run(slow.task, 'delayed', { delay: '1h', expiresIn: 20 })),
    ]);
    expect(errors).toMatchObject([
      { code: 'TIMEOUT', message: expect.stringContaining('expired') },
      { code: 'TIMEOUT' },
    ]);
    slow.releaseAll();
    expect(await running.result()).toBe('running');
  });
});
