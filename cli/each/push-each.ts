// `millrace push --each`: pushes one task for each row of a file or of stdin. The rows are read and pushed in
// batches, so the input may be larger than memory. If the command fails or is stopped, it says which rows went in.
import { constants } from 'node:os';
import { ignore, isMillraceError, messageOf, type Backend } from '../../src/for-cli/basics.js';
import type { JsonFlag } from '../connect.js';
import { EXIT_FAILED, inUserTerms } from '../failure.js';
import { pushLabels, type PushFlags } from '../input/push-flags.js';
import { pushedTask } from '../output/pushed-task.js';
import { note, printWithBackpressure, onStdoutClosed } from '../output/streams.js';
import { counted, printable } from '../output/text.js';
import { ShutdownSignals } from '../serve/shutdown.js';
import { warnIfUnannounced } from '../type-warning.js';
import type { EachFlags } from './flags.js';
import { RowProgressBar } from './progress.js';
import { ResultPrinter } from './result-printer.js';
import { SeenIds } from './seen-ids.js';
import { openRowSource, type RowSource } from './source.js';
import { refusalOfRow, type PushedRow, type RowSpec } from './specs.js';

type PushEachFlags = EachFlags & PushFlags & JsonFlag & { wait?: boolean };

/** Counts the rows that the queue has stored, for the message that follows a failure or a signal. */
class PushedRows {
  rows = 0;
  /** How many of the rows were merged into an earlier task. */
  duplicates = 0;
  #lastLine = 0;
  /** The batch that was sent and has had no answer. Its rows may or may not be stored. */
  unconfirmed: readonly RowSpec[] = [];

  confirm(batch: readonly PushedRow[]): void {
    this.rows += batch.length;
    this.duplicates += batch.filter(({ duplicate }) => duplicate).length;
    this.#lastLine = batch.at(-1)!.line;
    this.unconfirmed = [];
  }

  describe({ id, idField }: PushEachFlags): string {
    const certain =
      this.rows === 0
        ? 'No row went in'
        : `The first ${this.rows === 1 ? 'row' : counted(this.rows, 'row')} went in, up to the one on line ${this.#lastLine}`;
    const [first, last] = [this.unconfirmed[0], this.unconfirmed.at(-1)];
    const doubt = first ? `; those on lines ${first.line} to ${last!.line} may have` : '';
    if (this.rows === 0 && !first) return `${certain}.`;
    const advice =
      (id ?? idField) === undefined
        ? 'Had --id or --id-field been given, the same command again would push only the rest.'
        : 'The same command again pushes only the rest.';
    return `${certain}${doubt}, and none after. ${advice}`;
  }
}

/** Reads and checks every row without pushing any, and returns the number of rows. */
async function checkRows(source: RowSource, flags: PushEachFlags): Promise<number> {
  const ids = flags.idField === undefined ? undefined : new SeenIds(source.name);
  const progress = new RowProgressBar('Checking', undefined);
  let rows = 0;
  try {
    for await (const batch of source.batches((text) => progress.note(text), new AbortController().signal)) {
      for (const spec of batch) ids?.add(spec);
      rows += batch.length;
      progress.update(rows);
    }
    return rows;
  } catch (error) {
    throw Object.assign(error as Error, { message: `${messageOf(error)} Nothing was pushed.` });
  } finally {
    progress.stop();
  }
}

/** Pushes one batch. If the queue refuses the batch because of one row, the error names that row's line. */
async function pushBatch(
  backend: Backend,
  batch: readonly RowSpec[],
  name: string,
  pushed: PushedRows,
): Promise<PushedRow[]> {
  pushed.unconfirmed = batch;
  try {
    const merged = await inUserTerms(pushLabels('options'), () =>
      backend.push(batch.map(({ line, ...spec }) => spec)),
    );
    const rows = batch.map((spec) => ({ line: spec.line, ...pushedTask(spec, merged?.get(spec.id)) }));
    pushed.confirm(rows);
    return rows;
  } catch (error) {
    // After a lost connection the batch may have been stored. Any other refusal means that it was not.
    if (!isMillraceError(error) || error.code === 'UNAVAILABLE') throw error;
    pushed.unconfirmed = [];
    // A refused input is named by its index in the error's path, and a conflicting id by the error's `taskId`.
    const index = /^inputs\[(\d+)\]/.exec(error.path ?? '')?.[1];
    const row = index === undefined ? batch.findLast(({ id }) => id === error.taskId) : batch[Number(index)];
    if (row) error.message = refusalOfRow(name, row.line, error.message.replace(/inputs\[\d+\]/g, 'input'));
    throw error;
  }
}

