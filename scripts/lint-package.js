// Packs the package, and checks with publint and "Are the types wrong?" that every kind of project can resolve it.
import { execFileSync, spawnSync } from 'node:child_process';
import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { ENTRIES } from './entries.js';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const folder = mkdtempSync(join(tmpdir(), 'millrace-pack-'));
try {
  execFileSync('npm', ['pack', '--ignore-scripts', '--loglevel=error', '--pack-destination', folder]);
  const packed = join(folder, readdirSync(folder)[0]);
  const checks = [
    ['publint', 'run', packed, '--strict'],
    ['attw', packed, '--entrypoints', ...ENTRIES.map(({ subpath }) => subpath)],
  ];
  for (const [command, ...args] of checks)
    if (spawnSync(`node_modules/.bin/${command}`, args, { stdio: 'inherit' }).status !== 0)
      process.exitCode = 1;
} finally {
  rmSync(folder, { recursive: true });
}
