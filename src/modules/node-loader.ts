// Installs the loader in Node, for both `import` and `require`.

import Module, { type LoadHook, type ResolveFnOutput, type ResolveHook } from 'node:module';
import { MessageChannel, receiveMessageOnPort } from 'node:worker_threads';
import { formatOf } from './formats.js';
import { firstTry, hasOwnSource, inGeneration, secondTry, type ImportRequest } from './import-rules.js';
import type { FromHooks, HooksData, ToHooks } from './module-hooks.js';
import { isMillrace, resolveMissing, resolveRunningCopy, resolveSource } from './resolve.js';
import { commonJsSource, evaluatedModules, moduleSource } from './sources.js';
import { isUserFile, noteFile } from './user-files.js';

/** The type of a hook, and of its `next`, without the promises. */
type SyncHook<Hook extends ResolveHook | LoadHook> = (
  target: string,
  context: Parameters<Hook>[1],
  next: (target: string, context: Parameters<Hook>[1]) => Awaited<ReturnType<Hook>>,
) => Awaited<ReturnType<Hook>>;

interface CommonJsModule {
  readonly filename?: string | null;
  exports: unknown;
  _compile(code: string, path: string, format: 'commonjs'): void;
}

/** The parts of `node:module` that its types lack. Node 20 has no public way to take part in `require`. */
const internals = Module as unknown as {
  registerHooks?(hooks: { resolve: SyncHook<ResolveHook>; load: SyncHook<LoadHook> }): void;
  _resolveFilename(specifier: string, parent?: CommonJsModule | null, ...rest: unknown[]): string;
  _extensions: Record<string, (module: CommonJsModule, path: string) => void>;
};

/** Installs the hooks. Returns a function that brings `seenFiles` up to date. */
export function installInNode(generation: Int32Array): () => void {
  process.setSourceMapsEnabled(true);
  hookRequire();
  if (!internals.registerHooks) return hookImportOnThread(generation);
  hookImport(generation);
  return () => {};
}

function hookRequire(): void {
  const resolveFilename = internals._resolveFilename.bind(Module);
  internals._resolveFilename = (specifier, parent, ...rest) => {
    const importer = parent?.filename;
    if (!importer || !isUserFile(importer)) return resolveFilename(specifier, parent, ...rest);
    const hasOwnPaths = (rest[1] as { paths?: unknown } | undefined)?.paths !== undefined;
    try {
      return (
        (!hasOwnPaths && resolveSource(specifier, importer)) || resolveFilename(specifier, parent, ...rest)
      );
    } catch (error) {
      const found = isMillrace(specifier)
        ? resolveRunningCopy(specifier)
        : resolveMissing(specifier, importer, error);
      if (found === undefined) throw error;
      return found;
    }
  };
  for (const extension of ['.ts', '.cts', '.mts', '.tsx', '.jsx']) {
    // The handler is not enumerable, so that packages which search a folder for modules do not start to take these.
    Object.defineProperty(internals._extensions, extension, {
      value: evaluate,
      writable: true,
      configurable: true,
    });
  }
}

function evaluate(module: CommonJsModule, path: string): void {
  const namespace = evaluatedModules.get(path);
  if (namespace) {
    module.exports = new Proxy(namespace, {
      get: (all, key) => key === '__esModule' || Reflect.get(all, key),
    });
    return;
  }
  formatOf(path, 'require');
  module._compile(commonJsSource(path), path, 'commonjs');
}

function hookImport(generation: Int32Array): void {
  // These hooks are also called for `require`, which `hookRequire` serves.
  const isRequire = ({ conditions }: { conditions?: Iterable<string> }): boolean =>
    [...(conditions ?? [])].includes('require');
  internals.registerHooks!({
    resolve(specifier, context, next) {
      if (isRequire(context)) return next(specifier, context);
      // The parent is saved here, because each call of `next` writes into the context.
      const request = { specifier, parentURL: context.parentURL };
      const attempt = ({ specifier, parentURL }: ImportRequest): ResolveFnOutput =>
        inGeneration(next(specifier, { ...context, parentURL }), generation[0]!);
      try {
        return attempt(firstTry(request));
      } catch (error) {
        return attempt(secondTry(request, error));
      }
    },
    load(url, context, next) {
      if (isRequire(context) || !hasOwnSource(url, context.importAttributes)) return next(url, context);
      return { format: 'module', source: moduleSource(url), shortCircuit: true };
    },
  });
}

function hookImportOnThread(generation: Int32Array): () => void {
  const { port1: port, port2 } = new MessageChannel();
  const onMessage = (message: FromHooks): void => {
    if ('files' in message) return message.files.forEach(noteFile);
    const { serial, url } = message;
    try {
      port.postMessage({ serial, source: moduleSource(url) } satisfies ToHooks);
    } catch (error) {
      port.postMessage({ serial, error } satisfies ToHooks);
    }
  };
  port.on('message', onMessage).unref();
  const data: HooksData = { port: port2, generation };
  Module.register(new URL('./module-hooks.js', import.meta.url), { data, transferList: [port2] });
  return () => {
    for (let next; (next = receiveMessageOnPort(port));) onMessage(next.message as FromHooks);
  };
}
