// Handles suspects: tasks that were running on several workers when those were lost, and so may have killed them. A
// suspect is on its last chance if one more lost worker would fail it.

import { ignore } from '../model/errors.js';
import type { Engine } from '../queue/engine.js';
import { postpone } from '../queue/lifecycle.js';
import { enqueue } from '../queue/save-task.js';
import type { StoredTask } from '../store/store.js';
import { copyWith } from '../store/task-copy.js';
import { endsWithin } from '../util/async.js';
import { SUSPECT_WAIT_MS } from './claiming.js';
import type { Dispatcher } from './dispatcher.js';
import type { WorkerChange } from './pending-changes.js';
import type { Slots } from './slots.js';
import type { TypeConsumer } from './type-consumer.js';

/**
 * How long a suspect on its last chance waits for the worker's other handlers to end. The wait has a limit because
 * those handlers may be waiting for the suspect.
 */
const CLEARING_MS = 30_000;

/**
 * The quarantine has room for one suspect. In every phase but `empty`, further suspects are postponed.
 * - `empty`: the worker has no suspect.
 * - `choosing`: a transaction is picking one suspect and postponing the others. Ordinary claims are suspended.
 * - `clearing`: the chosen suspect is on its last chance, and waits for the other handlers to end. Ordinary claims
 *   are suspended.
 * - `occupied`: the suspect is being claimed or is running. Ordinary claims resume once it is claimed, or, if it is
 *   on its last chance, once it has left the worker.
 */
type QuarantinePhase = 'empty' | 'choosing' | 'clearing' | 'occupied';

export interface QuarantineParts {
  readonly engine: Engine;
  readonly dispatcher: Dispatcher;
  readonly slots: Slots;
  /** Aborts when the worker begins to shut down. */
  readonly draining: AbortSignal;
  retry<T>(work: () => Promise<T>): Promise<T>;
}

/**
 * Finds out which task kills its process, without failing the tasks that happen to run beside it.
 *
 * A task becomes a suspect when it has lost two workers, or sooner if `maxRedeliveries` is lower. An ordinary claim
 * stops at a suspect, and the dispatcher then calls this class. Suspects never share a process with each other, and a
 * suspect on its last chance runs with no other task at all. A suspect is claimed only when it can start, so that it
 * is not blamed if this process dies before then.
 */
export class Quarantine {
  readonly #parts: QuarantineParts;
  #phase: QuarantinePhase = 'empty';
  /** The number of calls of `handleSuspects` that have not ended. */
  #openCalls = 0;

  constructor(parts: QuarantineParts) {
    this.#parts = parts;
  }

  /** Whether suspects are being handled. A shutdown waits for that, because a postponed one may need to be put back. */
  get busy(): boolean {
    return this.#openCalls > 0;
  }

  /** Runs the first of these suspects if the quarantine is empty, and postpones the others. */
  async handleSuspects(consumer: TypeConsumer, ids: readonly string[]): Promise<void> {
    const { dispatcher } = this.#parts;
    this.#openCalls++;
    if (this.#phase !== 'empty') {
      await this.#postponeSuspects(ids, false).catch(ignore);
    } else {
      this.#phase = 'choosing';
      // Suspending ordinary claims keeps the slot free that the suspect would have had.
      dispatcher.areClaimsSuspended = true;
      const chosen = await this.#postponeSuspects(ids, true).catch(() => undefined);
      await (chosen ? this.#admit(consumer, chosen) : this.#reset());
    }
    this.#openCalls--;
    consumer.wake();
    dispatcher.schedule();
  }

  /**
   * Postpones the suspects that are still queued. If `choose` is set, the first of them is chosen to run here, and
   * the promise resolves with its record.
   */
  #postponeSuspects(ids: readonly string[], choose: boolean): Promise<StoredTask | undefined> {
    const { engine, retry } = this.#parts;
    return retry(() =>
      engine.transactions.run(async (tx) => {
        await tx.load(ids);
        const queued = ids.flatMap((id) => (tx.get(id)?.state === 'queued' ? [tx.get(id)!] : []));
        const chosen = choose ? queued.shift() : undefined;
        for (const task of queued) postpone(tx, task, SUSPECT_WAIT_MS);
        // A suspect on its last chance is postponed too, so that no other worker starts to clear its slots for it.
        return chosen && this.#isOnLastChance(chosen) ? postpone(tx, chosen, 2 * CLEARING_MS) : chosen;
      }),
    );
  }

  /** Claims the chosen suspect. If it is on its last chance, the worker's other handlers get time to end first. */
  async #admit(consumer: TypeConsumer, suspect: StoredTask): Promise<void> {
    const { dispatcher, slots, draining } = this.#parts;
    if (!this.#isOnLastChance(suspect)) {
      if (draining.aborted) return this.#reset();
      this.#phase = 'occupied';
      await dispatcher.claimOnly(consumer, suspect.id, [], () => {
        this.#phase = 'empty';
      });
      dispatcher.areClaimsSuspended = false;
      return;
    }
    this.#phase = 'clearing';
    const deadline = performance.now() + CLEARING_MS;
    while (slots.free < slots.size && !draining.aborted && performance.now() < deadline)
      await endsWithin(dispatcher.progress.wait(), deadline - performance.now());
    if (!draining.aborted) {
      this.#phase = 'occupied';
      return dispatcher.claimOnly(consumer, suspect.id, [endPostponement(suspect)], () => this.#reset());
    }
    dispatcher.submit(endPostponement(suspect));
    this.#reset();
  }

  #isOnLastChance({ redeliveries = 0 }: StoredTask): boolean {
    return redeliveries >= this.#parts.engine.options.maxRedeliveries;
  }

  /** Empties the quarantine and resumes ordinary claims. */
  #reset(): void {
    this.#phase = 'empty';
    this.#parts.dispatcher.areClaimsSuspended = false;
    this.#parts.dispatcher.schedule();
  }
}

/** Returns a change that makes a postponed suspect ready again, unless something else has rescheduled it since. */
function endPostponement(known: StoredTask): WorkerChange {
  return {
    known,
    length: 0,
    apply(tx, task) {
      if (task.state === 'scheduled' && task.runAt === known.runAt)
        enqueue(tx, copyWith(task, { runAt: undefined }));
    },
    recorded: ignore,
    failed: ignore,
  };
}
