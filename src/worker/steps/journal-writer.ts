import { ignore } from '../../model/errors.js';
import {
  beginJournal,
  changeJournalHead,
  inboxKey,
  writeStep,
  type StoredStep,
} from '../../queue/journal/entries.js';
import { startChildren, type ChildStart } from '../../queue/journal/start-children.js';
import { isHeldBy } from '../../queue/lifecycle.js';
import { save } from '../../queue/save-task.js';
import type { Transaction } from '../../queue/transaction.js';
import type { JournalHead, StoredTask } from '../../store/store.js';
import { copyOf } from '../../store/task-copy.js';
import type { WorkerChange } from '../pending-changes.js';
import type { JournalFailure } from './journal-failure.js';

/** The most changes, and about the most characters, that one commit takes from one journal. */
const MAX_BATCH_CHANGES = 250;
const MAX_BATCH_LENGTH = 2 * 1024 * 1024;
/**
 * Every commit changes the record, so a signal, a cancellation or a child's result conflicts for as long as the commits
 * follow each other faster than its process can read and write. After `MAX_BUSY_MS` without a gap, the writer makes one.
 */
const MAX_BUSY_MS = 2000;
const GAP_MS = 100;

/** Writes that must be stored together. */
export interface JournalChange {
  readonly steps: readonly StoredStep[];
  /** The number of the inbox's item that the change has used up. */
  readonly taken?: number;
  readonly child?: ChildStart;
  /** Whether the commit sends a notice to the task's watchers. */
  readonly tellsWatchers?: boolean;
  /** Fields of the journal's head, as they are after this change. */
  readonly head?: Partial<JournalHead>;
}

export interface JournalWriterHost {
  readonly known: StoredTask;
  readonly token: string;
  submit(change: WorkerChange): void;
  /** Stops the attempt because the task is no longer this worker's. */
  lose(task: StoredTask | undefined): void;
  /** Stops the attempt and fails the task. */
  journalFailed(failure: JournalFailure): void;
  /** Called after each write, with the record if the write was stored. The host then calls `Journal.proceed`. */
  interimWritten(task: StoredTask | undefined): void;
}

/** The changes of one commit. */
interface JournalBatch {
  readonly changes: readonly JournalChange[];
  readonly length: number;
  /** The number of this commit among those that start children, or 0 if it starts none. */
  readonly childCommits: number;
}

/** What a `JournalCommit` needs of its writer. */
interface JournalCommitParts {
  takeBatch(): JournalBatch;
  recorded(batch: JournalBatch, task: StoredTask): void;
  fail(stop: () => void): void;
}

/** Is called when changes are stored, before the host is told. */
type StoredListener = (changes: readonly JournalChange[]) => void;

/**
 * Stores a journal's changes in their order, one commit at a time, and only while the record names this worker's
 * claim. A commit writes the changed steps and no others. Applying it twice, after a lost reply, changes nothing.
 */
