// Finds out what kind of project the current folder is, so that `init` writes files that fit it.
import { existsSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { getTsconfig, type TsConfigJson } from 'get-tsconfig';
import { isObject, messageOf } from '../../src/for-cli/basics.js';
import { usageError } from '../failure.js';
import { readTextFile } from '../input/read-text.js';

export const MAX_FILE_BYTES = 1024 * 1024;
const LOCK_FILES = {
  'pnpm-lock.yaml': 'pnpm',
  'yarn.lock': 'yarn',
  'bun.lock': 'bun',
  'bun.lockb': 'bun',
  'package-lock.json': 'npm',
} as const;

export type PackageManager = (typeof LOCK_FILES)[keyof typeof LOCK_FILES];
type CompilerOptions = TsConfigJson.CompilerOptions;

/** The fields of package.json that matter here. */
interface Manifest {
  readonly type?: string;
  readonly packageManager?: string;
  readonly scripts?: Record<string, string>;
  readonly dependencies?: Record<string, string>;
  readonly devDependencies?: Record<string, string>;
  readonly jest?: unknown;
}

export interface Project {
  /** The nearest package.json. It is empty if there is none. */
  readonly manifest: Manifest;
  /** The version ranges that this package and the workspace around it depend on, by name. */
  readonly dependencies: Readonly<Record<string, string | undefined>>;
  readonly packageManager: PackageManager;
  /** The options of the nearest tsconfig.json, if there is one. */
  readonly compilerOptions?: CompilerOptions;
  /** The folder for new source files. */
  readonly sourceFolder: string;
  /** The extension of a new source file. */
  readonly extension: string;
  /** The extension with which one source file imports another. */
  readonly importExtension: string;
}

export async function inspectProject(): Promise<Project> {
  const folders = foldersUpFrom(process.cwd());
  const paths = folders.map((folder) => join(folder, 'package.json')).filter((path) => existsSync(path));
  const manifests = await Promise.all(paths.map(readManifest));
  const [manifest = {}] = manifests;
  const compilerOptions = readCompilerOptions();
  return {
    manifest,
    dependencies: manifests.reduce<Project['dependencies']>(
      (inner, outer) => ({ ...outer.devDependencies, ...outer.dependencies, ...inner }),
      {},
    ),
    packageManager: packageManagerOf(manifests, folders),
    compilerOptions,
    sourceFolder: statSync('src', { throwIfNoEntry: false })?.isDirectory() ? 'src' : '.',
    ...extensionsOf(manifest.type === 'module', compilerOptions ?? {}),
  };
}

/**
 * Tests whether the project can import a package, even one that another package has brought. `require.resolve` would
 * find too much, because pnpm starts a command with all the packages of its store in NODE_PATH.
 */
export function hasPackage({ dependencies }: Project, name: string): boolean {
  const isIn = (folder: string): boolean => existsSync(join(folder, 'node_modules', name));
  return dependencies[name] !== undefined || foldersUpFrom(process.cwd()).some(isIn);
}

function foldersUpFrom(folder: string): string[] {
  return dirname(folder) === folder ? [folder] : [folder, ...foldersUpFrom(dirname(folder))];
}

async function readManifest(path: string): Promise<Manifest> {
  const text = await readTextFile(path, MAX_FILE_BYTES);
  try {
    const manifest: unknown = JSON.parse(text);
    return isObject(manifest) ? manifest : {};
  } catch (error) {
    throw usageError(`${path} is not valid JSON: ${messageOf(error)}`);
  }
}

function readCompilerOptions(): CompilerOptions | undefined {
  try {
    const found = getTsconfig();
    return found ? (found.config.compilerOptions ?? {}) : undefined;
  } catch (error) {
    throw usageError(`Cannot read tsconfig.json: ${messageOf(error)}`);
  }
}

/** Goes by the field `packageManager`, then by the nearest lock file, and then by what has started this command. */
function packageManagerOf(manifests: Manifest[], folders: string[]): PackageManager {
  const hints = [
    ...manifests.map((manifest) => manifest.packageManager),
    ...folders.map(
      (folder) => Object.entries(LOCK_FILES).find(([file]) => existsSync(join(folder, file)))?.[1],
    ),
    process.env.npm_config_user_agent,
  ];
  const named = hints.map((hint) => /^(npm|pnpm|yarn|bun)\b/.exec(hint ?? '')?.[1]).find(Boolean);
  return (named ?? 'npm') as PackageManager;
}

function extensionsOf(
  isEsm: boolean,
  options: CompilerOptions,
): Pick<Project, 'extension' | 'importExtension'> {
  const importsSource = options.allowImportingTsExtensions || options.rewriteRelativeImportExtensions;
  // With `verbatimModuleSyntax`, which `tsc --init` turns on, a CommonJS file may not have `import` statements.
  if (!isEsm && options.verbatimModuleSyntax && /^(node|commonjs)/i.test(options.module ?? ''))
    return { extension: '.mts', importExtension: importsSource ? '.mts' : '.mjs' };
  if (importsSource) return { extension: '.ts', importExtension: '.ts' };
  const needsExtension = isEsm && options.moduleResolution?.toLowerCase() !== 'bundler';
  return { extension: '.ts', importExtension: needsExtension ? '.js' : '' };
}
