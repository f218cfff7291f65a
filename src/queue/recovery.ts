import { isRunningTask } from '../store/claims.js';
import { readAllTasks } from '../store/positions.js';
import type { TaskStore, StoredTask } from '../store/store.js';
import { recover } from './lifecycle.js';
import type { Outputs } from './outputs.js';
import type { Transaction } from './transaction.js';

/** Takes running tasks away from workers that were lost. */
export class Recovery {
  /** Listeners that are given the new record of each task that this process has recovered. They must not throw. */
  readonly listeners = new Set<(task: StoredTask) => void>();
  readonly #outputs: Outputs;

  constructor(outputs: Outputs) {
    this.#outputs = outputs;
  }

  /** Queues a lost worker's task again, or fails it if it has lost more than `maxRedeliveries` workers. */
  recover(tx: Transaction, task: StoredTask, maxRedeliveries: number): void {
    recover(tx, task, maxRedeliveries);
    tx.afterCommit.push(() => {
      // The lost worker may have put an output into the `results` store without recording its outcome.
      this.#outputs.discard(this.#outputs.keyOf(task.id, task.pack!));
      for (const listener of this.listeners) listener(tx.get(task.id)!);
    });
  }
}

/** Reads a type's running tasks a page at a time, leaving out runs. The fleet's concurrency bounds their number. */
export async function* runningTasks(store: TaskStore, type: string): AsyncGenerator<StoredTask[]> {
  for await (const page of readAllTasks(store, type, 'running')) {
    const tasks = page.filter(isRunningTask);
    if (tasks.length > 0) yield tasks;
  }
}
