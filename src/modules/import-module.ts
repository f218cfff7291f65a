// Imports the modules in which users define tasks and stream nodes. The command, thread tasks and the threads of
// streams all load them this way, so that TypeScript works without a build step.

import modules from 'node:module';
import { fileURLToPath } from 'node:url';
import { syncHooks } from './module-hooks-sync.js';

/**
 * The first major version of Node on which `registerHooks` is used. From this version on, `register` prints a
 * deprecation warning. Older versions use `register`, because Node 20 has nothing else.
 */
const SYNC_HOOKS_SINCE = 26;

let registered = false;
let generation = 0;
const entries = new Set<string>();

/**
 * Imports a user's module, which may be TypeScript, and resolves with its exported values. The first call installs
 * the loader hooks, which apply to every later import on this thread.
 */
export async function importExports(url: string): Promise<unknown[]> {
  if (!registered) {
    process.setSourceMapsEnabled(true);
    if (parseInt(process.versions.node) >= SYNC_HOOKS_SINCE)
      (modules as unknown as { registerHooks(hooks: typeof syncHooks): void }).registerHooks(syncHooks);
    else modules.register(new URL('./module-hooks.js', import.meta.url));
  }
  registered = true;
  entries.add(fileURLToPath(url));
  const fresh = generation === 0 ? url : `${url}?generation=${generation}`;
  return exportsIn((await import(fresh)) as Record<string, unknown>);
}

/** Makes `importExports` evaluate the user's own files afresh. Packages and Millrace itself stay loaded. */
export function forgetUserModules(): void {
  generation++;
  entries.clear();
}

/** Lists the user's files that loading has read or tried since `forgetUserModules`, also if it has failed. */
export async function userModuleFiles(): Promise<string[]> {
  const { build } = await import('esbuild');
  const files = new Set(entries);
  await build({
    entryPoints: [...entries],
    outdir: '.',
    bundle: true,
    packages: 'external',
    platform: 'node',
    format: 'esm',
    write: false,
    logLevel: 'silent',
    plugins: [
      { name: 'list', setup: (bundler) => bundler.onLoad({ filter: /./ }, ({ path }) => void files.add(path)) },
    ],
  }).catch(() => undefined);
  return [...files];
}

/** Lists the values that a module exports: directly, inside an array, or as members of its default export. */
export function exportsIn(module: Record<string, unknown>): unknown[] {
  // The default export is also where the exports of a CommonJS module arrive.
  const members: unknown[] = Object.values(Object(module.default) as object);
  return [...Object.values(module), ...members].flat();
}
