// How the command fails: its exit codes, and the one line that it prints for an error.
import { CommanderError } from 'commander';
import { isMillraceError, messageOf, MillraceError, type ErrorCode } from '../src/for-cli/basics.js';
import { note } from './output/streams.js';

export const EXIT_FAILED = 1;
export const EXIT_USAGE_ERROR = 2;

const USAGE_ERROR_CODES: readonly ErrorCode[] = ['INVALID_INPUT', 'INVALID_FLOW', 'TOO_LARGE'];
/**
 * Matches the user and password in a URL. It passes over text that starts with a bracket, so that the message that
 * shows a URL's form keeps its `[user:password@]`.
 */
const CREDENTIALS = /(:\/\/)(?![/[])\S*@/g;
const SECRET_PARAMETERS = /([?&][\w-]*(?:password|key)=)\S*/gi;

/**
 * Makes the error for a mistake in the arguments, the settings or the files that they name. It leads to exit code 2.
 */
export function usageError(message: string): MillraceError {
  return new MillraceError('INVALID_INPUT', message);
}

export function exitCodeOf(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : EXIT_USAGE_ERROR;
  return isMillraceError(error) && USAGE_ERROR_CODES.includes(error.code) ? EXIT_USAGE_ERROR : EXIT_FAILED;
}

/** Prints an error on stderr as one line, with no stack trace and no password. */
export function reportError(error: unknown): void {
  let message = messageOf(error);
  if (error instanceof CommanderError) {
    if (error.exitCode === 0 || error.code === 'commander.help') return;
    // The value of an unknown flag, such as --token=..., may be a secret, so it is cut from the message.
    if (error.code === 'commander.unknownOption') message = message.replace(/=[^]*'/, "'");
    message = `${message.replace(/^error: /, '').replace(/\.$/, '')}. See --help.`;
  }
  const line = message.replace(/\s*\n\s*/g, ' ');
  note(`millrace: ${line.replace(SECRET_PARAMETERS, '$1***').replace(CREDENTIALS, '$1***@')}`);
}

/**
 * Maps the `path` of a library error, such as `options.lease`, to the user's name for that option, such as `--lease`.
 */
export type OptionLabels = Readonly<Record<string, string>>;

/**
 * Runs `work`. If the library refuses an option that has a label, the message names the flag, variable or line of
 * millrace.yaml that the value came from.
 *
 * Such an error is replaced with a new one that keeps only the code and the message. To test the original's class or
 * fields, catch it inside `work`.
 */
export async function inUserTerms<T>(labels: OptionLabels, work: () => T | Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    if (!isMillraceError(error) || !error.path || !Object.hasOwn(labels, error.path)) throw error;
    const label = labels[error.path]!;
    throw new MillraceError(
      error.code,
      error.message.replace(error.path, () => label),
    );
  }
}
