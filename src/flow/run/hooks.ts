import type { PushSpec } from '../../model/backend.js';
import { invalid } from '../../model/errors.js';
import type { Admission, FlowHooks, NodeOutput } from '../../queue/flow-hooks.js';
import type { Transaction } from '../../queue/transaction.js';
import type { EntryAddress, EntryWrite, StoredTask } from '../../store/store.js';
import { didYouMean } from '../../util/suggest.js';
import { reachableFrom } from '../parse/plan.js';
import { admit } from './admission.js';
import type { FlowCatalog } from './catalog.js';
import { HOLD_MS, type Alarm } from './deferred-events.js';
import type { RunDriver } from './driver.js';

/** The queue calls these hooks within its transactions. They turn what happens to tasks into events for `RunDriver`. */
export class DriverHooks implements FlowHooks {
  readonly #catalog: FlowCatalog;
  readonly #driver: RunDriver;

  constructor(catalog: FlowCatalog, driver: RunDriver) {
    this.#catalog = catalog;
    this.#driver = driver;
  }

  admit(tx: Transaction, specs: readonly PushSpec[]): Promise<Admission> {
    return admit(this.#catalog, tx, specs);
  }

  assumeNoFlow(type: string): EntryWrite | undefined {
    return this.#catalog.assumeAbsent(type);
  }

  runQueued(tx: Transaction, { id }: StoredTask): void {
    this.#driver.send(tx, id, { kind: 'ready' });
  }

  runCancelled(tx: Transaction, { id }: StoredTask): void {
    this.#driver.send(tx, id, { kind: 'cancel' });
  }

  async checkRetryFrom(tx: Transaction, { type, run, table }: StoredTask, from: string): Promise<void> {
    const { flows, targets } = run!;
    const { name, nodes } = await this.#catalog.planOfRun(flows[type]!, table!, (keys) =>
      tx.ownedEntries.read(table!, keys),
    );
    const names = `names ${JSON.stringify(from)}, which`;
    if (!nodes.has(from))
      throw invalid('options.from', `${names} is not a node of ${name}.${didYouMean(from, nodes.keys())}`);
    if (targets && !reachableFrom(targets, (target) => nodes.get(target)!.needs).has(from))
      throw invalid('options.from', `${names} the run's targets do not need.`);
  }

  nodeTaskEnded(tx: Transaction, task: StoredTask, output: NodeOutput): void {
    const { id, parent, job, attempts, error, action } = task;
    const failed = task.history?.flatMap(({ attempt, finishedAt = tx.now, error: cause }) =>
      cause
        ? { attempt, finishedAt, error: { code: cause.code, name: cause.name, message: cause.message } }
        : [],
    );
    const result = {
      attempts,
      error,
      action,
      failedAttempts: failed?.length ? failed : undefined,
      ...output,
    };
    this.#driver.send(tx, parent!, { kind: 'task', job: job!, task: id, result });
  }

  /** Deletes the alarms that are due and sends their events. An alarm is an entry that holds an event for a run. */
  async alarmsDue(tx: Transaction, addresses: readonly EntryAddress[]): Promise<void> {
    await tx.loadEntries(addresses);
    const alarms = addresses.flatMap((address) => {
      const { value, dueAt = 0 } = tx.entry(address);
      if (dueAt > tx.now) return [];
      tx.setEntry(address, undefined);
      return value === undefined ? [] : [{ ...(JSON.parse(value) as Alarm), address, value }];
    });
    await tx.load(alarms.map(({ run }) => run));
    for (const { run: id, table, event, place, address, value } of alarms) {
      const run = tx.get(id);
      // The run may have been deleted, and its id may belong to another run by now.
      if (run?.table !== table) continue;
      if (place === undefined || !run.run?.deferred) {
        this.#driver.send(tx, id, event);
      } else {
        // This alarm is a deferred event that no process has applied in time. It stays stored, so that the run's events
        // keep their order, and becomes due again in case this process dies before applying it.
        tx.setEntry(address, value, tx.now + HOLD_MS);
        this.#driver.reportDeferred(tx, run);
      }
    }
  }
}
