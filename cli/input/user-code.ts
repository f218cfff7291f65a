// Makes esbuild's bundler resolve and compile the user's files by the rules by which `millrace worker` loads them.
import { readFile } from 'node:fs/promises';
import { dirname, relative, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Location, Plugin, ResolveResult } from 'esbuild';
import {
  adapterRequestIn,
  adapterSource,
  compile,
  isUserFile,
  linkedModule,
  needsCompiling,
  resolveMissing,
  resolveSource,
  sourcePositions,
} from '../../src/for-cli/compiler.js';

const ADAPTER = 'adapter';
/** Marks a lookup that the plugin has asked esbuild for, and must therefore leave to esbuild. */
const OWN_LOOKUP = Symbol('own lookup');

/** Returns a file as JavaScript. A bundle holds each file once in any case, so the file keeps its own format. */
export async function javaScriptOf(path: string): Promise<string> {
  if (!needsCompiling(path)) return readFile(path, 'utf8');
  const compiled = compile(path);
  if (compiled.isCommonJs) return compiled.commonJs();
  // The bundle defines the other variables of CommonJS for all of its files.
  return (compiled.undeclared(['module']).length > 0 ? 'var module = {}; ' : '') + linkedModule(path);
}

/** Returns `file:line:column` in the user's source for a location of the bundler's, which is in the compiled code. */
export async function placeOf({ file, line, column }: Location): Promise<string> {
  const code = needsCompiling(file) ? await javaScriptOf(resolve(file)).catch(() => '') : '';
  return `${file}:${sourcePositions(code)(line, column + 1)}`;
}

export const userCode: Plugin = {
  name: 'user-code',
  setup(bundler) {
    bundler.onResolve({ filter: /^file:/ }, ({ path: url }) => {
      const request = adapterRequestIn(url);
      if (!request) return undefined;
      // The name is relative, so that the bundle's hash does not depend on where the project is checked out.
      const path = `${relative('.', fileURLToPath(url))}${new URL(url).search}`;
      return { path, namespace: ADAPTER, pluginData: url };
    });
    bundler.onLoad({ filter: /./, namespace: ADAPTER }, ({ pluginData }) => {
      const url = pluginData as string;
      const importer = fileURLToPath(url);
      return {
        contents: adapterSource(adapterRequestIn(url)!),
        resolveDir: dirname(importer),
        pluginData: importer,
      };
    });
    bundler.onResolve({ filter: /./ }, async ({ path, namespace, kind, resolveDir, pluginData, ...args }) => {
      const importer = namespace === ADAPTER ? (pluginData as string) : args.importer;
      if (pluginData === OWN_LOOKUP || !['file', ADAPTER].includes(namespace)) return undefined;
      if (!isUserFile(importer)) return undefined;
      // esbuild looks the file up too, because it then reads `type` and `sideEffects` from the file's package.json.
      const lookUp = (specifier: string): Promise<ResolveResult> =>
        bundler.resolve(specifier, { kind, resolveDir, pluginData: OWN_LOOKUP });
      const source = resolveSource(path, importer);
      if (source) return lookUp(source);
      if ((await lookUp(path)).errors.length === 0) return undefined;
      const found = resolveMissing(path, importer);
      return found === undefined ? undefined : { path: found };
    });
    bundler.onLoad({ filter: /\.([mc]?ts|[tj]sx)$/, namespace: 'file' }, async ({ path }) => ({
      contents: await javaScriptOf(path),
    }));
  },
};
