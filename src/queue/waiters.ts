// Serves `wait` and `run`, whose callers wait for the result of a task. A result normally arrives in a notice, which is
// the message that the store publishes after a commit. Notices can be lost, so the records are also read from time to
// time. This is a hot path.
import type { Backend, TaskResult, PushSpec, WaitSpec } from '../model/backend.js';
import { closedError, ignore, isMillraceError, MillraceError, taskNotFoundError } from '../model/errors.js';
import { EVICTION_ADVICE } from '../model/failure.js';
import { isFinal, type FinalState } from '../model/record.js';
import type { StoreListener, TaskStore, Subscription, TaskValues } from '../store/store.js';
import { resultTopic } from '../store/topics.js';
import { Batcher } from '../util/batcher.js';
import type { Clock } from '../util/clock.js';
import { appendToGroup } from '../util/collections.js';
import { isPastRetention } from './lifecycle.js';
import type { Outputs } from './outputs.js';
import type { PushListener } from './push-writer.js';

const WAITERS_PER_READ = 500;
/** How often an audit runs. It reads the records of the next `WAITERS_PER_READ` waiters, in case a notice was lost. */
const AUDIT_MS = 2000;

/**
 * The phases of one wait.
 * - `pushing`: the wait belongs to a `run` whose push is still under way.
 * - `unconfirmed`: the task is not yet known to exist. An outage, or a record past its retention, fails the wait.
 * - `waiting`: the task is known to exist, and the wait outlasts an outage.
 * - `done`: the wait has been resolved or rejected.
 */
type ResultWaiterPhase = 'pushing' | 'unconfirmed' | 'waiting' | 'done';

/** One caller's wait for one task. */
interface ResultWaiter {
  readonly id: string;
  readonly topic: SubscribedTopic;
  phase: ResultWaiterPhase;
  /**
   * Whether a notice may have been missed during `pushing`, so that the record must be read once the push is stored.
   */
  needsRead: boolean;
  /**
   * A notice of the task's end that came during `pushing`. It is held back until the push is stored, because if the
   * push is refused, the notice was about another task with the same id.
   */
  earlyNotice: TaskValues | undefined;
  /** All waiters that have this waiter's abort signal, itself included. */
  readonly sameSignal: Set<ResultWaiter> | undefined;
  resolve(result: TaskResult): void;
  reject(error: unknown): void;
}

/** A subscription to one of the store's topics. Waiters share it, and it is closed when the last of them is done. */
interface SubscribedTopic {
  readonly name: string;
  readonly subscription: Subscription;
  /** Resolves when the subscription is active. It is undefined once that has succeeded or failed. */
  subscribing: Promise<void> | undefined;
  waiters: number;
}

