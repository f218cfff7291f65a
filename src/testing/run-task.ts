import { internalsOf } from '../create-queue.js';
import { checkArray, checkKeys, show } from '../model/checks.js';
import { invalid, MillraceError } from '../model/errors.js';
import type { PushOptions } from '../model/push-options.js';
import type { FinalState, TaskRecord } from '../model/record.js';
import type { Setup } from '../model/setup.js';
import { isTask, type InputArgs, type InputOf, type OutputOf, type Task } from '../model/task.js';
import { sleep } from '../util/async.js';
import { TestHarness, type TestQueueOptions } from './harness.js';

/** The options of `runTask`: those of a push, and some of those of a test queue. */
export interface RunTaskOptions
  extends PushOptions, Pick<TestQueueOptions, 'middleware' | 'logger' | 'now' | 'patience'> {
  /** The definitions of the child tasks that the handler pushes, so that those can run too, and any setups. */
  tasks?: readonly (Task | Setup)[];
  /** Signals to send to the task at its start, as values by name. Each is kept until `ctx.waitFor` asks for it. */
  signals?: Readonly<Record<string, unknown>>;
}

/** The record of a task that has ended, with the types of that task's input and output. */
export interface FinalRecord<T extends Task> extends TaskRecord<InputOf<T>, OutputOf<T>> {
  state: FinalState;
}

type GivenTasks = readonly (Task | Setup)[];

/** `runTask` gives up after this many moves of the clock, since a task may put itself off for ever. */
const MAX_CLOCK_MOVES = 10_000;
const POLL_MS = 10;

/**
 * Runs one task to its end on a queue of its own, and resolves with its record, also if the task failed. Schemas,
 * middleware, timeouts, retries and the fallback all apply, but sleeps and the waits between attempts take no real time.
 *
 * It rejects for an input that a push would refuse, for a task that waits without a timeout for a signal that it was not
 * given, and for a task that has not ended after 10,000 moves of the clock.
 *
 * @example
 * const record = await runTask(resize, { url, width: 200 });
 * assert.equal(record.state, 'succeeded');
 */
export async function runTask<T extends Task>(
  task: T,
  ...[input, options = {}]: InputArgs<InputOf<T>, RunTaskOptions>
): Promise<FinalRecord<T>> {
  if (!isTask(task)) throw invalid('task', `must be what task() returned, not ${show(task)}.`);
  // This only checks that the options are an object. The push checks their keys.
  checkKeys(options, Object.keys(options ?? {}), 'options');
  const { tasks = [], signals = {}, middleware, logger, now, patience, ...pushOptions } = options;
  checkKeys(signals, Object.keys(signals ?? {}), 'options.signals');
  const all: GivenTasks = [...new Set([task, ...checkArray(tasks, 'options.tasks')])];
  const harness = await TestHarness.open({ tasks: all, middleware, logger, now, patience });
  try {
    const { queue } = harness;
    // The task must not end before it has all its signals, or the rest would be refused.
    await queue.pause({ type: task.name });
    const { id } = await queue.push<string>(task.name, input, pushOptions);
    for (const [name, value] of Object.entries(signals)) await queue.signal(id, name, value);
    await queue.resume({ type: task.name });
    return (await runToEnd(harness, id)) as FinalRecord<T>;
  } finally {
    await harness.close();
  }
}

/** Moves the clock from one due time to the next until the task has ended, and returns its record. */
async function runToEnd(harness: TestHarness<GivenTasks>, id: string): Promise<TaskRecord> {
  let hasEnded = false;
  const noteEnd = (): void => {
    hasEnded = true;
  };
  harness.queue.result(id).then(noteEnd, noteEnd);
  await harness.drain();
  for (let moves = 0; moves < MAX_CLOCK_MOVES;) {
    if (hasEnded) return (await harness.queue.get(id))!;
    if (harness.clock.nextAt < Infinity) {
      await harness.step();
      moves++;
    } else {
      await refuseMissingHandlers(harness);
      await refuseMissingSignals(harness, id);
      // No timer is left on the test's clock, so only something that happens in real time can still end the task.
      await sleep(POLL_MS);
      await harness.drain();
    }
  }
  throw new MillraceError('TIMEOUT', `The task has not ended after ${MAX_CLOCK_MOVES} moves of the clock.`);
}

/** Throws if every unfinished task is waiting and one waits for a signal, since nothing is left to send it. */
async function refuseMissingSignals({ queue }: TestHarness<GivenTasks>, rootId: string): Promise<void> {
  const { queued, running } = await queue.stats();
  if (queued + running > 0) return;
  for (const { id, type } of (await queue.list({ state: 'waiting' })).items) {
    const wait = (await queue.get(id))?.steps?.findLast(
      ({ kind, state }) => kind === 'waitFor' && state === 'waiting',
    );
    if (!wait) continue;
    const name = JSON.stringify(wait.name);
    if (id === rootId) throw invalid('options.signals', `lacks ${name}, which the task waits for. Add it.`);
    throw invalid(
      'options.signals',
      `cannot reach the child ${type}, which waits for ${name}. Use createTestQueue.`,
    );
  }
}

/** Throws if a child task is queued whose handler was not given, since its parent would wait for it for ever. */
async function refuseMissingHandlers({ queue }: TestHarness<GivenTasks>): Promise<void> {
  const { types } = await queue.stats();
  const missing = types.find(({ type, queued }) => queued > 0 && !internalsOf(queue).definition(type));
  if (missing) throw invalid('options.tasks', `lacks ${missing.type}, which the task pushed. Add it.`);
}
