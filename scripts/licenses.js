// The licences of packages that the build bundles require that their notices are shipped with the code.
import { readdirSync, readFileSync } from 'node:fs';

/** Returns the licence texts of the packages that an esbuild bundle was made from. */
export function licensesOf({ inputs }) {
  const folders = new Set(
    Object.keys(inputs).flatMap((path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []),
  );
  const notice = (folder) => {
    const { name, version, license } = JSON.parse(readFileSync(`${folder}/package.json`, 'utf8'));
    const file = readdirSync(folder).find((each) => /^licen[cs]e/i.test(each));
    return `${name} ${version}\n\n${file ? readFileSync(`${folder}/${file}`, 'utf8') : license}`;
  };
  return Array.from(folders).sort().map(notice).join('\n\n');
}
