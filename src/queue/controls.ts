import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import type { DeleteTarget, RetryTarget } from '../model/backend.js';
import { invalid, MillraceError, taskNotFoundError } from '../model/errors.js';
import { FINAL_STATES, isFinal, type TaskState } from '../model/record.js';
import type { Position, TaskStore, StoredTask } from '../store/store.js';
import { chunks } from '../util/collections.js';
import { cancel, isPastRetention, restart } from './lifecycle.js';
import { UniqueValues } from './merge-keys.js';
import type { TransactionRunner } from './transaction-runner.js';
import type { Transaction } from './transaction.js';

const TASKS_PER_COMMIT = 500;

/** Changes some tasks in one transaction. It may return how many of them it has changed. */
type BulkTaskChange = (tx: Transaction, tasks: readonly StoredTask[]) => number | Promise<number | void>;

function remove(tx: Transaction, tasks: readonly StoredTask[]): number {
  for (const { id } of tasks) tx.remove(id);
  return tasks.length;
}

/**
 * Restarts the tasks and returns their number. It skips the tasks of nodes, which are retried through their run, and
 * the tasks whose value of `unique` an unfinished task has.
 */
async function restartUnlessNodeTask(tx: Transaction, tasks: readonly StoredTask[]): Promise<number> {
  const values = await UniqueValues.load(tx, tasks);
  let count = 0;
  for (const task of tasks) {
    if (task.job !== undefined || !values.take(task)) continue;
    restart(tx, task);
    count++;
  }
  return count;
}

/** Serves `cancel`, `retry` and `delete`. The flows also use `changeOne` and `changeAll`, to change runs. */
export class TaskControls {
  readonly #transactions: TransactionRunner;
  readonly #store: TaskStore;

  constructor(transactions: TransactionRunner, store: TaskStore) {
    this.#transactions = transactions;
    this.#store = store;
  }

  /**
   * Cancels a task. For a run with more work than one commit may stop, it also makes the commits that stop the rest.
   */
  async cancel(id: string): Promise<boolean> {
    const first = await this.changeOne(id, (tx, task) => ({ tx, isCancelled: cancel(tx, task) }));
    for (let committed = first.tx; hasWorkToStop(committed.get(id));) {
      await yieldToEventLoop();
      committed = await this.#transactions.run(async (tx) => {
        await tx.load([id]);
        if (hasWorkToStop(tx.get(id))) cancel(tx, tx.get(id)!);
        return tx;
      });
    }
    return first.isCancelled;
  }

  retry(target: RetryTarget): Promise<number> {
    if ('type' in target) return this.changeAll(target.type, 'failed', restartUnlessNodeTask);
    const { id, from } = target;
    return this.changeOne(id, async (tx, task) => {
      if (task.state !== 'failed' && task.state !== 'cancelled') {
        throw wrongState(task, 'Only a failed or cancelled task can be retried.');
      }
      if (task.job !== undefined)
        throw new MillraceError(
          'CONFLICT',
          `Task ${id} is a node of the run ${task.parent!}. Retry the run.`,
        );
      if (from !== undefined) {
        if (!task.run)
          throw invalid('options.from', `names a node, but the task ${id} is not a run of a flow.`);
        await tx.flows.checkRetryFrom(tx, task, from);
      }
      const values = await UniqueValues.load(tx, [task]);
      if (!values.take(task)) {
        const message = `Task ${id} cannot be retried while task ${values.holderOf(task)!} is unfinished, because both have the unique value ${JSON.stringify(task.unique)}.`;
        throw new MillraceError('CONFLICT', message);
      }
      restart(tx, task, from);
      return 1;
    });
  }

  async delete(target: DeleteTarget): Promise<number> {
    if ('id' in target) {
      return this.changeOne(target.id, (tx, task) => {
        if (!isFinal(task.state))
          throw wrongState(task, 'Only a finished task can be deleted. Cancel it first.');
        return remove(tx, [task]);
      });
    }
    let count = 0;
    for (const state of target.state ? [target.state] : FINAL_STATES) {
      count += await this.changeAll(target.type, state, remove);
    }
    return count;
  }

  /** Calls `change` on one task in a transaction. Rejects with `NOT_FOUND` if the task does not exist. */
  changeOne<T>(id: string, change: (tx: Transaction, task: StoredTask) => T | Promise<T>): Promise<T> {
    return this.#transactions.run(async (tx) => {
      await tx.load([id]);
      const task = tx.get(id);
      if (!task || isPastRetention(task, tx.now)) throw taskNotFoundError(id);
      return change(tx, task);
    });
  }

  /**
   * Calls `change` on all tasks of a type that are in `state`, oldest first and in several commits. Resolves with the
   * sum of what `change` returned. All ids are listed before the first change, so that a retry of all failed tasks ends
   * even if they fail again at once.
   */
  async changeAll(type: string, state: TaskState, change: BulkTaskChange): Promise<number> {
    const ids: string[] = [];
    let page: Position[] = [];
    do {
      page = await this.#store.list({ type, state, after: page.at(-1), limit: 10 * TASKS_PER_COMMIT });
      for (const { id } of page) ids.push(id);
    } while (page.length > 0);

    let count = 0;
    for (const some of chunks(ids.reverse(), TASKS_PER_COMMIT)) {
      count += await this.#transactions.run(async (tx) => {
        await tx.load(some);
        const tasks = some
          .map((id) => tx.get(id))
          .filter((task): task is StoredTask => task?.state === state && !isPastRetention(task, tx.now));
        return (await change(tx, tasks)) ?? 0;
      });
    }
    return count;
  }
}

/** A run with deferred events is left to the process that applies them, which also stops the rest of its work. */
function hasWorkToStop(task: StoredTask | undefined): boolean {
  const { cancelling, stopping, deferred } = task?.run ?? {};
  return Boolean(cancelling && stopping && !deferred) && !isFinal(task!.state);
}

function wrongState({ id, state }: StoredTask, advice: string): MillraceError {
  return new MillraceError('CONFLICT', `Task ${id} is in the state ${state}. ${advice}`);
}
