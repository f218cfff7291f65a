// Loads the modules of `millrace dev`, and knows which files must change for another load to give something else.
import { dirname, join, resolve } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { forgetUserModules, userModuleFiles } from '../../src/for-cli/modules.js';
import { loadModules, modulesAt, type LoadedModules } from '../input/modules.js';
import { nextChange, versionsOf, type FileVersions } from './file-changes.js';

export class WatchedModules {
  readonly #paths: readonly string[];
  /** The files that the last load has read or looked for, and the tsconfig files that could apply to them. */
  #files: readonly string[] = [];
  /** What the files were like when they were loaded. It is undefined if one has changed during the load. */
  #versions: FileVersions | undefined;
  #hasLoaded = false;

  constructor(paths: readonly string[]) {
    this.#paths = paths;
  }

  /** Loads the modules afresh. Even if it rejects, `changed` then waits for the files that it has tried. */
  async load(): Promise<LoadedModules> {
    const startedAt = Date.now();
    const before = await this.#look();
    if (this.#hasLoaded) forgetUserModules();
    this.#hasLoaded = true;
    const [outcome] = await Promise.allSettled([loadModules(this.#paths)]);

    const read = await userModuleFiles();
    this.#files = [...read, ...possibleTsconfigs(read)];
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
    const found = await Promise.all(this.#paths.map((path) => modulesAt(path).catch(() => [])));
    return versionsOf([...this.#files, ...found.flat().map((path) => resolve(path))]);
  }
}

/** Lists a tsconfig.json for each folder above these files, because creating one may change how they load. */
function possibleTsconfigs(files: readonly string[]): string[] {
  const folders = new Set(files.map((file) => dirname(file)));
  for (const folder of folders) folders.add(dirname(folder));
  return Array.from(folders, (folder) => join(folder, 'tsconfig.json'));
}
