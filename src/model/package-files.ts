// Finds the files of this package that are read or started by their path, and which a bundler therefore leaves behind.
// Code that is not bundled finds them beside itself. A user's bundle looks for an installed copy of the package.
//
// Do not write `new URL(path, import.meta.url)` for such a file. Some bundlers follow that form and try to bundle the
// file, and in a CommonJS bundle it throws.
import { existsSync, readFileSync, realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** The version in package.json, which a bundle cannot read. A test keeps the two equal. */
export const VERSION = '0.1.0';

const FILES = {
  dashboard: 'dist/dashboard',
  sandbox: 'dist/src/sandbox-program/entry.js',
  taskThread: 'dist/src/worker/threads/entry.js',
  nodeThread: 'dist/src/stream/thread-entry.js',
};
const OWN_PATH = '/dist/src/model/package-files.js';

export type PackageFile = keyof typeof FILES;

interface Manifest {
  version?: string;
  dependencies?: Record<string, string>;
}

const foundPaths = new Map<PackageFile, string>();

/**
 * Returns the absolute path of one of the package's files. If the file is missing, it throws an error that says how to
 * supply it, and the next call looks again.
 */
export function packageFile(name: PackageFile): string {
  const path = foundPaths.get(name) ?? besideOwnCode(name) ?? inInstalledPackage(name);
  if (path === undefined) throw new Error(adviceFor(name));
  foundPaths.set(name, path);
  return path;
}

/**
 * Returns the path of a thread's program, which is to import the user's `module`. It throws if a bundler has merged
 * that module into the main program, because the thread would then start the whole program a second time.
 */
export function threadProgram(name: 'taskThread' | 'nodeThread', module: string): string {
  const program = packageFile(name);
  if (isMainBundle(module)) {
    throw new Error(
      `A thread cannot import ${module}, because that bundle is the whole program. ` +
        'Build the module that uses the option thread as a file of its own, and leave it out of the bundle.',
    );
  }
  return program;
}

/** Returns the URL of the file that holds this code. A CommonJS bundle may have no `import.meta.url`. */
function ownUrl(): string {
  return (import.meta.url as string | undefined) ?? '';
}

function besideOwnCode(name: PackageFile): string | undefined {
  const url = ownUrl();
  if (!url.startsWith('file:') || !url.endsWith(OWN_PATH)) return undefined;
  const path = fileURLToPath(`${url.slice(0, -OWN_PATH.length)}/${FILES[name]}`);
  return existsSync(path) ? path : undefined;
}

function inInstalledPackage(name: PackageFile): string | undefined {
  for (const root of bundleFiles().flatMap((file) => installsOf('millrace', file))) {
    const { version, dependencies = {} } = manifestIn(root);
    const path = join(root, FILES[name]);
    // The dashboard and the programs must speak the protocols of this very version.
    if (version !== VERSION || !existsSync(path)) continue;
    // The package may have been copied without its dependencies, which is enough only for the dashboard.
    if (name === 'dashboard' || Object.keys(dependencies).every((each) => installsOf(each, path).length > 0))
      return path;
  }
  return undefined;
}

/**
 * Lists the files that may be the bundle, since bundlers differ in what they keep true. The working directory is not
 * searched, because a program may be started in a folder whose code it should not trust.
 */
function bundleFiles(): string[] {
  return [
    ownUrl().startsWith('file:') ? fileURLToPath(ownUrl()) : undefined,
    typeof __filename === 'string' ? __filename : undefined,
    mainFile(),
  ].filter((file) => file !== undefined);
}

function mainFile(): string | undefined {
  const [, script] = process.argv;
  return script !== undefined && existsSync(script) ? realpathSync(script) : undefined;
}

function isMainBundle(module: string): boolean {
  return module.startsWith('file:') && fileURLToPath(module) === mainFile() && isBundled();
}

function isBundled(): boolean {
  return besideOwnCode('taskThread') === undefined;
}

/** Lists the folders in which Node would look for a package that `file` imports, and find it. The nearest is first. */
function installsOf(name: string, file: string): string[] {
  const folder = dirname(file);
  if (folder === file) return [];
  const root = join(folder, 'node_modules', name);
  const here = existsSync(join(root, 'package.json')) ? [realpathSync(root)] : [];
  return [...here, ...installsOf(name, folder)];
}

function manifestIn(root: string): Manifest {
  return JSON.parse(readFileSync(join(root, 'package.json'), 'utf8')) as Manifest;
}

function adviceFor(name: PackageFile): string {
  const copy =
    name === 'dashboard'
      ? ', or copy its package.json and dist/dashboard into node_modules/millrace there'
      : '';
  return (
    `Millrace cannot find its ${FILES[name]}, which a bundle does not hold. ` +
    `Run "npm install millrace@${VERSION}" in the bundle's folder or one above it${copy}.`
  );
}