function printIds(rows: readonly PushedRow[], { json }: JsonFlag): Promise<void> {
  const lines = rows.map(({ line, ...task }) => (json ? printable(JSON.stringify(task)) : task.id));
  return printWithBackpressure(lines.join('\n'));
}

/** Says how many tasks were pushed or, with `results`, how they ended. */
function summaryOf({ rows, duplicates }: PushedRows, results: ResultPrinter | undefined): string {
  const merged =
    duplicates === 0
      ? ''
      : ` ${counted(duplicates, 'row')} ${duplicates === 1 ? 'was a duplicate' : 'were duplicates'}, and added no task.`;
  if (!results) return `Pushed ${counted(rows - duplicates, 'task')}.${merged}`;
  const failures = results.failed > 0 ? `, and ${results.failed.toLocaleString('en-US')} did not` : '';
  // Several rows can share one task, whose result then counts once for each of them.
  const succeeded = counted(results.printed - results.failed, duplicates > 0 ? 'row' : 'task');
  return `${succeeded} succeeded${failures}.${merged}`;
}

/**
 * Pushes a task for each row. A file is checked to its end before its first row is pushed. A pipe can be read only
 * once, so its rows are checked as they are pushed.
 */
export async function pushEach(
  backend: Backend,
  type: string,
  flags: PushEachFlags,
  maxValueBytes: number,
): Promise<void> {
  const source = await openRowSource(backend, type, flags, maxValueBytes);
  const total = source.canBeReadTwice ? await checkRows(source, flags) : undefined;
  await warnIfUnannounced(backend, type, ', so the tasks wait for one');
  const { isTTY } = process.stdout;
  const progress = new RowProgressBar(flags.wait ? 'Running' : 'Pushing', total, !(flags.wait && isTTY));
  const results = flags.wait
    ? new ResultPrinter(backend, { name: source.name, json: flags.json === true, progress })
    : undefined;
  const pushed = new PushedRows();
  // The reason of an abort is the exit code, which by the shell's convention is 128 plus the signal's number.
  const stopping = new AbortController();
  const stop = (signal: NodeJS.Signals): void => stopping.abort(128 + constants.signals[signal]);
  // Waits for `work` or for a stop, whichever comes first. `Promise.race` with one long-lived promise would do the
  // same, but that promise would keep a callback for every batch.
  const unlessStopped = (work: Promise<void> | undefined): Promise<void> =>
    new Promise((resolve, reject) => {
      const { signal } = stopping;
      const leave = (): void => resolve();
      if (signal.aborted) leave();
      signal.addEventListener('abort', leave);
      void Promise.resolve(work)
        .then(resolve, reject)
        .finally(() => signal.removeEventListener('abort', leave));
    });
  void new ShutdownSignals().requested().then(stop);
  // If the reader of stdout goes away, only --wait stops. Without it stdout holds just the ids, so the pushing goes
  // on.
  onStdoutClosed(() => results && stop('SIGPIPE'));

  try {
    try {
      for await (const batch of source.batches(
        total === undefined ? (text) => progress.note(text) : ignore,
        stopping.signal,
      )) {
        const rows = await pushBatch(backend, batch, source.name, pushed);
        if (!results) progress.update(pushed.rows);
        if (results) await unlessStopped(results.add(rows));
        else if (!isTTY) await unlessStopped(printIds(rows, flags));
      }
    } finally {
      if (pushed.unconfirmed.length === 0) await unlessStopped(results?.allPrinted());
    }
  } catch (error) {
    throw Object.assign(error as Error, { message: `${messageOf(error)} ${pushed.describe(flags)}` });
  } finally {
    progress.stop();
  }

  if (stopping.signal.aborted) {
    process.exitCode = stopping.signal.reason as number;
    return note(`Stopped. ${pushed.describe(flags)}`);
  }
  if (results && results.failed > 0) process.exitCode = EXIT_FAILED;
  note(!results && pushed.rows === 0 ? `${source.name} has no rows.` : summaryOf(pushed, results));
}
