import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { promisify } from 'node:util';
import { NonRetryableError, task, type Middleware } from 'millrace';
import { circuitBreaker, logging, timing, when, type Timing } from 'millrace/builtin';
import { createTestQueue, runTask } from 'millrace/testing';
import { pino } from 'pino';
import { describe, expect, onTestFinished, test, vi } from 'vitest';

/** Defines a task that fails, refuses a retry, hangs or succeeds, as its input says. */
const act = (name = 'act') =>
  task({
    name,
    async run(how: string, { signal }) {
      if (how === 'fail') throw Object.assign(new Error('down'), { request: 'private' });
      if (how === 'refuse') throw new NonRetryableError('bad input');
      if (how === 'hang') await once(signal, 'abort').then(() => new Promise(() => {}));
      return `did ${how}`;
    },
  });

describe('logging', () => {
  function capture() {
    const lines: Record<string, unknown>[] = [];
    return { lines, logger: pino({}, { write: (line) => void lines.push(JSON.parse(line)) }) };
  }

  test('logs each start and end without payloads', async () => {
    const { lines, logger } = capture();
    const options = { id: 'a', metadata: { user: 'private' }, middleware: [logging({ logger })] };
    await runTask(act(), 'private', options);
    await runTask(act(), 'fail', options);
    expect(lines).toMatchObject([
      { msg: 'attempt started', id: 'a', type: 'act', attempt: 1 },
      { msg: 'attempt succeeded', durationMs: expect.any(Number) },
      { msg: 'attempt started' },
      { msg: 'attempt failed', level: 50, error: { message: 'down' } },
    ]);
    expect(JSON.stringify(lines)).not.toContain('private');
  });

  test('logs payloads on request', async () => {
    const { lines, logger } = capture();
    await runTask(act(), 'it', { middleware: [logging({ logger, payloads: true })] });
    expect(lines).toMatchObject([{ input: 'it' }, { output: 'did it' }]);
    expect(() => logging({ payload: true } as never)).toThrow('Did you mean "payloads"?');
  });

  test('writes pino lines to stderr by default, and the process exits', async () => {
    const program = `
      import { task } from 'millrace';
      import { logging } from 'millrace/builtin';
      import { runTask } from 'millrace/testing';
      await runTask(task({ name: 'quiet', middleware: [logging()], run() {} }));`;
    const { stdout, stderr } = await promisify(execFile)(process.execPath, [
      '--input-type=module',
      '-e',
      program,
    ]);
    expect(stdout).toBe('');
    expect(
      stderr
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line).msg),
    ).toEqual(['attempt started', 'attempt succeeded']);
  });
});

describe('timing', () => {
  test.each([
    ['it', 'succeeded'],
    ['fail', 'failed'],
    ['hang', 'timedOut'],
  ])('reports %j once, as %s', async (how, outcome) => {
    const reports: Timing[] = [];
    await runTask(act(), how, {
      id: 'a',
      timeout: '1m',
      middleware: [timing((report) => reports.push(report))],
    });
    expect(reports).toEqual([{ id: 'a', type: 'act', attempt: 1, outcome, durationMs: expect.any(Number) }]);
  });

  test('a report that throws fails no task', async () => {
    const stderr = vi.spyOn(console, 'error').mockImplementation(() => {});
    onTestFinished(() => stderr.mockRestore());
    const middleware = [timing(() => JSON.parse('{'))];
    expect((await runTask(act(), 'it', { middleware })).output).toBe('did it');
    expect(stderr).toHaveBeenCalledOnce();
  });
});

test('when applies its middleware in order, to the attempts that it picks', async () => {
  const wrap =
    (mark: string): Middleware =>
    async (_, next) =>
      `${mark}(${await next()})`;
  const middleware = [when(async (ctx) => ctx.input === 'this', wrap('a'), wrap('b'))];
  expect((await runTask(act(), 'this', { middleware })).output).toBe('a(b(did this))');
  expect((await runTask(act(), 'that', { middleware })).output).toBe('did that');
});

