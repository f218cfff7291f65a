// The script that a container starts with when it runs from a bundle. It is mounted beside the parts of the archives
// (see archive.ts), so it can import only Node's own modules. It unpacks the archives into the working folder, and
// then runs `millrace` in the same process.
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { pathToFileURL } from 'node:url';
import { brotliDecompressSync } from 'node:zlib';

const mounted = new URL('.', import.meta.url);
const archives = new Map<string, Buffer[]>();
for (const part of readdirSync(mounted).sort()) {
  const name = /^(\w+)-\d+\.br$/.exec(part)?.[1];
  if (name) archives.set(name, [...(archives.get(name) ?? []), readFileSync(new URL(part, mounted))]);
}

for (const parts of archives.values()) {
  const archive = brotliDecompressSync(Buffer.concat(parts));
  let offset = archive.indexOf('\n') + 1;
  for (const [path, size] of JSON.parse(archive.toString('utf8', 0, offset)) as [string, number][]) {
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, archive.subarray(offset, offset + size));
    offset += size;
  }
}
archives.clear();

await import(pathToFileURL('node_modules/millrace/dist/cli/main.js').href);
