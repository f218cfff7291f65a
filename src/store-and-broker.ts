// Opens the store and the broker that a queue's options ask for: in memory, on Redis, or the user's own. `createQueue`
// builds its engine on them.
import type { Broker } from './broker/broker.js';
import { MemoryBroker } from './broker/memory-broker.js';
import { messageOf } from './model/errors.js';
import { decodeJson } from './model/json.js';
import type { QueueSettings } from './queue-options.js';
import { valueAddressOf } from './queue/key-values.js';
import type { Outputs } from './queue/outputs.js';
import { ClaimAdapter } from './store/claim-adapter.js';
import type { ClaimingStore } from './store/claims.js';
import { MemoryStore } from './store/memory-store.js';
import type { Entry, TaskStore } from './store/store.js';
import { TABLES } from './store/tables.js';
import { endsWithin } from './util/async.js';
import { systemClock, type Clock, type StoreClock } from './util/clock.js';

/** How long opening waits for the store's first readings, such as Redis's time. It goes on without them after that. */
const PREPARE_WAIT_MS = 1000;
/** The most records of finished tasks that local mode keeps. */
const MAX_LOCAL_FINISHED = 100_000;
const DEFAULT_MAX_LOCAL_VALUES = 10_000;

export interface StoreAndBroker {
  readonly broker: Broker;
  readonly store: ClaimingStore;
  /** Redis's clock if the store is the built-in one on Redis, so that all processes agree on the time. */
  readonly clock: StoreClock;
  /** Whether other processes may be using the same store. */
  readonly shared: boolean;
  /** Closes the store and the broker that were opened here. Those that the user supplied are left open. */
  close(): Promise<void>;
}

/** Opens the built-in store and broker of the mode, and puts the user's own in their place where those are given. */
export async function openStoreAndBroker(
  settings: QueueSettings,
  outputs: Outputs,
  clock: Clock,
): Promise<StoreAndBroker> {
  const onRedis = settings.url !== undefined || settings.redis !== undefined;
  const builtIn = onRedis
    ? await openOnRedis(settings)
    : { broker: new MemoryBroker(clock), store: createMemoryStore(settings, outputs), clock };
  // The public `Store` type shows only some of a record's fields. The cast is safe because a store must return whole
  // records, just as it was given them.
  const userStore = settings.store as TaskStore | ClaimingStore | undefined;
  // The public `Store` has no method for claiming tasks, so an adapter adds one.
  const adapter = userStore && !('commitAndClaim' in userStore) ? new ClaimAdapter(userStore) : undefined;
  return {
    broker: settings.broker ?? builtIn.broker,
    store: adapter ?? (userStore as ClaimingStore | undefined) ?? builtIn.store,
    clock: userStore || clock !== systemClock ? clock : builtIn.clock,
    shared: onRedis || settings.store !== undefined,
    async close() {
      await adapter?.close();
      // The store closes first, because it still has commands to send on the connection that it shares with the broker.
      await builtIn.store.close();
      await builtIn.broker.close();
    },
  };
}

/** Imports the Redis modules on demand, so that local mode does not spend time on loading BullMQ and ioredis. */
async function openOnRedis(
  settings: QueueSettings,
): Promise<Pick<StoreAndBroker, 'broker' | 'store' | 'clock'>> {
  const [{ openRedis }, { BullBroker }, { RedisStore }] = await Promise.all([
    import('./redis/open.js'),
    import('./broker/bullmq-broker.js'),
    import('./store/redis-store.js'),
  ]);
  const redis = await openRedis(settings);
  const store = new RedisStore(redis, settings.logger);
  if (store.isReady()) await endsWithin(store.prepare(), PREPARE_WAIT_MS);
  return { broker: new BullBroker(redis), store, clock: store.clock };
}

function createMemoryStore({ kv, logger }: QueueSettings, outputs: Outputs): MemoryStore {
  const onEvict = (entry: Entry): void => {
    // The listener is called in a later microtask, so that it cannot disturb the commit that is evicting the value.
    Promise.resolve()
      .then(() => kv.onEvict?.({ ...valueAddressOf(entry), value: decodeJson(entry.value) }))
      .catch((error: unknown) => logger.error({ err: error }, `kv.onEvict threw: ${messageOf(error)}`));
  };
  return new MemoryStore({
    finished: { max: MAX_LOCAL_FINISHED, onEvict: (tasks) => outputs.discardFor(tasks) },
    bounded: { table: TABLES.values, max: kv.maxEntries ?? DEFAULT_MAX_LOCAL_VALUES, onEvict },
  });
}
