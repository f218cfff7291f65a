// An execution is one task's time on this worker, from its claim until its outcome is recorded. Its notes are what
// the handler reports meanwhile: progress, log lines and the ids of pushed children. `executions.ts` creates one
// execution for each claimed task.

import type { Span } from '@opentelemetry/api';
import type { Pusher } from '../api/pusher.js';
import type { RunAccess } from '../model/context.js';
import { ignore, MillraceError } from '../model/errors.js';
import { lostInputError, reviveThrown } from '../model/failure.js';
import type { JsonText } from '../model/json.js';
import type { KeyValueStore } from '../model/key-value.js';
import type { RetryAdvice } from '../model/retry.js';
import { holdOthers } from '../queue/holds.js';
import { hasLostHead } from '../queue/journal/entries.js';
import { handBack, isHeldBy, settle, suspend, unclaim, type Outcome } from '../queue/lifecycle.js';
import { withOwnNotes } from '../queue/notes.js';
import { outcomeOfRefusal } from '../queue/refusals.js';
import { settleOrLeave } from '../queue/rejected-input.js';
import type { Transaction } from '../queue/transaction.js';
import type { StoredTask, Suspension, TaskValues } from '../store/store.js';
import { copyWith } from '../store/task-copy.js';
import type { Clock } from '../util/clock.js';
import type { LinkedListItem } from '../util/linked-list.js';
import { AttemptRunner, type AttemptHost, type Invoke } from './attempt.js';
import type { ExecutionParts } from './execution-parts.js';
import { NotesWriter, type NotesHost } from './notes-writer.js';
import type { Notes } from './notes.js';
import type { WorkerChange } from './pending-changes.js';
import { Journal, type JournalHost } from './steps/journal.js';
import { journalError, type JournalFailure } from './steps/journal-failure.js';
import type { Replay } from './steps/protocol.js';

export interface ExecutionCallbacks {
  /** The token of the claim that took the task. */
  readonly token: string;
  readonly invoke: Invoke;
  /** Lends the execution's slot while its handler waits for a task of `awaitedType`. */
  lend(execution: Execution, awaitedType: string): (() => void) | undefined;
  /** Called when the handler ends, to free its slot. */
  handlerEnded(execution: Execution): void;
  /** Called when the worker is done with the task. `error` is set if the last change could not be recorded. */
  done(execution: Execution, error?: unknown): void;
}

/**
 * An execution goes through these phases in order.
 * - `handling`: the attempt is about to start or is running. Only in this phase are notes accepted.
 * - `storingOutput`: the attempt has ended, and its output is being written to the external `results` store. If there
 *   is nothing to write there, this phase ends at once.
 * - `awaitingWrites`: writes of notes or steps are under way. They end first, or they would conflict with the outcome.
 * - `recording`: the outcome, the hand-back or the suspension waits for its commit.
 */
type ExecutionPhase = 'handling' | 'storingOutput' | 'awaitingWrites' | 'recording';

const EVENT_OF = { succeeded: 'success', failed: 'failure', retry: 'retry' } as const;

/**
 * Runs a claimed task's attempt, and writes the handler's notes and steps while it runs. When the attempt ends or is
 * suspended, the execution submits itself to the dispatcher as the change that records the outcome, which saves an
 * object for each task.
 */
