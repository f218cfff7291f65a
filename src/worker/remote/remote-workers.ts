import { LRUCache } from 'lru-cache';
import { show } from '../../model/checks.js';
import { ignore, invalid } from '../../model/errors.js';
import { lostInputError } from '../../model/failure.js';
import type { JsonText } from '../../model/json.js';
import type { Engine } from '../../queue/engine.js';
import type { StoredTask } from '../../store/store.js';
import { LeaseKeeper } from '../lease-keeper.js';
import { RemoteAttempts, type LeaseStatus } from './attempts.js';
import { LeasePolls, type LeasePoll } from './polls.js';
import { RemoteWorkerRegistry, unknownWorker, type Heartbeat, type TypeRules } from './registry.js';
import type { Ticket } from './ticket.js';

/** A remote worker's request for tasks. An empty `types` stands for all the types that the worker has announced. */
export interface LeaseCall extends LeasePoll, Heartbeat {}

/** A task that was claimed for a remote worker, with the ticket that the worker's later calls must carry. */
export interface LeasedAttempt {
  readonly task: StoredTask;
  readonly inputJson: JsonText;
  readonly ticket: Ticket;
}

/**
 * Does for remote workers what `NativeWorker` does for this process's handlers. A remote worker is a program in any
 * language that leases tasks through a gateway. The gateway's `WorkerService` checks its calls and passes them here.
 */
export class RemoteWorkers {
  readonly leaseMs: number;
  readonly registry: RemoteWorkerRegistry;
  readonly attempts: RemoteAttempts;
  readonly #engine: Engine;
  readonly #polls: LeasePolls;
  /**
   * Holds no lease, and only recovers the tasks of lost native workers. Remote workers can then take those tasks over
   * even if no other native worker is left.
   */
  readonly #leases: LeaseKeeper;
  /** The types whose pause flags this gateway has copied from the broker to the store, where claims read them. */
  readonly #prepared = new LRUCache<string, true>({ max: 10_000 });

  constructor(engine: Engine) {
    this.leaseMs = engine.options.leaseMs;
    this.registry = new RemoteWorkerRegistry(engine);
    this.attempts = new RemoteAttempts(engine);
    this.#engine = engine;
    this.#polls = new LeasePolls(engine);
    this.#leases = new LeaseKeeper(engine);
    engine.startServing();
  }

  /**
   * Claims tasks for a worker, and waits up to `call.waitMs` for some. If `signal` aborts, it gives back what it has
   * claimed and rejects with the signal's reason.
   */
  async lease(call: LeaseCall, signal: AbortSignal): Promise<LeasedAttempt[]> {
    const rulesByType = new Map((await this.#rulesFor(call)).map((rules) => [rules.type, rules]));
    const types = Array.from(rulesByType.keys());
    const unprepared = types.filter((type) => !this.#prepared.has(type));
    if (unprepared.length > 0) await this.#engine.pauses.copyFlags(unprepared);
    for (const type of unprepared) this.#prepared.set(type, true);

    const claimed = await this.#polls.claim({ ...call, types }, signal);
    return claimed.flatMap(({ task, inputJson }) => {
      this.attempts.remember(task);
      const rules = rulesByType.get(task.type)!;
      const { id, type, timeout: timeoutMs = rules.timeoutMs } = task;
      const ticket = {
        id,
        type,
        pack: task.pack!,
        // Only a lease at the broker has such a token, but a ticket must have one to be decoded.
        token: '-',
        worker: call.worker,
        retry: rules.retry,
        timeoutMs,
      };
      if (inputJson !== undefined) return { task, inputJson, ticket };
      // The store has lost the input, so the task fails. If that cannot be recorded, its lease runs out and a later
      // claim brings the task here again.
      this.attempts
        .settle(ticket, { kind: 'failure', error: lostInputError(), advice: { retry: false } })
        .catch(ignore);
      return [];
    });
  }

  /** Extends the leases. It waits at most a third of a lease, so that the worker can renew again in time. */
  async renew(tickets: readonly Ticket[], heartbeat: Heartbeat, signal: AbortSignal): Promise<LeaseStatus[]> {
    const waitMs = Math.min(heartbeat.waitMs, Math.floor(this.leaseMs / 3));
    const [statuses] = await Promise.all([
      this.attempts.renew(tickets, waitMs, signal),
      this.registry.recordHeartbeat(heartbeat),
    ]);
    return statuses;
  }

  close(): Promise<void> {
    this.#polls.close();
    return this.#leases.close();
  }

  async #rulesFor(call: LeaseCall): Promise<readonly TypeRules[]> {
    const declared = await this.registry.recordHeartbeat(call);
    if (!declared) throw unknownWorker(call.worker);
    if (call.types.length === 0) return declared;
    return call.types.map((type) => {
      const rules = declared.find((candidate) => candidate.type === type);
      if (!rules) throw invalid('types', `holds ${show(type)}, which this worker has not announced.`);
      return rules;
    });
  }
}
