// Makes claims, waits to repeat them, and gives their tasks back. A claim is the atomic step in which the store
// chooses the next tasks and makes them `running` (see `store/claims.ts`). A native worker's dispatcher and the
// gateway's polls for remote workers both claim through these functions.

import type { Engine } from '../queue/engine.js';
import { isHeldBy, unclaim } from '../queue/lifecycle.js';
import { runningTasks } from '../queue/recovery.js';
import type { Transaction } from '../queue/transaction.js';
import type { ClaimRequest, TypeClaim } from '../store/claims.js';
import { REVISION_LENGTH, type StoredTask } from '../store/store.js';
import { randomText } from '../util/ids.js';

/** A task that has lost this many workers is suspected of killing them. One lost worker is usually not its fault. */
const SUSPECT_AFTER = 2;
/** How long a suspect task is postponed while the worker is busy with another suspect. */
export const SUSPECT_WAIT_MS = 500;
/**
 * How soon a claim is repeated after it stopped at tasks that release 0.1.0 has put in a pack. Unpacking them wakes a
 * worker. But if an old worker takes the pack first, nothing is unpacked and no wake-up comes.
 */
const UNPACK_WAIT_MS = 100;
/** How soon a claim is repeated after the store could not read what it keeps of the type. */
const DAMAGED_WAIT_MS = 1000;

/** The fields of a claim that the caller chooses. `addClaim` fills in the rest. */
export type ClaimSpec = Omit<ClaimRequest, 'revision' | 'now' | 'isStoreTime' | 'suspectAfter'>;

/** Makes the transaction claim tasks right after its commit, in the same round trip. The answer is in `tx.claimed`. */
export function addClaim(engine: Engine, tx: Transaction, claim: ClaimSpec): void {
  const { token, worker, dueAt, max, maxInputLength, types } = claim;
  const suspectAfter = Math.min(SUSPECT_AFTER, engine.options.maxRedeliveries);
  const revision = randomText(REVISION_LENGTH);
  const { now } = tx;
  const isStoreTime = engine.options.clock.whenKnown !== undefined;
  tx.claim = { token, worker, dueAt, max, maxInputLength, types, revision, now, isStoreTime, suspectAfter };
}

/** Adds a probe, which is a claim of no tasks. It wakes one waiting worker for each of `types` that has ready tasks. */
export function addProbe(engine: Engine, tx: Transaction, types: readonly string[]): void {
  const requests = types.map((type) => ({ type, max: 0 }));
  addClaim(engine, tx, { token: '', worker: '', max: 0, maxInputLength: 0, types: requests });
}

/**
 * Calls `callback` once, when a claim that has stopped is worth repeating: the store has sent a wake-up for the type,
 * or the wait that fits the claim's reason for stopping is over. Returns a function that cancels the wait.
 */
export function onceClaimable(
  engine: Engine,
  { type, stop, retryInMs }: TypeClaim,
  callback: () => void,
): () => void {
  const { store, clock } = engine.options;
  const waitMs = stop === 'packed' ? UNPACK_WAIT_MS : stop === 'damaged' ? DAMAGED_WAIT_MS : retryInMs;
  const cancel = (): void => {
    cancelTimer?.();
    stopListening();
  };
  const end = (hasPacks?: boolean): void => {
    cancel();
    if (hasPacks) engine.packReceiver?.watch(type);
    callback();
  };
  const cancelTimer = waitMs === undefined ? undefined : clock.after(waitMs, end);
  const stopListening = store.onceReady(type, end);
  return cancel;
}

/** Queues claimed tasks again whose handlers will not start. This costs them no attempt. */
export function unclaimAll(engine: Engine, token: string, tasks: readonly StoredTask[]): Promise<void> {
  return engine.transactions.run(async (tx) => {
    if (!tx.assumeAll(tasks)) await tx.load(tasks.map(({ id }) => id));
    for (const { id } of tasks) {
      const task = tx.get(id);
      if (isHeldBy(task, token)) unclaim(tx, task);
    }
  });
}

/** Finds the running tasks that name `token`, and queues them again. It is for a claim whose answer was lost. */
export async function undoClaim(engine: Engine, token: string, types: readonly string[]): Promise<void> {
  for (const type of types) {
    for await (const page of runningTasks(engine.options.store, type)) {
      // A record keeps its claim's token in the field `pack`.
      const tasks = page.filter((task) => task.pack === token);
      if (tasks.length > 0) await unclaimAll(engine, token, tasks);
    }
  }
}
