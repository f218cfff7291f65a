import { LRUCache } from 'lru-cache';
import type { Transaction } from '../../queue/transaction.js';
import type { StoredTask } from '../../store/store.js';
import type { RunCellReader } from '../machine/cells.js';

/** The size of the whole cache, in characters. */
const MAX_LENGTH = 8 * 1024 * 1024;
/** If a run's cached cells grow beyond this many characters, they are all dropped and caching starts afresh. */
const MAX_RUN_LENGTH = 64 * 1024;
/** The size that a cached record counts as. */
const RECORD_LENGTH = 1024;
/** The size that each cell counts as, on top of its text. */
const CELL_LENGTH = 64;

/** A run as this process last committed it. */
interface CachedRun {
  readonly task: StoredTask;
  readonly cells: Map<string, string | undefined>;
  /** Whether `cells` holds all the run's cells, so that a cell that is missing here is not in the store either. */
  readonly isComplete: boolean;
  readonly length: number;
  /** The id of the task that the commit pushed, if the run has no other task under way. */
  readonly onlyTask: string | undefined;
}

/**
 * Caches the runs that this process has lately advanced, so that their next transitions need no reads. For each run it
 * keeps the record and the cells, which are the small values in the run's own table.
 *
 * A stale cache does no harm. Cached cells are used only with the revision of the record that they were committed with,
 * and the commit conflicts if the record no longer has that revision.
 */
export class RunCache {
  readonly #runs = new LRUCache<string, CachedRun>({
    maxSize: MAX_LENGTH,
    sizeCalculation: (run) => run.length,
  });

  /**
   * Gives the transaction the cached record as a guess, if the task that has ended was the run's only one. Another
   * process is then unlikely to have changed the run.
   */
  assume(tx: Transaction, id: string, endedTask: string): void {
    const cached = this.#runs.get(id);
    if (cached?.onlyTask === endedTask) tx.assume(id, cached.task);
  }

  /**
   * Returns a function that reads the run's cells, with the transaction's own writes on top. The function asks the
   * store only if one of the wanted cells is not known. A run that this transaction has created has no stored cells.
   */
  reader(tx: Transaction, id: string, table: string, readStored: RunCellReader): RunCellReader {
    const cached = this.#current(tx, id);
    if (!cached && tx.stored(id)) return readStored;
    return (keys) => {
      const written = tx.ownedEntries.writtenTo(table);
      const texts: (string | undefined)[] = [];
      for (const key of keys) {
        const cells = written?.has(key) ? written : cached?.cells;
        if (cached?.isComplete === false && !cells!.has(key)) return readStored(keys);
        texts.push(cells?.get(key));
      }
      return Promise.resolve(texts);
    };
  }

  /**
   * Caches the run as `tx` has committed it, or forgets it if it has ended. `pushed` is the last task pushed for it.
   */
  keep(tx: Transaction, id: string, pushed: string | undefined): void {
    const task = tx.get(id);
    if (!task?.run || task.finishedAt !== undefined) {
      this.#runs.delete(id);
      return;
    }
    const earlier = this.#current(tx, id);
    const cells = earlier?.cells ?? new Map<string, string | undefined>();
    let length = earlier?.length ?? RECORD_LENGTH;
    for (const [key, text] of tx.ownedEntries.writtenTo(task.table!) ?? []) {
      length += (cells.has(key) ? 0 : CELL_LENGTH) + (text?.length ?? 0) - (cells.get(key)?.length ?? 0);
      cells.set(key, text);
    }
    const onlyTask = task.run.tasks === 1 ? pushed : undefined;
    const isComplete = earlier?.isComplete ?? !tx.stored(id);
    this.#runs.set(
      id,
      length > MAX_RUN_LENGTH
        ? { task, onlyTask, cells: new Map(), isComplete: false, length: RECORD_LENGTH }
        : { task, onlyTask, cells, isComplete, length },
    );
  }

  /** Returns the cached run, if it is the same run at the same revision as the transaction has loaded. */
  #current(tx: Transaction, id: string): CachedRun | undefined {
    const cached = this.#runs.get(id);
    return cached &&
      cached.task.revision === tx.stored(id)?.revision &&
      cached.task.table === tx.get(id)?.table
      ? cached
      : undefined;
  }
}
