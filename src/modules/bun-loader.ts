// Installs the loader in Bun, which has none of Node's hooks. Bun can compile TypeScript by itself, but it reads each
// tsconfig only once, and it does not load a type that is exported without the word `type`.

import { dirname, isAbsolute } from 'node:path';
import { pathToFileURL } from 'node:url';
import { adapterRequestIn } from './adapter.js';
import { formatOf } from './formats.js';
import { isMillrace, resolveMissing, resolveRunningCopy, resolveSource } from './resolve.js';
import { sourcePositions } from './source-position.js';
import { commonJsSource, esmSource, moduleSource } from './sources.js';
import { isUserFile } from './user-files.js';

interface Target {
  readonly path: string;
}

interface PluginBuilder {
  onResolve(
    options: { filter: RegExp },
    resolve: (args: Target & { importer: string }) => Target | undefined,
  ): void;
  onLoad(options: { filter: RegExp }, load: (args: Target) => { contents: string; loader: 'js' }): void;
}

export interface Bun {
  plugin(plugin: { name: string; setup(builder: PluginBuilder): void }): void;
  resolveSync(specifier: string, folder: string): string;
}

const positionsByFile = new Map<string, ReturnType<typeof sourcePositions>>();

export function installInBun(bun: Bun): void {
  mapStackTraces();
  let isResolving = false;
  const resolve = (specifier: string, importer: string): string | undefined => {
    const source = resolveSource(specifier, importer);
    if (source) return source;
    // Bun calls the plugin for this lookup too.
    isResolving = true;
    try {
      bun.resolveSync(specifier, dirname(importer));
      return undefined;
    } catch {
      return isMillrace(specifier) ? resolveRunningCopy(specifier) : resolveMissing(specifier, importer);
    } finally {
      isResolving = false;
    }
  };
  bun.plugin({
    name: 'millrace',
    setup(builder) {
      builder.onResolve({ filter: /./ }, ({ path, importer }) => {
        if (isResolving || !isAbsolute(importer) || !isUserFile(importer)) return undefined;
        const found = resolve(path, importer);
        return found === undefined ? undefined : { path: found };
      });
      builder.onLoad({ filter: /\.([mc]?ts|[tj]sx)($|\?)/ }, ({ path }) => ({
        contents: sourceOf(path),
        loader: 'js',
      }));
    },
  });
}

/** Bun imports CommonJS and requires ES modules by itself, so a file has the same code for both. */
function sourceOf(target: string): string {
  const [path, query] = target.split('?') as [string, string?];
  const url = `${pathToFileURL(path).href}?${query}`;
  if (adapterRequestIn(url)) return moduleSource(url);
  const code = formatOf(path, 'import') === 'module' ? esmSource(path) : commonJsSource(path);
  positionsByFile.set(path, sourcePositions(code));
  return code;
}

/** Makes stack traces point to the source. Bun does not read the source maps of the code that a plugin gives it. */
function mapStackTraces(): void {
  const prepare = Error.prepareStackTrace?.bind(Error);
  if (!prepare) return;
  const mapFrame = (frame: string, start: string, file: string, line: string, column: string): string => {
    const positionOf = positionsByFile.get(file);
    return positionOf ? `${start}${file}:${positionOf(Number(line), Number(column))}` : frame;
  };
  Error.prepareStackTrace = (error, sites) =>
    String(prepare(error, sites)).replace(/^( +at (?:.*? \(|async )?)(.+):(\d+):(\d+)/gm, mapFrame);
}
