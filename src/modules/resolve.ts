// Finds the file that an import means, in the ways that TypeScript knows and Node does not.

import { realpathSync } from 'node:fs';
import { createRequire, isBuiltin } from 'node:module';
import { dirname, isAbsolute, join, resolve } from 'node:path';
import { tsconfigOf } from './project.js';
import { isFile, isUserFile, noteFile } from './user-files.js';

const EXTENSIONS = ['.ts', '.tsx', '.js', '.jsx', '.json'];
const SOURCE_EXTENSIONS: Record<string, string[]> = {
  '.js': ['.ts', '.tsx', '.jsx'],
  '.jsx': ['.tsx'],
  '.mjs': ['.mts'],
  '.cjs': ['.cts'],
};

export function isMillrace(specifier: string): boolean {
  return /^millrace($|\/)/.test(specifier);
}

/** Returns the file of the running copy of Millrace, which a module gets if it cannot find an installed one. */
export function resolveRunningCopy(specifier: string): string {
  return createRequire(import.meta.url).resolve(specifier);
}

/** Lists the files that a path in an import may mean, the likeliest first. */
function candidatesFor(path: string): string[] {
  const indexes = EXTENSIONS.map((extension) => join(path, `index${extension}`));
  if (/[\\/]$/.test(path)) return indexes;
  const written = /\.\w+$/.exec(path)?.[0] ?? '';
  const sources = SOURCE_EXTENSIONS[written]?.map((extension) => path.slice(0, -written.length) + extension);
  return [path, ...(sources ?? EXTENSIONS.map((extension) => path + extension)), ...indexes];
}

/** Lists the paths that an import names, by itself or through the importer's tsconfig. */
function pathsOf(specifier: string, importer: string): string[] {
  if (/^\.\.?($|\/)/.test(specifier) || isAbsolute(specifier))
    return [resolve(dirname(importer), specifier) + (/(^|\/)\.{0,2}$/.test(specifier) ? '/' : '')];
  if (isBuiltin(specifier) || isMillrace(specifier)) return [];
  // An alias for a declaration file only gives types to a package of the same name.
  return (
    tsconfigOf(importer)
      ?.aliasesOf(specifier)
      .filter((path) => !/\.d\.[mc]?ts$/.test(path)) ?? []
  );
}

function firstFile(paths: string[]): string | undefined {
  const found = paths.flatMap(candidatesFor).find(isFile);
  return found === undefined ? undefined : realpathSync(found);
}

/**
 * Resolves a relative import or an alias in a user's file. It comes before the runtime's own resolver, as aliases come
 * before packages in `tsc`.
 */
export function resolveSource(specifier: string, importer: string): string | undefined {
  if (!isUserFile(importer)) return undefined;
  const found = firstFile(pathsOf(specifier, importer));
  if (found !== undefined) noteFile(found);
  return found;
}

/**
 * Resolves an import for which the runtime's own resolver has thrown `error`. If no file is found, the files that were
 * looked for are noted, because creating one of them would mend the import.
 */
export function resolveMissing(specifier: string, importer: string, error?: unknown): string | undefined {
  // The package is there, and only has nothing to give to this kind of import.
  if ((error as NodeJS.ErrnoException | undefined)?.code === 'ERR_PACKAGE_PATH_NOT_EXPORTED')
    return undefined;
  const paths = pathsOf(specifier, importer);
  // The `exports` or `imports` of a package.json may name a compiled file of which there is only the source.
  const mapped = /^Cannot find module '(.+?)'/.exec((error as Error | undefined)?.message ?? '')?.[1];
  if (mapped && isAbsolute(mapped)) paths.push(mapped);
  const declarations = paths.flatMap((path) => [
    `${path.replace(/\.js$/, '')}.d.ts`,
    join(path, 'index.d.ts'),
  ]);
  const found = firstFile(paths) ?? declarations.find(isFile);
  if (found === undefined) paths.flatMap(candidatesFor).forEach(noteFile);
  return found;
}

/** Returns the file that `require` would load for an import, or undefined for a built-in or missing module. */
export function resolveAsRequire(specifier: string, importer: string): string | undefined {
  if (isBuiltin(specifier)) return undefined;
  try {
    return resolveSource(specifier, importer) ?? createRequire(importer).resolve(specifier);
  } catch (error) {
    return resolveMissing(specifier, importer, error);
  }
}
