// Finds orphans, which are running tasks that no live lease covers, and recovers them. `LeaseKeeper` calls this when
// a worker is lost, when it starts, and now and then afterwards. A record keeps its claim's token in the field
// `pack`, and the token says what should be watching over the task (see `queue/claim-token.ts`).

import { holderOf, isPackId } from '../queue/claim-token.js';
import type { Engine } from '../queue/engine.js';
import { isHeldBy } from '../queue/lifecycle.js';
import { runningTasks } from '../queue/recovery.js';
import { save } from '../queue/save-task.js';
import type { Entry, StoredTask } from '../store/store.js';
import { TABLES } from '../store/tables.js';
import { copyWith } from '../store/task-copy.js';
import { groupBy } from '../util/collections.js';

/** The value of an entry in the table of leases. */
export interface LeaseEntry {
  /** The prefix of the token of every claim that is made under the lease. */
  readonly holder: string;
  readonly worker: string;
}

export function parseLease({ value }: Pick<Entry, 'value'>): LeaseEntry {
  return JSON.parse(value) as LeaseEntry;
}

/**
 * Goes through every running task and makes sure that something watches over it: a worker's lease, the record's due
 * time, or a pack at the broker. It works from the records alone, so it is correct whatever else was lost, and it is
 * safe to call at any time.
 */
export async function recoverOrphans(engine: Engine): Promise<void> {
  for (const type of await typesWithAttempts(engine)) {
    for await (const tasks of runningTasks(engine.options.store, type)) {
      await recoverUnleased(engine, tasks);
      await resendPacks(engine, type, tasks);
    }
  }
}

/**
 * Lists the types that have running tasks, except those that are only flows. A flow's runs are `running` too, but
 * they have no attempts to recover, and there may be very many of them.
 */
async function typesWithAttempts({ options: { store, flowReader } }: Engine): Promise<string[]> {
  const types = Array.from(await store.counts()).flatMap(([type, { running }]) => (running > 0 ? type : []));
  if (types.length === 0) return types;
  const [published, announced] = await Promise.all([
    flowReader.flowsAmong(types),
    store.readEntries(types.map((key) => ({ table: TABLES.types, key }))),
  ]);
  return types.filter((type, index) => announced[index] || !published.has(type));
}

/** Recovers the tasks whose worker has no lease, and gives a due time to each remote attempt that lacks one. */
async function recoverUnleased(engine: Engine, tasks: readonly StoredTask[]): Promise<void> {
  const { store, maxRedeliveries, leaseMs } = engine.options;
  // The leases must be read after the records. A holder that has no lease by then will never have one again.
  const holders = new Set((await store.listEntries(TABLES.leases)).map((entry) => parseLease(entry).holder));
  const orphans = tasks.filter(({ pack, dueAt }) => {
    const holder = holderOf(pack!);
    return holder === undefined ? !isPackId(pack!) && dueAt === undefined : !holders.has(holder);
  });
  await engine.transactions.run(async (tx) => {
    if (!tx.assumeAll(orphans)) await tx.load(orphans.map(({ id }) => id));
    for (const { id, pack } of orphans) {
      const task = tx.get(id);
      if (!isHeldBy(task, pack!)) continue;
      if (holderOf(pack!) !== undefined) engine.recovery.recover(tx, task, maxRedeliveries);
      // A gateway of release 0.1.0 drops a remote attempt's due time when it writes the record.
      else save(tx, copyWith(task, { dueAt: task.dueAt ?? tx.now + leaseMs }), { quiet: true });
    }
  });
}

/**
 * Sends the packs of tasks that workers of release 0.1.0 are running to the broker again. The broker ignores a pack
 * that it still has. A pack that it has lost is delivered anew, and its receiver recovers the tasks.
 */
async function resendPacks(engine: Engine, type: string, tasks: readonly StoredTask[]): Promise<void> {
  const packed = tasks.filter(({ pack }) => isPackId(pack!));
  if (packed.length === 0) return;
  const packs = Array.from(
    groupBy(packed, ({ pack }) => pack!),
    ([id, members]) => ({
      id,
      type,
      priority: members[0]!.priority ?? 0,
      depth: 0,
      tasks: members.map((task) => task.id),
    }),
  );
  await engine.options.broker.send(packs);
  engine.packReceiver?.watch(type);
}
