// Imports the modules in which users define tasks and stream nodes. The command, thread tasks and the threads of
// streams all load them this way, so that TypeScript works without a build step. docs/modules.md gives the rules.

import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import type { Bun } from './bun-loader.js';
import { forgetFiles, GENERATION_QUERY, isUserFile, noteFile, seenFiles } from './user-files.js';

/** Counts the calls of `forgetUserModules`. The memory is shared with the thread of Node's asynchronous hooks. */
const generation = new Int32Array(new SharedArrayBuffer(4));
const commonJsCache = createRequire(import.meta.url).cache;
let installed: Promise<void> | undefined;
/** Adds to `seenFiles` what another thread has found. */
let collectFiles: (() => void) | undefined;

async function install(): Promise<void> {
  const { Bun: bun } = globalThis as { Bun?: Bun };
  if (bun?.plugin) (await import('./bun-loader.js')).installInBun(bun);
  else collectFiles = (await import('./node-loader.js')).installInNode(generation);
}

/**
 * Imports a user's module, which may be TypeScript, and resolves with its exported values. The first call installs
 * the loader's hooks, which apply to every later import on this thread.
 */
export async function importExports(url: string): Promise<unknown[]> {
  await (installed ??= install());
  // A thread is given the URL that the module has on the main thread, whose generation means nothing here.
  const target = new URL(url);
  if (target.searchParams.has(GENERATION_QUERY)) target.searchParams.delete(GENERATION_QUERY);
  noteFile(fileURLToPath(target));
  return exportsIn((await import(target.href)) as Record<string, unknown>);
}

/** Lists the values that a module exports: directly, inside an array, or as members of its default export. */
export function exportsIn(module: Record<string, unknown>): unknown[] {
  // The default export is also where the exports of a CommonJS module arrive, which may have a default of their own.
  const main = Object(module.default) as Record<string, unknown>;
  const inner = Object(main.__esModule ? main.default : undefined) as Record<string, unknown>;
  return [module, main, inner].flatMap((exported) => Object.values(exported)).flat();
}

/** Makes `importExports` evaluate the user's own files afresh. Packages and Millrace itself stay loaded. */
export function forgetUserModules(): void {
  collectFiles?.();
  Atomics.add(generation, 0, 1);
  // In Bun, this also forgets ES modules. The keys lack those that have failed to load.
  for (const path of [...Object.keys(commonJsCache), ...seenFiles])
    if (isUserFile(path)) delete commonJsCache[path];
  forgetFiles();
}

/** Lists the user's files that loading has read or tried since `forgetUserModules`, also if it has failed. */
export function userModuleFiles(): Promise<string[]> {
  collectFiles?.();
  return Promise.resolve([...seenFiles]);
}
