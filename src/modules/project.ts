// Finds the tsconfig.json and the package.json that apply to a file.

import { readFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { isMainThread } from 'node:worker_threads';
import { createFilesMatcher, createPathsMatcher, parseTsconfig, type TsConfigJson } from 'get-tsconfig';
import { cachedByPath, findUpwards, isFile, isUserFile, noteFile } from './user-files.js';

export interface Tsconfig {
  readonly path: string;
  /** The compiler's options, with those that the file inherits. */
  readonly options: TsConfigJson.CompilerOptions;
  /** The paths of the tsconfig files that this one refers to. */
  readonly references: readonly string[];
  includes(file: string): boolean;
  /** Lists the paths that `paths` and `baseUrl` give to an import. */
  aliasesOf(specifier: string): string[];
}

export interface PackageJson {
  readonly type?: string;
  readonly name?: string;
  readonly exports?: unknown;
  readonly peerDependenciesMeta?: Record<string, { optional?: boolean } | undefined>;
}

const readTsconfig = cachedByPath((path): Tsconfig | undefined => {
  const reads = new Map<string, string>();
  try {
    const found = { path, config: parseTsconfig(path, reads) };
    const { compilerOptions = {}, references = [] } = found.config;
    const [matchFile, matchAlias] = [createFilesMatcher(found), createPathsMatcher(found)];
    return {
      path,
      options: compilerOptions,
      references: references
        .map((reference) => resolve(dirname(path), reference.path))
        .map((target) => (target.endsWith('.json') ? target : join(target, 'tsconfig.json'))),
      includes: (file) => matchFile(file) !== undefined,
      aliasesOf: (specifier) => matchAlias?.(specifier) ?? [],
    };
  } catch (error) {
    // An image for production often lacks the package that `extends` names, and most code loads without it.
    if (isMainThread) process.emitWarning(`${path} is ignored: ${(error as Error).message}`);
    return undefined;
  } finally {
    noteFile(path);
    // Only the keys of the parser's cache tell which files `extends` has led to.
    for (const key of reads.keys()) {
      const file = /^(?:readFileSync|existsSync):(.+\.jsonc?)(?::utf8)?$/.exec(key)?.[1];
      if (file) noteFile(resolve(file));
    }
  }
});

const nearestTsconfig = cachedByPath((folder) => {
  const path = findUpwards(folder, 'tsconfig.json');
  return path === undefined ? undefined : readTsconfig(path);
});

/** Returns the nearest tsconfig, or the one among its `references` that includes the file. Packages have none. */
export const tsconfigOf = cachedByPath((file): Tsconfig | undefined => {
  const nearest = isUserFile(file) ? nearestTsconfig(dirname(file)) : undefined;
  const referenced = new Set(nearest?.references);
  for (const path of referenced) {
    const tsconfig = isFile(path) ? readTsconfig(path) : undefined;
    if (tsconfig?.includes(file)) return tsconfig;
    for (const next of tsconfig?.references ?? []) referenced.add(next);
  }
  return nearest;
});

/** Lists the package.json files at and above a folder, the nearest first. */
export const packagesAround = cachedByPath((folder): PackageJson[] => {
  const parent = dirname(folder);
  const outer = parent === folder ? [] : packagesAround(parent);
  const path = join(folder, 'package.json');
  if (!isFile(path)) return outer;
  noteFile(path);
  try {
    return [Object(JSON.parse(readFileSync(path, 'utf8'))) as PackageJson, ...outer];
  } catch {
    // Node reports a malformed package.json itself, if the file matters.
    return outer;
  }
});

/** Returns true if the file's name or its package.json says that it is an ES module. */
export function isDeclaredEsm(file: string): boolean {
  if (/\.[mc][tj]s$/.test(file)) return /\.m[tj]s$/.test(file);
  return packagesAround(dirname(file))[0]?.type === 'module';
}

/** Returns true if `tsc` would give the file decorator metadata and make it CommonJS, as in most NestJS projects. */
export function isCommonJsWithMetadata(file: string): boolean {
  const { emitDecoratorMetadata, module = 'commonjs' } = tsconfigOf(file)?.options ?? {};
  return emitDecoratorMetadata === true && /^(commonjs|node)/i.test(module) && !isDeclaredEsm(file);
}
