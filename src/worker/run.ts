import type { RunAccess } from '../core/context.js';
import { ignore } from '../core/errors.js';
import type { JsonText } from '../core/json.js';
import type { KeyValueStore } from '../core/key-value.js';
import type { Linked } from '../core/linked-list.js';
import type { Pusher } from '../core/pusher.js';
import type { FlowHooks } from '../queue/flow-hooks.js';
import { claim, handBack, isHeldBy, settle, unclaim, type Outcome } from '../queue/lifecycle.js';
import type { Outputs } from '../queue/outputs.js';
import { nextPlacement } from '../queue/packing.js';
import { save } from '../queue/placement.js';
import type { Transaction } from '../queue/transaction.js';
import type { StoredTask } from '../store/store.js';
import { Attempt, type AttemptHost, type AttemptParts, type Invoke } from './attempt.js';
import type { Events } from './events.js';
import type { Delivered } from './holdings.js';
import { Notes } from './notes.js';
import type { Change, Recorder } from './recorder.js';

/** However fast a handler reports, its record is rewritten no more often than this. */
const NOTES_PAUSE_MS = 20;

export interface RunParts extends AttemptParts {
  readonly workerId: string;
  readonly recorder: Recorder;
  /** Apart from the rest, so that handlers start while the store is still busy with outcomes. */
  readonly claims: Recorder;
  readonly outputs: Outputs;
  readonly events: Events;
  readonly pusher: Pusher;
  readonly kv: KeyValueStore;
  readonly flows: FlowHooks;
}

/** A run's place on a slot. */
export interface Seat {
  readonly invoke: Invoke;
  /** It needs its slot no more. */
  handled(run: Run): void;
  /** Its task no longer names its pack, unless there is an error. */
  left(run: Run, error?: unknown): void;
}

const EVENT_OF = { succeeded: 'success', failed: 'failure', retry: 'retry' } as const;

/** One task's stay with this worker: its claim, its attempt, and the record of how that ended. */
export class Run implements AttemptHost, Change, Linked<Run> {
  older: Run | undefined;
  newer: Run | undefined;
  readonly delivered: Delivered;
  /** The worker's audit has seen it before. */
  audited = false;
  readonly #parts: RunParts;
  readonly #seat: Seat;
  readonly #pack: string;
  #task: StoredTask;
  #attempt: Attempt | undefined;
  #stopped = false;
  #over = false;
  #outcome: Outcome | undefined;
  #outputJson: JsonText | undefined;
  #wasHeld = false;
  #action: string | undefined;
  #runAccess: RunAccess | undefined;
  #notes: Notes | undefined;
  #notesState: 'saved' | 'saving' | 'changed while saving' = 'saved';

  constructor(parts: RunParts, delivered: Delivered, seat: Seat) {
    this.#seat = seat;
    this.delivered = delivered;
    this.#parts = parts;
    this.#pack = delivered.holding.pack.id;
    this.#task = delivered.task;
  }

  get pusher(): Pusher {
    return this.#parts.pusher;
  }

  get kv(): KeyValueStore {
    return this.#parts.kv;
  }

  get runAccess(): RunAccess {
    const { flows, maxValueBytes } = this.#parts;
    const { checkpointJson } = this.#task;
    return (this.#runAccess ??= {
      maxValueBytes,
      checkpointJson,
      readState: () => flows.stateFor(this.#task),
    });
  }

  get isHandling(): boolean {
    return this.#attempt !== undefined && !this.#over;
  }

  /** Whether its claim, its latest notes or its outcome are still to be written. */
  get hasUnsaved(): boolean {
    return !this.isHandling || this.#notesState === 'changed while saving';
  }

  get lingering(): Promise<unknown> | undefined {
    return this.#attempt?.lingering;
  }

  stop(reason: Error): void {
    this.#stopped = true;
    this.#attempt?.stop(reason);
  }

  start(): void {
    this.#parts.claims.submit(this);
  }

  get known(): StoredTask {
    return this.#task;
  }

