import { createHash } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { basename } from 'node:path';
import { transform, type Plugin } from 'esbuild';
import { javaScriptOf } from '../../input/user-code.js';
import { pathWithin } from './build-options.js';

const NAMESPACE = 'thread-module';
const REQUIRED = 'required';
const OWN_URL = 'millrace:own-url';

/**
 * Returns an esbuild plugin for modules that define thread tasks. A thread imports the module that defines its task,
 * and should not run the top-level code of the user's other modules. So each module that seems to define a thread
 * task gets a bundle of its own, and the plugin points that module's tasks at that bundle. If a module is missed,
 * its threads import the main bundle, which also works.
 *
 * @param bundles The plugin fills this map with the file name of each such bundle, by the module's path.
 */
export function pointThreadsAtOwnBundles(bundles: Map<string, string>): Plugin {
  return {
    name: NAMESPACE,
    setup(bundler) {
      bundler.onLoad({ filter: /\.([mc]?ts|[tj]sx|m?js)$/, namespace: 'file' }, async ({ path }) => {
        if (/[\\/]node_modules[\\/]/.test(path)) return undefined;
        const source = await readFile(path, 'utf8');
        if (!/\bthread\s*:/.test(source) || !/^\s*export\b/m.test(source)) return undefined;
        const code = await withOwnUrl(path);
        if (code === undefined) return undefined;
        bundles.set(path, bundleNameOf(path));
        return { contents: code };
      });
      bundler.onResolve({ filter: /^millrace($|\/|:own-url$)/ }, ({ path, importer, namespace, kind }) => {
        const bundle = namespace === 'file' ? bundles.get(importer) : undefined;
        if (bundle !== undefined && !path.includes('/'))
          return { path: `${path}/${bundle}`, namespace: NAMESPACE };
        // A pod has only the ES modules of Millrace, so `require` gets a module that imports them.
        return kind === 'require-call' ? { path, namespace: REQUIRED } : { path, external: true };
      });
      bundler.onLoad({ filter: /./, namespace: REQUIRED }, ({ path }) => ({
        contents: `import * as millrace from ${JSON.stringify(path)}; module.exports = millrace;`,
      }));
      bundler.onLoad({ filter: /./, namespace: NAMESPACE }, ({ path }) => {
        const url = `new URL(${JSON.stringify(`./${basename(path)}`)}, import.meta.url).href`;
        return { contents: path.startsWith(OWN_URL) ? `export default ${url};` : millraceWithThread(url) };
      });
    },
  };
}

/**
 * Returns the file name of a module's own bundle. The leading dot keeps a worker from loading it as one more module.
 */
function bundleNameOf(path: string): string {
  return `.thread-${createHash('sha256').update(pathWithin('.', path)).digest('hex').slice(0, 8)}.mjs`;
}

/**
 * Compiles a module so that its `import.meta.url` is the URL of its own bundle. For a syntax error it returns
 * undefined, so that the bundler finds the error and reports its position.
 */
async function withOwnUrl(path: string): Promise<string | undefined> {
  return transform(await javaScriptOf(path), {
    define: { 'import.meta.url': '__ownUrl' },
    sourcefile: basename(path),
    sourcemap: 'inline',
    banner: `import __ownUrl from '${OWN_URL}';`,
  }).then(
    ({ code }) => code,
    () => undefined,
  );
}

/** Returns the source of a stand-in for `millrace` whose `task()` replaces `thread: true` with the bundle's URL. */
function millraceWithThread(url: string): string {
  return `
    import { task as define } from 'millrace';
    export * from 'millrace';
    export const task = (options) => define(options?.thread === true ? { ...options, thread: ${url} } : options);
  `;
}
