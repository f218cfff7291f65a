// The write path of `push`, `pushMany` and `run`. The engine hands it pushes whose arguments are already checked. This
// is a hot path.
import type { MergedPushes, PushSpec } from '../model/backend.js';
import { closedError, isMillraceError, MillraceError } from '../model/errors.js';
import { isSameJson, type JsonText } from '../model/json.js';
import { isMergeable } from '../model/push-options.js';
import type { ClaimingStore, RoomRefusal } from '../store/claims.js';
import type { RunHead } from '../store/store.js';
import { Batcher } from '../util/batcher.js';
import { create, isPastRetention, restart } from './lifecycle.js';
import { PushMerger } from './merging.js';
import { commitOrSplit } from './refusals.js';
import type { TransactionRunner } from './transaction-runner.js';
import type { Transaction } from './transaction.js';

/** A commit holds at most about this many tasks, so that it keeps Redis busy for only a few milliseconds. */
const MAX_COMMIT_TASKS = 1000;
/** For the same reason, the inputs of one commit come to at most about this many characters. */
const MAX_COMMIT_LENGTH = 4 * 1024 * 1024;
/** Roughly how many bytes a store needs for a task besides its input. */
const RECORD_BYTES = 400;

/** Receives the answer to a push. It uses callbacks because a promise would cost `run()` a tenth of its speed. */
export interface PushListener {
  /** Called when all tasks of the push are stored. `repeated` says whether any of them existed already. */
  stored(repeated: boolean, merged?: MergedPushes): void;
  refused(error: unknown): void;
}

/** The state of one call of `push`, `pushMany` or `run`, which its parts share. */
interface PushCall {
  readonly listener: PushListener;
  repeated: boolean;
  merged?: Map<string, string>;
  failed: boolean;
  /**
   * Whether the commits of the call's remaining parts may overlap. That is allowed once one part is stored, because
   * this process then knows whether the type is a flow, and a wrong guess cannot make the next commits conflict.
   */
  canPipeline: boolean;
}

/** As many tasks of one call as fit one commit. */
interface PushPart {
  readonly call: PushCall;
  readonly specs: readonly PushSpec[];
  /** The share of a commit that the part takes, where 1 is a full commit. */
  readonly weight: number;
  /** How many of the call's tasks follow this part. */
  readonly remaining: number;
  isStored: boolean;
}

/** The reason why a part is refused or, if it is accepted, which of its pushes have added no task. */
type PushPartVerdict = { readonly repeated: boolean; readonly merged?: MergedPushes } | MillraceError;

const ALL_NEW: PushPartVerdict = { repeated: false };

