import { ignore } from '../../model/errors.js';
import { changeJournalHead, inboxKey, writeStep, type StoredStep } from '../../queue/journal/entries.js';
import { startChildren, type ChildStart } from '../../queue/journal/start-children.js';
import { isHeldBy } from '../../queue/lifecycle.js';
import { save } from '../../queue/save-task.js';
import type { Transaction } from '../../queue/transaction.js';
import type { JournalHead, StoredTask } from '../../store/store.js';
import { copyOf } from '../../store/task-copy.js';
import type { WorkerChange } from '../pending-changes.js';

/** The most changes, and about the most characters, that one commit takes from one journal. */
const MAX_BATCH_CHANGES = 250;
const MAX_BATCH_LENGTH = 2 * 1024 * 1024;

/** Writes that must be stored together. */
export interface JournalChange {
  readonly steps: readonly StoredStep[];
  /** The number of the inbox's item that the change has used up. */
  readonly taken?: number;
  readonly child?: ChildStart;
  /** Fields of the journal's head, as they are after this change. */
  readonly head?: Partial<JournalHead>;
}

/** Why a journal cannot go on: an `error` of the store, or the record of a task that this worker has `lost`. */
export type JournalFailure = { error: unknown } | { lost: StoredTask | undefined };

export interface JournalWriterHost {
  readonly known: StoredTask;
  readonly token: string;
  submit(change: WorkerChange): void;
}

export interface JournalWriterCallbacks {
  /** Called when changes are stored, with the record as it then is. */
  stored(changes: readonly JournalChange[], task: StoredTask): void;
  /** Called if the store refuses a change, or if the task is no longer this worker's. Nothing more is written. */
  failed(failure: JournalFailure): void;
}

/**
 * Stores a journal's changes in their order, one commit at a time, and only while the record names this worker's
 * claim. A commit writes the changed steps and no others. Applying it twice, after a lost reply, changes nothing.
 */
export class JournalWriter {
  readonly #host: JournalWriterHost;
  readonly #callbacks: JournalWriterCallbacks;
  #waiting: JournalChange[] = [];
  #phase: 'idle' | 'writing' | 'failed' = 'idle';

  constructor(host: JournalWriterHost, callbacks: JournalWriterCallbacks) {
    this.#host = host;
    this.#callbacks = callbacks;
  }

  get isWriting(): boolean {
    return this.#phase === 'writing';
  }

  add(change: JournalChange): void {
    if (this.#phase === 'failed') return;
    this.#waiting.push(change);
    if (this.#phase === 'writing') return;
    this.#phase = 'writing';
    // The calls of one `Promise.all` are made before this runs, and so share a commit.
    queueMicrotask(() => this.#submitNext());
  }

  #submitNext(): void {
    const host = this.#host;
    let length = 0;
    let count = 0;
    while (count < Math.min(this.#waiting.length, MAX_BATCH_CHANGES) && length < MAX_BATCH_LENGTH)
      length += lengthOf(this.#waiting[count++]!);
    const changes = this.#waiting.splice(0, count);
    let wasHeld = false;
    host.submit({
      get known() {
        return host.known;
      },
      length,
      isInterim: true,
      isAwaited: true,
      apply: (tx, task) => {
        wasHeld = isHeldBy(task, host.token);
        if (wasHeld) applyChanges(tx, task, changes);
      },
      substitute: (refusal) => {
        const failed = (): void => this.#fail({ error: refusal });
        return { known: host.known, length: 0, apply: ignore, recorded: failed, failed };
      },
      recorded: (task) => {
        if (!wasHeld || !isHeldBy(task, host.token)) return this.#fail({ lost: task });
        if (this.#waiting.length > 0) this.#submitNext();
        else this.#phase = 'idle';
        this.#callbacks.stored(changes, task);
      },
      failed: () => this.#fail({ lost: host.known }),
    });
  }

  #fail(failure: JournalFailure): void {
    this.#phase = 'failed';
    this.#waiting = [];
    this.#callbacks.failed(failure);
  }
}

function lengthOf({ steps, child }: JournalChange): number {
  return steps.reduce(
    (sum, { outputJson }) => sum + (outputJson?.length ?? 0),
    child?.spec.inputJson.length ?? 0,
  );
}

function applyChanges(tx: Transaction, task: StoredTask, changes: readonly JournalChange[]): void {
  const next = copyOf(task);
  const children: ChildStart[] = [];
  if (!next.journal?.hasSteps) changeJournalHead(next, { hasSteps: true });
  for (const { steps, taken, child, head } of changes) {
    for (const step of steps) writeStep(tx, next, step);
    if (taken !== undefined) tx.ownedEntries.set(next.table!, inboxKey(taken), undefined);
    if (child) children.push(child);
    if (head) changeJournalHead(next, head);
  }
  save(tx, next);
  if (children.length > 0) startChildren(tx, next, children);
}
