// The checks of `task()` and `createQueue` options, the parsing of durations and retry delays, and the bounds of local
// mode. None of it needs Redis.
import { createQueue, task } from 'millrace';
import { expect, test } from 'vitest';
import { parseDuration } from '#internal/model/duration.js';
import { isSameJson } from '#internal/model/json.js';
import { retryDelay } from '#internal/model/retry.js';
import { openQueue } from '../support/modes.js';
import { double, echo, range, refusal, results } from '../support/tasks.js';

const run = () => {};

test.each([
  [{ name: '', run }, 'task.name must not be empty.'],
  [{ name: 'millrace.leases', run }, 'which Millrace uses itself.'],
  [{ name: 'a' }, 'task("a").run must be a function, not undefined.'],
  [{ name: 'a', run, retries: 3 }, 'task.retries is not an option.'],
  [{ name: 'a', run, timeout: 'soon' }, 'task("a").timeout must be milliseconds or a duration'],
  [{ name: 'a', run, retry: { attempts: 0 } }, 'task("a").retry.attempts must be a whole number'],
  [{ name: 'a', run, rateLimit: { max: 1, pre: '1s' } }, 'Did you mean "per"?'],
  [{ name: 'a', run, input: { type: 'object' } }, 'task("a").input must be a Standard Schema'],
  [{ name: 'a', run, batch: { size: 2 }, thread: true }, 'cannot be combined with batch'],
])('task() refuses %j', (options, message) => {
  expect(() => task(options as any)).toThrow(message);
});

test.each([
  [{ concurency: 2 }, 'options.concurency is not an option. Did you mean "concurrency"?'],
  [{ concurrency: 0 }, 'options.concurrency must be a whole number of 1 or more, not 0.'],
  [{ retention: { faild: '1h' } }, 'Did you mean "failed"?'],
  [{ namespace: 'a{b}' }, 'options.namespace must be'],
  [{ tasks: [echo, {}] }, 'options.tasks[1] must be made by task()'],
  [{ tasks: [echo, task({ name: 'echo', run })] }, 'Two tasks are named "echo".'],
  [{ results: {} }, 'options.results.get must be a function'],
  [{ url: 'http://user:secret@localhost' }, 'url must look like redis://'],
  [{ url: 'redis://:secret@localhost/db' }, 'url must look like redis://'],
  [{ redis: 'redis://localhost' }, 'For a URL, use the url option.'],
])('createQueue refuses %j', async (options, text) => {
  const { message } = await refusal(createQueue(options as any));
  expect(message).toContain(text);
  expect(message).not.toContain('secret');
});

test("the type that carries the workers' leases cannot be paused", async () => {
  const queue = await openQueue();
  expect(await refusal(queue.pause({ type: 'millrace.leases' }))).toMatchObject({ path: 'target.type' });
});

test('a duration is parsed from milliseconds or from text with units, and anything else is refused', () => {
  const given = [0, 1.2, '250', '250ms', '1.5s', '1h30m', '2 d', '1w', '1y'];
  expect(given.map((each) => parseDuration(each, 'd'))).toEqual([
    0, 2, 250, 250, 1500, 5.4e6, 1.728e8, 6.048e8, 3.1536e10,
  ]);
  for (const wrong of ['', 's', '1,5s', '-1s', '1M', NaN, Infinity, null]) {
    expect(() => parseDuration(wrong, 'd')).toThrow(/^d must be/);
  }
});

test('retry delays are constant by default, and grow, jitter and stop at the cap on request', () => {
  const delays = (policy: object, random = 0.5) =>
    [1, 2, 3, 5000].map((n) => retryDelay({ attempts: 1, ...policy }, n, random));
  expect(delays({})).toEqual([100, 100, 100, 100]);
  const growing = { delay: 1000, factor: 2, maxDelay: 3000, jitter: 0.2 };
  expect(delays(growing)).toEqual([1000, 2000, 3000, 3000]);
  expect(delays(growing, 0)).toEqual([800, 1600, 2400, 2400]);
  expect(delays(growing, 1)).toEqual([1200, 2400, 3000, 3000]);
  expect(delays({ delay: 0, factor: 2 })).toEqual([0, 0, 0, 0]);
});

test('inputs that differ only beyond the precision of a number are not the same', () => {
  expect(isSameJson('{"a":9007199254740993,"b":1}', '{ "b": 1, "a": 9007199254740993 }')).toBe(true);
  expect(isSameJson('{"a":9007199254740993}', '{"a":9007199254740992}')).toBe(false);
});

test('the local key-value store drops the least recently used value and calls onEvict', async () => {
  const evicted: unknown[] = [];
  const { kv } = await openQueue({ kv: { maxEntries: 2, onEvict: (entry) => evicted.push(entry) } });
  await kv.set('used', 1);
  await kv.scope('s').set('unused', { n: 2 });
  await kv.get('used');
  await kv.set('new', 3);
  expect(await Promise.all([kv.get('used'), kv.scope('s').get('unused')])).toEqual([1, undefined]);
  expect(evicted).toEqual([{ scope: ['s'], key: 'unused', value: { n: 2 } }]);
});

test('local mode keeps at most 100,000 finished records, with their outputs, and every unfinished one', async () => {
  const outputs = new Map();
  const queue = await openQueue({ tasks: [double], results: outputs, concurrency: 200 });
  await queue.push('unhandled', 1);
  const handles = await queue.pushMany(double, range(101_000));
  expect((await results(handles)).at(-1)).toBe(201_998);
  const { succeeded, queued } = await queue.stats();
  expect([succeeded <= 100_000, succeeded >= 99_900, queued, outputs.size]).toEqual([
    true,
    true,
    1,
    succeeded,
  ]);
  expect(await queue.get(handles[0].id)).toBeUndefined();
});
