// Matches signals with the jobs that wait for them. Either may come first, so a run keeps one mailbox for each signal
// name. A mailbox is a cell, which is a small JSON value in the run's own table (see `state.ts`).
import { cellKeys, type StoredValue } from './state.js';
import type { TransitionState } from './transition-state.js';

/** The signals of one name, or the jobs that wait for one. At most one of the lists has entries. */
export interface Mailbox {
  /** The values of the signals that no job has taken yet, oldest first. */
  readonly values: StoredValue[];
  /** The keys of the jobs that wait for the signal, oldest first. */
  readonly jobs: string[];
}

/**
 * Lets `change` edit a signal's mailbox, and returns what `change` returns. It updates the run's count of kept
 * signals, and deletes a mailbox that is left empty.
 */
export async function changeMailbox<T>(
  transition: TransitionState,
  signal: string,
  change: (mailbox: Mailbox) => T,
): Promise<T> {
  const key = cellKeys.mailbox(signal);
  const mailbox = (await transition.cells.get<Mailbox>(key)) ?? { values: [], jobs: [] };
  const before = mailbox.values.length;
  const result = change(mailbox);
  transition.head.signals += mailbox.values.length - before;
  transition.cells.set(key, mailbox.values.length + mailbox.jobs.length > 0 ? mailbox : undefined);
  return result;
}
