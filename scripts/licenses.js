// The licences of packages that the build bundles require that their notices are shipped with the code.
import { readdirSync, readFileSync } from 'node:fs';

/**
 * Returns the licences and notices of the packages whose code is in a bundle, given esbuild's metafile of it. `inlined`
 * names the packages that esbuild cannot see, because another package has copied them into its own files.
 */
export function licensesOf({ outputs }, inlined = []) {
  const bundled = Object.values(outputs).flatMap(({ inputs }) => Object.keys(inputs));
  const folders = new Set(
    bundled.flatMap((path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []),
  );
  for (const name of inlined) folders.add(`node_modules/${name}`);
  return Array.from(folders).sort().map(noticeOf).join('\n\n');
}

function noticeOf(folder) {
  const { name, version, license } = JSON.parse(readFileSync(`${folder}/package.json`, 'utf8'));
  const files = readdirSync(folder).filter((file) => /^(licen[cs]e|notice|copying)/i.test(file));
  const texts = files.map((file) => readFileSync(`${folder}/${file}`, 'utf8'));
  return [`${name} ${version} (${license})`, ...texts].join('\n\n');
}