/** Stores pushes in the order of their calls. Small calls share a commit, and a large call is split over several. */
export class PushWriter {
  readonly #transactions: TransactionRunner;
  readonly #store: ClaimingStore;
  readonly #maxPending: number;
  readonly #batcher = new Batcher<PushPart>({
    flush: (parts) => this.#flush(parts),
    weigh: (part) => part.weight,
  });
  /** The previous batch's commit, if the next batch was allowed to start without waiting for it. */
  #overlappingCommit: Promise<void> | undefined;

  constructor(transactions: TransactionRunner, store: ClaimingStore, maxPending: number) {
    this.#transactions = transactions;
    this.#store = store;
    this.#maxPending = maxPending;
  }

  get busy(): boolean {
    return this.#batcher.busy;
  }

  push(specs: readonly PushSpec[], listener: PushListener): void {
    const call: PushCall = { listener, repeated: false, failed: false, canPipeline: false };
    if (specs.length === 0) listener.stored(false);
    for (let start = 0, end = 0; start < specs.length; start = end) {
      let weight = 0;
      // The bound is just under 1, so that rounding errors in the sum cannot add a task to a full part.
      while (end < specs.length && weight < 0.9999) {
        weight += Math.max(1 / MAX_COMMIT_TASKS, specs[end++]!.inputJson.length / MAX_COMMIT_LENGTH);
      }
      const some = end - start === specs.length ? specs : specs.slice(start, end);
      this.#batcher.add({ call, specs: some, weight, remaining: specs.length - end, isStored: false });
    }
  }

  idle(): Promise<void> {
    return this.#batcher.idle();
  }

  /** Rejects the pushes that have not yet been sent to the store. */
  close(): void {
    for (const part of this.#batcher.takeWaiting()) fail(part, closedError());
  }

  /**
   * Commits one batch. A large call keeps two commits under way, so that the store applies one while this process
   * prepares the next.
   */
  async #flush(batch: PushPart[]): Promise<void> {
    const previous = this.#overlappingCommit;
    const first = batch[0]!;
    const overlaps =
      batch.length === 1 &&
      first.remaining > 0 &&
      first.call.canPipeline &&
      first.specs.every(cannotConflict);
    this.#overlappingCommit = overlaps ? this.#commit(batch) : undefined;
    if (previous) await previous;
    if (!overlaps) await this.#commit(batch);
  }

  async #commit(batch: PushPart[]): Promise<void> {
    try {
      await commitOrSplit(batch, (parts) => this.#write(parts), fail);
    } catch (error) {
      // In an outage the waiting pushes fail too. Otherwise each batch would wait out the same outage in turn.
      const waiting = isMillraceError(error, 'UNAVAILABLE') ? this.#batcher.takeWaiting() : [];
      for (const part of [...batch, ...waiting]) if (!part.isStored) fail(part, error);
    }
  }

  /** Stores the parts in one commit and answers their calls. It tries the fast `insert` first, then a transaction. */
  async #write(batch: readonly PushPart[]): Promise<void> {
    const parts = batch.filter((part) => !part.call.failed);
    if (parts.length === 0) return;
    const specs = parts.length === 1 ? parts[0]!.specs : specsOf(parts);
    const roomAnswer = this.#store.checkRoom?.(bytesOf(specs));
    const storeFullError = roomAnswer instanceof Promise ? await roomAnswer : roomAnswer;
    const room = this.#maxPending === Infinity ? Infinity : await this.#pendingRoom();
    const fits = !storeFullError && room >= specs.length + parts.at(-1)!.remaining;
    const inserting = fits ? this.#transactions.insert(specs) : undefined;
    const verdicts = (await inserting)
      ? undefined
      : await this.#transactions.run(
          (tx) => this.#admit(tx, parts, specs, storeFullError),
          inserting !== undefined,
        );
    parts.forEach((part, index) => {
      const verdict = verdicts?.[index] ?? ALL_NEW;
      if (verdict instanceof Error) return fail(part, verdict);
      part.isStored = true;
      part.call.repeated ||= verdict.repeated;
      verdict.merged?.forEach((id, pushId) => (part.call.merged ??= new Map()).set(pushId, id));
      // With `maxPending`, commits cannot overlap, because each must count the tasks that the previous one has added.
      part.call.canPipeline = this.#maxPending === Infinity;
      if (part.remaining === 0 && !part.call.failed)
        part.call.listener.stored(part.call.repeated, part.call.merged);
    });
  }

  /** Decides for each part whether it is accepted, and creates the new tasks of those that are. */
  async #admit(
    tx: Transaction,
    parts: readonly PushPart[],
    all: readonly PushSpec[],
    storeFullError: RoomRefusal,
  ): Promise<PushPartVerdict[]> {
    const ids = all.map((spec) => spec.id);
    let room = await this.#pendingRoom();
    // Guess that the ids are free, unless the push may be refused for lack of room or be merged. Neither writes its
    // record, so no conflict would reveal a wrong guess, and a repeated push would not be known for one.
    if (!storeFullError && room >= ids.length + parts.at(-1)!.remaining)
      for (const { id, hasNewId, settings } of all)
        if (hasNewId || !isMergeable(settings)) tx.assume(id, undefined);
    const unknownParents = all.map(({ parent, inherited }) => (inherited ? undefined : parent));
    const [admission, merger] = await Promise.all([
      tx.flows.admit(tx, all),
      PushMerger.load(tx, all),
      tx.load([...ids, ...unknownParents]),
    ]);
    const inputs = await tx.inputs(ids.filter((id) => tx.get(id)));

    return parts.map(({ specs, remaining }) => {
      const fresh = newSpecsAmong(tx, specs, inputs);
      if (fresh instanceof MillraceError) return fresh;
      const added = merger.addingAmong(fresh);
      if (added.length > 0 && added.length + remaining > room) return this.#queueFullError();
      // A store that is nearly full keeps its last room for work that it has accepted. That includes the children of a
      // running task. A merged push needs room too, for its answer or its input.
      if (storeFullError && fresh.some((spec) => spec.parent === undefined && !merger.isRepeat(spec)))
        return storeFullError;
      const runs = fresh.map(admission);
      const refusal = runs.find((run) => run instanceof MillraceError);
      if (refusal) return refusal;
      room -= added.length;
      let merged: Map<string, string> | undefined;
      for (const [index, spec] of fresh.entries()) {
        const earlier = merger.merge(spec);
        if (earlier !== undefined) {
          (merged ??= new Map()).set(spec.id, earlier);
          continue;
        }
        const run = runs[index] as RunHead | undefined;
        const { parent, inherited } = spec;
        create(
          tx,
          parent === undefined || inherited ? spec : { ...spec, inherited: tx.get(parent) },
          run && { run },
        );
        merger.noteAdded(spec);
        inputs.set(spec.id, spec.inputJson);
      }
      if (fresh.length === specs.length) return { repeated: false, merged };
      for (const spec of specs) restartFailedChild(tx, spec, merger);
      return { repeated: true, merged };
    });
  }

  /** Returns how many more unfinished tasks `maxPending` allows. */
  async #pendingRoom(): Promise<number> {
    let room = this.#maxPending;
    if (room === Infinity) return room;
    for (const { scheduled, queued, running, waiting } of (await this.#store.counts()).values()) {
      room -= scheduled + queued + running + waiting;
    }
    return room;
  }

  #queueFullError(): MillraceError {
    const message =
      `The queue holds at most ${this.#maxPending} unfinished tasks. ` +
      'Push more slowly or raise maxPending.';
    return new MillraceError('QUEUE_FULL', message);
  }
}

