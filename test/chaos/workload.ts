import { setTimeout as sleep } from 'node:timers/promises';
import type { MillraceError, QueueApi } from 'millrace';
import type { AcknowledgedTask, Answer, MergeablePush, SentSignal } from './evidence.js';
import { FLOW_TYPE, SIGNAL } from './flow.js';
import type { Random } from './random.js';
import { SIGNAL_FLOW_TYPE, SIGNAL_MARK, SIGNAL_NAME, signalValue } from './signal-flow.js';
import { STEPPED_TYPE } from './stepped.js';
import { DEBOUNCED_TYPE, TENANT_TYPES } from './tenant-types.js';
import { planTask, PRODUCERS, type Batch, type PlannedTask } from './workload-plan.js';

const SIGNALS_PER_RUN = 4;
const DEBOUNCE = { wait: 100, maxWait: 400 };
/** The types whose records have fields that release 0.1.0 does not know. */
const NEW_KINDS = [STEPPED_TYPE, ...TENANT_TYPES];
const RETRY_PAUSE_MS = 100;
/** It is under an hour, so that a process that went by its fast clock would let tasks expire. */
const DELAYED_EXPIRE_IN = '50m';

export interface ExtraOptions {
  /** The client that pushes them. */
  client?: QueueApi;
  /** Changes each task's plan. */
  change?(task: PlannedTask): PlannedTask;
}

/** Pushes one round's tasks through two clients, and notes what they acknowledge and answer. */
export class Workload {
  /** Those of one key are in push order. */
  readonly acknowledged: AcknowledgedTask[] = [];
  readonly mergeable: MergeablePush[] = [];
  answers = 0;
  repeatedCalls = 0;
  /** The pushes that were refused with `QUEUE_FULL`. */
  refusedPushes = 0;
  readonly #clients: readonly [QueueApi, QueueApi];
  readonly #random: Random;
  readonly #name: string;
  readonly #pending: Promise<unknown>[] = [];
  #extras = 0;
  #stopped = false;
  /** The pushes of `NEW_KINDS` that are being held back, if they are. */
  #held: (() => Promise<unknown>)[] | undefined;
  /** The last push of debounced tasks. */
  #debouncing: Promise<unknown> = Promise.resolve();

  /** `name` begins the ids of the extra tasks. */
  constructor(clients: readonly [QueueApi, QueueApi], random: Random, name: string) {
    this.#clients = clients;
    this.#random = random;
    this.#name = name;
  }

  /** Spreads the pushes over `spanMs`. Resolves once all are acknowledged. */
  async push(producers: Batch[][], spanMs: number) {
    const startedAt = performance.now();
    const produce = async (batches: Batch[], producer: number) => {
      const [own, other] = producer % 2 === 0 ? this.#clients : this.#clients.toReversed();
      for (const [index, batch] of batches.entries()) {
        const dueAt = startedAt + (spanMs * (index + producer / PRODUCERS)) / batches.length;
        await sleep(Math.max(0, dueAt - performance.now()));
        await this.#pushBatch(batch, own!, other!);
      }
    };
    await Promise.all(producers.map(produce));
  }

  /** Pushes tasks beyond the plan, for a fault that needs them to have its effect. They are checked like the rest. */
  pushExtra(type: string, count: number, { client, change = (task) => task }: ExtraOptions = {}) {
    const plan = () => change(planTask(this.#random, type, this.#name, this.#extras++));
    const [own, other] = this.#clients;
    return this.#track(this.#pushBatch(Array.from({ length: count }, plan), client ?? own, other));
  }

  /**
   * Holds back the tasks of `NEW_KINDS`. Release 0.1.0 drops the fields that it does not know from any record that it
   * changes.
   */
  holdNewKinds() {
    this.#held = [];
  }

  releaseNewKinds() {
    const held = this.#held ?? [];
    this.#held = undefined;
    for (const pushHeld of held) this.#track(pushHeld());
  }

  /** Resolves once every waiter has its answer. */
  async answered() {
    while (this.#pending.length > 0) await Promise.all(this.#pending.splice(0));
  }

  /** What comes after this, such as the errors of a closing client, is no answer. */
  stop() {
    this.#stopped = true;
  }

  /** `answered` reports its failure. */
  #track<T>(work: Promise<T>) {
    work.catch(() => {});
    this.#pending.push(work);
    return work;
  }

  async #pushBatch(batch: Batch, own: QueueApi, other: QueueApi): Promise<AcknowledgedTask[]> {
    if (this.#held && NEW_KINDS.includes(batch[0]!.type)) {
      this.#held.push(() => this.#pushBatch(batch, own, other));
      return [];
    }
    if (batch[0]!.type !== DEBOUNCED_TYPE) return this.#send(batch, own, other);
    // Debounced pushes go one after another, so that the last input of each key is known.
    const sending = this.#debouncing.then(() => this.#send(batch, own, other));
    this.#debouncing = sending;
    return sending;
  }

  /** Resolves with the tasks that the batch has added. */
  async #send(batch: Batch, own: QueueApi, other: QueueApi): Promise<AcknowledgedTask[]> {
    const sentAt = Date.now();
    const handles = await this.#insist(() =>
      push(own, batch).catch((error: MillraceError) => {
        if (error.code === 'QUEUE_FULL') this.refusedPushes++;
        throw error;
      }),
    );
    return batch.flatMap((planned, place) => {
      const handle = handles[place]!;
      if (planned.unique ?? planned.debounce) {
        const pushed: MergeablePush = { ...planned, taskId: handle.id, acknowledgedAt: Date.now() };
        this.mergeable.push(pushed);
        if (handle.duplicate) {
          this.#track(this.#hear(handle.result(), (answer) => (pushed.answer = answer)));
          return [];
        }
      }
      const task: AcknowledgedTask = { ...planned, sentAt, answers: [undefined, undefined] };
      this.acknowledged.push(task);
      if (task.type === FLOW_TYPE) this.#track(this.#signal(other, task));
      if (task.type === SIGNAL_FLOW_TYPE || task.type === STEPPED_TYPE)
        this.#track(this.#signalEachOnce(other, task));
      // A handle's wait must outlast any outage by itself. A wait by id may be refused at its start.
      const results = [handle.result(), this.#insist(() => other.result(task.id), ['UNAVAILABLE'])];
      results.forEach((result, waiter) =>
        this.#track(this.#hear(result, (answer) => (task.answers[waiter] = answer))),
      );
      return task;
    });
  }

