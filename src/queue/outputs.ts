import { types } from 'node:util';
import { ignore, messageOf, MillraceError } from '../model/errors.js';
import type { JsonText } from '../model/json.js';
import { CALL_TIMEOUT_MS } from '../model/limits.js';
import type { ResultsStore } from '../model/results-store.js';
import type { StoredTask, TaskValues } from '../store/store.js';
import { endsWithin } from '../util/async.js';

/**
 * Reads and writes the outputs that are kept in the user's `results` store. The record of such a task holds only an
 * `outputKey`. Without the `results` option, outputs are kept in the queue's own store.
 */
export class Outputs {
  readonly #namespace: string;
  #results: ResultsStore | undefined;
  /** What calls must wait for before they use the store. It is undefined once that has happened. */
  #opening: Promise<void> | undefined;

  constructor(namespace: string) {
    this.#namespace = namespace;
  }

  /** Sets the store. Calls wait for `opening`, because a setup's store may need the connection that `start` opens. */
  use(results: ResultsStore | undefined, opening: Promise<void> | undefined): void {
    this.#results = results;
    this.#opening = opening;
    void opening?.then(() => {
      if (this.#opening === opening) this.#opening = undefined;
    });
  }

  /** Whether this queue was given a `results` store. */
  get areExternal(): boolean {
    return this.#results !== undefined;
  }

  /**
   * Whether this task's output goes to the `results` store. The output of a node's task never does, because its run
   * needs the output within the commit that records it. The same holds for a child of `ctx.run` and its parent.
   */
  holds(task: StoredTask): boolean {
    return this.areExternal && task.job === undefined && !task.waiters;
  }

  /**
   * Returns the key for the output of one attempt. The key includes the claim's token, so that a worker that has lost
   * the task cannot overwrite the output of the worker that has taken it over.
   */
  keyOf(id: string, token: string): string {
    return `${this.#namespace}:${id}:${token}`;
  }

  async put(key: string, outputJson: JsonText): Promise<void> {
    // Keyv reports a failure by resolving with false.
    if ((await this.#call('set', (results) => results.set(key, outputJson))) !== false) return;
    throw new MillraceError('UNAVAILABLE', 'The results store did not take the output.');
  }

  /**
   * Returns a task's output from wherever it is kept. Rejects with `NOT_FOUND` if the `results` store has dropped it.
   */
  async resolve({ task, outputJson }: TaskValues): Promise<JsonText | undefined> {
    const key = task.outputKey;
    if (key === undefined) return outputJson;
    const text = await this.#call('get', (results) => results.get(key));
    if (typeof text === 'string') return text;
    throw new MillraceError('NOT_FOUND', `The results store no longer has the output of task ${task.id}.`);
  }

  /** Deletes an output from the `results` store in the background, and ignores a failure. */
  discard(key: string | undefined): void {
    if (key !== undefined && this.#results)
      this.#call('delete', (results) => results.delete(key)).catch(ignore);
  }

  discardFor(tasks: readonly StoredTask[]): void {
    for (const task of tasks) this.discard(task.outputKey);
  }

  async #call(name: string, use: (results: ResultsStore) => unknown): Promise<unknown> {
    if (this.#opening && this.#results && !(await endsWithin(this.#opening, CALL_TIMEOUT_MS)))
      throw new MillraceError(
        'UNAVAILABLE',
        'The results store is not open, because a setup is still starting.',
      );
    if (!this.#results) {
      const advice =
        "Give it the same results option or setup as the task's worker, or call a gateway that has it.";
      throw new MillraceError(
        'UNAVAILABLE',
        `The output is in a results store that this process lacks. ${advice}`,
      );
    }
    try {
      const answer = use(this.#results);
      if (types.isPromise(answer) && !(await endsWithin(answer, CALL_TIMEOUT_MS)))
        throw new Error('no answer');
      return await answer;
    } catch (cause) {
      throw new MillraceError('UNAVAILABLE', `The results store failed in ${name}: ${messageOf(cause)}`, {
        cause,
      });
    }
  }
}
