import { setImmediate as nextTurn } from 'node:timers/promises';
import type { TaskSource } from '../api/queue-api.js';
import { internalsOf, prepareQueue, type Queue, type QueueInternals } from '../create-queue.js';
import { checkKeys } from '../model/checks.js';
import { parseDuration, parseMoment, type Duration, type Moment } from '../model/duration.js';
import { closedError, invalid } from '../model/errors.js';
import { onSuspend } from '../model/steps.js';
import type { QueueOptions } from '../queue-options.js';
import { sleep } from '../util/async.js';
import { TEST_CLOCK } from '../util/clock.js';
import type { Supervise } from '../worker/attempt.js';
import { HandlerActivity } from './handler-activity.js';
import { HandlerTracker } from './handler-tracker.js';
import { TestClock } from './test-clock.js';

/** The options of `createQueue` that a test queue refuses, because it always runs in local mode. */
const OUTSIDE_BACKENDS = ['url', 'redis', 'broker', 'store'] as const;
/**
 * How many turns of the event loop in a row a queue must look idle to count as drained. It can look idle for a turn or
 * two while work passes from one part of the engine to the next, but never for this many.
 */
const IDLE_TURNS = 3;

/** The options of `createTestQueue`: those of a queue in local mode, and two for the test's clock. */
export interface TestQueueOptions<Source extends TaskSource = TaskSource> extends Omit<
  QueueOptions<Source>,
  (typeof OUTSIDE_BACKENDS)[number]
> {
  /** The time at which the test's clock starts. The default is the real time. */
  now?: Moment;
  /**
   * How much real time to give a handler that shows no activity, before treating it as one that waits for the test's
   * clock. The default is 1 s. Raise it for slow queries on pooled connections, which the kit cannot see. Lower it for
   * handlers that wait on a promise of the test's.
   */
  patience?: Duration;
}

/**
 * A queue in local mode on a `TestClock`, with the means to tell when the queue can do nothing more until the clock
 * moves. `createTestQueue` and `runTask` are both built on it.
 */
export class TestHarness<Source extends TaskSource> {
  readonly queue: Queue<Source>;
  readonly clock: TestClock;
  readonly #internals: QueueInternals;
  readonly #tracker: HandlerTracker;

  private constructor(queue: Queue<Source>, clock: TestClock, tracker: HandlerTracker) {
    this.queue = queue;
    this.clock = clock;
    this.#tracker = tracker;
    this.#internals = internalsOf(queue);
    const { backend } = this.#internals;
    // These two calls are wrapped so that the tracker learns when a handler is waiting for another task.
    const { wait, run } = backend;
    backend.wait = (...args) => tracker.awaitTask(wait(...args));
    backend.run = (...args) => tracker.awaitTask(run(...args));
  }

  static async open<Source extends TaskSource>(
    options: TestQueueOptions<Source>,
  ): Promise<TestHarness<Source>> {
    // This only checks that the options are an object. `prepareQueue` checks their keys.
    checkKeys(options, Object.keys(options ?? {}), 'options');
    const outside = OUTSIDE_BACKENDS.find((name) => (options as QueueOptions)[name] !== undefined);
    if (outside) throw invalid(`options.${outside}`, 'cannot be used here: a test queue is always local.');
    const { now = Date.now(), patience = '1s', ...queueOptions } = options;
    const clock = new TestClock(parseMoment(now, 'options.now'));
    const patienceMs = parseDuration(patience, 'options.patience', 1);
    const tracker = new HandlerTracker();
    const supervise: Supervise = ({ context, definition, timeoutMs }, work) => {
      Object.defineProperty(context, TEST_CLOCK, { value: clock });
      const onThread = definition.threadModule !== undefined;
      const activity = new HandlerActivity({ signal: context.signal, timeoutMs, onThread, patienceMs });
      // A suspended handler never ends.
      onSuspend(context, () => tracker.forget(activity));
      return tracker.track(activity, work);
    };
    try {
      // Tests leave tasks unfinished or without a handler on purpose, so the warnings of local mode are off.
      const queue = await prepareQueue(queueOptions, { clock, supervise, warns: false });
      await internalsOf(queue).start();
      return new TestHarness(queue, clock, tracker);
    } catch (error) {
      tracker.close();
      throw error;
    }
  }

  /** Resolves once the queue has no work under way, and every running handler is waiting for the clock or a task. */
  async drain(): Promise<void> {
    for (let idleTurns = 0; idleTurns < IDLE_TURNS;) {
      await nextTurn();
      if (!this.#internals.isReady()) throw closedError();
      const isBusy = this.#internals.isBusy();
      const isWorking = !isBusy && this.#tracker.isAnyWorking;
      idleTurns = isBusy || isWorking ? 0 : idleTurns + 1;
      if (isWorking) await sleep(1);
    }
  }

  /**
   * Moves the clock to the next time at which something is due, or to `limit` if that is sooner, and drains there. The
   * queue must have been drained before.
   */
  async step(limit = Infinity): Promise<void> {
    this.clock.moveTo(Math.min(this.clock.nextAt, limit));
    await this.drain();
  }

  async advance(ms: number): Promise<void> {
    await this.drain();
    const end = this.clock.now() + ms;
    while (this.clock.now() < end) await this.step(end);
    // Heartbeats are sent by real time. Without one now, the worker would look dead at the clock's new time.
    await this.#internals.sendHeartbeat();
  }

  /** Closes the queue, by default without a drain, since a handler that waits for the clock would never end. */
  async close(options: { grace?: Duration } = {}): Promise<void> {
    checkKeys(options, ['grace'], 'options');
    await (options.grace === undefined ? this.#internals.closeWithoutDrain() : this.queue.close(options));
    this.#tracker.close();
  }
}