export class JournalWriter {
  readonly #host: JournalWriterHost;
  readonly #onStored: StoredListener;
  #waiting: JournalChange[] = [];
  #phase: 'idle' | 'writing' | 'failed' = 'idle';
  #childCommits: number;
  /** When the last gap between two commits ended, and when the last commit did, by `performance.now()`. */
  #busySince = 0;
  #writtenAt = -Infinity;
  readonly #commitParts: JournalCommitParts = {
    takeBatch: () => this.#takeBatch(),
    recorded: (batch, task) => this.#onRecorded(batch, task),
    fail: (stop) => this.#fail(stop),
  };

  constructor(host: JournalWriterHost, onStored: StoredListener) {
    this.#host = host;
    this.#onStored = onStored;
    this.#childCommits = host.known.journal?.childCommits ?? 0;
  }

  get isWriting(): boolean {
    return this.#phase === 'writing';
  }

  add(change: JournalChange): void {
    if (this.#phase === 'failed') return;
    this.#waiting.push(change);
    if (this.#phase === 'writing') return;
    this.#phase = 'writing';
    this.#submitNext();
  }

  #submitNext(): void {
    const now = performance.now();
    if (now - this.#writtenAt >= GAP_MS) this.#busySince = now;
    if (now - this.#busySince > MAX_BUSY_MS) {
      this.#writtenAt = -Infinity;
      return void setTimeout(() => this.#submitNext(), GAP_MS);
    }
    this.#host.submit(new JournalCommit(this.#host, this.#commitParts));
  }

  #takeBatch(): JournalBatch {
    let length = 0;
    let count = 0;
    while (count < Math.min(this.#waiting.length, MAX_BATCH_CHANGES) && length < MAX_BATCH_LENGTH)
      length += lengthOf(this.#waiting[count++]!);
    const changes = this.#waiting.splice(0, count);
    return { changes, length, childCommits: changes.some(({ child }) => child) ? ++this.#childCommits : 0 };
  }

  #onRecorded({ changes }: JournalBatch, task: StoredTask): void {
    this.#writtenAt = performance.now();
    if (this.#waiting.length > 0) this.#submitNext();
    else this.#phase = 'idle';
    this.#onStored(changes);
    this.#host.interimWritten(task);
  }

  /** Gives up all further writes, and calls `stop` to end the attempt. */
  #fail(stop: () => void): void {
    this.#phase = 'failed';
    this.#waiting = [];
    stop();
    this.#host.interimWritten(undefined);
  }
}

/**
 * One commit of a journal. It takes its changes only when the dispatcher gets to it, so that the calls of one
 * `Promise.all` share it.
 */
class JournalCommit implements WorkerChange {
  readonly isInterim = true;
  readonly isAwaited = true;
  readonly #host: JournalWriterHost;
  readonly #parts: JournalCommitParts;
  #taken: JournalBatch | undefined;
  #wasHeld = false;

  constructor(host: JournalWriterHost, parts: JournalCommitParts) {
    this.#host = host;
    this.#parts = parts;
  }

  get known(): StoredTask {
    return this.#host.known;
  }

  get length(): number {
    return this.#batch.length;
  }

  get #batch(): JournalBatch {
    return (this.#taken ??= this.#parts.takeBatch());
  }

  apply(tx: Transaction, task: StoredTask): void {
    this.#wasHeld = isHeldBy(task, this.#host.token);
    if (this.#wasHeld) applyBatch(tx, task, this.#batch);
  }

  substitute(error: unknown): WorkerChange {
    const failed = (): void => this.#parts.fail(() => this.#host.journalFailed({ kind: 'refused', error }));
    return { known: this.known, length: 0, apply: ignore, recorded: failed, failed };
  }

  recorded(task: StoredTask | undefined): void {
    if (this.#wasHeld && isHeldBy(task, this.#host.token)) this.#parts.recorded(this.#batch, task);
    else this.#parts.fail(() => this.#host.lose(task));
  }

  failed(): void {
    this.#parts.fail(() => this.#host.lose(this.known));
  }
}

function lengthOf({ steps, child }: JournalChange): number {
  return steps.reduce(
    (sum, { outputJson }) => sum + (outputJson?.length ?? 0),
    child?.spec.inputJson.length ?? 0,
  );
}

function applyBatch(tx: Transaction, task: StoredTask, { changes, childCommits }: JournalBatch): void {
  // The commit was applied before its reply was lost. A child may have ended since, and must not start again.
  if (childCommits > 0 && task.journal?.childCommits === childCommits) return;
  const next = copyOf(task);
  const children: ChildStart[] = [];
  beginJournal(tx, next);
  if (!next.journal!.hasSteps) changeJournalHead(next, { hasSteps: true });
  if (childCommits > 0) changeJournalHead(next, { childCommits });
  for (const { steps, taken, child, head } of changes) {
    for (const step of steps) writeStep(tx, next, step);
    if (taken !== undefined) tx.ownedEntries.set(next.table!, inboxKey(taken), undefined);
    if (child) children.push(child);
    if (head) changeJournalHead(next, head);
  }
  save(tx, next, { quiet: !changes.some(({ tellsWatchers }) => tellsWatchers) });
  if (children.length > 0) startChildren(tx, next, children);
}
