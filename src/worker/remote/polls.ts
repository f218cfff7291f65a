import { randomInt } from 'node:crypto';
import { closedError, ignore } from '../../model/errors.js';
import { newRemoteToken } from '../../queue/claim-token.js';
import type { Engine } from '../../queue/engine.js';
import { postpone } from '../../queue/lifecycle.js';
import type { Transaction } from '../../queue/transaction.js';
import type { TypeClaim, TypeRequest } from '../../store/claims.js';
import type { TaskValues } from '../../store/store.js';
import { TABLES } from '../../store/tables.js';
import { systemClock } from '../../util/clock.js';
import { addClaim, addProbe, onceClaimable, SUSPECT_WAIT_MS, unclaimAll, undoClaim } from '../claiming.js';
import { HEARTBEAT_MS } from '../presence.js';

/** How long the store remembers which suspect a remote worker was last given. */
const SUSPECT_TTL_MS = 86_400_000;

/** One `Lease` call, in which a remote worker asks for tasks. */
export interface LeasePoll {
  readonly worker: string;
  readonly types: readonly string[];
  readonly maxTasks: number;
  /** No further task is claimed once the inputs have this many characters in all. */
  readonly maxLength: number;
  /** How long the call may stay open while there is no task. */
  readonly waitMs: number;
}

/**
 * Serves the open `Lease` calls of remote workers, which are long polls. Each call claims tasks as a native worker
 * does. If it gets none, it waits for a wake-up and claims again until its time is over.
 */
export class LeasePolls {
  readonly #engine: Engine;
  /** One function for each waiting call, which ends its wait. */
  readonly #waits = new Set<() => void>();
  #closed = false;

  constructor(engine: Engine) {
    this.#engine = engine;
  }

  /**
   * Resolves with the claimed tasks, or with none after `poll.waitMs`. If `signal` aborts, it gives back what it has
   * claimed and rejects with the signal's reason.
   */
  async claim(poll: LeasePoll, signal: AbortSignal): Promise<TaskValues[]> {
    const deadline = performance.now() + poll.waitMs;
    // Each poll starts with a random type, so that one type's backlog does not starve the others.
    const start = randomInt(poll.types.length);
    const types = [...poll.types.slice(start), ...poll.types.slice(0, start)];
    for (;;) {
      if (this.#closed) throw closedError();
      signal.throwIfAborted();
      const requests = types.map((type) => ({ type, max: poll.maxTasks }));
      const claims = await this.#claimOnce(poll, async () => requests);
      const suspects = claims.find(({ stop }) => stop === 'suspect');
      let tasks = claims.flatMap((claim) => claim.tasks);
      if (suspects && tasks.length === 0) {
        const admitted = await this.#claimOnce(poll, (tx) => admitSuspect(tx, poll.worker, suspects));
        tasks = admitted.flatMap((claim) => claim.tasks);
      }
      if (tasks.length > 0) return this.#deliver(tasks, suspects, signal);
      if (suspects || claims.length === 0) continue;
      if (performance.now() >= deadline) return [];
      // A wake-up is lost if the process that took it dies, so the poll also claims as often as a heartbeat is sent.
      await this.#wait(claims, Math.min(deadline - performance.now(), HEARTBEAT_MS), signal);
    }
  }

  close(): void {
    this.#closed = true;
    for (const end of this.#waits) end();
  }

  /**
   * Makes one claim, for the types that `prepare` returns. It resolves with an empty list if there are none, or if
   * the store's answer was lost. The tasks of a lost answer are given back.
   */
  async #claimOnce(
    poll: LeasePoll,
    prepare: (tx: Transaction) => Promise<TypeRequest[]>,
  ): Promise<readonly TypeClaim[]> {
    const engine = this.#engine;
    const { leaseMs, maxRedeliveries } = engine.options;
    const { worker, maxTasks: max, maxLength: maxInputLength } = poll;
    const token = newRemoteToken(maxRedeliveries);
    const { claimed } = await engine.transactions.run(async (tx) => {
      const types = await prepare(tx);
      if (types.length > 0)
        addClaim(engine, tx, { token, worker, dueAt: tx.now + leaseMs, max, maxInputLength, types });
      return tx;
    });
    if (claimed && !claimed.types) await undoClaim(engine, token, poll.types);
    if (claimed?.failure) throw claimed.failure;
    return claimed?.types ?? [];
  }

  /** Returns the claimed tasks, or gives them back if the worker's call has been aborted in the meantime. */
  async #deliver(
    tasks: TaskValues[],
    suspects: TypeClaim | undefined,
    signal: AbortSignal,
  ): Promise<TaskValues[]> {
    const engine = this.#engine;
    // A claim that stops at a suspect wakes no other worker, and this poll is ending, so a probe wakes one.
    if (suspects) engine.transactions.run((tx) => addProbe(engine, tx, [suspects.type])).catch(ignore);
    if (!signal.aborted) return tasks;
    const records = tasks.map(({ task }) => task);
    await unclaimAll(engine, records[0]!.pack!, records).catch(ignore);
    throw signal.reason;
  }

  /** Resolves when one of the claims is worth repeating, after `ms`, on an abort, or when the gateway closes. */
  #wait(claims: readonly TypeClaim[], ms: number, signal: AbortSignal): Promise<void> {
    if (signal.aborted || this.#closed || claims.some(({ stop }) => stop === 'more'))
      return Promise.resolve();
    return new Promise((resolve) => {
      const end = (): void => {
        for (const cancel of cancels) cancel();
        signal.removeEventListener('abort', end);
        this.#waits.delete(end);
        resolve();
      };
      const cancels = [
        systemClock.after(ms, end),
        ...claims.map((claim) => onceClaimable(this.#engine, claim, end)),
      ];
      signal.addEventListener('abort', end);
      this.#waits.add(end);
    });
  }
}

/**
 * Handles suspects, which are tasks that may have killed their workers. As on a native worker, two of them never run
 * side by side. It returns a request for the first suspect unless the worker is running another, and postpones the
 * rest. The store notes each worker's suspect, because the worker's next call may go to another gateway.
 */
async function admitSuspect(
  tx: Transaction,
  worker: string,
  { type, ids = [] }: TypeClaim,
): Promise<TypeRequest[]> {
  const address = { table: TABLES.suspects, key: worker };
  await tx.loadEntries([address]);
  const otherId = tx.entry(address).value;
  await tx.load([otherId, ...ids]);
  const other = otherId === undefined ? undefined : tx.get(otherId);
  const isOccupied = other?.state === 'running' && other.history?.at(-1)?.worker === worker;
  const queued = ids.flatMap((id) => (tx.get(id)?.state === 'queued' ? [tx.get(id)!] : []));
  const chosen = isOccupied ? undefined : queued.shift();
  for (const task of queued) postpone(tx, task, SUSPECT_WAIT_MS);
  if (!chosen) return [];
  tx.setEntry(address, chosen.id, tx.now + SUSPECT_TTL_MS);
  return [{ type, max: 1, only: chosen.id }];
}