/** Keeps track of every caller in this process that waits for a task's result. */
export class ResultWaiters {
  readonly #store: TaskStore;
  readonly #outputs: Outputs;
  readonly #clock: Clock;
  #byId = new Map<string, ResultWaiter[]>();
  /** How many waiters have been removed since `#byId` was last replaced. */
  #removals = 0;
  readonly #bySignal = new WeakMap<AbortSignal, Set<ResultWaiter>>();
  readonly #topics = new Map<string, SubscribedTopic>();
  readonly #reads = new Batcher<ResultWaiter>({
    flush: (some) => this.#read(some),
    weigh: () => 1 / WAITERS_PER_READ,
  });
  readonly #auditTimer = setInterval(() => this.#auditSome(), AUDIT_MS);
  /**
   * The task ids that the current round of audits has yet to read, with the next one last. It is an array because a map
   * iterator that is held between audits would keep alive every waiter that was removed meanwhile.
   */
  #unaudited: string[] = [];
  #catchingUp = false;

  constructor(store: TaskStore, outputs: Outputs, clock: Clock) {
    this.#store = store;
    this.#outputs = outputs;
    this.#clock = clock;
  }

  get isEmpty(): boolean {
    return this.#byId.size === 0;
  }

  wait(id: string, { signal, resumed }: WaitSpec = {}): Promise<TaskResult> {
    return new Promise((resolve, reject) => {
      this.#readOnceSubscribed(
        this.#addWaiter(id, resumed ? 'waiting' : 'unconfirmed', signal, resolve, reject),
      );
    });
  }

  /** Pushes a task and waits for its result. It subscribes before the push, which saves a read of the record. */
  waitForPush(
    spec: PushSpec,
    options: Parameters<Backend['run']>[1],
    push: (specs: readonly PushSpec[], listener: PushListener) => void,
  ): Promise<TaskResult> {
    return new Promise((resolve, reject) => {
      const { signal, onStored } = options ?? {};
      const waiter = signal?.aborted
        ? undefined
        : this.#addWaiter(spec.id, 'pushing', signal, resolve, reject);
      if (waiter) waiter.needsRead = waiter.topic.subscribing !== undefined;
      push([spec], {
        stored: (repeated, merged) => {
          const id = merged?.get(spec.id) ?? spec.id;
          onStored?.(id);
          if (!waiter) reject(signal!.reason);
          else if (id === spec.id) this.#onPushStored(waiter, repeated);
          else if (this.#removeWaiter(waiter)) this.wait(id, { signal, resumed: true }).then(resolve, reject);
        },
        refused: (error) => (waiter ? this.#fail(waiter, error) : reject(error)),
      });
    });
  }

  /** Reads the records of all waiters, and answers those whose tasks have ended but whose notices have not arrived. */
  async catchUp(): Promise<void> {
    for (const waiter of this.#all()) this.#reads.add(waiter);
    await this.#reads.idle();
  }

  close(): void {
    clearInterval(this.#auditTimer);
    for (const waiter of this.#all()) this.#fail(waiter, closedError());
  }

  #onPushStored(waiter: ResultWaiter, repeated: boolean): void {
    if (waiter.phase !== 'pushing') return;
    waiter.phase = 'waiting';
    if (waiter.earlyNotice) this.#onNotices([waiter.earlyNotice]);
    else if (repeated || waiter.needsRead) this.#readOnceSubscribed(waiter);
  }

  #all(): ResultWaiter[] {
    return Array.from(this.#byId.values()).flat();
  }

  #addWaiter(
    id: string,
    phase: ResultWaiterPhase,
    signal: AbortSignal | undefined,
    resolve: ResultWaiter['resolve'],
    reject: ResultWaiter['reject'],
  ): ResultWaiter {
    signal?.throwIfAborted();
    const topic = this.#subscribe(resultTopic(id));
    const sameSignal = signal && this.#waitersOn(signal);
    const waiter: ResultWaiter = {
      id,
      topic,
      phase,
      needsRead: false,
      earlyNotice: undefined,
      sameSignal,
      resolve,
      reject,
    };
    appendToGroup(this.#byId, id, waiter);
    sameSignal?.add(waiter);
    return waiter;
  }

  /**
   * Returns the set of waiters that `signal` aborts. They share one listener, because one call to a gateway can have
   * thousands of waits, and `addEventListener` compares each new listener with all the others.
   */
  #waitersOn(signal: AbortSignal): Set<ResultWaiter> {
    let waiters = this.#bySignal.get(signal);
    if (!waiters) {
      const all = (waiters = new Set<ResultWaiter>());
      this.#bySignal.set(signal, all);
      signal.addEventListener('abort', () => all.forEach((waiter) => this.#fail(waiter, signal.reason)));
    }
    return waiters;
  }

  #subscribe(name: string): SubscribedTopic {
    let topic = this.#topics.get(name);
    if (!topic) {
      const listener: StoreListener = {
        changed: (changes) => this.#onNotices(changes),
        gap: () => this.#catchUpAfterGap(),
      };
      const subscription = this.#store.subscribe(name, listener);
      const created: SubscribedTopic = { name, subscription, subscribing: subscription.ready, waiters: 0 };
      void subscription.ready?.catch(ignore).then(() => (created.subscribing = undefined));
      this.#topics.set(name, (topic = created));
    }
    topic.waiters++;
    return topic;
  }

  #onNotices(changes: readonly TaskValues[]): void {
    for (const change of changes) {
      const waiters = this.#byId.get(change.task.id);
      if (!waiters || !isFinal(change.task.state)) continue;
      const { state, outputKey } = change.task;
      // A notice leaves out a large output, which must then be read from the store.
      const hasWholeResult =
        state !== 'succeeded' || outputKey !== undefined || change.outputJson !== undefined;
      for (const waiter of waiters.length === 1 ? waiters : waiters.slice()) {
        if (waiter.phase === 'unconfirmed') waiter.phase = 'waiting';
        if (waiter.phase === 'pushing') waiter.earlyNotice = change;
        else if (hasWholeResult) this.#answer(waiter, change);
        else this.#reads.add(waiter);
      }
    }
  }

  /**
   * Catches up after the store has reported lost notices. Every topic reports the same gap, so the calls are merged.
   */
  #catchUpAfterGap(): void {
    if (this.#catchingUp) return;
    this.#catchingUp = true;
    setImmediate(() => {
      this.#catchingUp = false;
      void this.catchUp();
    });
  }

  /** Reads the waiter's record only once its subscription is active, so that the task cannot end unseen in between. */
  #readOnceSubscribed(waiter: ResultWaiter): void {
    const { subscribing } = waiter.topic;
    if (!subscribing) return this.#reads.add(waiter);
    subscribing.then(
      () => this.#reads.add(waiter),
      (error: unknown) => this.#onReadFailed(waiter, error),
    );
  }

  /** Reads the waiters' records, and then the outputs of just those tasks that have succeeded. */
  async #read(waiters: ResultWaiter[]): Promise<void> {
    const open = waiters.filter((waiter) => {
      waiter.needsRead ||= waiter.phase === 'pushing';
      return waiter.phase === 'unconfirmed' || waiter.phase === 'waiting';
    });
    try {
      const records = await this.#store.read(open.map((waiter) => waiter.id));
      const succeeded = open.filter((waiter, index) => this.#applyRecord(waiter, records[index]));
      const values: (TaskValues | undefined)[] = await this.#store.read(
        succeeded.map((waiter) => waiter.id),
        'all',
      );
      succeeded.forEach((waiter, index) => {
        const found = values[index];
        if (found?.hasLostOutput) this.#fail(waiter, lostOutputError(waiter.id));
        else if (found?.task.state === 'succeeded') this.#answer(waiter, found);
        else this.#fail(waiter, taskNotFoundError(waiter.id));
      });
    } catch (error) {
      // The queued reads are given up too. Otherwise each batch would wait out the same outage in turn.
      for (const waiter of [...open, ...this.#reads.takeWaiting()]) this.#onReadFailed(waiter, error);
    }
  }

  /** Answers or fails the waiter if its record is enough for that. Returns true if the output has yet to be read. */
  #applyRecord(waiter: ResultWaiter, found: TaskValues | undefined): boolean {
    if (!found || (waiter.phase === 'unconfirmed' && isPastRetention(found.task, this.#clock.now()))) {
      this.#fail(waiter, taskNotFoundError(waiter.id));
      return false;
    }
    if (waiter.phase === 'unconfirmed') waiter.phase = 'waiting';
    if (found.task.state === 'succeeded') return true;
    if (isFinal(found.task.state)) this.#answer(waiter, found);
    return false;
  }

  /** Fails the wait, unless its task is known to exist and the store is only unreachable. An audit then reads again. */
  #onReadFailed(waiter: ResultWaiter, error: unknown): void {
    if (waiter.phase === 'unconfirmed' || !isMillraceError(error, 'UNAVAILABLE')) this.#fail(waiter, error);
  }

  #auditSome(): void {
    if (this.#reads.busy || !this.#store.isReady()) return;
    if (this.#unaudited.length === 0) this.#unaudited = Array.from(this.#byId.keys()).reverse();
    for (let count = 0; count < WAITERS_PER_READ && this.#unaudited.length > 0;) {
      for (const waiter of this.#byId.get(this.#unaudited.pop()!) ?? []) {
        this.#reads.add(waiter);
        count++;
      }
    }
  }

  #answer(waiter: ResultWaiter, found: TaskValues): void {
    if (!this.#removeWaiter(waiter)) return;
    const { id, type, state, error, outputKey } = found.task;
    const result = { id, type, state: state as FinalState, error, outputJson: found.outputJson };
    if (outputKey === undefined) return waiter.resolve(result);
    this.#outputs
      .resolve(found)
      .then((outputJson) => waiter.resolve({ ...result, outputJson }), waiter.reject);
  }

  #fail(waiter: ResultWaiter, error: unknown): void {
    if (this.#removeWaiter(waiter)) waiter.reject(error);
  }

  /** Removes a waiter. Returns false if it was already done, in which case it must not be answered again. */
  #removeWaiter(waiter: ResultWaiter): boolean {
    if (waiter.phase === 'done') return false;
    waiter.phase = 'done';
    waiter.sameSignal?.delete(waiter);
    const waiters = this.#byId.get(waiter.id)!;
    if (waiters.length === 1) this.#byId.delete(waiter.id);
    else waiters.splice(waiters.indexOf(waiter), 1);
    // V8 keeps deleted values alive through the outgrown hash tables of a long-lived Map. So the map is replaced by a
    // copy, once there have been enough removals to make the copy cheap in comparison.
    if (++this.#removals > 4 * this.#byId.size + 64) {
      this.#byId = new Map(this.#byId);
      this.#removals = 0;
    }
    const { topic } = waiter;
    if (--topic.waiters === 0) {
      topic.subscription.close();
      this.#topics.delete(topic.name);
    }
    return true;
  }
}

function lostOutputError(id: string): MillraceError {
  return new MillraceError(
    'NOT_FOUND',
    `Task ${id} succeeded, but the store has lost its output. ${EVICTION_ADVICE}`,
  );
}
