// Bundles dashboard/ into dist/dashboard/. Its libraries go into the bundle, so they are dev dependencies.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename } from 'node:path';
import { build } from 'esbuild';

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
  writeFileSync(`${FOLDER}/licenses.txt`, licensesOf(Object.keys(metafile.inputs)));
}

/**
 * Returns the licence texts of the bundled packages, whose licences require that the notice is shipped with the code.
 */
function licensesOf(inputs) {
  const folders = new Set(
    inputs.flatMap((path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []),
  );
  const notice = (folder) => {
    const { name, version, license } = JSON.parse(readFileSync(`${folder}/package.json`, 'utf8'));
    const file = readdirSync(folder).find((each) => /^licen[cs]e/i.test(each));
    return `${name} ${version}\n\n${file ? readFileSync(`${folder}/${file}`, 'utf8') : license}`;
  };
  return Array.from(folders).sort().map(notice).join('\n\n');
}
