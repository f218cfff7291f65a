// Copies some small libraries into dist/src/packages/, and points the compiled modules at the copies. These libraries
// are dev dependencies, so users do not install them.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { build } from 'esbuild';
import { licensesOf } from './licenses.js';
import { specifierOf } from './own-urls.js';

const FOLDER = 'dist/src/packages';
/**
 * The first three install megabytes of source maps and other builds for a few kilobytes of code. tinyqueue is published
 * only as an ES module, which the CommonJS build cannot require.
 */
const COPIED = ['lru-cache', 'csv-parse', 'csv-parse/sync', 'tinyqueue'];
const IMPORT = new RegExp(`(?<=from '|import\\(')(${COPIED.join('|')})(?=')`, 'g');

export async function copyPackages() {
  for (const folder of ['dist/src', 'dist/cli'])
    for (const name of readdirSync(folder, { recursive: true }))
      if (name.endsWith('.js')) pointAtCopies(join(folder, name));
  const { metafile } = await build({
    entryPoints: COPIED.map((specifier) => ({ in: specifier, out: specifier })),
    outdir: FOLDER,
    bundle: true,
    splitting: true,
    platform: 'node',
    format: 'esm',
    tsconfigRaw: {},
    metafile: true,
  });
  writeFileSync(`${FOLDER}/licenses.txt`, licensesOf(metafile));
}

function pointAtCopies(file) {
  const code = readFileSync(file, 'utf8');
  const changed = code.replace(IMPORT, (specifier) =>
    specifierOf(dirname(file), `${FOLDER}/${specifier}.js`),
  );
  if (changed !== code) writeFileSync(file, changed);
}
