import { constants } from 'node:os';
import type { Backend } from '../../src/core/backend.js';
import { ignore, isMillraceError, messageOf } from '../../src/core/errors.js';
import type { JsonFlag } from '../connect.js';
import { EXIT_FAILED, inUserTerms } from '../failure.js';
import { pushLabels, type PushFlags } from '../input/push-flags.js';
import { note, printInTurn, whenReaderLeaves } from '../output/streams.js';
import { counted, printable } from '../output/text.js';
import { Shutdown } from '../serve/shutdown.js';
import { warnIfUnannounced } from '../type-warning.js';
import type { EachFlags } from './flags.js';
import { Progress } from './progress.js';
import { Results } from './results.js';
import { SeenIds } from './seen-ids.js';
import { openSource, type Source } from './source.js';
import { refusalOfRow, type RowSpec } from './specs.js';

type Flags = EachFlags & PushFlags & JsonFlag & { wait?: boolean };

/** How far the pushing has come. */
class Tally {
  rows = 0;
  #lastLine = 0;
  /** Sent, and not answered. */
  inDoubt: readonly RowSpec[] = [];

  stored(batch: readonly RowSpec[]): void {
    this.rows += batch.length;
    this.#lastLine = batch.at(-1)!.line;
    this.inDoubt = [];
  }

  describe({ id, idField }: Flags): string {
    const certain =
      this.rows === 0
        ? 'No row went in'
        : `The first ${this.rows === 1 ? 'row' : counted(this.rows, 'row')} went in, up to the one on line ${this.#lastLine}`;
    const [first, last] = [this.inDoubt[0], this.inDoubt.at(-1)];
    const doubt = first ? `; those on lines ${first.line} to ${last!.line} may have` : '';
    if (this.rows === 0 && !first) return `${certain}.`;
    const advice =
      (id ?? idField) === undefined
        ? 'With --id or --id-field, a second go would push nothing twice.'
        : 'The same command again pushes only the rest.';
    return `${certain}${doubt}, and none after. ${advice}`;
  }
}

async function checkRows(source: Source, flags: Flags): Promise<number> {
  const ids = flags.idField === undefined ? undefined : new SeenIds(source.name);
  const progress = new Progress('Checking', undefined);
  let rows = 0;
  try {
    for await (const batch of source.batches((text) => progress.note(text), new AbortController().signal)) {
      for (const spec of batch) ids?.add(spec);
      progress.update((rows += batch.length));
    }
    return rows;
  } catch (error) {
    throw Object.assign(error as Error, { message: `${messageOf(error)} Nothing was pushed.` });
  } finally {
    progress.stop();
  }
}

async function store(backend: Backend, batch: readonly RowSpec[], name: string, tally: Tally): Promise<void> {
  tally.inDoubt = batch;
  try {
    await inUserTerms(pushLabels('options'), () => backend.push(batch.map(({ line, ...spec }) => spec)));
    tally.stored(batch);
  } catch (error) {
    if (!isMillraceError(error) || error.code === 'UNAVAILABLE') throw error;
    tally.inDoubt = [];
    const place = /^inputs\[(\d+)\]/.exec(error.path ?? '')?.[1];
    const row =
      place === undefined
        ? batch.findLast(({ id }) => error.message.includes(`id ${JSON.stringify(id)}`))
        : batch[Number(place)];
    if (row) error.message = refusalOfRow(name, row.line, error.message.replace(/inputs\[\d+\]/g, 'input'));
    throw error;
  }
}

/** A file is checked to its end before its first row is pushed. A pipe can be read only once. */
export async function pushEach(
  backend: Backend,
  type: string,
  flags: Flags,
  maxValueBytes: number,
): Promise<void> {
  const source = await openSource(backend, type, flags, maxValueBytes);
  const total = source.canBeReadTwice ? await checkRows(source, flags) : undefined;
  await warnIfUnannounced(backend, type, ', so the tasks wait for one');
  const { isTTY } = process.stdout;
  const progress = new Progress(flags.wait ? 'Running' : 'Pushing', total, !(flags.wait && isTTY));
  const results = flags.wait
    ? new Results(backend, { name: source.name, json: flags.json === true, progress })
    : undefined;
  const [tally, stopping] = [new Tally(), new AbortController()];
  const stop = (signal: NodeJS.Signals): void => stopping.abort(128 + constants.signals[signal]);
  // Not a race with one long-lived promise, which would keep something of every batch.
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
  void new Shutdown().requested().then(stop);
  // The ids are only a by-product, so the pushing goes on without a reader.
  whenReaderLeaves(() => results && stop('SIGPIPE'));

  try {
    try {
      for await (const batch of source.batches(
        total === undefined ? (text) => progress.note(text) : ignore,
        stopping.signal,
      )) {
        await store(backend, batch, source.name, tally);
        if (!results) progress.update(tally.rows);
        const ids = (): string[] =>
          batch.map(({ id }) => (flags.json ? printable(JSON.stringify({ id })) : id));
        await unlessStopped(results ? results.add(batch) : isTTY ? undefined : printInTurn(ids().join('\n')));
      }
    } finally {
      if (tally.inDoubt.length === 0) await unlessStopped(results?.allPrinted());
    }
  } catch (error) {
    throw Object.assign(error as Error, { message: `${messageOf(error)} ${tally.describe(flags)}` });
  } finally {
    progress.stop();
  }

  if (stopping.signal.aborted) {
    process.exitCode = stopping.signal.reason as number;
    return note(`Stopped. ${tally.describe(flags)}`);
  }
  if (!results)
    return note(tally.rows === 0 ? `${source.name} has no rows.` : `Pushed ${counted(tally.rows, 'task')}.`);
  if (results.failed > 0) process.exitCode = EXIT_FAILED;
  note(
    `${counted(results.printed - results.failed, 'task')} succeeded${results.failed > 0 ? `, and ${results.failed.toLocaleString('en-US')} did not` : ''}.`,
  );
}
