import { access, constants, realpath, stat } from 'node:fs/promises';
import { basename, delimiter, isAbsolute, join, relative, resolve, sep } from 'node:path';
import { checkText, show } from '../model/checks.js';
import { invalid } from '../model/errors.js';
import { NonRetryableError } from '../model/retry.js';
import { withoutUndefined } from '../util/collections.js';
import { checkAllowList, checkSecrets, checkTexts } from './options.js';
import type { ProgramLaunch } from './program.js';

export interface CommandRules {
  /** The programs that may run. Each is a name to find on the worker's PATH, or an absolute path. */
  allow: readonly string[];
  /** The environment variables that an input may set. By default it may set none. */
  allowEnv?: readonly string[];
  /** Environment variables for every program. They are not stored with the tasks, so secrets belong here. */
  env?: Readonly<Record<string, string>>;
  /** The folder in which programs run. An input may choose a folder inside it. The default is the worker's own. */
  cwd?: string;
}

/** The only variables that a program inherits. The others may hold the worker's secrets, such as its Redis URL. */
const INHERITED = ['PATH', 'HOME', 'USER', 'LANG', 'LC_ALL', 'TZ', 'TMPDIR'];
/** Variables that `allowEnv` may not name, because an input that set one could choose the code that runs. */
const LOADS_CODE = /^(PATH|LD_.*|DYLD_.*|GCONV_PATH|NODE_OPTIONS|BASH_ENV)$/i;

/**
 * Decides for the built-in task `command` which program an input may run, with which variables, and in which folder.
 */
export class CommandPolicy {
  readonly #programs: readonly string[];
  readonly #settable: readonly string[];
  readonly #env: Readonly<Record<string, string>>;
  readonly #root: string;

  constructor({ allow, allowEnv = [], env = {}, cwd = '.' }: CommandRules) {
    this.#programs = checkAllowList(allow, 'command.allow');
    this.#settable = checkTexts(allowEnv, 'command.allowEnv');
    this.#env = checkSecrets(env, 'command.env');
    this.#root = resolve(checkText(cwd, 'command.cwd'));
    this.#programs.forEach((program, index) => {
      if (isAbsolute(program) || (program !== '' && basename(program) === program)) return;
      throw invalid(`command.allow[${index}]`, `must be a name or an absolute path, not ${show(program)}.`);
    });
    const unsafe = this.#settable.find((name) => LOADS_CODE.test(name));
    if (unsafe) throw invalid('command.allowEnv', `cannot hold ${unsafe}, which decides what code runs.`);
  }

  /**
   * Checks what an input asks for, and resolves with the file, folder and environment to start. It rejects with a
   * `NonRetryableError` if the rules forbid the request.
   */
  async admit(
    program: string,
    variables: Readonly<Record<string, string>>,
    cwd: string,
  ): Promise<ProgramLaunch> {
    if (!this.#programs.includes(program)) {
      throw new NonRetryableError(
        `The program ${show(program)} is not allowed. Allowed are: ${this.#programs.join(', ')}.`,
      );
    }
    const refused = Object.keys(variables).find((name) => !this.#settable.includes(name));
    if (refused !== undefined) {
      throw new NonRetryableError(`The variable ${show(refused)} is not among those that allowEnv names.`);
    }
    const inherited = withoutUndefined(
      Object.fromEntries(INHERITED.map((name) => [name, process.env[name]])),
    );
    const env = { ...inherited, ...this.#env, ...variables };
    // Relative folders are dropped from PATH. This lookup, and that of `#!/usr/bin/env`, could otherwise find a
    // program in the folder that the input chose.
    const folders = (env.PATH ?? '').split(delimiter).filter((folder) => isAbsolute(folder));
    env.PATH = folders.length > 0 ? folders.join(delimiter) : undefined;
    return { cwd: await this.#resolveFolder(cwd), file: await locate(program, folders), env };
  }

  /** Resolves the input's `cwd`. Symbolic links are followed first, so that none can lead out of the root. */
  async #resolveFolder(cwd: string): Promise<string> {
    const root = await realpath(this.#root);
    const folder = await realpath(resolve(root, cwd)).catch(() => undefined);
    if (folder !== undefined && isWithin(root, folder) && (await stat(folder)).isDirectory()) return folder;
    throw new NonRetryableError(`The cwd ${show(cwd)} is not a folder inside ${root}.`);
  }
}

function isWithin(root: string, path: string): boolean {
  const relativePath = relative(root, path);
  return relativePath.split(sep)[0] !== '..' && !isAbsolute(relativePath);
}

async function locate(program: string, folders: readonly string[]): Promise<string> {
  for (const file of isAbsolute(program) ? [program] : folders.map((folder) => join(folder, program))) {
    if (await isExecutable(file)) return file;
  }
  // This error may be retried, because the next attempt may go to a worker that has the program.
  throw new Error(`The program ${program} is not installed on this worker, or is not executable.`);
}

async function isExecutable(file: string): Promise<boolean> {
  try {
    await access(file, constants.X_OK);
    return (await stat(file)).isFile();
  } catch {
    return false;
  }
}
