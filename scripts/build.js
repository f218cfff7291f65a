// Compiles src/, cli/, dashboard/, examples/ and bench/ into dist/. Types are checked by `npm run typecheck`.
import { execFileSync } from 'node:child_process';
import { chmodSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { buildCommonJs } from './build-commonjs.js';
import { buildDashboard } from './build-dashboard.js';
import { joinEntries } from './join-entries.js';
import { placeDeclarations } from './place-declarations.js';

const DECLARATIONS = 'dist/declarations';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
rmSync('dist', { recursive: true, force: true });
const compiler = createRequire(import.meta.url).resolve('typescript/bin/tsc');
execFileSync(process.execPath, [compiler, '--noCheck', '--declarationDir', DECLARATIONS], {
  stdio: ['ignore', 2, 2],
});
placeDeclarations(DECLARATIONS);
// The CommonJS build reads the modules that `joinEntries` then replaces.
await Promise.all([buildCommonJs().then(joinEntries), buildDashboard()]);
chmodSync('dist/cli/main.js', 0o755);
writeFileSync('dist/.built', '');
