// `millrace init`: writes a task, a producer and a test into the current folder, and prints what to run next. It never
// changes a file that exists.
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { posix } from 'node:path';
import { messageOf } from '../../src/for-cli/basics.js';
import { readTextFile } from '../input/read-text.js';
import { print } from '../output/streams.js';
import { nextCommands, type RunnableFiles } from './next-commands.js';
import { hasPackage, inspectProject, MAX_FILE_BYTES, type Project } from './project.js';
import { producerText, tasksText, testText } from './templates.js';
import { testSetupOf, type TestSetup } from './test-runner.js';

/** What may follow a module's name in the name of a file or folder that an import of that module finds. */
const MODULE_ENDINGS = ['', '.ts', '.tsx', '.mts', '.js', '.jsx', '.mjs', '.json'];

export async function init(): Promise<void> {
  const project = await inspectProject();
  const tests = await testSetupOf(project);
  const files = await writeFiles(project, tests);
  if (!hasPackage(project, 'millrace'))
    print('\nThese files import millrace, which is not installed in this folder. Install it first.');
  for (const { purpose, command } of nextCommands(project, tests, files))
    print(`\n${purpose}:\n  ${command}`);
}

async function writeFiles(project: Project, tests: TestSetup): Promise<RunnableFiles> {
  const { sourceFolder, extension, importExtension } = project;
  const name = await tasksModuleName(project);
  const base = posix.join(sourceFolder, name);
  const tasks = base + extension;
  // The other two files use the example task, which a module that the user has written or edited may not have.
  if (!(await writeIfAbsent(tasks, tasksText(project)))) return { tasks };

  const importFrom = (folder: string): string =>
    posix.relative(folder, base).replace(/^(?!\.\.\/)/, './') + importExtension;
  return {
    tasks,
    producer: await writeIfAbsent(
      posix.join(sourceFolder, `producer${extension}`),
      producerText(project, importFrom(sourceFolder)),
    ),
    test: await writeIfAbsent(
      posix.join(tests.folder, name + tests.suffix + extension),
      testText(project, tests, importFrom(tests.folder)),
    ),
  };
}

/** Returns `tasks`, unless the project has something else of that name, whose imports a new file would take over. */
async function tasksModuleName({ sourceFolder, extension }: Project): Promise<string> {
  const base = posix.join(sourceFolder, 'tasks');
  if (!MODULE_ENDINGS.some((ending) => existsSync(base + ending))) return 'tasks';
  const text = existsSync(base + extension) ? await readTextFile(base + extension, MAX_FILE_BYTES) : '';
  return /["']millrace["']/.test(text) ? 'tasks' : 'millrace-tasks';
}

/** Writes a file unless it exists. Returns its path if the file now has this text, and undefined if it has another. */
async function writeIfAbsent(path: string, text: string): Promise<string | undefined> {
  if (existsSync(path)) {
    print(`Kept ${path}, which already exists.`);
    return (await readTextFile(path, MAX_FILE_BYTES)) === text ? path : undefined;
  }
  try {
    mkdirSync(posix.dirname(path), { recursive: true });
    writeFileSync(path, text, { flag: 'wx' });
  } catch (error) {
    throw new Error(`Cannot write ${path}: ${messageOf(error)}`, { cause: error });
  }
  print(`Wrote ${path}`);
  return path;
}
