// The esbuild options and helpers that the bundle of the runtime and the bundle of the handlers share.
import { relative, sep } from 'node:path';
import type { BuildOptions, OutputFile } from 'esbuild';
import type { BundleFiles } from './archive.js';

/** Native addons that only make a library faster. The libraries work without them, so bundles leave them out. */
export const OPTIONAL_ADDONS = [
  'msgpackr-extract',
  '@napi-rs/nice',
  'bufferutil',
  'utf-8-validate',
  'pg-native',
  'cpu-features',
  'fsevents',
];

/**
 * Code for the top of a bundle. It defines what bundled CommonJS expects and an ES module lacks, such as `require`.
 */
export const COMMONJS_GLOBALS = [
  `import { createRequire as __createRequire } from 'node:module';`,
  `import { fileURLToPath as __pathOf } from 'node:url';`,
  `const require = __createRequire(import.meta.url);`,
  `const __bundleFile = __pathOf(import.meta.url);`,
  `const __bundleFolder = __pathOf(new URL('.', import.meta.url)).slice(0, -1);`,
].join(' ');

export const NODE_BUILD_OPTIONS = {
  bundle: true,
  platform: 'node',
  format: 'esm',
  target: 'node20.19',
  write: false,
  logLevel: 'silent',
  keepNames: true,
  // Node prints the whole source line of an uncaught error, so lines are kept short.
  lineLimit: 200,
  // user-code.ts applies each file's tsconfig, just as `millrace worker` does, so esbuild must not apply one as well.
  tsconfigRaw: {},
  define: { __filename: '__bundleFile', __dirname: '__bundleFolder' },
  banner: { js: COMMONJS_GLOBALS },
} satisfies BuildOptions;

export function pathWithin(folder: string, path: string): string {
  return relative(folder, path).replaceAll(sep, '/');
}

export function filesOf(outputs: readonly OutputFile[], folder: string): BundleFiles {
  return new Map(outputs.map(({ path, contents }) => [pathWithin(folder, path), contents]));
}
