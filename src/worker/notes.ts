import type { JsonText } from '../model/json.js';
import { MAX_LISTED_CHILDREN, MAX_LOG_LINES } from '../model/limits.js';
import type { LogLine } from '../model/record.js';
import { addNotes, newNotesTable, setProgress, withOwnNotes } from '../queue/notes.js';
import { save } from '../queue/save-task.js';
import type { Transaction } from '../queue/transaction.js';
import type { StoredTask } from '../store/store.js';
import { copyOf } from '../store/task-copy.js';

/** How much of the notes the store has: the latest progress, and the total numbers of log lines and children. */
export interface SavedNotes {
  readonly progressJson: JsonText | undefined;
  readonly logs: number;
  readonly children: number;
}

/**
 * The notes of one attempt, which are what its handler reports: progress, log lines and the ids of pushed children.
 * While the attempt runs, new notes are written to a table that the record owns. When it ends, they all move onto the
 * record (see `queue/notes.ts`). `write` does not change this object, so a transaction may repeat it.
 */
export class Notes {
  /** What the store already has. The caller sets this to the value that `write` returned, once that has committed. */
  saved: SavedNotes;
  readonly #table = newNotesTable();
  #progressJson: JsonText | undefined;
  readonly #logs: LogLine[];
  /** The number of log lines so far, including the oldest ones that were dropped from `#logs`. */
  #totalLogs: number;
  readonly #children: Set<string>;

  constructor(task: StoredTask) {
    this.saved = { progressJson: task.progressJson, logs: 0, children: 0 };
    this.#progressJson = task.progressJson;
    this.#logs = task.logs?.slice() ?? [];
    this.#totalLogs = this.#logs.length;
    this.#children = new Set(task.children);
  }

  progress(progressJson: JsonText): void {
    this.#progressJson = progressJson;
  }

  log(line: LogLine): void {
    this.#totalLogs++;
    if (this.#logs.push(line) > MAX_LOG_LINES) this.#logs.shift();
  }

  child(id: string): void {
    if (this.#children.size < MAX_LISTED_CHILDREN) this.#children.add(id);
  }

  /** Writes the notes that are newer than `saved`. It is used while the attempt runs. */
  write(tx: Transaction, task: StoredTask): SavedNotes {
    const next = copyOf(task);
    const logs = this.#logs.slice(Math.max(0, this.#logs.length - (this.#totalLogs - this.saved.logs)));
    const children =
      this.#children.size > this.saved.children ? Array.from(this.#children).slice(this.saved.children) : [];
    if (logs.length + children.length > 0) {
      const earlierLogs = this.#totalLogs - logs.length;
      addNotes(tx, next, {
        table: this.#table,
        logs,
        earlierLogs,
        children,
        earlierChildren: this.saved.children,
      });
    }
    const progressJson = this.#progressJson;
    if (progressJson !== this.saved.progressJson) setProgress(tx, next, progressJson!, this.#table);
    save(tx, next);
    return { progressJson, logs: this.#totalLogs, children: this.#children.size };
  }

  /** Returns a copy of the record that holds all the notes itself. It is used when the attempt ends. */
  copyOnto(task: StoredTask): StoredTask {
    return withOwnNotes(task, {
      progressJson: this.#progressJson,
      logs: this.#logs.length > 0 ? this.#logs.slice() : undefined,
      children: this.#children.size > 0 ? Array.from(this.#children) : undefined,
    });
  }
}
