import type { TaskSource } from '../api/queue-api.js';
import type { Queue } from '../create-queue.js';
import { parseDuration, type Duration } from '../model/duration.js';
import { ignore } from '../model/errors.js';
import type { Task } from '../model/task.js';
import { TestHarness, type TestQueueOptions } from './harness.js';

export type { TestQueueOptions };

/** A queue in local mode whose clock the test controls. Its `close` gives no grace period unless you pass one. */
export interface TestQueue<Source extends TaskSource = readonly Task[]> extends Queue<Source> {
  /**
   * Runs tasks until nothing more can happen without time passing. It does not move the clock, so tasks that are
   * delayed, rate-limited or paused, or that have no handler, stay where they are.
   */
  drain(): Promise<void>;
  /**
   * Moves the clock forward. It stops at each time at which something is due, and drains there, so everything happens
   * in order and at its exact time. Its cost depends on the number of those stops, and not on the duration.
   */
  advance(duration: Duration): Promise<void>;
  /** Returns the time on the test's clock, in epoch milliseconds. */
  now(): number;
}

/**
 * Opens a real queue in local mode whose clock moves only when the test calls `advance`. That clock governs delays,
 * retries, timeouts, rate limits, schedules and retention. `Date.now()` and a handler's own timers stay real, so leave
 * the test runner's fake timers off.
 *
 * @example
 * await using queue = await createTestQueue({ tasks: [report] });
 * await queue.push(report, undefined, { delay: '1h' });
 * await queue.advance('1h');
 */
export async function createTestQueue<const Source extends TaskSource = readonly Task[]>(
  options: TestQueueOptions<Source> = {},
): Promise<TestQueue<Source>> {
  const harness = await TestHarness.open(options);
  // Each call of `advance` waits for the one before, so that the durations of overlapping calls add up.
  let advancing = Promise.resolve();
  const controls = {
    drain: () => harness.drain(),
    async advance(duration) {
      const ms = parseDuration(duration, 'duration');
      return (advancing = advancing.catch(ignore).then(() => harness.advance(ms)));
    },
    now: () => harness.clock.now(),
    close: (closeOptions) => harness.close(closeOptions),
    [Symbol.asyncDispose]: () => harness.close(),
  } satisfies Partial<TestQueue>;
  // The queue is copied by its property descriptors, which keeps the hidden internals that a gateway needs.
  return Object.assign(
    Object.defineProperties({} as Queue<Source>, Object.getOwnPropertyDescriptors(harness.queue)),
    controls,
  );
}
