// An execution is one task's time on this worker, from its claim until its outcome is recorded. Its notes are what
// the handler reports meanwhile: progress, log lines and the ids of pushed children. `executions.ts` creates one
// execution for each claimed task.

import type { Pusher } from '../api/pusher.js';
import type { RunAccess } from '../model/context.js';
import { ignore } from '../model/errors.js';
import { lostInputError } from '../model/failure.js';
import type { JsonText } from '../model/json.js';
import type { KeyValueStore } from '../model/key-value.js';
import type { FlowReader } from '../queue/flow-hooks.js';
import { handBack, isHeldBy, settle, unclaim, type Outcome } from '../queue/lifecycle.js';
import type { Outputs } from '../queue/outputs.js';
import { outcomeOfRefusal } from '../queue/refusals.js';
import { settleOrLeave } from '../queue/rejected-input.js';
import type { Transaction } from '../queue/transaction.js';
import type { StoredTask, TaskValues } from '../store/store.js';
import { copyWith } from '../store/task-copy.js';
import type { LinkedListItem } from '../util/linked-list.js';
import { AttemptRunner, type AttemptHost, type AttemptParts, type Invoke } from './attempt.js';
import type { WorkerEvents } from './events.js';
import { Notes } from './notes.js';
import type { WorkerChange } from './pending-changes.js';

/** The pause between two writes of a task's notes, however fast its handler reports. */
const NOTES_PAUSE_MS = 20;

/** What all executions of one task type share. */
export interface ExecutionParts extends AttemptParts {
  readonly outputs: Outputs;
  readonly events: WorkerEvents;
  readonly pusher: Pusher;
  readonly kv: KeyValueStore;
  readonly flows: FlowReader;
  /** Queues the change for one of the worker's next round trips to the store. */
  submit(change: WorkerChange): void;
}

export interface ExecutionCallbacks {
  /** The token of the claim that took the task. */
  readonly token: string;
  readonly invoke: Invoke;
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
 * - `recording`: the outcome or hand-back waits for its commit, or for a write of notes that must end first.
 */
type ExecutionPhase = 'handling' | 'storingOutput' | 'recording';

/**
 * Where the writing of notes stands. It is separate from `ExecutionPhase`, because a write can outlast the handler.
 * - `idle`: a new note is submitted at once.
 * - `writing`: a write has been submitted and has not ended.
 * - `pausing`: a write has just ended, and new notes wait until `NOTES_PAUSE_MS` has passed.
 */
type NotesPhase = 'idle' | 'writing' | 'pausing';

const EVENT_OF = { succeeded: 'success', failed: 'failure', retry: 'retry' } as const;

/**
 * Runs a claimed task's attempt, and writes the handler's notes while it runs. When the attempt ends, the execution
 * submits itself to the dispatcher as the change that records the outcome, which saves an object for each task.
 */
export class Execution implements AttemptHost, WorkerChange, LinkedListItem<Execution> {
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
  #notes: Notes | undefined;
  #hasNewNotes = false;
  #notesPhase: NotesPhase = 'idle';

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

  /** Whether the latest notes or the outcome are still to be written. */
  get hasUnsaved(): boolean {
    return !this.isHandling || this.#hasNewNotes;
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
    this.#parts.events.emit('start', this.known, this.#inputJson);
    this.#attempt = new AttemptRunner(this.#parts, this.known, this);
    this.#attempt.run(this.#inputJson, this.#callbacks.invoke);
  }

  stop(reason: Error): void {
    this.#attempt?.stop(reason);
  }

  attemptEnded(given: Outcome | undefined): void {
    this.#phase = 'storingOutput';
    const outcome = given && this.#withFlowFields(given);
    const outputJson = outcome?.kind === 'succeeded' ? outcome.outputJson : undefined;
    this.#outcome = outcome;
    this.#outputJson = outputJson;
    if (!outputJson || !this.#parts.outputs.holds(this.known)) this.#submitOutcome();
    else void this.#storeOutputExternally(outcome!, outputJson).then(() => this.#submitOutcome());
    this.#callbacks.handlerEnded(this);
  }

  /**
   * Writes the outcome, provided that the record still names this claim. Without an outcome the task is queued again:
   * it is handed back if its attempt was stopped, and unclaimed if its attempt never started.
   */
  apply(tx: Transaction, task: StoredTask): void {
    this.#wasHeld = isHeldBy(task, this.token);
    if (!this.#wasHeld) return;
    const withNotes = this.#notes?.copyOnto(task) ?? task;
    if (this.#outcome) settleOrLeave(tx, withNotes, this.#outcome);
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
      refused && {
        known: this.known,
        length: 0,
        apply: (tx, task) => {
          this.#wasHeld = isHeldBy(task, this.token);
          if (this.#wasHeld) settle(tx, copyWith(task, { table: undefined }), failure);
        },
        recorded: (task) => {
          if (refused.kind === 'succeeded' && task?.outputKey !== refused.outputKey)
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

  /**
   * Submits the outcome. If notes are being written, the end of that write submits it instead, because two changes of
   * one record that are under way at once would conflict.
   */
  #submitOutcome(): void {
    this.#phase = 'recording';
    if (this.#notesPhase !== 'writing') this.#parts.submit(this);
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
    if (!this.isHandling) return;
    this.#notes ??= new Notes(this.known);
    change(this.#notes);
    this.#hasNewNotes = true;
    if (this.#notesPhase === 'idle') this.#writeNotes(this.#notes);
  }

  #writeNotes(notes: Notes): void {
    let written = notes.saved;
    const ended = (): void => {
      this.#notesPhase = 'pausing';
      if (this.#phase === 'recording') return this.#parts.submit(this);
      setTimeout(() => {
        if (this.#hasNewNotes && this.isHandling) this.#writeNotes(notes);
        else this.#notesPhase = 'idle';
      }, NOTES_PAUSE_MS).unref();
    };
    this.#notesPhase = 'writing';
    this.#parts.submit({
      known: this.known,
      length: 0,
      apply: (tx, task) => {
        this.#hasNewNotes = false;
        // The outcome carries every note, so this write is needless if the handler has ended in the meantime.
        if (this.isHandling && isHeldBy(task, this.token)) written = notes.write(tx, task);
      },
      // Notes that the store refuses are skipped, so that the outcome does not wait for them.
      substitute: () => ({ known: this.known, length: 0, apply: ignore, recorded: ended, failed: ended }),
      recorded: (task) => {
        if (isHeldBy(task, this.token)) this.known = task;
        notes.saved = written;
        ended();
      },
      failed: ended,
    });
  }
}
