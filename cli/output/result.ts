import { taskResultError, type Backend, type TaskResult } from '../../src/for-cli/basics.js';
import { EXIT_FAILED, EXIT_USAGE_ERROR, reportError } from '../failure.js';
import { printJsonText, recordJson, spliceJson } from './json.js';
import { userFrames } from './record.js';

export interface ResultStyle {
  readonly json?: boolean;
  /** Whether this command gave the task its input. If a worker then refuses the input, that is a usage error. */
  readonly gaveInput?: boolean;
  /** Whether this command's push was merged into the task (see `PushedTask`). */
  readonly duplicate?: boolean;
}

/** Returns the task's record as JSON, or only its result if a short retention has already removed the record. */
export async function endedRecordJson(
  backend: Backend,
  result: TaskResult,
  duplicate: boolean | undefined,
): Promise<string> {
  const record = await backend.get(result.id);
  return record ? recordJson({ ...record, duplicate }) : spliceJson({ ...result, duplicate });
}

/**
 * Prints a task's output, or with --json its record. If the task did not succeed, it reports why and sets the exit
 * code.
 */
export async function printResult(backend: Backend, result: TaskResult, style: ResultStyle): Promise<void> {
  const { error, outputJson } = result;
  if (style.json) {
    printJsonText(await endedRecordJson(backend, result, style.duplicate));
  } else if (outputJson) {
    printJsonText(outputJson);
  }
  if (!error) return;
  // For an error that the handler threw, this finds the file and line in the top frame of the user's code.
  const place =
    error.code === 'TASK_FAILED' ? /([^/\\(]+:\d+):\d+\)?$/.exec(userFrames(error)[0] ?? '') : null;
  reportError(taskResultError(result, error).message + (place ? ` (${place[1]})` : ''));
  const refused = error.code === 'INVALID_INPUT' && error.path?.startsWith('input');
  process.exitCode = refused && style.gaveInput && !style.duplicate ? EXIT_USAGE_ERROR : EXIT_FAILED;
}
