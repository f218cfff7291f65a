import { SingleBar } from 'cli-progress';
import { note } from '../output/streams.js';

/** A progress bar on stderr, shown only if stderr is a terminal. Without a total, it shows only a count of rows. */
export class RowProgressBar {
  readonly #bar: SingleBar | undefined;

  /** The caller passes `isShown` as false when results are printed to the same terminal. */
  constructor(verb: string, total: number | undefined, isShown = true) {
    if (!isShown || !process.stderr.isTTY) return;
    this.#bar = new SingleBar({
      format:
        total === undefined
          ? `${verb} {value} rows`
          : `${verb} {bar} {value} of {total} rows, {eta_formatted} left`,
      formatValue: (value) => value.toLocaleString('en-US'),
      barsize: 24,
      barCompleteChar: '█',
      barIncompleteChar: '░',
      etaBuffer: 50,
      clearOnComplete: true,
      // Line wrapping stays on. If the bar turned it off, a command that is killed would leave the terminal that way.
      linewrap: true,
    });
    this.#bar.start(total ?? Number.MAX_SAFE_INTEGER, 0);
  }

  update(rows: number): void {
    this.#bar?.update(rows);
  }

  /** Prints a line on stderr, after erasing the bar from the current line. */
  note(text: string): void {
    if (this.#bar) process.stderr.write('\r\x1b[K');
    note(text);
  }

  stop(): void {
    this.#bar?.stop();
  }
}
