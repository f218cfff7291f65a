// Sends signals to runs, and to tasks, whose handlers take them with `ctx.waitFor`.
//
// The id of a signal is noted in the table that the task's record owns, in the commit that delivers the signal. It
// therefore outlasts the task's end and is deleted with the record. The notes cannot outgrow the rest of that table,
// because a signal is either kept, up to a limit, or has been taken by a step or a visit that the table also holds.
import { MillraceError, taskNotFoundError } from '../../model/errors.js';
import { decodeJson, type JsonText } from '../../model/json.js';
import { MAX_KEPT_SIGNALS } from '../../model/limits.js';
import { isFinal } from '../../model/record.js';
import { inboxAmong } from '../../queue/journal/entries.js';
import { signalTask } from '../../queue/journal/inbox.js';
import { isPastRetention } from '../../queue/lifecycle.js';
import type { Transaction } from '../../queue/transaction.js';
import type { Entry, StoredTask } from '../../store/store.js';
import { hashOf } from '../../util/hash.js';
import type { Mailbox } from '../machine/mailbox.js';
import { cellKeys } from '../machine/state.js';
import type { RunDriver } from './driver.js';

const SIGNAL_ID_PREFIX = 'signal-id:';

export interface Signal {
  readonly name: string;
  readonly valueJson: JsonText;
  /** Of the signals with the same name and id, only the first is delivered. */
  readonly signalId?: string;
}

export async function sendSignal(
  tx: Transaction,
  driver: RunDriver,
  id: string,
  signal: Signal,
): Promise<void> {
  const { name, valueJson, signalId } = signal;
  await tx.load([id]);
  const task = tx.get(id);
  const key = signalId && SIGNAL_ID_PREFIX + hashOf([name, signalId]);
  // A repeat is looked for first, because the signal itself may have ended the task, and its retention may be over.
  if (key && task?.table && (await tx.ownedEntries.read(task.table, [key]))[0]) return;
  if (!task || isPastRetention(task, tx.now)) throw taskNotFoundError(id);
  if (task.run) {
    await checkRunTakes(tx, task, name);
    driver.send(tx, id, { kind: 'signal', name, valueJson });
  } else await signalTask(tx, task, name, valueJson);
  if (key) tx.ownedEntries.set(tx.get(id)!.table!, key, '1');
}

/** Gives a task that has just become a run the signals, and their ids, from the journal that it had until then. */
export function forwardSignals(
  tx: Transaction,
  driver: RunDriver,
  id: string,
  journal: readonly Entry[],
): void {
  for (const { signal: name, outputJson: valueJson = '' } of inboxAmong(journal))
    if (name !== undefined) driver.send(tx, id, { kind: 'signal', name, valueJson });
  for (const { key, value } of journal)
    if (key.startsWith(SIGNAL_ID_PREFIX)) tx.ownedEntries.set(tx.get(id)!.table!, key, value);
}

export function checkNotEnded({ id, state }: StoredTask): void {
  if (isFinal(state)) throw new MillraceError('CONFLICT', `The run ${id} has ended: it is ${state}.`);
}

/**
 * A run keeps the signals that no node waits for yet, up to a limit. At that limit it accepts only a signal that a node
 * is waiting for.
 */
async function checkRunTakes(tx: Transaction, task: StoredTask, name: string): Promise<void> {
  checkNotEnded(task);
  const { id, run, table } = task;
  const deferredSignals = run!.deferred?.signals ?? 0;
  if (run!.signals + deferredSignals < MAX_KEPT_SIGNALS) return;
  const [mailbox] = await tx.ownedEntries.read(table!, [cellKeys.mailbox(name)]);
  const isAwaited = (decodeJson(mailbox) as Mailbox | undefined)?.jobs.length;
  const message = `The run ${id} keeps ${MAX_KEPT_SIGNALS} signals that no node has asked for.`;
  if (!isAwaited || deferredSignals >= MAX_KEPT_SIGNALS) throw new MillraceError('QUEUE_FULL', message);
}
