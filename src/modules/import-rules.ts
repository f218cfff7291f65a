// The rules by which Node resolves and loads the imports of users' modules. `module-hooks.ts` applies them on the
// thread of Node's asynchronous hooks, and `node-loader.ts` in the synchronous hooks of the versions that have those.

import { isAbsolute } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { adapterRequestIn } from './adapter.js';
import { isMillrace, resolveAsRequire, resolveMissing, resolveSource } from './resolve.js';
import { GENERATION_QUERY, isUserFile, needsCompiling, noteFile } from './user-files.js';

const NOT_FOUND = ['ERR_MODULE_NOT_FOUND', 'ERR_UNSUPPORTED_DIR_IMPORT'];

export interface ImportRequest {
  readonly specifier: string;
  readonly parentURL: string | undefined;
}

const pathOf = (url = ''): string | undefined => (url.startsWith('file:') ? fileURLToPath(url) : undefined);

/** Returns the import to try first, which names the file if the loader knows better than Node which one is meant. */
export function firstTry({ specifier, parentURL }: ImportRequest): ImportRequest {
  const importer = pathOf(parentURL);
  const file = importer && !specifier.startsWith('file:') ? resolveSource(specifier, importer) : undefined;
  return { specifier: file ? pathToFileURL(file).href : specifier, parentURL };
}

/** Returns the import to try in place of one that has failed with `error`, or throws the error if there is none. */
export function secondTry({ specifier, parentURL }: ImportRequest, error: unknown): ImportRequest {
  const importer = pathOf(parentURL);
  if (!importer || !NOT_FOUND.includes((error as NodeJS.ErrnoException).code ?? '')) throw error;
  // A module that cannot find an installed Millrace gets the copy that is running.
  if (isMillrace(specifier)) return { specifier, parentURL: import.meta.url };
  // Only `require` adds an extension to a path within a package, such as `lodash/get`.
  const file = resolveMissing(specifier, importer, error) ?? resolveAsRequire(specifier, importer);
  if (!file || !isAbsolute(file)) throw error;
  return { specifier: pathToFileURL(file).href, parentURL };
}

/** Notes a resolved file of the user's, and gives its URL the current generation. */
export function inGeneration<T extends { url: string }>(resolved: T, generation: number): T {
  const path = pathOf(resolved.url);
  if (!path || !isUserFile(path)) return resolved;
  noteFile(path);
  if (generation === 0 || resolved.url.includes(`${GENERATION_QUERY}=`)) return resolved;
  const url = new URL(resolved.url);
  url.searchParams.set(GENERATION_QUERY, String(generation));
  return { ...resolved, url: url.href };
}

/** Returns true if the code for this URL comes from `sources.ts`. Node itself loads JSON that is imported as such. */
export function hasOwnSource(url: string, attributes: { type?: string } | undefined): boolean {
  const path = pathOf(url);
  if (!path) return false;
  return needsCompiling(path) || !!adapterRequestIn(url) || (path.endsWith('.json') && !attributes?.type);
}
