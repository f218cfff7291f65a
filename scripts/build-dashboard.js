// Bundles dashboard/ into dist/dashboard/. Its libraries go into the bundle, so they are dev dependencies.
import { readFileSync, writeFileSync } from 'node:fs';
import { basename } from 'node:path';
import { build } from 'esbuild';
import { licensesOf } from './licenses.js';

const FOLDER = 'dist/dashboard';

export async function buildDashboard() {
  const { metafile } = await build({
    entryPoints: ['dashboard/main.tsx'],
    outdir: FOLDER,
    entryNames: '[name]-[hash]',
    bundle: true,
    splitting: true,
    format: 'esm',
    target: 'es2022',
    minify: true,
    metafile: true,
    loader: { '.svg': 'file' },
    logLevel: 'warning',
  });
  const built = Object.keys(metafile.outputs).map((path) => basename(path));
  const withHash = (_, name, ending) =>
    `"${built.find((file) => file.startsWith(`${name}-`) && file.endsWith(ending))}"`;
  const page = readFileSync('dashboard/index.html', 'utf8').replace(/"(main|icon)(\.\w+)"/g, withHash);
  writeFileSync(`${FOLDER}/index.html`, page);
  writeFileSync(`${FOLDER}/licenses.txt`, licensesOf(metafile));
}
