import { changeJournalHead } from '../../queue/journal/entries.js';
import { saveAndWake } from '../../queue/journal/inbox.js';
import { isFinal } from '../../model/record.js';
import type { Transaction } from '../../queue/transaction.js';
import type { StoredTask } from '../../store/store.js';
import { copyOf } from '../../store/task-copy.js';

/** What is added to the time that the work took, because it may take longer the next time. */
const MARGIN_MS = 1000;

export const WENT_ON_ADVICE =
  'went on after it was suspended, because it was awaiting something outside a step. ' +
  'It is started again, which repeats that work. Put the work in ctx.step.';

/**
 * Resumes a task whose handler was suspended while it awaited something outside its steps, which the worker cannot
 * see. That work ended `ms` after the handler seemed blocked. The wait that was left may never end, so the task starts
 * again, and from now on stays in memory for long enough.
 */
export async function resumeEarly(tx: Transaction, { id, order }: StoredTask, ms: number): Promise<void> {
  await tx.load([id]);
  const task = tx.get(id);
  if (task?.order !== order || !task.journal || isFinal(task.state)) return;
  const next = copyOf(task);
  changeJournalHead(next, { stayMs: Math.ceil(2 * ms) + MARGIN_MS });
  saveAndWake(tx, next);
}
