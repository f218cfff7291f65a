// Replaces cli/k8s/cluster/client-library.js with a bundle of what it exports, and writes the licences beside it.
import { writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { build } from 'esbuild';
import { licensesOf } from './licenses.js';

const MODULE = 'dist/cli/k8s/cluster/client-library.js';
const LICENSES = 'licenses.txt';
/** The published file of jsonpath-plus holds the code of these packages. */
const INLINED = ['jsep', '@jsep-plugin/assignment', '@jsep-plugin/regex'];

/** An esbuild plugin that drops the unused classes of the library's generated API, which are nearly all of its size. */
const dropUnusedApi = {
  name: 'drop-unused-api',
  setup(bundler) {
    bundler.onResolve({ filter: /^\./ }, ({ path, resolveDir }) => {
      const file = resolve(resolveDir, path);
      return /client-node[\\/]dist[\\/]gen[\\/]/.test(file) ? { path: file, sideEffects: false } : undefined;
    });
  },
};

/**
 * An esbuild plugin that puts Node's own `fetch` in the place of node-fetch. The command makes no call through it, and
 * merely loading node-fetch can print a deprecation warning.
 */
const useNodesFetch = {
  name: 'use-nodes-fetch',
  setup(bundler) {
    bundler.onResolve({ filter: /^node-fetch$/ }, ({ path }) => ({ path, namespace: 'global' }));
    bundler.onLoad({ filter: /./, namespace: 'global' }, () => ({
      contents: 'export default fetch; export const { Headers } = globalThis;',
    }));
  },
};

export async function bundleKubernetesClient() {
  const { metafile } = await build({
    entryPoints: [MODULE],
    outfile: MODULE,
    allowOverwrite: true,
    bundle: true,
    platform: 'node',
    format: 'esm',
    // These are optional. The packages that ask for them work without them.
    external: ['bufferutil', 'utf-8-validate', 'supports-color'],
    banner: {
      js: [
        `// This file holds other packages' code. Their licences are in ${LICENSES}.`,
        `import { createRequire as __createRequire } from 'node:module';`,
        `const require = __createRequire(import.meta.url);`,
      ].join('\n'),
    },
    tsconfigRaw: {},
    metafile: true,
    plugins: [dropUnusedApi, useNodesFetch],
  });
  writeFileSync(join(dirname(MODULE), LICENSES), licensesOf(metafile, INLINED));
}
