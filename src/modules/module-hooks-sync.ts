// The loader hooks of `module-hooks.ts` in synchronous form, which `import-module.ts` installs on newer versions of
// Node. The two files must behave alike, so their rules are in `module-rules.ts`.

import { readFileSync } from 'node:fs';
import { createRequire, type LoadHook, type ResolveHook } from 'node:module';
import type * as Esbuild from 'esbuild';
import { alternativesTo, compileError, compileOptions, typeScriptPathOf } from './module-rules.js';

/** The type of a hook, and of its `next`, without the promises. */
type SyncHook<Hook extends ResolveHook | LoadHook> = (
  target: string,
  context: Parameters<Hook>[1],
  next: (target: string, context: Parameters<Hook>[1]) => Awaited<ReturnType<Hook>>,
) => Awaited<ReturnType<Hook>>;

/** The argument for `registerHooks` of `node:module`. */
export const syncHooks: { resolve: SyncHook<ResolveHook>; load: SyncHook<LoadHook> } = {
  resolve(specifier, context, next) {
    // The value is saved here, because each call of `next` writes into the context.
    const { parentURL } = context;
    try {
      return next(specifier, context);
    } catch (error) {
      for (const other of alternativesTo({ specifier, parentURL }, error)) {
        try {
          return next(other.specifier, { ...context, parentURL: other.parentURL });
        } catch {
          // Only the first error is thrown, because it names the import as its author wrote it.
        }
      }
      throw error;
    }
  },

  load(url, context, next) {
    const path = typeScriptPathOf(url);
    if (path === undefined) return next(url, context);
    const { transformSync } = createRequire(import.meta.url)('esbuild') as typeof Esbuild;
    try {
      const { code } = transformSync(readFileSync(path, 'utf8'), compileOptions(path));
      return { format: 'module', source: code, shortCircuit: true };
    } catch (error) {
      throw compileError(path, error);
    }
  },
};
