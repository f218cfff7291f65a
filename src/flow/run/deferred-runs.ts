import { setMaxListeners } from 'node:events';
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { RepeatableEvaluator } from '../../expression/evaluation/evaluator.js';
import { isMillraceError, messageOf } from '../../model/errors.js';
import type { Engine } from '../../queue/engine.js';
import { save } from '../../queue/save-task.js';
import type { StoredTask } from '../../store/store.js';
import { copyWith } from '../../store/task-copy.js';
import { Notifier } from '../../util/async.js';
import { getOrCreate } from '../../util/collections.js';
import { HOLD_MS, takeEvents } from './deferred-events.js';
import type { RunDriver } from './driver.js';

/** How many runs of one flow are worked on at once. They share the sandbox, one evaluation at a time each. */
const RUNS_AT_ONCE = 8;

/**
 * The ids of one flow's runs that have deferred events, as far as this process knows. A run is in both sets if it was
 * reported again while it was being worked on.
 */
interface DeferredRunQueue {
  readonly waiting: Set<string>;
  readonly active: Set<string>;
}

/**
 * Applies deferred events in the background. These are events whose transition needs the sandbox, or too much time for
 * a commit that other tasks share (see `deferred-events.ts`). Each run gets transactions of its own, which nothing else
 * waits for. `RunDriver` reports the runs that have such events.
 */
export class DeferredRuns {
  readonly #engine: Engine;
  readonly #driver: RunDriver;
  readonly #closing: AbortSignal;
  readonly #queuesByFlow = new Map<string, DeferredRunQueue>();
  readonly #progress = new Notifier();

  constructor(engine: Engine, driver: RunDriver, closing: AbortSignal) {
    this.#engine = engine;
    this.#driver = driver;
    this.#closing = closing;
    // Every evaluation in the sandbox listens to this signal, so many listeners are no sign of a leak.
    setMaxListeners(0, closing);
    driver.deferralListeners.add((run) => this.#add(run));
  }

  get busy(): boolean {
    return this.#queuesByFlow.size > 0;
  }

  async idle(): Promise<void> {
    while (this.busy) await this.#progress.wait();
  }

  #add({ id, type }: Pick<StoredTask, 'id' | 'type'>): void {
    const queue = getOrCreate(this.#queuesByFlow, type, () => ({
      waiting: new Set<string>(),
      active: new Set<string>(),
    }));
    queue.waiting.add(id);
    this.#startNext(type, queue);
  }

  #startNext(type: string, queue: DeferredRunQueue): void {
    const { waiting, active } = queue;
    if (this.#closing.aborted) waiting.clear();
    for (const id of waiting) {
      if (active.size === RUNS_AT_ONCE) break;
      if (active.has(id)) continue;
      waiting.delete(id);
      active.add(id);
      void this.#work(id, type).then((hasMore) => {
        active.delete(id);
        if (hasMore) waiting.add(id);
        this.#startNext(type, queue);
      });
    }
    if (active.size > 0) return;
    this.#queuesByFlow.delete(type);
    this.#progress.notify();
  }

  /**
   * Applies one commit's worth of a run's deferred events, and resolves with whether more are left. After an error it
   * gives up, because the events are stored as alarms, which report the run again when they are due.
   */
  async #work(id: string, type: string): Promise<boolean> {
    try {
      await yieldToEventLoop();
      let status = await this.#commitNext(id, type);
      if (status === 'held') status = await this.#commitNext(id, type);
      return status !== 'done';
    } catch (error) {
      if (!isMillraceError(error, 'UNAVAILABLE') && !isMillraceError(error, 'CLOSED'))
        this.#engine.options.logger.error(
          { err: error, id },
          `The run ${id} could not be advanced, and is tried again: ${messageOf(error)}`,
        );
      return false;
    }
  }

  /**
   * Makes at most one commit for the run, and says what came of it.
   * - `held`: it has only taken or renewed the hold, which keeps other processes from evaluating the same events.
   * - `more`: it has applied some events, and others are left.
   * - `done`: it has applied the last events, or this process has nothing to do for the run.
   */
  #commitNext(id: string, type: string): Promise<'held' | 'more' | 'done'> {
    const { holder } = this.#driver;
    const evaluator = new RepeatableEvaluator(type, this.#closing);
    let hasBegun = false;
    return this.#engine.transactions.run(async (tx) => {
      await tx.load([id]);
      const run = tx.get(id);
      const deferred = run?.run?.deferred;
      if (!run || !deferred || this.#closing.aborted) return 'done';
      // The hold only saves work, and correctness does not depend on it. Once this process has begun to evaluate, it
      // ignores the hold after a conflict. Otherwise two slow processes could take the run from each other for ever.
      if (!hasBegun) {
        if (deferred.holder !== holder && deferred.heldUntil > tx.now) return 'done';
        if (deferred.heldUntil < tx.now + HOLD_MS / 2) {
          const held = { ...deferred, holder, heldUntil: tx.now + HOLD_MS };
          save(tx, copyWith(run, { run: { ...run.run!, deferred: held } }), { quiet: true });
          return 'held';
        }
      }
      hasBegun = true;
      evaluator.beginTry();
      const { events, rest } = await takeEvents(tx, run);
      save(tx, copyWith(run, { run: { ...run.run!, deferred: rest } }), { quiet: true });
      this.#driver.sendDeferred(tx, id, events, evaluator);
      return rest ? 'more' : 'done';
    });
  }
}
