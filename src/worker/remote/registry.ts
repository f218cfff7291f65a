import { LRUCache } from 'lru-cache';
import { MillraceError } from '../../model/errors.js';
import type { TypeInfo, WorkerInfo } from '../../model/record.js';
import type { RetryPolicy } from '../../model/retry.js';
import type { FleetRules } from '../../model/task-limits.js';
import { fleetRulesOf } from '../../model/task.js';
import type { Engine } from '../../queue/engine.js';
import { FleetChange, type ListedWorker } from '../../queue/fleet-limits.js';
import { isLive } from '../../queue/key-values.js';
import { schemaIdOf } from '../../queue/rejected-input.js';
import type { Transaction } from '../../queue/transaction.js';
import type { EntryAddress } from '../../store/store.js';
import { TABLES } from '../../store/tables.js';
import { randomText } from '../../util/ids.js';
import { HEARTBEAT_MS, TYPE_REFRESH_MS, TYPE_TTL_MS, WORKER_TTL_MS } from '../presence.js';

/** A registration lasts at least a day after the worker's last call. It is extended once in `TYPE_REFRESH_MS`. */
const REGISTRATION_TTL_MS = 86_400_000 + TYPE_REFRESH_MS;
/**
 * How long a heartbeat is cached. A busy worker calls hundreds of times a second, which need not all reach the store.
 */
const HEARTBEAT_CACHE_MS = 250;

/** The options of a remote worker's task type that a gateway enforces. They mean what they mean in `task()`. */
export interface TypeRules extends FleetRules {
  readonly type: string;
  readonly retry?: RetryPolicy;
  readonly timeoutMs?: number;
}

/** What a remote worker says about itself when it starts. */
export interface Announcement extends Pick<WorkerInfo, 'host' | 'pid' | 'concurrency'> {
  readonly types: readonly { readonly info: TypeInfo; readonly rules: TypeRules }[];
}

/** The value of an entry in the table of remote workers. */
interface RemoteRegistration extends Pick<WorkerInfo, 'id' | 'host' | 'pid' | 'concurrency' | 'startedAt'> {
  readonly rules: readonly TypeRules[];
  /**
   * The rank of the worker's declarations. Of a type's live workers, the one with the highest rank sets its limits. A
   * gateway of release 0.1.0 writes no rank.
   */
  readonly rank?: number;
  /** The id of the input schema for each item of `rules`. A gateway of release 0.1.0 writes none. */
  readonly schemaIds?: readonly string[];
}

/** The sign of life that comes with a remote worker's call. */
export interface Heartbeat {
  readonly worker: string;
  /** The number of tasks that the worker says it is running. */
  readonly running?: number;
  /** How long the call may stay open. The worker stays listed for that much longer. */
  readonly waitMs: number;
}

const registrationAt = (key: string): EntryAddress => ({ table: TABLES.remoteWorkers, key });
const listingAt = (key: string): EntryAddress => ({ table: TABLES.workers, key });
const typeAt = ({ type }: { type: string }): EntryAddress => ({ table: TABLES.types, key: type });

/**
 * Keeps the remote workers in the store, where every gateway can find them. Each worker has two entries. Its
 * registration holds what it announced, and lasts for a day without a call. Its listing stands among those of the
 * native workers, and expires soon after its calls stop. A remote worker's own calls are its heartbeats.
 */