export class Execution
  implements AttemptHost, NotesHost, JournalHost, WorkerChange, LinkedListItem<Execution>
{
  /** `older` and `newer` link the execution into the list that `Executions` keeps. */
  older: Execution | undefined;
  newer: Execution | undefined;
  /** Whether the execution was already there at the last periodic audit. The audit skips younger ones. */
  audited = false;
  /** The task's record as this worker last saw it. */
  known: StoredTask;
  readonly #parts: ExecutionParts;
  readonly #callbacks: ExecutionCallbacks;
  /** The task's input. It is undefined if the store has lost it. */
  readonly #inputJson: JsonText | undefined;
  #phase: ExecutionPhase = 'handling';
  #attempt: AttemptRunner | undefined;
  /** How the attempt ended. It stays undefined if the attempt was stopped or never started. */
  #outcome: Outcome | undefined;
  /** The output, which listeners get even if the outcome holds only its key in the `results` store. */
  #outputJson: JsonText | undefined;
  /** Whether the record still named this execution's claim when the outcome was last applied to it. */
  #wasHeld = false;
  /** The action that the handler chose with `ctx.route()`. */
  #action: string | undefined;
  #runAccess: RunAccess | undefined;
  /** What the attempt keeps until it is resumed, if it was suspended. */
  #suspension: Suspension | undefined;
  #notes: NotesWriter | undefined;
  #journal: Journal | undefined;
  #journalFailure: JournalFailure | undefined;
  /** The functions that end the waits during which the slot is lent. */
  #loans: Set<() => void> | undefined;

  constructor(parts: ExecutionParts, { task, inputJson }: TaskValues, callbacks: ExecutionCallbacks) {
    this.#parts = parts;
    this.#callbacks = callbacks;
    this.#inputJson = inputJson;
    this.known = task;
  }

  get token(): string {
    return this.#callbacks.token;
  }

  get pusher(): Pusher {
    return this.#parts.pusher;
  }

  get kv(): KeyValueStore {
    return this.#parts.kv;
  }

  get clock(): Clock {
    return this.#parts.clock;
  }

  get maxValueBytes(): number {
    return this.#parts.maxValueBytes;
  }

  get journal(): Journal {
    return (this.#journal ??= new Journal(this.#parts.journals, this));
  }

  get hasJournal(): boolean {
    return this.#journal !== undefined;
  }

  get replay(): Replay | undefined {
    return this.#journal?.replay;
  }

  get span(): Span | undefined {
    return this.#attempt?.span;
  }

  /** Gives a handler that was made by `step()` access to its flow's state and to its checkpoint. */
  get runAccess(): RunAccess {
    const { flows, maxValueBytes } = this.#parts;
    const { checkpointJson } = this.known;
    return (this.#runAccess ??= {
      maxValueBytes,
      checkpointJson,
      readState: () => flows.stateFor(this.known),
    });
  }

  get isHandling(): boolean {
    return this.#phase === 'handling';
  }

  /** Whether the latest notes, a step or the outcome are still to be written. */
  get hasUnsaved(): boolean {
    return !this.isHandling || this.#notes?.hasUnsaved === true || this.#journal?.isBusy === true;
  }

  get lingering(): Promise<unknown> | undefined {
    return this.#attempt?.lingering;
  }

  get length(): number {
    return this.#outputJson?.length ?? 0;
  }

  start(): void {
    if (this.#parts.isDraining()) return this.attemptEnded(undefined);
    if (this.#inputJson === undefined) return this.attemptEnded({ kind: 'failed', error: lostInputError() });
    if (this.known.journal) this.journal.load((catchUp) => this.#runAttempt(catchUp));
    else if (hasLostHead(this.known)) this.journalFailed({ kind: 'evicted' });
    else this.#runAttempt();
  }

  /**
   * Takes note of a record that has been read. It may show that the task has been sent a signal or a child's result.
   */
  refresh(task: StoredTask): void {
    if ((task.journal?.received ?? 0) <= (this.known.journal?.received ?? 0)) return;
    this.known = task;
    this.#journal?.proceed();
  }

  stop(reason: Error): void {
    if (this.#attempt) this.#attempt.stop(reason);
    else if (this.isHandling) this.attemptEnded(undefined);
  }

  /** Stops the handler because the task's record, which is `task`, no longer names this execution's claim. */
  lose(task: StoredTask | undefined): void {
    const isLost = task && task.state !== 'cancelled';
    const message = isLost ? 'This worker no longer holds the lease on the task.' : 'The task was cancelled.';
    this.stop(new MillraceError('CANCELLED', message));
  }

  attemptEnded(given: Outcome | undefined): void {
    this.#phase = 'storingOutput';
    this.#journal?.close();
    this.#loans?.forEach((end) => end());
    const failure = this.#journalFailure;
    const outcome: Outcome | undefined = failure
      ? { kind: 'failed', error: journalError(failure) }
      : given && this.#withFlowFields(given);
    const outputJson = outcome?.kind === 'succeeded' ? outcome.outputJson : undefined;
    this.#outcome = outcome;
    this.#outputJson = outputJson;
    if (!outputJson || !this.#parts.outputs.holds(this.known)) this.#submitOutcome();
    else void this.#storeOutputExternally(outcome!, outputJson).then(() => this.#submitOutcome());
    this.#callbacks.handlerEnded(this);
  }

  suspend(): void {
    this.#suspension = this.#attempt!.suspend();
    if (this.#suspension) this.attemptEnded(undefined);
  }

  fallingBack(): void {
    // An action that the failed handler chose must not apply to the fallback's output.
    this.#action = undefined;
    this.#journal?.dropSignalWaits();
  }

  threw(advice: RetryAdvice | undefined): void {
    if (!advice?.retry || !advice.hold) return;
    // The hold is a change of its own, so that it does not wait for a fallback. It is submitted before the slot is
    // freed, so that it travels with the claim for that slot.
    const apply: WorkerChange['apply'] = (tx, task) => holdOthers(tx, task, advice);
    this.#parts.submit({
      known: this.known,
      length: 0,
      isAwaited: true,
      apply,
      recorded: ignore,
      failed: ignore,
    });
  }

  beginStay(childType: string | undefined): () => void {
    const restartTimeout = this.#attempt!.pauseTimeout();
    // A lender goes on without waiting for a free slot, so the slot is lent only if a child may need it.
    if (childType === undefined) return restartTimeout;
    const endLoan = this.lendSlot(childType);
    return () => {
      restartTimeout();
      endLoan();
    };
  }

  lendSlot(awaitedType: string): () => void {
    const endWait = this.isHandling ? this.#callbacks.lend(this, awaitedType) : undefined;
    const loans = (this.#loans ??= new Set());
    const end = (): void => void (loans.delete(end) && endWait?.());
    loans.add(end);
    return end;
  }

  wentOn(ms: number): void {
    this.#parts.resumeEarly(this.known, ms);
  }

  journalFailed(failure: JournalFailure): void {
    if (!this.isHandling) return;
    // The task is not retried and has no fallback, because both would need the journal too.
    this.#journalFailure = failure;
    this.stop(reviveThrown(journalError(failure)));
  }

  submit(change: WorkerChange): void {
    this.#parts.submit(change);
  }

  interimWritten(task: StoredTask | undefined): void {
    const received = this.known.journal?.received ?? 0;
    // An audit may have read a later record while the answer to the write was on its way.
    if (isHeldBy(task, this.token) && (task.journal?.received ?? 0) >= received) this.known = task;
    if (this.#phase === 'awaitingWrites') this.#submitOutcome();
    else this.#journal?.proceed();
  }

  /**
   * Writes the outcome, provided that the record still names this claim. Without an outcome or a suspension
   * the task is queued again: it is handed back if its attempt was stopped, and unclaimed if its attempt never started.
   */
  apply(tx: Transaction, task: StoredTask): void {
    this.#wasHeld = isHeldBy(task, this.token);
    if (!this.#wasHeld) return;
    let withNotes = this.#notes?.notes.copyOnto(task) ?? task;
    // The rest of a lost journal is dropped, so that `retry` can start the task from nothing.
    if (this.#journalFailure?.kind === 'evicted')
      withNotes = copyWith(withNotes, { journal: undefined, table: undefined });
    // A `step()` must not repeat its `prep` at a resume, because its stored steps have used the first result.
    if (this.#suspension && this.#runAccess)
      withNotes = copyWith(withNotes, { checkpointJson: this.#runAccess.checkpointJson });
    if (this.#outcome) settleOrLeave(tx, withNotes, this.#outcome);
    else if (this.#suspension) suspend(tx, withNotes, this.#suspension, this.journal.wakeAtFor(task, tx.now));
    else if (this.#attempt) handBack(tx, withNotes);
    else unclaim(tx, withNotes);
  }

  recorded(task: StoredTask | undefined): void {
    const { outputs, events } = this.#parts;
    const outcome = this.#outcome;
    const succeeded = outcome?.kind === 'succeeded';
    // If the record does not point to the output in the `results` store, nothing else would ever delete it.
    if (succeeded && task?.outputKey !== outcome.outputKey) outputs.discard(outcome.outputKey);
    // A task with `rejectedBy` has not failed. It was left for a worker that has another input schema.
    if (outcome && task && this.#wasHeld && !task.rejectedBy)
      events.emit(
        EVENT_OF[outcome.kind],
        task,
        this.#inputJson ?? '',
        succeeded ? this.#outputJson : undefined,
      );
    this.#callbacks.done(this);
  }

  /**
   * Returns a change that fails the task, to be written if the store refuses the real outcome. It leaves out the
   * attempt's notes, because they may be what the store refused.
   */
  substitute(refusal: unknown): WorkerChange | undefined {
    const refused = this.#outcome;
    const failure = outcomeOfRefusal(refusal);
    return (
      (refused ?? this.#suspension) && {
        known: this.known,
        length: 0,
        apply: (tx, task) => {
          this.#wasHeld = isHeldBy(task, this.token);
          if (this.#wasHeld) settle(tx, withOwnNotes(task, {}), failure);
        },
        recorded: (task) => {
          if (refused?.kind === 'succeeded' && task?.outputKey !== refused.outputKey)
            this.#parts.outputs.discard(refused.outputKey);
          this.#outcome = failure;
          this.recorded(task);
        },
        failed: ignore,
      }
    );
  }

  failed(error: unknown): void {
    this.#callbacks.done(this, error);
  }

  progress(progressJson: JsonText): void {
    this.#addNote((notes) => notes.progress(progressJson));
  }

  log(message: string): void {
    this.#addNote((notes) =>
      notes.log({ at: this.#parts.clock.now(), attempt: this.known.attempts, message }),
    );
  }

  child(id: string): void {
    this.#addNote((notes) => notes.child(id));
  }

  route(action: string): void {
    this.#action = action || undefined;
  }

  #runAttempt(prepare?: () => void): void {
    if (!this.known.suspension) this.#parts.events.emit('start', this.known, this.#inputJson!);
    this.#attempt = new AttemptRunner(this.#parts, this.known, this);
    this.#attempt.run(this.#inputJson!, this.#callbacks.invoke, prepare);
  }

  /** Submits the outcome. If notes or steps are being written, the end of the last such write submits it instead. */
  #submitOutcome(): void {
    this.#phase = this.#notes?.isWriting || this.#journal?.isWriting ? 'awaitingWrites' : 'recording';
    if (this.#phase === 'recording') this.#parts.submit(this);
  }

  /** Adds what the handler has set for its flow: the action and state to a success, the checkpoint to a retry. */
  #withFlowFields(outcome: Outcome): Outcome {
    if (this.#action === undefined && !this.#runAccess) return outcome;
    const { stateJson, checkpointJson } = this.#runAccess ?? {};
    if (outcome.kind === 'succeeded') return { ...outcome, action: this.#action, stateJson };
    return outcome.kind === 'retry' ? { ...outcome, checkpointJson } : outcome;
  }

  /** Puts the output in the `results` store, and leaves its key in the outcome. If that fails, the attempt fails. */
  async #storeOutputExternally(outcome: Outcome, outputJson: JsonText): Promise<void> {
    const { outputs } = this.#parts;
    const outputKey = outputs.keyOf(this.known.id, this.token);
    try {
      await outputs.put(outputKey, outputJson);
      this.#outcome = { ...outcome, kind: 'succeeded', outputJson: undefined, outputKey };
    } catch (error) {
      outputs.discard(outputKey);
      this.#outcome = this.#attempt!.retryOrFail(error);
    }
  }

  #addNote(change: (notes: Notes) => void): void {
    if (this.isHandling) (this.#notes ??= new NotesWriter(this)).add(change);
  }
}
