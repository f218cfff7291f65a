// Compiles one TypeScript or JSX file with esbuild, by the options of its tsconfig. The functions are synchronous,
// because `require` calls them.

import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import type * as Esbuild from 'esbuild';
import { withDecoratorMetadata } from './decorator-metadata.js';
import { tsconfigOf } from './project.js';
import { cachedByPath, noteFile } from './user-files.js';

/** The variable that stands for `import.meta` in CommonJS. Whoever evaluates the code must define it. */
export const IMPORT_META = '__importMeta';

export interface Compiled {
  /** The file as an ES module. Its first line is a comment, which may be replaced without moving any other code. */
  readonly esm: string;
  /** Whether the file is a .cts file or uses `module`, `exports` or `export =`, so that `esm` must not be evaluated. */
  readonly isCommonJs: boolean;
  readonly hasMetadata: boolean;
  /** Compiles the file as CommonJS, with the same first line. It throws if the file has a top-level `await`. */
  commonJs(): string;
  /** Lists those of the variables that the file uses and does not declare. */
  undeclared(names: readonly string[]): string[];
}

export const compile = cachedByPath((path): Compiled => {
  noteFile(path);
  let source = sourceOf(path);
  let options = optionsFor(path, source);
  let esm = transform(source, { ...options, format: 'esm' });
  const tsconfig = tsconfigOf(path);
  const hasMetadata =
    tsconfig?.options.emitDecoratorMetadata === true && /^var __decorateClass = /m.test(esm);
  if (hasMetadata && !path.endsWith('.jsx')) {
    source = withDecoratorMetadata(path, tsconfig);
    options = { ...options, loader: 'jsx' };
    esm = transform(source, { ...options, format: 'esm' });
  }
  // esbuild renames a class that shadows its variable or refers to itself, and libraries name tables after classes.
  // `keepNames` is not always on, because its calls break a function that is sent elsewhere as text.
  if (/ = class (_[\w$]+|[\w$]+\d) /.test(esm)) {
    options = { ...options, keepNames: true };
    esm = transform(source, { ...options, format: 'esm' });
  }
  let commonJs: string | undefined;
  const define = { 'import.meta': IMPORT_META };
  return {
    esm,
    hasMetadata,
    isCommonJs: path.endsWith('.cts') || /^var __commonJS = /m.test(esm),
    commonJs: () => (commonJs ??= behaveLikeTsc(transform(source, { ...options, format: 'cjs', define }))),
    undeclared(names) {
      const mentioned = names.filter((name) => esm.includes(name));
      if (mentioned.length === 0) return [];
      // esbuild applies `define` only to a name that nothing declares.
      const markers = Object.fromEntries(mentioned.map((name) => [name, `__undeclared_${name}`]));
      const marked = transform(source, { ...options, format: 'esm', sourcemap: false, define: markers });
      return mentioned.filter((name) => marked.includes(markers[name]!));
    },
  };
});

function sourceOf(path: string): string {
  const text = readFileSync(path, 'utf8');
  // Of a declaration file, only the constant enums are needed while the program runs.
  if (path.endsWith('.d.ts'))
    return (text.match(/^export (declare )?const enum [^}]*}/gm) ?? [])
      .join('\n')
      .replaceAll(' declare ', ' ');
  return text.replace(/^\uFEFF?#!/, '//');
}

function optionsFor(path: string, source: string): Esbuild.TransformOptions {
  const compilerOptions = { ...tsconfigOf(path)?.options, alwaysStrict: true };
  // Such a project leaves JSX to its framework, which imports React's runtime unless the file does so itself.
  const leavesJsx =
    /^(preserve|react-native)$/.test(compilerOptions.jsx ?? '') && !compilerOptions.jsxFactory;
  if (leavesJsx && !/^import (\* as )?React\b|@jsx\s/m.test(source)) compilerOptions.jsx = 'react-jsx';
  return {
    loader: path.endsWith('.tsx') ? 'tsx' : path.endsWith('.jsx') ? 'jsx' : 'ts',
    target: `node${process.versions.node}`,
    tsconfigRaw: JSON.stringify({ compilerOptions }),
    banner: '//',
    sourcefile: path,
    sourcemap: 'inline',
  };
}

/** Calls esbuild, and turns its failure into a `SyntaxError` with the file, line and column. */
function transform(source: string, options: Esbuild.TransformOptions): string {
  const { transformSync } = createRequire(import.meta.url)('esbuild') as typeof Esbuild;
  try {
    return transformSync(source, options).code;
  } catch (error) {
    const { location, text } = (error as Partial<Esbuild.TransformFailure>).errors?.[0] ?? {};
    if (!location) throw error;
    throw new SyntaxError(`${options.sourcefile}:${location.line}:${location.column + 1}: ${text}`, {
      cause: error,
    });
  }
}

/**
 * Changes two of esbuild's helpers, where code that `tsc` compiles would break. In a cycle of imports, an export that
 * has no value yet is undefined and does not throw. And `import * as name` of a function can be called.
 */
function behaveLikeTsc(code: string): string {
  return code
    .replace(
      '__defProp(target, name, { get: all[name],',
      '__defProp(target, name, { get: ((get) => () => { try { return get(); } catch {} })(all[name]),',
    )
    .replace(
      /^var __toESM = .*? => /m,
      '$&typeof mod === "function" && !mod.__esModule ? ' +
        'new Proxy(mod, { get: (_, key) => key === "default" ? mod : mod[key] }) : ',
    );
}
