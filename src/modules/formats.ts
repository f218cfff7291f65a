// Decides whether each compiled file is evaluated as an ES module or as CommonJS. A file keeps its format for every
// importer, because a file that is evaluated in both would have two copies of its classes and its state.
//
// A file is an ES module unless something needs it to be CommonJS, which then also holds for the files that it imports.

import { readFileSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { compile } from './compile.js';
import { isCommonJsWithMetadata, isDeclaredEsm } from './project.js';
import { isMillrace, resolveAsRequire } from './resolve.js';
import { requiresIn, statementsOf } from './statements.js';
import { cachedByPath, isUserFile, needsCompiling, newCache } from './user-files.js';

export type Format = 'module' | 'commonjs';

const formats = newCache<Format>();

/** Returns the format of a file that is about to be loaded. The files that it reaches get theirs with it. */
export function formatOf(path: string, loadedBy: 'import' | 'require'): Format {
  if (formats.has(path)) return formats.get(path)!;
  const reached = reachedFrom(path, (file) => [...edgesOf(file).imported, ...edgesOf(file).required]);
  const required = [
    ...(loadedBy === 'require' ? [path] : []),
    ...reached.flatMap((file) => edgesOf(file).required),
  ];
  for (const file of [...required, ...reached.filter(wantsCommonJs)]) {
    if (formats.has(file)) continue;
    const imported = reachedFrom(file, (each) => edgesOf(each).imported);
    if (imported.every(canBeCommonJs) || required.includes(file) || compile(file).isCommonJs)
      for (const each of imported) formats.set(each, 'commonjs');
  }
  for (const file of reached) if (!formats.has(file)) formats.set(file, 'module');
  return formats.get(path)!;
}

/** Lists the files without a format that `next` leads to from `start`, and `start` itself. */
function reachedFrom(start: string, next: (file: string) => readonly string[]): string[] {
  const files = new Set([start]);
  for (const file of files) for (const each of next(file)) if (!formats.has(each)) files.add(each);
  return [...files];
}

const edgesOf = cachedByPath((path) => {
  const filesOf = (specifiers: string[]): string[] =>
    specifiers
      .flatMap((specifier) => resolveAsRequire(specifier, path) ?? [])
      .filter((file) => needsCompiling(file) || (isUserFile(file) && /\.c?js$/.test(file)));
  if (!needsCompiling(path))
    return { imported: [], required: filesOf(requiresIn(readFileSync(path, 'utf8'))) };
  if (!compiles(path)) return { imported: [], required: [] };
  return { imported: filesOf(specifiersOf(path)), required: filesOf(requiresIn(compile(path).esm)) };
});

function specifiersOf(path: string): string[] {
  const { imports, stars } = statementsOf(path);
  return [...imports.map(({ specifier }) => specifier), ...stars];
}

/** A file that does not compile is passed over here. It fails when it is loaded, which may be never. */
function compiles(path: string, format: Format = 'module'): boolean {
  try {
    return !!(format === 'module' ? compile(path) : compile(path).commonJs());
  } catch {
    return false;
  }
}

/** Decorator metadata reads classes while a cycle of imports is still being evaluated, which only CommonJS allows. */
function wantsCommonJs(path: string): boolean {
  if (!needsCompiling(path) || !compiles(path)) return false;
  return compile(path).isCommonJs || (compile(path).hasMetadata && isCommonJsWithMetadata(path));
}

/** Returns false for a file with a top-level `await`, and for one that imports what only `import` can load. */
const canBeCommonJs = cachedByPath((path) => {
  if (!needsCompiling(path)) return !isDeclaredEsm(path);
  const isRequirable = (specifier: string): boolean =>
    isBuiltin(specifier) || isMillrace(specifier) || resolveAsRequire(specifier, path) !== undefined;
  return compiles(path, 'commonjs') && specifiersOf(path).every(isRequirable);
});
