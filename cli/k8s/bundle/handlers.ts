import { basename, resolve } from 'node:path';
import { build, type BuildFailure, type BuildOptions, type Plugin } from 'esbuild';
import { IMPORT_META } from '../../../src/for-cli/compiler.js';
import { usageError } from '../../failure.js';
import { isFlowFile } from '../../flow/file-names.js';
import { shortenPaths } from '../../input/load-failure.js';
import { modulesAt } from '../../input/modules.js';
import { placeOf, userCode } from '../../input/user-code.js';
import { note } from '../../output/streams.js';
import { USE_AN_IMAGE, type BundleFiles } from './archive.js';
import { filesOf, NODE_BUILD_OPTIONS, OPTIONAL_ADDONS, pathWithin } from './build-options.js';
import { findNativePackage } from './native-addons.js';
import { skipOptionalPeers } from './optional-peers.js';
import { pointThreadsAtOwnBundles } from './thread-modules.js';

/**
 * Bundles the user's modules with all that they import, and adds the flow files. The result is a folder that
 * `millrace worker` can load in a pod. None of the user's code is run here.
 */
export async function bundleHandlers(paths: readonly string[]): Promise<BundleFiles> {
  const modules: string[] = [];
  for (const path of paths) {
    const found = await modulesAt(path);
    if (found.length === 0) throw usageError(`${path} holds no module and no flow.`);
    modules.push(...found);
  }
  const flows = await flowsAmong(modules);
  const threadBundles = new Map<string, string>();
  const plugin = pointThreadsAtOwnBundles(threadBundles);
  const stdin = {
    contents: entryFor(modules.filter((path) => !isFlowFile(path))),
    resolveDir: process.cwd(),
    sourcefile: 'modules',
  };
  const files = await bundle({ stdin, outfile: 'handlers.mjs' }, plugin);
  for (const [path, outfile] of [...threadBundles]) {
    for (const file of await bundle({ entryPoints: [path], outfile }, plugin)) files.set(...file);
  }
  return new Map([...files, ...flows]);
}

async function flowsAmong(modules: readonly string[]): Promise<BundleFiles> {
  const paths = modules.filter(isFlowFile);
  if (paths.length === 0) return new Map();
  const { checkFiles, isCertain, refuseProblems } = await import('../../flow/files.js');
  // The modules are not run here, so their tasks are unknown. The worker checks the tasks' names when it starts.
  const flows = refuseProblems(await checkFiles(paths), isCertain);
  return new Map(
    flows.map(({ path, text }, index) => [
      `flows/${index}/${basename(path).replace(/^\.+|(\.flow)?\.\w+$/g, '')}.flow.yaml`,
      Buffer.from(text),
    ]),
  );
}

/**
 * Returns the source of a module that exports one array of everything that the modules export. The worker finds the
 * tasks in it.
 */
function entryFor(modules: readonly string[]): string {
  const specifiers = modules.map((path) => JSON.stringify(`./${pathWithin('.', resolve(path))}`));
  return `
    ${specifiers.map((specifier, index) => `import * as m${index} from ${specifier};`).join('\n')}
    export const exported = [${specifiers.map((_, index) => `m${index}`).join()}]
      .flatMap((module) => [...Object.values(module), ...Object.values(Object(module.default))])
      .flat();
  `;
}

async function bundle(options: BuildOptions, plugin: Plugin): Promise<BundleFiles> {
  const { outputFiles, metafile, warnings } = await build({
    ...NODE_BUILD_OPTIONS,
    ...options,
    write: false,
    metafile: true,
    // Names are not minified, and the source map gives a failure's stack the line numbers of the user's files.
    minifyWhitespace: true,
    sourcemap: 'linked',
    sourcesContent: false,
    external: OPTIONAL_ADDONS,
    loader: { '.node': 'empty' },
    logOverride: { 'unsupported-dynamic-import': 'warning', 'unsupported-require-call': 'warning' },
    define: { ...NODE_BUILD_OPTIONS.define, [IMPORT_META]: 'import.meta' },
    plugins: [plugin, userCode, skipOptionalPeers],
  }).catch(async (error: unknown) => {
    throw await cannotBundle(error);
  });
  const inputs = Object.keys(metafile.inputs);
  const native = (await findNativePackage(inputs)) ?? inputs.find((path) => path.endsWith('.node'));
  if (native) throw usageError(`${native} needs a native addon, which a bundle cannot hold. ${USE_AN_IMAGE}`);
  for (const { id, location } of options.stdin ? warnings : []) {
    if (!id.startsWith('unsupported-') || !location || location.file.includes('node_modules/')) continue;
    const line = (await placeOf(location)).replace(/:\d+$/, '');
    note(`${line} loads a module by a computed name, which the bundle does not hold.`);
  }
  return filesOf(outputFiles, '.');
}

async function cannotBundle(error: unknown): Promise<unknown> {
  const { location, text, pluginName } = (error as Partial<BuildFailure>).errors?.[0] ?? {};
  if (text === undefined) return error;
  // The compiler's message names the file itself. esbuild's location is then only that of the import.
  if (pluginName) return usageError(`Cannot bundle ${shortenPaths(text)}`);
  const place = location ? ` ${await placeOf(location)}` : '';
  const advice = location?.file.includes('node_modules/') ? ` ${USE_AN_IMAGE}` : '';
  return usageError(`Cannot bundle${place}: ${text}.${advice}`);
}
