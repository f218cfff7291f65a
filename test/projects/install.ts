// Installs the packed file with npm into a project outside the checkout, as a user would. The tests of this folder
// therefore need the npm registry.
import { execFile } from 'node:child_process';
import { cpSync, linkSync, mkdirSync, mkdtempSync, readdirSync, readFileSync } from 'node:fs';
import { readlinkSync, realpathSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, beforeAll } from 'vitest';
import { folderWith, ROOT, startProgram, type RunOptions } from '../cli/processes.js';

const INSTALL_TIMEOUT_MS = 600_000;

export const manifest = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));

async function npm(cwd: string, ...args: string[]) {
  // These variables would hand the settings of the `npm run` that started the tests to the new project.
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^npm_(package|lifecycle|config_(local_)?prefix)/.test(name),
  );
  const env = { ...Object.fromEntries(inherited), NODE_EXTRA_CA_CERTS: process.env.REGISTRY_CA_CERTS };
  return (await promisify(execFile)('npm', args, { cwd, env, maxBuffer: 2 ** 26 })).stdout;
}

/** Packs the checkout into `folder`, and returns the path of the packed file. */
export async function pack(folder: string) {
  // Older npm runs `prepare` in spite of --ignore-scripts, which would rebuild dist under the other tests.
  const source = join(folder, 'source');
  mkdirSync(source);
  writeFileSync(join(source, 'package.json'), JSON.stringify({ ...manifest, scripts: {} }));
  for (const path of [...manifest.files, 'README.md', 'LICENSE'])
    cpSync(join(ROOT, path), join(source, path), { recursive: true });
  const [{ filename }] = JSON.parse(await npm(folder, 'pack', source, '--ignore-scripts', '--json'));
  rmSync(source, { recursive: true });
  return join(folder, filename);
}

/** Copies a folder with hard links, which takes a fraction of the time of a second install. */
function linkTree(from: string, to: string) {
  mkdirSync(to, { recursive: true });
  for (const entry of readdirSync(from, { withFileTypes: true })) {
    const [source, target] = [join(from, entry.name), join(to, entry.name)];
    if (entry.isDirectory()) linkTree(source, target);
    else if (entry.isSymbolicLink()) symlinkSync(readlinkSync(source), target);
    else linkSync(source, target);
  }
}

/**
 * Installs Millrace and these packages once for the test file. Give exact versions, so that a new release of a package
 * does not change what is tested. Returns a function that makes a project of that install and the given files, which
 * is removed when the test ends.
 */
export function useInstall(packages: Record<string, string> = {}) {
  let home: string;
  beforeAll(async () => {
    home = realpathSync(mkdtempSync(join(tmpdir(), 'millrace-install-')));
    const dependencies = { millrace: `file:${await pack(home)}`, ...packages };
    writeFileSync(join(home, 'package.json'), JSON.stringify({ private: true, dependencies }));
    await npm(home, 'install', '--prefer-offline', '--no-audit', '--no-fund', '--loglevel=error');
  }, INSTALL_TIMEOUT_MS);
  afterAll(() => rmSync(home, { recursive: true, force: true }), INSTALL_TIMEOUT_MS);

  return (files: Record<string, string>) => {
    const folder = folderWith({ 'package.json': readFileSync(join(home, 'package.json')), ...files });
    linkTree(join(home, 'node_modules'), join(folder, 'node_modules'));
    /** Starts `node`, or a command that one of the packages has installed, such as `millrace` or `jest`. */
    const start = (command: string, args: string[], options?: RunOptions) =>
      startProgram(command === 'node' ? process.execPath : join(folder, 'node_modules/.bin', command), args, {
        cwd: folder,
        ...options,
      });
    return { folder, start, run: (command: string, ...args: string[]) => start(command, args).ended };
  };
}
