// Compiles a file with the project's own TypeScript. Decorator metadata comes from types, which esbuild does not read.
// The output keeps its imports, its JSX and its modern syntax, and `compile.ts` passes it on to esbuild.

import { spawnSync } from 'node:child_process';
import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { dirname, join, parse, relative, resolve } from 'node:path';
import type TypeScript from 'typescript';
import type { Tsconfig } from './project.js';
import { resolveAsRequire } from './resolve.js';
import { isUserFile, newCache, noteFile } from './user-files.js';

/** The options that replace the project's own, so that each file gives one JavaScript file and its source map. */
const OVERRIDES = {
  target: 'esnext',
  module: 'preserve',
  moduleResolution: 'bundler',
  jsx: 'preserve',
  types: [],
  sourceMap: true,
  inlineSourceMap: false,
  preserveConstEnums: true,
  importHelpers: false,
  noEmitHelpers: false,
  noEmit: false,
  noEmitOnError: false,
  emitDeclarationOnly: false,
  declaration: false,
  declarationMap: false,
  declarationDir: null,
  isolatedDeclarations: false,
  composite: false,
  incremental: false,
  tsBuildInfoFile: null,
  outFile: null,
  rewriteRelativeImportExtensions: false,
  noCheck: true,
};

type Emitter = (file: string) => { code: string; map: string } | undefined;

const emitters = newCache<Emitter>();

/** Returns the file as JavaScript with its decorator metadata and an inline source map. */
export function withDecoratorMetadata(file: string, tsconfig: Tsconfig): string {
  const emit = emitters.get(tsconfig.path) ?? emitterFor(file, tsconfig);
  emitters.set(tsconfig.path, emit);
  const output = emit(file);
  if (!output) throw new Error(`TypeScript has emitted nothing for ${file}. Run tsc to see why.`);
  const map = { ...(JSON.parse(output.map) as object), sourceRoot: '', sources: [file] };
  const url = `data:application/json;base64,${Buffer.from(JSON.stringify(map)).toString('base64')}`;
  return output.code.replace(/^\uFEFF?#!/, '//').replace(/(?<=\/\/# sourceMappingURL=).*\s*$/, url);
}

function emitterFor(file: string, tsconfig: Tsconfig): Emitter {
  const manifest = resolveAsRequire('typescript/package.json', file);
  if (manifest === undefined) {
    throw new Error(
      `${file} has decorators and ${tsconfig.path} sets emitDecoratorMetadata, which needs the package typescript. ` +
        'Install it with "npm install typescript", or load the files that tsc has compiled.',
    );
  }
  const require = createRequire(file);
  const { version, bin } = require(manifest) as { version: string; bin: { tsc: string } };
  const { useDefineForClassFields, target = parseInt(version) < 6 ? 'es5' : 'esnext' } = tsconfig.options;
  // The default of this option follows the project's target, which is about to be replaced.
  const definesFields = useDefineForClassFields ?? !/^es([356]|201\d|202[01])$/i.test(target);
  const options = { ...OVERRIDES, useDefineForClassFields: definesFields };
  const typescript = require('typescript') as typeof TypeScript;
  return 'createProgram' in typescript
    ? emitterWithApi(typescript, tsconfig, options)
    : emitterWithCommand(resolve(dirname(manifest), bin.tsc), tsconfig, options);
}

/**
 * Emits with the API of TypeScript 6 and older. The program holds the user's files, so that an imported enum or alias
 * gets the right metadata. It leaves out the declarations of packages, which would take seconds to read. For their
 * types, the emitted code finds out while it runs whether the name is a class.
 */
function emitterWithApi(ts: typeof TypeScript, tsconfig: Tsconfig, overrides: object): Emitter {
  // TypeScript has `module: preserve` from version 5.4.
  const modules = 'Preserve' in ts.ModuleKind ? {} : { module: 'nodenext', moduleResolution: 'nodenext' };
  const compilerOptions = { ...overrides, ...modules, noLib: true, lib: null, outDir: null, rootDir: null };
  const config = { extends: tsconfig.path, compilerOptions, files: [], include: [] };
  const { options } = ts.parseJsonConfigFileContent(config, ts.sys, dirname(tsconfig.path));
  options.suppressOutputPathCheck = true;
  const host = ts.createCompilerHost(options);
  const parseFile = host.getSourceFile.bind(host);
  const parsed = new Map<string, TypeScript.SourceFile | undefined>();
  host.getSourceFile = (name, ...rest) => {
    if (!isUserFile(resolve(name))) return undefined;
    noteFile(resolve(name));
    if (!parsed.has(name)) parsed.set(name, parseFile(name, ...rest));
    return parsed.get(name);
  };
  let program: TypeScript.Program | undefined;
  return (file) => {
    if (!program?.getSourceFile(file)) program = ts.createProgram([file], options, host);
    const output = { code: '', map: '' };
    program.emit(program.getSourceFile(file), (name, text) => {
      output[name.endsWith('.map') ? 'map' : 'code'] = text;
    });
    return output.code ? output : undefined;
  };
}

/** Emits with the `tsc` command, for TypeScript 7. One call also emits all the files that the given one imports. */
function emitterWithCommand(tsc: string, tsconfig: Tsconfig, overrides: object): Emitter {
  const outputs = new Map<string, ReturnType<Emitter>>();
  return (file) => {
    if (outputs.has(file)) return outputs.get(file);
    const outDir = mkdtempSync(join(tmpdir(), 'millrace-tsc-'));
    try {
      const rootDir = parse(file).root;
      const compilerOptions = { ...overrides, outDir, rootDir, listFiles: true };
      const config = { extends: tsconfig.path, compilerOptions, files: [file], include: [] };
      writeFileSync(join(outDir, 'tsconfig.json'), JSON.stringify(config));
      // The exit code is ignored, because tsc emits in spite of errors and the types are not Millrace's to check.
      const { stdout } = spawnSync(process.execPath, [tsc, '-p', outDir], {
        encoding: 'utf8',
        maxBuffer: 2 ** 28,
      });
      for (const source of stdout
        .split(/\r?\n/)
        .filter(existsSync)
        .map((line) => resolve(line))) {
        noteFile(source);
        const emitted = join(outDir, relative(rootDir, source)).replace(/ts(x?)$/, 'js$1');
        if (!existsSync(`${emitted}.map`)) continue;
        outputs.set(source, {
          code: readFileSync(emitted, 'utf8'),
          map: readFileSync(`${emitted}.map`, 'utf8'),
        });
      }
      return outputs.get(file);
    } finally {
      rmSync(outDir, { recursive: true, force: true });
    }
  };
}
