import type { TaskStore, StoredTask } from '../store/store.js';
import { recover } from './lifecycle.js';
import type { Outputs } from './outputs.js';
import type { Transaction } from './transaction.js';

const TASKS_PER_PAGE = 500;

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
  for (let after; ;) {
    const page = await store.list({ type, state: 'running', after, limit: TASKS_PER_PAGE });
    const found = page.length > 0 ? await store.read(page.map(({ id }) => id)) : [];
    const tasks = found.flatMap((values) =>
      values?.task.state === 'running' && !values.task.run ? values.task : [],
    );
    if (tasks.length > 0) yield tasks;
    if (page.length < TASKS_PER_PAGE) return;
    after = page.at(-1);
  }
}
