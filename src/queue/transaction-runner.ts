import type { PushSpec } from '../model/backend.js';
import { ignore } from '../model/errors.js';
import type { ClaimingStore, ClaimResult } from '../store/claims.js';
import { REVISION_LENGTH, type Commit, type TaskWrite } from '../store/store.js';
import { sleep } from '../util/async.js';
import { randomText } from '../util/ids.js';
import { isPlainPush, newRecordOf } from './lifecycle.js';
import type { PackSender } from './packs/pack-sender.js';
import { Transaction, type TransactionDependencies } from './transaction.js';

export interface TransactionRunnerOptions extends TransactionDependencies {
  readonly store: ClaimingStore;
  /** Sends tasks to workers of release 0.1.0. It is undefined if no other process uses the store. */
  readonly packSender: PackSender | undefined;
  /** Called after every commit that the store has applied, with the result of the claim that went with it. */
  committed(commit: Commit, claimed: ClaimResult | undefined): void;
}

/** The longest pause between two tries of a transaction that keeps conflicting. */
const MAX_BACKOFF_MS = 30;

/** Runs transactions, and stores plain pushes. Every change that this process makes to a record goes through it. */
export class TransactionRunner {
  readonly #options: TransactionRunnerOptions;

  constructor(options: TransactionRunnerOptions) {
    this.#options = options;
  }

  /**
   * The fast path for pushes: stores plain pushes of one type without the bookkeeping of a transaction. It returns
   * undefined if the pushes need a transaction. It resolves with false, having stored nothing, if an id was taken or
   * the type has become a flow.
   */
  insert(specs: readonly PushSpec[]): Promise<boolean> | undefined {
    const { store, clock, flows, packSender, committed } = this.#options;
    const { type } = specs[0]!;
    const noFlowCondition = flows.assumeNoFlow(type);
    if (!noFlowCondition || packSender?.mayPack || clock.whenKnown?.()?.catch(ignore)) return undefined;
    let hasNewIds = true;
    for (const spec of specs) {
      if (spec.type !== type || !isPlainPush(spec)) return undefined;
      hasNewIds &&= spec.hasNewId === true;
    }
    if (!hasNewIds && specs.length > 1 && new Set(specs.map(({ id }) => id)).size < specs.length)
      return undefined;

    const now = clock.now();
    const revision = randomText(REVISION_LENGTH);
    const tasks = specs.map((spec): TaskWrite => {
      const after = newRecordOf(spec, now);
      after.revision = revision;
      return { id: spec.id, before: undefined, after, inputJson: spec.inputJson };
    });
    const commit = { revision, tasks, entries: [noFlowCondition], grows: true };
    return store.commit(commit).then((isApplied) => {
      if (isApplied) committed(commit, undefined);
      return isApplied;
    });
  }

  /**
   * Calls `work` with a new transaction until its writes commit without a conflict, and resolves with what the last
   * call returned. Only the first try accepts guesses (see `Transaction.assume`). Pass `hasConflicted` if the same
   * writes have already met a conflict in `insert`.
   */
  async run<T>(work: (tx: Transaction) => T | Promise<T>, hasConflicted = false): Promise<T> {
    const { store, clock, packSender, committed } = this.#options;
    const clockReading = clock.whenKnown?.();
    if (clockReading) await clockReading;
    for (let conflicts = Number(hasConflicted); ; conflicts++) {
      if (conflicts > 1) await sleep(Math.random() * Math.min(conflicts, MAX_BACKOFF_MS));
      const tx = new Transaction(this.#options, clock.now(), conflicts === 0);
      const result = await work(tx);
      if (tx.hasFollowUps) await tx.runFollowUps();
      const packs = tx.readyTaskIds.length > 0 && packSender?.mayPack ? await packSender.pack(tx) : undefined;
      const commit = tx.toCommit();
      if (tx.claim) {
        tx.claimed = await store.commitAndClaim(commit, tx.claim);
        if (!tx.claimed) continue;
      } else if (commit.tasks.length + commit.entries.length === 0) return result;
      else if (!(await store.commit(commit))) continue;
      committed(commit, tx.claimed);
      for (const callback of tx.afterCommit) callback();
      if (packs?.length) await packSender!.send(tx.revision, packs);
      return result;
    }
  }
}
