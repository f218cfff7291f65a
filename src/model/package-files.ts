// Finds the files of this package that are read or started by their path, and which a bundler therefore leaves behind.
// Code that is not bundled finds them beside itself. A user's bundle looks for an installed copy of the package.
//
// Do not write `new URL(path, import.meta.url)` for such a file. Some bundlers follow that form and try to bundle the
// file, and in a CommonJS bundle it throws.
import { existsSync, readFileSync, realpathSync } from 'node:fs';
import { isAbsolute, join, normalize } from 'node:path';
import { fileURLToPath } from 'node:url';
import { requireFrom } from '../util/require-from.js';

/** The version in package.json, which a bundle cannot read. A test keeps the two equal. */
export const VERSION = '0.1.0';

const FILES = {
  dashboard: 'dist/dashboard',
  sandbox: 'dist/src/sandbox-program/entry.js',
  taskThread: 'dist/src/worker/threads/entry.js',
  nodeThread: 'dist/src/stream/thread-entry.js',
};
const OWN_PATH = normalize('/dist/src/model/package-files.js');
const TO_ROOT = '../../../..';

export type PackageFile = keyof typeof FILES;

interface Manifest {
  version?: string;
  dependencies?: Record<string, string>;
}

const foundPaths = new Map<PackageFile, string>();
let mainFile: string | undefined;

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
 * Throws if a bundler has merged the user's `module`, which a thread is about to import, into the main program. The
 * thread would start the whole program a second time.
 */
export function checkThreadModule(module: string): void {
  const isMain = fileURLToPath(module) === (mainFile ??= findMainFile());
  if (!isMain || besideOwnCode('taskThread') !== undefined) return;
  throw new Error(
    `A thread cannot import ${module}, because that bundle is the whole program. ` +
      'Build the module that uses the option "thread" as a file of its own, and mark it as external to the bundle.',
  );
}

/**
 * Returns the path of the file that holds this code. A CommonJS bundle may have no `import.meta.url`, or one from the
 * machine that built it.
 */
function ownFile(): string | undefined {
  try {
    return fileURLToPath(import.meta.url);
  } catch {
    return undefined;
  }
}

/** Returns the script that Node was started with, or an empty string if there is none. */
function findMainFile(): string {
  const [, script = ''] = process.argv;
  try {
    return requireFrom(script).resolve(script);
  } catch {
    return '';
  }
}

function besideOwnCode(name: PackageFile): string | undefined {
  if (!ownFile()?.endsWith(OWN_PATH)) return undefined;
  // Some hosts, such as Vercel, ship only the files whose paths they can read from the code. So each is spelled out.
  const here = fileURLToPath(import.meta.url);
  const paths = {
    dashboard: join(here, TO_ROOT, FILES.dashboard),
    sandbox: join(here, TO_ROOT, FILES.sandbox),
    taskThread: join(here, TO_ROOT, FILES.taskThread),
    nodeThread: join(here, TO_ROOT, FILES.nodeThread),
  };
  return existsSync(paths[name]) ? paths[name] : undefined;
}

function inInstalledPackage(name: PackageFile): string | undefined {
  // Bundlers differ in which of these they leave true. The working directory is not searched, because a program may
  // be started in a folder whose code it should not trust.
  const bundles = [
    ownFile(),
    typeof __filename === 'string' ? __filename : '',
    (mainFile ??= findMainFile()),
  ];
  for (const root of bundles.flatMap((file) => installsOf('millrace', file))) {
    const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8')) as Manifest;
    const path = join(root, FILES[name]);
    // The dashboard and the programs speak the protocols of their own version.
    if (manifest.version !== VERSION || !existsSync(path)) continue;
    // The package may have been copied without its dependencies, which is enough only for the dashboard.
    const needed = name === 'dashboard' ? [] : Object.keys(manifest.dependencies ?? {});
    if (needed.every((dependency) => installsOf(dependency, path).length > 0)) return path;
  }
  return undefined;
}

/** Lists the folders of a package's installed copies that `file` could load, in the order of Node's search. */
function installsOf(name: string, file = ''): string[] {
  if (!isAbsolute(file)) return [];
  return (requireFrom(file).resolve.paths(name) ?? [])
    .map((folder) => join(folder, name))
    .filter((root) => existsSync(join(root, 'package.json')))
    .map((root) => realpathSync(root));
}

function adviceFor(name: PackageFile): string {
  const copy =
    name === 'dashboard'
      ? ', or copy its package.json and dist/dashboard into node_modules/millrace there'
      : '';
  return (
    `Millrace cannot find its ${FILES[name]}, which a bundle does not hold. ` +
    `Install version ${VERSION} of the package in the bundle's folder or one above it${copy}.`
  );
}
