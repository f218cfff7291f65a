// Compares the package's public surface with the reports in api/.
//   npm run api                        fails on any difference
//   npm run api -- --update            writes additions, and refuses to drop or change a line
//   npm run api -- --update --widened  also drops and changes lines, for a change that breaks no old program
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { commandLines } from './api/commands.js';
import { routeLines } from './api/routes.js';
import { typeLines } from './api/types.js';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const { update, widened } = parseArgs({
  options: { update: { type: 'boolean' }, widened: { type: 'boolean' } },
}).values;
const PROTO = 'api/proto.json';

function buf(...args) {
  const program = createRequire(import.meta.url).resolve('@bufbuild/buf/bin/buf');
  const { status, stdout, stderr } = spawnSync(process.execPath, [program, ...args], { encoding: 'utf8' });
  return { failed: status !== 0, stdout, text: stdout + stderr };
}

const read = (path) => (existsSync(path) ? readFileSync(path, 'utf8') : '');
const image = buf('build', '--exclude-source-info', '--output', '-#format=json');
if (image.failed) throw new Error(image.text);
const reports = {
  'api/library.txt': typeLines(),
  'api/command.txt': await commandLines(),
  'api/http.txt': await routeLines(),
  [PROTO]: JSON.stringify(JSON.parse(image.stdout), null, 1).split('\n'),
};

const breaks = [];
const stale = [];
for (const [path, lines] of Object.entries(reports)) {
  const [now, before] = [new Set(lines), new Set(read(path).split('\n').slice(0, -1))];
  if (read(path) === `${lines.join('\n')}\n`) continue;
  stale.push(path);
  if (path === PROTO) continue;
  for (const line of lines) if (!before.has(line) && before.size > 0) console.error(`${path}: new: ${line}`);
  for (const line of before)
    if (!now.has(line) && !(update && widened)) breaks.push(`${path}: gone or changed: ${line}`);
}
const breaking = existsSync(PROTO) ? buf('breaking', '--against', PROTO) : {};
if (breaking.failed) breaks.push(breaking.text.trim());

if (breaks.length > 0) {
  console.error(
    `${breaks.join('\n')}\nThis would break programs that are written against a release. See CONTRIBUTING.md.`,
  );
  process.exit(1);
}
if (update) {
  mkdirSync('api', { recursive: true });
  for (const path of stale) writeFileSync(path, `${reports[path].join('\n')}\n`);
} else if (stale.length > 0) {
  console.error(
    `${stale.join(', ')} must be updated. An addition to the public surface stays for good. If you mean it, run: npm run api -- --update`,
  );
  process.exit(1);
}
