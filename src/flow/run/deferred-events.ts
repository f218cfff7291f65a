// A transaction that many tasks share must not wait for the sandbox, where costly expressions are evaluated. If a run's
// next transition needs the sandbox or takes too long, its events are deferred: they are stored in order, until
// `deferred-runs.ts` applies them in a transaction of the run's own.
//
// Each deferred event is stored as an alarm, which is an entry that holds an event and a due time. If the process that
// works on the run dies, the alarm becomes due and another process takes over. A process of release 0.1.0 applies it
// like any other alarm.
import type { Transaction } from '../../queue/transaction.js';
import type { EntryAddress, RunHead, StoredTask } from '../../store/store.js';
import { TABLES } from '../../store/tables.js';
import type { RunEvent } from '../machine/state.js';

/** How long other processes leave a run's deferred events to the process that holds the run. */
export const HOLD_MS = 5000;
const MAX_EVENTS_PER_COMMIT = 100;

/**
 * An event as the driver takes it. The driver turns `ready` into the machine's `start` if the run is still queued and
 * its flow is not paused.
 */
export type DriverEvent = Exclude<RunEvent, { kind: 'start' }> | { kind: 'ready' };

/** The value of an entry in the table of alarms. Its event is sent to the run when the entry is due. */
export interface Alarm {
  /** The run's id. */
  readonly run: string;
  /** The name of the run's own table, which tells the run from a later one with the same id. */
  readonly table: string;
  readonly event: DriverEvent;
  /** The sequence number of a deferred event among those of its run. Other alarms have none. */
  readonly place?: number;
}

/** What a run's record says about its deferred events. Their sequence numbers go from `from` up to just below `to`. */
export type Deferral = NonNullable<RunHead['deferred']>;

export function alarmAddress(run: StoredTask, name: string): EntryAddress {
  return { table: TABLES.alarms, key: `${run.table!}/${name}` };
}

const countSignals = (events: readonly DriverEvent[]): number =>
  events.filter(({ kind }) => kind === 'signal').length;

/**
 * Stores events behind the run's other deferred events, and returns the new value for `deferred` in its head. `holder`
 * gets the hold on the run only if the run had no deferred events before.
 */
export function deferEvents(
  tx: Transaction,
  run: StoredTask,
  events: readonly DriverEvent[],
  holder: string,
): Deferral {
  const heldUntil = tx.now + HOLD_MS;
  const before = run.run!.deferred ?? { from: 0, to: 0, signals: 0, holder, heldUntil };
  events.forEach((event, offset) => {
    const alarm: Alarm = { run: run.id, table: run.table!, event, place: before.to + offset };
    tx.setEntry(alarmAddress(run, `d${alarm.place!}`), JSON.stringify(alarm), heldUntil);
  });
  return { ...before, to: before.to + events.length, signals: before.signals + countSignals(events) };
}

/**
 * Removes the run's oldest deferred events from the store and returns them. `rest` is the new value for `deferred` in
 * the run's head, and is undefined if no event is left.
 */
export async function takeEvents(
  tx: Transaction,
  run: StoredTask,
): Promise<{ events: DriverEvent[]; rest: Deferral | undefined }> {
  const deferral = run.run!.deferred!;
  const length = Math.min(MAX_EVENTS_PER_COMMIT, deferral.to - deferral.from);
  const addresses = Array.from({ length }, (_, offset) => alarmAddress(run, `d${deferral.from + offset}`));
  await tx.loadEntries(addresses);
  const events = addresses.flatMap((address) => {
    const { value } = tx.entry(address);
    tx.setEntry(address, undefined);
    return value === undefined ? [] : [(JSON.parse(value) as Alarm).event];
  });
  const rest = {
    ...deferral,
    from: deferral.from + length,
    signals: deferral.signals - countSignals(events),
  };
  return { events, rest: rest.from < rest.to ? rest : undefined };
}
