import { sep } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { BuildFailure } from 'esbuild';
import { describeThrown } from '../../src/for-cli/basics.js';
import { userFrames } from '../output/record.js';

const OWN_FILES = new URL('..', import.meta.url).href;

/** Returns the reason why a user's module did not load, with the file and line if they can be found. */
export async function explainLoadFailure(file: string, thrown: unknown): Promise<string> {
  const error = describeThrown(typeof thrown === 'object' && thrown ? thrown : String(thrown));
  const frame = userFrames(error).find(
    (line) => !line.includes(OWN_FILES) && !/node_modules|[?&]millrace-adapter=/.test(line),
  );
  const place = /^at (?:.*? \(|async )?(.+:\d+:\d+)\)?$/.exec(frame ?? '')?.[1];
  const reason = error.message.split('\nRequire stack:')[0]!;
  if (place) return shortenPaths(`${place}: ${reason}`);
  // The loader's own syntax errors start with their position.
  const lacksPlace = error.name === 'SyntaxError' && !/^\S.*?\.(json|\w+:\d+:\d+): /.test(reason);
  return (lacksPlace && (await locateSyntaxError(file))) || shortenPaths(reason);
}

/** Finds the position of a syntax error. Node's error does not hold it, so esbuild parses the same files again. */
async function locateSyntaxError(file: string): Promise<string | undefined> {
  const [{ build }, { placeOf, userCode }] = await Promise.all([import('esbuild'), import('./user-code.js')]);
  try {
    await build({
      entryPoints: [file],
      bundle: true,
      packages: 'external',
      platform: 'node',
      format: 'esm',
      write: false,
      logLevel: 'silent',
      tsconfigRaw: {},
      plugins: [userCode],
    });
    return undefined;
  } catch (error) {
    const { location, text, pluginName } = (error as Partial<BuildFailure>).errors?.[0] ?? {};
    return location && !pluginName ? `${await placeOf(location)}: ${text}` : undefined;
  }
}

/** Makes the paths in a message relative to the current folder, and takes the loader's parameters off its URLs. */
export function shortenPaths(text: string): string {
  const here = process.cwd() + sep;
  return text
    .replaceAll(pathToFileURL(here).href, '')
    .replaceAll(here, '')
    .replace(/\?millrace-[\w%=&.*+-]+/g, '');
}
