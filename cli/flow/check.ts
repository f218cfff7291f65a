// `millrace flow check`: prints the problems in flow files.
import type { Command } from 'commander';
import { pathText, problemText } from '../../src/for-cli/flows.js';
import { queueSettingLevel, withQueue, type JsonFlag } from '../connect.js';
import { EXIT_FAILED } from '../failure.js';
import { loadTasks } from '../input/modules.js';
import { printJson } from '../output/json.js';
import { note, print, reserveStdout } from '../output/streams.js';
import { counted, printable } from '../output/text.js';
import { LEVELS, loadSettings } from '../settings/settings.js';
import { checkFiles, isCertain, problemLine } from './files.js';
import { knownFromTasks, knownToQueue, type TasksAndFlows } from './known.js';

export interface FlowCheckFlags extends JsonFlag {
  tasks?: string[];
}

export async function check(paths: string[], flags: FlowCheckFlags, command: Command): Promise<void> {
  reserveStdout();
  const known = await gatherKnown(paths, flags, command);
  const files = await checkFiles(paths, known);
  const found = files.flatMap(({ path: file, problems }) =>
    problems.filter((problem) => known || isCertain(problem)).map((problem) => ({ file, problem })),
  );
  if (flags.json) {
    printJson(
      found.map(({ file, problem }) => {
        const { line, column, path } = problem;
        return { file, line, column, path: pathText(path), message: problemText(problem) };
      }),
    );
  } else {
    for (const { file, problem } of found) print(printable(problemLine(file, problem)));
  }
  note(
    `${found.length === 0 ? 'No problems' : counted(found.length, 'problem')} in ${counted(files.length, 'file')}.`,
  );
  if (!known)
    note('The names of tasks and of other flows were not checked. Give --tasks, --address or --redis.');
  if (found.length > 0) process.exitCode = EXIT_FAILED;
}

/**
 * Collects the tasks and flows that the files may name, from the --tasks modules and from the queue. With --tasks,
 * the queue is asked only if a flag names it. Otherwise a project's millrace.yaml would make every check depend on a
 * running queue. Returns undefined if there is nothing to ask.
 */
async function gatherKnown(
  paths: readonly string[],
  { tasks }: FlowCheckFlags,
  command: Command,
): Promise<TasksAndFlows | undefined> {
  const settings = await loadSettings(command);
  const level = queueSettingLevel(settings);
  const sources: TasksAndFlows[] = [];
  if (level >= (tasks ? LEVELS.flag : LEVELS.file)) sources.push(await withQueue(command, knownToQueue));
  if (tasks) sources.push(knownFromTasks(await loadTasks(tasks, paths)));
  if (sources.length === 0) return undefined;
  return { types: sources.flatMap(({ types }) => types), flows: sources.flatMap(({ flows }) => flows) };
}
