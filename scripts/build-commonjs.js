// Builds dist/cjs/ for loaders that cannot require an ES module, such as Jest's. All entries share one bundle, so they
// share their classes and state. A module in the bundle runs, and loads its dependencies, only when it is first needed.
// Threads and the sandbox are programs of their own, and are always started from the ES modules.
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { build } from 'esbuild';
import { ENTRIES } from './entries.js';
import { keepOwnUrls, specifierOf } from './own-urls.js';

const FOLDER = 'dist/cjs';
const BUNDLE = `${FOLDER}/library.js`;

/**
 * The code at the top of the bundle. Jest's fake timers replace a test file's globals, which would stop the queue in the
 * middle of every call. So the bundle takes these from Node's main context, where they stay real.
 */
const PRELUDE = `'use strict';
const __real = require('node:vm').runInThisContext('globalThis');
const { setTimeout, clearTimeout, setInterval, clearInterval, setImmediate, clearImmediate } = __real;
const { queueMicrotask, performance } = __real;`;

/** Returns code for the URL of an ES module. */
function urlOf(path) {
  const file = `require('node:path').join(__dirname, ${JSON.stringify(specifierOf(FOLDER, path))})`;
  return `require('node:url').pathToFileURL(${file}).href`;
}

export async function buildCommonJs() {
  const loaders = ENTRIES.map(({ subpath, esm }) => `'${subpath}': () => require('${esm.default}')`);
  await build({
    stdin: { contents: `module.exports = { ${loaders.join()} };`, resolveDir: '.' },
    outfile: BUNDLE,
    bundle: true,
    packages: 'external',
    platform: 'node',
    format: 'cjs',
    banner: { js: PRELUDE },
    define: { 'process.nextTick': '__real.process.nextTick' },
    // Jest's loader refuses `import()`.
    supported: { 'dynamic-import': false },
    logOverride: { 'empty-import-meta': 'error' },
    tsconfigRaw: {},
    plugins: [keepOwnUrls(urlOf)],
  });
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
