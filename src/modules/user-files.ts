// Tells the user's own files from those of packages, and holds what the loader remembers of them. All of that is
// dropped together when the user's modules are forgotten.

import { statSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const OWN_FOLDER = fileURLToPath(new URL('../..', import.meta.url));
const caches: Map<string, unknown>[] = [];

/** Node never evaluates a URL twice. So once the modules have been forgotten, their URLs get this parameter. */
export const GENERATION_QUERY = 'millrace-generation';

/** The user's files that loading has read, or has looked for in vain. */
export const seenFiles = new Set<string>();

/** Returns false for a file of a package, and for one of Millrace, which a linked copy has outside node_modules. */
export function isUserFile(path: string): boolean {
  return !/[\\/]node_modules[\\/]/.test(path) && !path.startsWith(OWN_FOLDER);
}

/** Returns true for a file that Node cannot evaluate as it is. */
export function needsCompiling(path: string): boolean {
  return /\.([mc]?ts|[tj]sx)$/.test(path);
}

export function noteFile(path: string): void {
  if (isUserFile(path)) seenFiles.add(path);
}

export function isFile(path: string): boolean {
  try {
    return statSync(path, { throwIfNoEntry: false })?.isFile() ?? false;
  } catch {
    // The path leads through a file, or through a folder that may not be read.
    return false;
  }
}

/** Returns the path of the file with this name in the folder, or in the nearest folder above that has one. */
export function findUpwards(folder: string, name: string): string | undefined {
  if (isFile(join(folder, name))) return join(folder, name);
  const parent = join(folder, '..');
  return parent === folder ? undefined : findUpwards(parent, name);
}

/** Returns a map that `forgetFiles` empties. */
export function newCache<T>(): Map<string, T> {
  const cache = new Map<string, T>();
  caches.push(cache);
  return cache;
}

/** Wraps a function of a path, so that it is called once for each path until `forgetFiles`. */
export function cachedByPath<T>(compute: (path: string) => T): (path: string) => T {
  const cache = newCache<T>();
  return (path) => {
    if (!cache.has(path)) cache.set(path, compute(path));
    return cache.get(path) as T;
  };
}

export function forgetFiles(): void {
  seenFiles.clear();
  for (const cache of caches) cache.clear();
}
