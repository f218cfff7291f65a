// Bundles the installed copy of Millrace, so that a pod can run it on a plain Node image without installing anything.
import { readdir, readFile } from 'node:fs/promises';
import { join, posix } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build, type Plugin } from 'esbuild';
import type { BundleFiles } from './archive.js';
import {
  COMMONJS_GLOBALS,
  filesOf,
  NODE_BUILD_OPTIONS,
  OPTIONAL_ADDONS,
  pathWithin,
} from './build-options.js';

const ROOT = fileURLToPath(new URL('../../../../', import.meta.url));
const INSTALLED_AT = 'node_modules/millrace';
const CODE_FOLDERS = ['dist/src', 'dist/cli'];
/** A pod's Node can `require` an ES module, so the bundle does without the CommonJS build. */
const COMMONJS_FOLDER = 'dist/cjs';
/** The folder for shared chunks. It is under dist/src, so that logs leave their frames out of a handler's stack. */
const CHUNKS = 'dist/src/chunks';
/** The files that Node loads by their path and not through an import. Each must stay at that path in the bundle. */
const PROGRAMS = [
  'dist/cli/main.js',
  'dist/src/worker/threads/entry.js',
  'dist/src/modules/module-hooks.js',
  'dist/src/stream/thread-entry.js',
  'dist/src/sandbox-program/entry.js',
];
/**
 * The packages that a pod never loads: those that only `deploy` needs, and BullMQ's optional drivers and telemetry.
 */
const LEFT_OUT = ['esbuild', '@kubernetes/client-node', 'pg', 'redis', 'bullmq-otel'];

interface PackageJson {
  name: string;
  version: string;
  type: string;
  exports: Record<string, string | { default: string }>;
  files: string[];
}

/** Returns the files of the running copy of Millrace and its dependencies, as one package that needs no other. */
export async function bundleRuntime(): Promise<BundleFiles> {
  const manifest = JSON.parse(await readFile(join(ROOT, 'package.json'), 'utf8')) as PackageJson;
  const { name, version, type } = manifest;
  const exports = Object.fromEntries(
    Object.entries(manifest.exports).map(([subpath, entry]) => [
      subpath,
      typeof entry === 'string' ? entry : entry.default,
    ]),
  );
  const files: BundleFiles = new Map([
    ['package.json', Buffer.from(JSON.stringify({ name, version, type, exports }))],
    ...(await bundleCode(manifest)),
    ...(await staticFiles(manifest)),
  ]);
  return new Map(Array.from(files, ([path, contents]) => [`${INSTALLED_AT}/${path}`, contents]));
}

export function readStartScript(): Promise<string> {
  return readFile(new URL('./start.js', import.meta.url), 'utf8');
}

async function bundleCode({ exports }: PackageJson): Promise<BundleFiles> {
  const entries = Object.values(exports).flatMap((entry) => (typeof entry === 'string' ? [] : entry.default));
  const { outputFiles } = await build({
    ...NODE_BUILD_OPTIONS,
    absWorkingDir: ROOT,
    entryPoints: [...PROGRAMS, ...entries].map((path) => ({
      in: join(ROOT, path),
      out: path.replace(/\.js$/, ''),
    })),
    outdir: ROOT,
    // With splitting, a module that is imported on demand is still loaded on demand, which keeps a thread's start
    // short.
    splitting: true,
    chunkNames: `${CHUNKS}/[hash]`,
    minify: true,
    external: [...LEFT_OUT, ...OPTIONAL_ADDONS],
    banner: {},
    plugins: [keepOwnLocations],
  });
  const files = filesOf(outputFiles, ROOT);
  for (const [path, contents] of files) {
    const toRoot = JSON.stringify(`${posix.relative(posix.dirname(path), '.')}/`);
    const prelude = `${COMMONJS_GLOBALS} const __packageRoot = new URL(${toRoot}, import.meta.url);\n`;
    const code = Buffer.from(contents)
      .toString()
      .replace(/^#!.*\n/, '');
    files.set(path, Buffer.from(prelude + code));
  }
  return files;
}

/**
 * An esbuild plugin that gives each of Millrace's modules the `import.meta.url` that it has when it is not bundled,
 * because Millrace finds its files from that URL. It also leaves out the Kubernetes commands, which a pod never runs.
 */
const keepOwnLocations: Plugin = {
  name: 'keep-own-locations',
  setup(bundler) {
    bundler.onResolve({ filter: /\/k8s\// }, ({ kind, importer }) =>
      kind === 'dynamic-import' && isOwnCode(importer) ? { external: true } : undefined,
    );
    bundler.onLoad({ filter: /\.js$/ }, async ({ path }) => {
      if (!isOwnCode(path)) return undefined;
      const location = `new URL(${JSON.stringify(pathWithin(ROOT, path))}, __packageRoot).href`;
      return { contents: (await readFile(path, 'utf8')).replaceAll('import.meta.url', `(${location})`) };
    });
  },
};

function isOwnCode(path: string): boolean {
  return CODE_FOLDERS.some((folder) => path.startsWith(join(ROOT, folder)));
}

/** Returns the files of the shipped folders of dist/ that are not bundled, such as the dashboard. */
async function staticFiles({ files: shipped }: PackageJson): Promise<BundleFiles> {
  const files: BundleFiles = new Map();
  const code = [...CODE_FOLDERS, COMMONJS_FOLDER];
  for (const folder of shipped.filter((path) => path.startsWith('dist/') && !code.includes(path))) {
    for (const entry of await readdir(join(ROOT, folder), { recursive: true, withFileTypes: true })) {
      const path = join(entry.parentPath, entry.name);
      if (entry.isFile()) files.set(pathWithin(ROOT, path), await readFile(path));
    }
  }
  return files;
}
