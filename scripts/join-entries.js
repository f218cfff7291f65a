// Node spends about 2 ms on each module that it loads. So the build replaces each module that must load quickly
// with a bundle of that module and the code that it imports statically. A module that is imported on demand stays
// a file of its own, and is still loaded only when it is needed.
import { dirname, resolve } from 'node:path';
import { build } from 'esbuild';
import { keepOwnUrls, specifierOf } from './own-urls.js';

/**
 * Modules of the command that are both bundled and shared. Nearly every module of the command imports basics.js,
 * which would otherwise load each module that it re-exports. The other two hold state, so there must be one copy.
 */
const COMMAND_COMMON = [
  'dist/src/for-cli/basics.js',
  'dist/cli/output/streams.js',
  'dist/cli/settings/catalog.js',
];
/** The modules that are replaced with bundles. */
const ENTRIES = ['dist/src/client/index.js', 'dist/cli/main.js', ...COMMAND_COMMON];
/** The modules that a bundle imports and does not copy. errors.js holds classes that are used with `instanceof`. */
const SHARED = ['dist/src/model/errors.js', ...COMMAND_COMMON];

/** An esbuild plugin that leaves shared and on-demand modules out of a bundle that will be written to `folder`. */
function keepApart(folder) {
  return {
    name: 'keep-apart',
    setup(bundler) {
      bundler.onResolve({ filter: /^\./ }, ({ path, resolveDir, kind }) => {
        const file = resolve(resolveDir, path);
        if (kind === 'dynamic-import' || SHARED.some((shared) => resolve(shared) === file)) {
          return { path: specifierOf(folder, file), external: true };
        }
        // esbuild would keep the top-level statements of every re-exported module, even of one that is not used.
        return resolveDir === resolve('dist/src/for-cli') ? { path: file, sideEffects: false } : undefined;
      });
    },
  };
}

async function replaceWithBundle(entry) {
  const folder = dirname(entry);
  const urlOf = (path) => `new URL(${JSON.stringify(specifierOf(folder, path))}, import.meta.url).href`;
  await build({
    entryPoints: [entry],
    outfile: entry,
    allowOverwrite: true,
    bundle: true,
    packages: 'external',
    platform: 'node',
    format: 'esm',
    tsconfigRaw: {},
    plugins: [keepApart(folder), keepOwnUrls(urlOf)],
  });
}

export async function joinEntries() {
  await Promise.all(ENTRIES.map((path) => replaceWithBundle(resolve(path))));
}
