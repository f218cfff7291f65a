// Node's loader hooks for users' modules. `resolve` tries other paths for an import that names no file, and `load`
// compiles TypeScript with esbuild. `import-module.ts` registers this file by its path. Newer versions of Node use
// `module-hooks-sync.ts` instead, which must behave the same.

import { readFile } from 'node:fs/promises';
import type { LoadHook, ResolveHook } from 'node:module';
import { alternativesTo, compileError, compileOptions, inGenerationOf, typeScriptPathOf } from './module-rules.js';

export const resolve: ResolveHook = async (specifier, context, next) => {
  // The value is saved here, because each call of `next` writes into the context.
  const { parentURL } = context;
  try {
    return inGenerationOf(parentURL, await next(specifier, context));
  } catch (error) {
    for (const other of alternativesTo({ specifier, parentURL }, error)) {
      try {
        return inGenerationOf(parentURL, await next(other.specifier, { ...context, parentURL: other.parentURL }));
      } catch {
        // Only the first error is thrown, because it names the import as its author wrote it.
      }
    }
    throw error;
  }
};

export const load: LoadHook = async (url, context, next) => {
  const path = typeScriptPathOf(url);
  if (path === undefined) return next(url, context);
  const { transform } = await import('esbuild');
  try {
    const { code } = await transform(await readFile(path, 'utf8'), compileOptions(path));
    return { format: 'module', source: code, shortCircuit: true };
  } catch (error) {
    throw compileError(path, error);
  }
};
