// Installs and builds whatever is missing or stale, so that `npm start` and `npm test` work on a fresh clone. It may
// run before any dependency is installed, so it imports only Node's own modules. It prints only to stderr, which
// leaves stdout to the command that follows.
import { execFileSync, execSync } from 'node:child_process';
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const quietly = { stdio: ['ignore', 2, 2] };

function changedAt(path) {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats?.isDirectory()) return stats?.mtimeMs ?? 0;
  return Math.max(stats.mtimeMs, ...readdirSync(path).map((name) => changedAt(join(path, name))));
}

if (changedAt('node_modules/.package-lock.json') < changedAt('package-lock.json')) {
  console.error('Installing dependencies…');
  execSync('npm ci --include=dev --ignore-scripts --no-audit --loglevel=error', quietly);
}
const sources = ['src', 'cli', 'dashboard', 'examples', 'bench', 'proto', 'scripts', 'tsconfig.json'];
if (changedAt('dist/.built') < Math.max(...sources.map(changedAt))) {
  console.error('Building…');
  execFileSync(process.execPath, ['scripts/build.js'], quietly);
}
