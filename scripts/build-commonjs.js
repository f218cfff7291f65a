// Builds dist/cjs/ for loaders that cannot require an ES module, such as Jest's. All entries share one bundle, so they
// share their classes and state. A module in the bundle runs, and loads its dependencies, only when it is first needed.
// Threads and the sandbox are programs of their own, and are always started from the ES modules.
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { build } from 'esbuild';
import { ENTRIES } from './entries.js';
import { licensesOf } from './licenses.js';
import { keepOwnUrls, specifierOf } from './own-urls.js';

const FOLDER = 'dist/cjs';
const BUNDLE = `${FOLDER}/library.js`;
/** The dependencies that are published only as ES modules. They go into the bundle, because `require` may refuse them. */
const ESM_ONLY = ['tinyqueue'];

const leaveOutPackages = {
  name: 'leave-out-packages',
  setup(bundler) {
    bundler.onResolve({ filter: /^[^.]/ }, ({ path }) =>
      ESM_ONLY.includes(path) ? undefined : { external: true },
    );
  },
};

/** Returns code for the URL of an ES module. */
function urlOf(path) {
  const file = `require('node:path').join(__dirname, ${JSON.stringify(specifierOf(FOLDER, path))})`;
  return `require('node:url').pathToFileURL(${file}).href`;
}

export async function buildCommonJs() {
  const loaders = ENTRIES.map(({ subpath, esm }) => `'${subpath}': () => require('${esm.default}')`);
  const { metafile } = await build({
    stdin: { contents: `module.exports = { ${loaders.join()} };`, resolveDir: '.' },
    outfile: BUNDLE,
    bundle: true,
    platform: 'node',
    format: 'cjs',
    banner: { js: `'use strict';` },
    // Jest's loader refuses `import()`.
    supported: { 'dynamic-import': false },
    logOverride: { 'empty-import-meta': 'error' },
    tsconfigRaw: {},
    metafile: true,
    plugins: [leaveOutPackages, keepOwnUrls(urlOf)],
  });
  writeFileSync(`${FOLDER}/licenses.txt`, licensesOf(metafile));
  writeFileSync(`${FOLDER}/package.json`, '{ "type": "commonjs" }\n');
  for (const { subpath, commonjs } of ENTRIES) {
    const folder = dirname(commonjs.default);
    mkdirSync(folder, { recursive: true });
    // The bundle's exports are getters. Plain copies of them can be replaced by `jest.spyOn`.
    const lines = [
      `'use strict';`,
      `Object.defineProperty(exports, '__esModule', { value: true });`,
      `Object.assign(exports, require('${specifierOf(folder, BUNDLE)}')['${subpath}']());`,
    ];
    writeFileSync(commonjs.default, `${lines.join('\n')}\n`);
  }
}
