// The command's stdout and stderr. Data goes to stdout, so that it can be piped, and messages for a person go to
// stderr. This module holds state, so the build keeps it to one copy (scripts/join-entries.js).
import { ignore } from '../../src/for-cli/basics.js';
import { printable } from './text.js';

const { stdout, stderr } = process;
/** The real writer of stdout, saved before `reserveStdout` can redirect `stdout.write`. */
const writeData = stdout.write.bind(stdout);

/** Prints a line of data on stdout. The caller must escape any text from a user with `printable`. */
export function print(text: string): void {
  writeData(`${text}\n`);
}

/**
 * Prints a line of data, and resolves once it is written. Awaiting it keeps output from piling up behind a slow
 * reader.
 */
export function printWithBackpressure(text: string): Promise<void> {
  return new Promise((resolve) => writeData(`${text}\n`, () => resolve()));
}

/** Prints one line for a person on stderr, with control characters escaped. */
export function note(text: string): void {
  stderr.write(`${printable(text)}\n`);
}

/** Redirects to stderr whatever users' code writes to stdout, so that stdout holds only the command's data. */
export function reserveStdout(): void {
  stdout.write = stderr.write.bind(stderr);
}

let stdoutClosed: () => void = () => process.exit();

/** Sets what happens when the reader of stdout goes away, as `head` does. By default the process exits at once. */
export function onStdoutClosed(listener: () => void): void {
  stdoutClosed = listener;
}

export function handleOutputErrors(): void {
  stdout.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code === 'EPIPE') return stdoutClosed();
    note(`millrace: Cannot write the output: ${error.message}`);
    process.exit(1);
  });
  stderr.on('error', ignore);
}

/** Ends the process once everything that it printed has been written. */
export async function exit(): Promise<never> {
  await new Promise((resolve) => writeData('', resolve));
  await new Promise((resolve) => stderr.write('', resolve));
  process.exit();
}
