// The rules for resolving and compiling users' modules, which `module-hooks.ts` and `module-hooks-sync.ts` share.

import { fileURLToPath } from 'node:url';
import type { TransformFailure, TransformOptions } from 'esbuild';

const TYPESCRIPT = /\.m?tsx?$/;
const NOT_FOUND = ['ERR_MODULE_NOT_FOUND', 'ERR_UNSUPPORTED_DIR_IMPORT'];

interface ImportRequest {
  readonly specifier: string;
  readonly parentURL: string | undefined;
}

/** Lists the files that a TypeScript author may have meant by a relative path that names no file. */
function guessesFor(specifier: string): string[] {
  const compiled = /\.(m?)js$/;
  if (compiled.test(specifier))
    return ['.$1ts', '.tsx'].map((extension) => specifier.replace(compiled, extension));
  return ['.ts', '.tsx', '.js', '/index.ts', '/index.js'].map((extension) => specifier + extension);
}

/** Lists the imports to try, in order, in place of one that has failed with `error`. */
export function alternativesTo({ specifier, parentURL }: ImportRequest, error: unknown): ImportRequest[] {
  if (!NOT_FOUND.includes((error as NodeJS.ErrnoException).code ?? '')) return [];
  // A module that cannot find an installed Millrace gets the copy that is running.
  if (/^millrace($|\/)/.test(specifier)) return [{ specifier, parentURL: import.meta.url }];
  return specifier.startsWith('.')
    ? guessesFor(specifier).map((guess) => ({ specifier: guess, parentURL }))
    : [];
}

/** Returns the path of the file at `url` if it is TypeScript, and otherwise undefined. */
export function typeScriptPathOf(url: string): string | undefined {
  return url.startsWith('file:') && TYPESCRIPT.test(new URL(url).pathname) ? fileURLToPath(url) : undefined;
}

export function compileOptions(path: string): TransformOptions {
  return {
    loader: path.endsWith('x') ? 'tsx' : 'ts',
    format: 'esm',
    target: `node${process.versions.node}`,
    sourcefile: path,
    sourcemap: 'inline',
  };
}

/**
 * Turns esbuild's failure into a `SyntaxError` with the file, line and column. Any other error is returned as it is.
 */
export function compileError(path: string, error: unknown): unknown {
  const { location, text } = (error as Partial<TransformFailure>).errors?.[0] ?? {};
  return location ? new SyntaxError(`${path}:${location.line}:${location.column + 1}: ${text}`) : error;
}

/** Gives a user's file the generation of the file that imports it, so that Node evaluates it again. */
export function inGenerationOf<T extends { url: string }>(parentURL: string | undefined, found: T): T {
  const query = /\?generation=\d+$/.exec(parentURL ?? '')?.[0];
  const isOwn = found.url.startsWith(new URL('..', import.meta.url).href);
  if (!query || isOwn || !found.url.startsWith('file:') || found.url.includes('/node_modules/')) return found;
  return { ...found, url: found.url + query };
}