describe('circuitBreaker', () => {
  async function openWithBreaker() {
    const changes: string[] = [];
    const breaker = circuitBreaker({
      failures: 2,
      resetAfter: '1m',
      onChange: ({ state }) => changes.push(state),
    });
    const queue = await createTestQueue({ tasks: [act(), act('other')], middleware: [breaker] });
    onTestFinished(() => queue.close());
    const push = async (how: string, options = {}, type = 'act') => {
      const handle = await queue.push(type, how, options);
      await queue.drain();
      return { ...handle, get: async () => (await queue.get(handle.id))! };
    };
    const pushAll = async (...hows: string[]) => {
      for (const how of hows) await push(how);
    };
    return { queue, changes, push, pushAll };
  }

  test('opens for one type, spends no attempt, and closes after a good probe', async () => {
    const { queue, changes, push, pushAll } = await openWithBreaker();
    await pushAll('fail', 'fail');
    await queue.advance('20s');
    const held = await push('it');
    expect(await held.get()).toMatchObject({ state: 'scheduled', attempts: 0, runAt: queue.now() + 40_000 });
    expect(await (await push('it', {}, 'other')).result()).toBe('did it');
    await queue.advance('40s');
    expect(await held.get()).toMatchObject({ state: 'succeeded', attempts: 1 });
    expect(changes).toEqual(['open', 'half-open', 'closed']);
  });

  test('can fail at once while open, so that the fallback of a task or of a node answers', async () => {
    const run = vi.fn((): string => {
      throw new Error('down');
    });
    const retry = { attempts: 3, delay: '1h' };
    const price = task({ name: 'price', run, retry, fallback: (error) => error.name });
    const queue = await createTestQueue({
      tasks: [price, task({ name: 'bare', run, retry }), act()],
      middleware: [circuitBreaker({ failures: 1, resetAfter: '1m', whenOpen: 'fail' })],
    });
    onTestFinished(() => queue.close());
    await Promise.all([queue.push('price'), queue.push('bare')]);
    await queue.drain();
    expect(await queue.run(price)).toBe('CircuitOpenError');
    await queue.publish({ name: 'f', nodes: { a: { task: 'bare', input: 'it', retry, fallback: 'act' } } });
    expect(await queue.run('f' as string)).toBe('did it');
    expect(run).toHaveBeenCalledTimes(2);

    run.mockReturnValue('fresh');
    await queue.advance('1m');
    expect(await queue.run(price)).toBe('fresh');
  });

  test('counts only failures in a row, and neither refusals nor cancels', async () => {
    const { queue, changes, push, pushAll } = await openWithBreaker();
    await pushAll('fail', 'it', 'fail', 'refuse');
    await (await push('hang')).cancel();
    await queue.drain();
    expect(changes).toEqual([]);
    await push('fail');
    expect(changes).toEqual(['open']);
  });

  test('lets one probe through, and opens again when that times out without returning', async () => {
    const { queue, changes, push, pushAll } = await openWithBreaker();
    await pushAll('fail', 'fail');
    await queue.advance('1m');
    await push('hang', { timeout: '5s' });
    const held = await push('it');
    await queue.advance('64s');
    expect(await held.get()).toMatchObject({ state: 'scheduled', attempts: 0 });
    await queue.advance('1s');
    expect(await held.result()).toBe('did it');
    expect(changes).toEqual(['open', 'half-open', 'open', 'half-open', 'closed']);
  });

  test('a cancelled probe makes way for the next', async () => {
    const { queue, changes, push, pushAll } = await openWithBreaker();
    await pushAll('fail', 'fail');
    await queue.advance('1m');
    await (await push('hang')).cancel();
    expect((await (await push('it')).get()).state).toBe('succeeded');
    expect(changes).toEqual(['open', 'half-open', 'closed']);
  });

  test('an attempt from before the circuit opened does not keep it open', async () => {
    const { queue, changes, push, pushAll } = await openWithBreaker();
    await push('hang', { timeout: '30s' });
    await pushAll('fail', 'fail');
    const held = await push('it');
    await queue.advance('1m');
    expect((await held.get()).state).toBe('succeeded');
    expect(changes).toEqual(['open', 'half-open', 'closed']);
  });

  test('refuses wrong options', () => {
    expect(() => circuitBreaker({ failures: 0, resetAfter: '1s' })).toThrow('circuitBreaker.failures');
    expect(() => circuitBreaker({ failures: 1, resetAftr: 1 } as never)).toThrow(
      'Did you mean "resetAfter"?',
    );
  });
});
