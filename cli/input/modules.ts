// Finds and imports the user's modules and flow files that a command names.
import { readdir, stat } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { isSetup, isTask, setupsAmong, type SetupDefinition } from '../../src/for-cli/basics.js';
import { importExports } from '../../src/for-cli/modules.js';
import type { Task } from '../../src/index.js';
import { usageError } from '../failure.js';
import { isFlowFile, isMarkedAsFlow } from '../flow/file-names.js';
import { knownFromTasks } from '../flow/known.js';
import { explainLoadFailure } from './load-failure.js';
import { cannotRead } from './read-text.js';

const MODULE = /\.([mc]?ts|tsx|[mc]?js)$/;
const SKIPPED_FILE = /^\.|\.(d|test|spec)\.\w+$/;
const SKIPPED_FOLDER = /^(\..*|node_modules|tests?|__tests__)$/;

export interface LoadedModules {
  /** The task types and the flows. */
  readonly tasks: readonly Task[];
  readonly setups: readonly SetupDefinition[];
}

/** Returns every task and flow in these files and folders, for a command that runs none of them. */
export async function loadTasks(
  paths: readonly string[],
  except?: readonly string[],
): Promise<readonly Task[]> {
  return (await loadModules(paths, except)).tasks;
}

/**
 * Returns every task, flow and setup in these files and folders. Each path must hold at least one. The flow files in
 * `except` are passed over, which lets `flow check` report their problems itself.
 */
export async function loadModules(
  paths: readonly string[],
  except: readonly string[] = [],
): Promise<LoadedModules> {
  const setups: SetupDefinition[] = [];
  const found = new Map<string, { task: Task; file: string }>();
  const add = (task: Task, file: string): void => {
    const first = found.get(task.name);
    if (!first) found.set(task.name, { task, file });
    else if (first.task !== task) throw nameClash(task.name, first.file, file);
  };
  const all = (): Task[] => Array.from(found.values(), ({ task }) => task);
  const flowFiles: string[] = [];
  for (const path of paths) {
    const files = await modulesAt(path);
    flowFiles.push(
      ...files.filter(
        (file) => isFlowFile(file) && !except.some((other) => resolve(other) === resolve(file)),
      ),
    );
    let exportsAny = files.some(isFlowFile);
    for (const file of files.filter((each) => !isFlowFile(each))) {
      const exported = await exportsOf(file);
      exportsAny ||= exported.some((value) => isTask(value) || isSetup(value));
      for (const task of exported.filter(isTask)) add(task, file);
      setups.push(...exported.filter(isSetup));
    }
    if (!exportsAny) {
      throw usageError(`${path} exports no task. Write: export const name = task({ name, run }).`);
    }
  }
  if (flowFiles.length > 0) {
    const { checkFiles, flowOf, isCertain, refuseProblems } = await import('../flow/files.js');
    for (const file of refuseProblems(await checkFiles(flowFiles, knownFromTasks(all())), isCertain))
      add(flowOf(file), file.path);
  }
  return { tasks: all(), setups: setupsAmong(setups) };
}

/** Keeps what a process needs that reads outputs and runs no handlers: the setups that give a results store. */
export function forReadingOutputs({ setups }: LoadedModules): LoadedModules {
  return { tasks: [], setups: setups.filter(({ results }) => results) };
}

/**
 * Returns the path if it is a module or a flow file. For a folder, returns such files at any depth, apart from tests.
 */
export async function modulesAt(path: string): Promise<string[]> {
  try {
    if ((await stat(path)).isDirectory()) return await modulesIn(path);
  } catch (error) {
    throw cannotRead((error as NodeJS.ErrnoException).path ?? path, error);
  }
  if (MODULE.test(path) || isFlowFile(path)) return [path];
  throw usageError(
    `${path} is not a module. Give a .ts or .js file, a flow in YAML or JSON, or a folder of them.`,
  );
}

async function modulesIn(folder: string): Promise<string[]> {
  const files: string[] = [];
  for (const entry of await readdir(folder, { withFileTypes: true })) {
    const path = join(folder, entry.name);
    if (entry.isDirectory()) files.push(...(SKIPPED_FOLDER.test(entry.name) ? [] : await modulesIn(path)));
    else if ((MODULE.test(entry.name) || isMarkedAsFlow(entry.name)) && !SKIPPED_FILE.test(entry.name))
      files.push(path);
  }
  return files.sort();
}

export async function exportsOf(file: string): Promise<unknown[]> {
  try {
    return await importExports(pathToFileURL(resolve(file)).href);
  } catch (error) {
    throw usageError(`Cannot load ${file}: ${await explainLoadFailure(file, error)}`);
  }
}

function nameClash(name: string, first: string, second: string): Error {
  const places = first === second ? `both in ${first}` : `in ${first} and ${second}`;
  return usageError(`Two tasks are named ${JSON.stringify(name)}, ${places}. Rename one of them.`);
}