export class RemoteWorkerRegistry {
  readonly #engine: Engine;
  /** How long a worker stays listed after a call that does not wait. */
  readonly #listedMs: number;
  readonly #recentHeartbeats = new LRUCache<string, { waitMs: number; rules: readonly TypeRules[] }>({
    max: 1000,
    ttl: HEARTBEAT_CACHE_MS,
  });

  constructor(engine: Engine) {
    this.#engine = engine;
    this.#listedMs = Math.max(WORKER_TTL_MS, engine.options.leaseMs);
  }

  /** Registers and lists a worker and its types, and resolves with the worker's new id. */
  async announce({ types, ...process }: Announcement): Promise<string> {
    const { transactions, options } = this.#engine;
    const id = `${process.host}:${process.pid}:${randomText(8)}`;
    const rules = types.map((type) => type.rules);
    const schemaIds = types.map(({ info }) => schemaIdOf(info));
    await transactions.run(async (tx) => {
      const fleet = await FleetChange.begin(tx, options.store);
      const registration: RemoteRegistration = {
        id,
        ...process,
        startedAt: tx.now,
        rules,
        schemaIds,
        rank: fleet.nextRank(),
      };
      tx.setEntry(registrationAt(id), JSON.stringify(registration), tx.now + REGISTRATION_TTL_MS);
      for (const { info } of types) tx.setEntry(typeAt(info), JSON.stringify(info), tx.now + TYPE_TTL_MS);
      fleet.add(listingOf(registration, 0, tx.now), tx.now + this.#listedMs);
      await fleet.finish();
    });
    this.#engine.packSender?.forgetFleet();
    return id;
  }

  /** Keeps a worker listed. Resolves with the rules of its types, or with undefined if it is not registered. */
  async recordHeartbeat(heartbeat: Heartbeat): Promise<readonly TypeRules[] | undefined> {
    const { worker, waitMs } = heartbeat;
    const recent = this.#recentHeartbeats.get(worker);
    if (recent && waitMs <= recent.waitMs) return recent.rules;
    const rules = await this.#keepListed(heartbeat);
    if (rules) this.#recentHeartbeats.set(worker, { waitMs, rules });
    return rules;
  }

  async withdraw(worker: string): Promise<void> {
    await this.#engine.transactions.run(async (tx) => {
      await tx.loadEntries([registrationAt(worker)]);
      // An id without a registration may be a native worker's, whose listing must stay.
      if (tx.entry(registrationAt(worker)).value === undefined) return;
      tx.setEntry(registrationAt(worker), undefined);
      const fleet = await FleetChange.begin(tx, this.#engine.options.store);
      fleet.remove(worker);
      await fleet.finish();
    });
    this.#recentHeartbeats.delete(worker);
  }

  /** Extends the worker's listing and registration where they need it. Most calls find that nothing needs writing. */
  #keepListed({ worker, running, waitMs }: Heartbeat): Promise<readonly TypeRules[] | undefined> {
    return this.#engine.transactions.run(async (tx) => {
      await tx.loadEntries([registrationAt(worker), listingAt(worker)]);
      const entry = tx.entry(registrationAt(worker));
      const listing = tx.entry(listingAt(worker));
      if (!isLive(entry, tx.now)) return undefined;
      const registration = JSON.parse(entry.value!) as RemoteRegistration;
      const listed = JSON.parse(listing.value ?? '{}') as Partial<ListedWorker>;
      const listedMs = this.#listedMs + waitMs;
      const lastsLongEnough = (listing.dueAt ?? 0) > tx.now + listedMs - HEARTBEAT_MS;
      const wasSeenRecently = (listed.seenAt ?? 0) > tx.now - HEARTBEAT_MS;
      const next = listingOf(registration, running ?? listed.running ?? 0, tx.now);
      if (!isLive(listing, tx.now) || !listed.declarations) {
        const fleet = await FleetChange.begin(tx, this.#engine.options.store);
        fleet.add(next, tx.now + listedMs);
        await fleet.finish();
      } else if (!lastsLongEnough || !wasSeenRecently) {
        tx.setEntry(listingAt(worker), JSON.stringify(next), tx.now + listedMs);
      }
      if (entry.dueAt! < tx.now + REGISTRATION_TTL_MS - TYPE_REFRESH_MS)
        await extendRegistration(tx, registration);
      return registration.rules;
    });
  }
}

export function unknownWorker(id: string): MillraceError {
  return new MillraceError(
    'NOT_FOUND',
    `No remote worker has the id ${JSON.stringify(id)}. Announce it again.`,
  );
}

function listingOf(
  { rules, rank, schemaIds, ...registration }: RemoteRegistration,
  running: number,
  seenAt: number,
): ListedWorker {
  const declarations = rules.map((ofType, index) => ({
    rank: rank ?? registration.startedAt,
    ...fleetRulesOf(ofType),
    schemaId: schemaIds?.[index],
  }));
  return { ...registration, types: rules.map(({ type }) => type), running, seenAt, declarations };
}

/** Extends a worker's registration, and the listings of its types. */
async function extendRegistration(tx: Transaction, registration: RemoteRegistration): Promise<void> {
  tx.setEntry(registrationAt(registration.id), JSON.stringify(registration), tx.now + REGISTRATION_TTL_MS);
  const types = registration.rules.map(typeAt);
  await tx.loadEntries(types);
  for (const type of types) tx.setEntry(type, tx.entry(type).value, tx.now + TYPE_TTL_MS);
}
