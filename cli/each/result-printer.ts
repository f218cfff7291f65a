import { taskResultError, ignore, type Backend, type TaskResult } from '../../src/for-cli/basics.js';
import { onOneLine } from '../output/json.js';
import { endedRecordJson } from '../output/result.js';
import { printWithBackpressure } from '../output/streams.js';
import type { RowProgressBar } from './progress.js';
import type { PushedRow } from './specs.js';

/** Pushing pauses when it is this many rows ahead of printing, which bounds the memory that is used. */
const MAX_ROWS_AHEAD = 10_000;
const MAX_FAILURES_SHOWN = 10;

/** For `push --each --wait`: waits for the pushed tasks, and prints a line for each in the order of the rows. */
export class ResultPrinter {
  printed = 0;
  failed = 0;
  readonly #backend: Backend;
  readonly #options: { name: string; json: boolean; progress: RowProgressBar };
  readonly #batches: { rows: number; printed: Promise<void> }[] = [];
  /** Resolves when the latest batch is printed. Each batch is chained to the one before, which keeps the order. */
  #lastPrint: Promise<void> = Promise.resolve();
  #rowsAhead = 0;

  constructor(backend: Backend, options: { name: string; json: boolean; progress: RowProgressBar }) {
    this.#backend = backend;
    this.#options = options;
  }

  /** Starts to wait for a batch of stored tasks. Resolves when the caller may push the next batch. */
  async add(rows: readonly PushedRow[]): Promise<void> {
    const results = Promise.all(rows.map(({ id }) => this.#backend.wait(id, { resumed: true })));
    results.catch(ignore);
    this.#lastPrint = this.#lastPrint.then(async () => this.#print(await results, rows));
    this.#lastPrint.catch(ignore);
    this.#batches.push({ rows: rows.length, printed: this.#lastPrint });
    this.#rowsAhead += rows.length;
    while (this.#rowsAhead > MAX_ROWS_AHEAD) {
      await this.#batches[0]!.printed;
      this.#rowsAhead -= this.#batches.shift()!.rows;
    }
  }

  allPrinted(): Promise<void> {
    return this.#lastPrint;
  }

  async #print(results: readonly TaskResult[], rows: readonly PushedRow[]): Promise<void> {
    const { name, json, progress } = this.#options;
    results.forEach((result, index) => {
      if (result.error && ++this.failed <= MAX_FAILURES_SHOWN)
        progress.note(`${name}:${rows[index]!.line}: ${taskResultError(result, result.error).message}`);
    });
    const texts = json
      ? await Promise.all(
          results.map((result, index) => endedRecordJson(this.#backend, result, rows[index]!.duplicate)),
        )
      : results.map(({ outputJson }) => outputJson || 'null');
    await printWithBackpressure(texts.map(onOneLine).join('\n'));
    this.printed += results.length;
    progress.update(this.printed);
  }
}