function bytesOf(specs: readonly PushSpec[]): number {
  let bytes = 0;
  for (const { inputJson } of specs) bytes += RECORD_BYTES + inputJson.length;
  return bytes;
}

/** Joins the pushes of all parts. It uses loops because `flatMap` takes ten times as long. */
function specsOf(parts: readonly PushPart[]): PushSpec[] {
  const all: PushSpec[] = [];
  for (const { specs } of parts) for (const spec of specs) all.push(spec);
  return all;
}

/**
 * Whether the push depends on nothing that another process could change. Only such pushes may overlap with the next
 * commit. A commit that conflicts is built again with later `order` values, and would fall behind the next.
 */
function cannotConflict({ hasNewId, settings }: PushSpec): boolean {
  return hasNewId === true && settings?.key === undefined && !isMergeable(settings);
}

/**
 * Returns the pushes that create a task, leaving out those that repeat an earlier push. If an id already belongs to a
 * task with another type or input, it returns the error for the first such id.
 */
export function newSpecsAmong(
  tx: Transaction,
  specs: readonly PushSpec[],
  inputs: ReadonlyMap<string, JsonText | undefined>,
): PushSpec[] | MillraceError {
  const fresh = new Map<string, PushSpec>();
  for (const spec of specs) {
    const stored = tx.get(spec.id);
    const kept = stored && (spec.resent || !isPastRetention(stored, tx.now));
    const earlier = kept ? { type: stored.type, inputJson: inputs.get(spec.id) } : fresh.get(spec.id);
    if (earlier?.inputJson === undefined) fresh.set(spec.id, spec);
    else if (earlier.type !== spec.type) return conflict(spec.id, `the type ${earlier.type}`);
    // A later push may have replaced the input of a debounced task.
    else if (
      !(stored?.isDebounced && spec.settings?.debounce) &&
      !isSameJson(earlier.inputJson, spec.inputJson)
    )
      return conflict(spec.id, 'another input');
  }
  return Array.from(fresh.values());
}

/**
 * Restarts a failed child task when its parent pushes it again. Otherwise every later attempt of the parent would only
 * see the child's old failure.
 */
function restartFailedChild(tx: Transaction, spec: PushSpec, merger: PushMerger): void {
  const { id, parent } = spec;
  const child = tx.get(id);
  if (parent === undefined || child?.parent !== parent || child.job || child.state !== 'failed') return;
  if (merger.mayRestart(child, spec)) restart(tx, child);
}

function conflict(id: string, difference: string): MillraceError {
  const message =
    `The id ${JSON.stringify(id)} belongs to a task with ${difference}. ` +
    'Use another id, or delete that task.';
  return new MillraceError('CONFLICT', message, { taskId: id });
}

/** Rejects the call that the part belongs to, at most once. Its later parts are then not stored. */
function fail({ call }: PushPart, error: unknown): void {
  if (!call.failed) call.listener.refused(error);
  call.failed = true;
}