  /** Some come before the run asks for them, and some find it parked. */
  async #signal(client: QueueApi, { id, input }: PlannedTask) {
    await sleep(10 * input.workMs);
    await this.#insist(() => client.signal(id, SIGNAL, input.n % 7)).catch((error: MillraceError) => {
      // The run has ended on an earlier try whose reply was lost.
      if (!this.#stopped && error.code !== 'CONFLICT') throw error;
    });
  }

  /** It never repeats a call, so a signal that arrives twice was repeated by Millrace. */
  async #signalEachOnce(client: QueueApi, task: AcknowledgedTask) {
    const signals: SentSignal[] = (task.signals = []);
    while (!this.#stopped) {
      // A task's signals are spread out, so that some come early, some during a step, and some while it is suspended.
      if (task.type === STEPPED_TYPE) await sleep(3 * task.input.workMs);
      const number = signals.length + 1;
      const signal: SentSignal = {
        name: SIGNAL_MARK + number,
        isLast: number >= SIGNALS_PER_RUN,
        fate: 'in doubt',
      };
      signals.push(signal);
      try {
        await client.signal(task.id, SIGNAL_NAME, signalValue(signal));
        signal.fate = 'acknowledged';
        if (signal.isLast) return;
      } catch (error) {
        const { code } = error as MillraceError;
        if (code !== 'UNAVAILABLE') signal.fate = 'refused';
        // The run has ended. The checker sees whether a signal that was in doubt explains that.
        if (code === 'CONFLICT') return;
        if (code !== 'UNAVAILABLE' && code !== 'QUEUE_FULL') throw error;
        await sleep(RETRY_PAUSE_MS);
      }
    }
  }

  async #hear(result: Promise<unknown>, note: (answer: Answer) => void) {
    const answer = await result.then(
      (output) => ({ output }),
      ({ code, message, cause }: MillraceError) => ({ code, message: (cause as Error)?.message ?? message }),
    );
    if (this.#stopped) return;
    note(answer);
    this.answers++;
  }

  /** Calls again after an outage or when Redis was full, as an application would. The ids make that safe. */
  async #insist<T>(call: () => Promise<T>, codes = ['UNAVAILABLE', 'QUEUE_FULL']): Promise<T> {
    for (;;) {
      try {
        return await call();
      } catch (error) {
        if (this.#stopped || !codes.includes((error as MillraceError).code)) throw error;
        this.repeatedCalls++;
        await sleep(RETRY_PAUSE_MS);
      }
    }
  }
}

async function push(client: QueueApi, batch: Batch) {
  const { type, id, input, key, group, unique, delayMs: delay } = batch[0]!;
  const debounceOf = ({ debounce }: PlannedTask) => (debounce ? { ...DEBOUNCE, key: debounce } : undefined);
  const timing = { delay, expiresIn: delay === undefined ? undefined : DELAYED_EXPIRE_IN };
  if (batch.length === 1)
    return [
      await client.push(type, input, { id, key, group, unique, debounce: debounceOf(batch[0]!), ...timing }),
    ];
  return client.pushMany(
    type,
    batch.map((task) => task.input),
    {
      id: (_, index) => batch[index]!.id,
      key: key && ((_, index) => batch[index]!.key!),
      group: (_, index) => batch[index]!.group,
      unique: (_, index) => batch[index]!.unique,
      debounce: (_, index) => debounceOf(batch[index]!),
      ...timing,
    },
  );
}
