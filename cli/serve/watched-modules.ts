// Loads the modules of `millrace dev`, and knows which files must change for another load to give something else.
import { readFile } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { forgetUserModules, userModuleFiles } from '../../src/for-cli/modules.js';
import { loadModules, modulesAt, type LoadedModules } from '../input/modules.js';
import { nextChange, versionsOf, type FileVersions } from './file-changes.js';

export class WatchedModules {
  readonly #paths: readonly string[];
  /** The files that the last load has read, and those that configure it. */
  #files: readonly string[] = [];
  /** The paths in which a module that appears or goes away is a change. */
  #searched: readonly string[];
  /** What the files were like when they were loaded. It is undefined if one has changed during the load. */
  #versions: FileVersions | undefined;
  #hasLoaded = false;

  constructor(paths: readonly string[]) {
    this.#paths = paths;
    this.#searched = paths;
  }

  /** Loads the modules afresh. Even if it rejects, `changed` then waits for the files that it has tried. */
  async load(): Promise<LoadedModules> {
    const startedAt = Date.now();
    const before = await this.#look();
    if (this.#hasLoaded) forgetUserModules();
    this.#hasLoaded = true;
    const [outcome] = await Promise.allSettled([loadModules(this.#paths)]);

    const read = await userModuleFiles();
    const folders = [...new Set(read.map((file) => dirname(file)))];
    this.#files = [...read, ...(await configFilesFor(folders))];
    // The cure for a failed load may be a new file, which an import already names.
    this.#searched = outcome.status === 'fulfilled' ? this.#paths : [...this.#paths, ...folders];
    const after = await this.#look();
    const isOutdated = Array.from(after).some(([path, version]) =>
      before.has(path)
        ? !isDeepStrictEqual(before.get(path), version)
        : version && version.changedAt >= startedAt && version.changedAt < Date.now() + 1,
    );
    this.#versions = isOutdated ? undefined : after;
    if (outcome.status === 'rejected') throw outcome.reason;
    return outcome.value;
  }

  /** Resolves once a file differs from what the last load has seen, or once `signal` aborts. */
  changed(signal: AbortSignal): Promise<void> {
    return nextChange(() => this.#look(), this.#versions ?? new Map(), signal);
  }

  async #look(): Promise<FileVersions> {
    const found = await Promise.all(this.#searched.map((path) => modulesAt(path).catch(() => [])));
    return versionsOf([...this.#files, ...found.flat().map((path) => resolve(path))]);
  }
}

/** Lists each tsconfig.json and package.json that applies to these folders, or that would if it existed. */
async function configFilesFor(folders: readonly string[]): Promise<string[]> {
  const ancestors = new Set(folders);
  for (const folder of ancestors) ancestors.add(dirname(folder));
  const tsconfigs = new Set(Array.from(ancestors, (folder) => join(folder, 'tsconfig.json')));
  for (const tsconfig of tsconfigs) {
    const text = await readFile(tsconfig, 'utf8').catch(() => '');
    const bases = /"extends"\s*:\s*("[^"]*"|\[[^\]]*\])/.exec(text)?.[1] ?? '';
    for (const [, base] of bases.matchAll(/"(\.[^"]*?)(?:\.json)?"/g))
      tsconfigs.add(resolve(dirname(tsconfig), `${base}.json`));
  }
  return [...tsconfigs, ...Array.from(ancestors, (folder) => join(folder, 'package.json'))];
}