  /** Its claim, and later its outcome or its hand-back. */
  rule(tx: Transaction, task: StoredTask): void {
    if (!this.#over) return claim(tx, task, this.#pack, this.#parts.workerId);
    this.#wasHeld = isHeldBy(task, this.#pack);
    if (!this.#outcome) {
      const giveUp = this.#attempt ? handBack : unclaim;
      giveUp(tx, this.#withNotes(task), this.#pack, nextPlacement(this.delivered.holding.pack, 1));
    } else if (this.#wasHeld) settle(tx, this.#withNotes(task), this.#outcome);
  }

  recorded(task: StoredTask | undefined): void {
    if (this.#over) return this.#settled(task);
    if (!isHeldBy(task, this.#pack)) return this.#leave();
    this.#task = task;
    if (this.#stopped || this.#parts.isDraining()) return this.attemptEnded(undefined);
    const { inputJson } = this.delivered;
    this.#parts.events.emit('start', task, inputJson);
    (this.#attempt = new Attempt(this.#parts, task, this)).run(inputJson, this.#seat.invoke);
  }

  failed(error: unknown): void {
    this.#leave(error);
  }

  attemptEnded(given: Outcome | undefined): void {
    const { recorder, outputs } = this.#parts;
    this.#endHandling();
    const outcome = (this.#outcome = given && this.#withFlowParts(given));
    const outputJson = (this.#outputJson = outcome?.kind === 'succeeded' ? outcome.outputJson : undefined);
    if (!outputJson || !outputs.holds(this.#task)) return recorder.submit(this);
    void this.#storeOutside(outcome!, outputJson).then((stored) => {
      this.#outcome = stored;
      recorder.submit(this);
    });
  }

  get length(): number {
    return this.#outputJson?.length ?? 0;
  }

  #settled(task: StoredTask | undefined): void {
    const { outputs, events } = this.#parts;
    const outcome = this.#outcome;
    if (outcome?.kind === 'succeeded' && task?.outputKey !== outcome.outputKey)
      outputs.discard(outcome.outputKey);
    if (outcome && task && this.#wasHeld) {
      events.emit(
        EVENT_OF[outcome.kind],
        task,
        this.delivered.inputJson,
        outcome.kind === 'succeeded' ? this.#outputJson : undefined,
      );
    }
    this.#leave();
  }

  #endHandling(): void {
    if (this.#over) return;
    this.#over = true;
    this.#seat.handled(this);
  }

  #leave(error?: unknown): void {
    this.#endHandling();
    this.#seat.left(this, error);
  }

  progress(progressJson: JsonText): void {
    this.#note((notes) => notes.progress(progressJson));
  }

  log(message: string): void {
    this.#note((notes) => notes.log({ at: this.#parts.clock.now(), attempt: this.#task.attempts, message }));
  }

  child(id: string): void {
    this.#note((notes) => notes.child(id));
  }

  route(action: string): void {
    this.#action = action || undefined;
  }

  #withFlowParts(outcome: Outcome): Outcome {
    if (this.#action === undefined && !this.#runAccess) return outcome;
    const { stateJson, checkpointJson } = this.#runAccess ?? {};
    if (outcome.kind === 'succeeded') return { ...outcome, action: this.#action, stateJson };
    return outcome.kind === 'retry' ? { ...outcome, checkpointJson } : outcome;
  }

  async #storeOutside(outcome: Outcome, outputJson: JsonText): Promise<Outcome> {
    const { outputs } = this.#parts;
    const outputKey = outputs.keyOf(this.#task.id, this.#pack);
    try {
      await outputs.put(outputKey, outputJson);
      return { ...outcome, kind: 'succeeded', outputJson: undefined, outputKey };
    } catch (error) {
      outputs.discard(outputKey);
      return this.#attempt!.retryOrFail(error);
    }
  }

  #withNotes(task: StoredTask): StoredTask {
    return this.#notes?.onto(task) ?? task;
  }

  #note(change: (notes: Notes) => void): void {
    if (this.#over) return;
    change((this.#notes ??= new Notes(this.#task)));
    if (this.#notesState === 'saved') this.#saveNotes().catch(ignore);
    else this.#notesState = 'changed while saving';
  }

  async #saveNotes(): Promise<void> {
    this.#notesState = 'saving';
    const saved = await this.#parts.recorder.apply(this.#task, (tx, task) => {
      if (isHeldBy(task, this.#pack)) save(tx, this.#withNotes(task));
    });
    if (isHeldBy(saved, this.#pack)) this.#task = saved;
    setTimeout(() => {
      if (this.#notesState === 'changed while saving' && !this.#over) this.#saveNotes().catch(ignore);
      else this.#notesState = 'saved';
    }, NOTES_PAUSE_MS).unref();
  }
}
