import { ignore } from '../model/errors.js';
import { isHeldBy } from '../queue/lifecycle.js';
import type { StoredTask } from '../store/store.js';
import { Notes } from './notes.js';
import type { WorkerChange } from './pending-changes.js';

/** The pause between two writes of a task's notes, however fast its handler reports. */
const PAUSE_MS = 20;

/** The owner of the notes, which is the task's `Execution`. */
export interface NotesHost {
  readonly known: StoredTask;
  readonly token: string;
  readonly isHandling: boolean;
  submit(change: WorkerChange): void;
  /** Called when a write has ended, with the record if the write was stored. */
  interimWritten(task: StoredTask | undefined): void;
}

/**
 * - `idle`: a new note is submitted at once.
 * - `writing`: a write has been submitted and has not ended. It can outlast the handler.
 * - `pausing`: a write has just ended, and new notes wait until `PAUSE_MS` has passed.
 */
type NotesWriterPhase = 'idle' | 'writing' | 'pausing';

/** Writes the notes of an attempt while its handler runs, so that watchers see them. */
export class NotesWriter {
  readonly notes: Notes;
  hasUnsaved = false;
  readonly #host: NotesHost;
  #phase: NotesWriterPhase = 'idle';

  constructor(host: NotesHost) {
    this.#host = host;
    this.notes = new Notes(host.known);
  }

  get isWriting(): boolean {
    return this.#phase === 'writing';
  }

  add(change: (notes: Notes) => void): void {
    change(this.notes);
    this.hasUnsaved = true;
    if (this.#phase === 'idle') this.#write();
  }

  #write(): void {
    const host = this.#host;
    const { notes } = this;
    let written = notes.saved;
    const ended = (): void => this.#endWrite(undefined);
    this.#phase = 'writing';
    host.submit({
      get known() {
        return host.known;
      },
      length: 0,
      isInterim: true,
      apply: (tx, task) => {
        this.hasUnsaved = false;
        // The outcome carries every note, so this write is needless if the handler has ended in the meantime.
        if (host.isHandling && isHeldBy(task, host.token)) written = notes.write(tx, task);
      },
      // Notes that the store refuses are skipped, so that the outcome does not wait for them.
      substitute: () => ({ known: host.known, length: 0, apply: ignore, recorded: ended, failed: ended }),
      recorded: (task) => {
        notes.saved = written;
        this.#endWrite(task);
      },
      failed: ended,
    });
  }

  #endWrite(task: StoredTask | undefined): void {
    const host = this.#host;
    this.#phase = 'pausing';
    host.interimWritten(task);
    if (!host.isHandling) return;
    setTimeout(() => {
      if (this.hasUnsaved && host.isHandling) this.#write();
      else this.#phase = 'idle';
    }, PAUSE_MS).unref();
  }
}
