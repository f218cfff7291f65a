import type { Engine } from '../queue/engine.js';
import type { TypeClaim, TypeRequest } from '../store/claims.js';
import type { Invoke } from './attempt.js';
import { onceClaimable } from './claiming.js';
import type { ExecutionParts } from './execution-parts.js';
import type { SlotUser } from './slots.js';

/**
 * What a consumer knows about its type's ready tasks.
 * - `waiting`: the last claim could take nothing more. The store or a timer will wake the consumer.
 * - `woken`: there may be work, and the consumer wants one claim to find out. It starts in this phase.
 * - `asking`: that claim is under way.
 * - `backlog`: the last claim left ready tasks behind, so the consumer wants every slot that it can get.
 * - `stopped`: the worker is shutting down, and claims no more.
 */
type ConsumerPhase = 'waiting' | 'woken' | 'asking' | 'backlog' | 'stopped';

/**
 * Tracks for one task type whether the store may have work, and builds the type's part of each claim. The dispatcher
 * has one consumer for each type that the worker serves.
 */
export class TypeConsumer implements SlotUser {
  held = 0;
  readonly type: string;
  readonly needsThread: boolean;
  /** The most tasks that share one slot. It is 1 unless the type has a batch handler. */
  readonly batchSize: number;
  readonly parts: ExecutionParts;
  readonly invoke: Invoke;
  /** The number of wake-ups so far. It keeps the answer to an older claim from cancelling a newer wake-up. */
  wakeups = 0;
  /**
   * Whether the consumer has taken a wake-up that it has neither used nor passed on. The store wakes only one worker
   * for each event, so a worker without a free slot must pass the wake-up on.
   */
  owesWakeup = false;
  readonly #engine: Engine;
  readonly #changed: () => void;
  #phase: ConsumerPhase = 'woken';
  #stopWaiting: (() => void) | undefined;
  /** The wait for a partial batch to fill. Once it is over, the next claim takes the partial batch. */
  #batchWait: { isOver: boolean; cancel(): void } | undefined;

  /** `changed` is called whenever the consumer is woken, so that the dispatcher makes a claim. */
  constructor(engine: Engine, parts: ExecutionParts, invoke: Invoke, changed: () => void) {
    const { name, threadModule, batch } = parts.definition;
    this.type = name;
    this.needsThread = threadModule !== undefined;
    this.batchSize = batch?.size ?? 1;
    this.parts = parts;
    this.invoke = invoke;
    this.#engine = engine;
    this.#changed = changed;
  }

  get wantsSlots(): boolean {
    return this.#phase === 'woken' || this.#phase === 'backlog';
  }

  get hasBacklog(): boolean {
    return this.#phase === 'backlog';
  }

  /** Returns the type's part of a claim for this many slots. The caller must later call `answered` or `wake`. */
  request(slots: number): TypeRequest {
    this.owesWakeup = false;
    if (this.#phase === 'woken') this.#phase = 'asking';
    const fillsBatches = this.batchSize > 1 && !this.#batchWait?.isOver;
    return { type: this.type, max: slots * this.batchSize, multipleOf: fillsBatches ? this.batchSize : 1 };
  }

  /** Takes in the store's answer to a request. `wakeups` is the value that `this.wakeups` had at the request. */
  answered(claim: TypeClaim, wakeups: number): void {
    if (this.#phase === 'stopped') return;
    if (this.batchSize > 1) this.#updateBatchWait(claim);
    // A wake-up came while the claim was under way, so the answer may be out of date and the consumer asks again.
    if (claim.stop !== 'more' && wakeups !== this.wakeups) return;
    this.#endWait();
    this.#phase = claim.stop === 'more' ? 'backlog' : 'waiting';
    if (this.#phase === 'waiting') this.#stopWaiting = onceClaimable(this.#engine, claim, this.#onClaimable);
  }

  wake(): void {
    if (this.#phase === 'stopped') return;
    this.#endWait();
    this.wakeups++;
    if (this.#phase !== 'backlog') this.#phase = 'woken';
    this.#changed();
  }

  stop(): void {
    this.#phase = 'stopped';
    this.#endWait();
    this.#batchWait?.cancel();
  }

  readonly #onClaimable = (): void => {
    this.owesWakeup = true;
    this.wake();
  };

  #endWait(): void {
    this.#stopWaiting?.();
    this.#stopWaiting = undefined;
  }

  /**
   * Starts or cancels the wait for a partial batch. The tasks stay in the store during that wait, so that any worker
   * can take the batch once it is full.
   */
  #updateBatchWait({ tasks, stop }: TypeClaim): void {
    if (tasks.length > 0 || stop === 'empty') {
      this.#batchWait?.cancel();
      this.#batchWait = undefined;
    }
    if (stop !== 'partial' || this.#batchWait) return;
    const cancel = this.parts.clock.after(this.parts.definition.batch!.waitMs, () => {
      this.#batchWait!.isOver = true;
      this.wake();
    });
    this.#batchWait = { isOver: false, cancel };
  }
}
