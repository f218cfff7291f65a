// Both builds share one set of type declarations, because a `Task` from a second set would be another type to the
// compiler. The set lies in the CommonJS build: an ES module may import from there, but not the other way round.
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { ENTRIES } from './entries.js';
import { specifierOf } from './own-urls.js';

const COMMENT = /\/\*\*.*?\*\//gs;
const RELATIVE_IMPORT = /(?:from |import\(?\s?)['"](\.[^'"]*)\.js['"]/g;

/** Ships the declarations that the entries need, out of all that the compiler has written to `emitted`. */
export function placeDeclarations(emitted) {
  const needed = new Set(ENTRIES.map(({ subpath }) => join(subpath, 'index.d.ts')));
  for (const path of needed) {
    const text = readFileSync(join(emitted, 'src', path), 'utf8');
    for (const [, imported] of text.replace(COMMENT, '').matchAll(RELATIVE_IMPORT))
      needed.add(join(dirname(path), `${imported}.d.ts`));
    mkdirSync(dirname(join('dist/cjs', path)), { recursive: true });
    writeFileSync(join('dist/cjs', path), text);
  }
  rmSync(emitted, { recursive: true });
  for (const { esm, commonjs } of ENTRIES)
    writeFileSync(esm.types, `export * from '${specifierOf(dirname(esm.types), commonjs.default)}';\n`);
}
