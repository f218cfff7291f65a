import { sep } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { BuildFailure } from 'esbuild';
import { describeThrown } from '../../src/for-cli/basics.js';
import { userFrames } from '../output/record.js';

/** Returns the reason why a user's module did not load, with the file and line if they can be found. */
export async function explainLoadFailure(file: string, thrown: unknown): Promise<string> {
  const error = describeThrown(typeof thrown === 'object' && thrown ? thrown : String(thrown));
  const frame = userFrames(error).find((line) => !/node_modules|[?&]millrace-adapter=/.test(line));
  const place = /^at (?:.*? \(|async )?(.+:\d+:\d+)\)?$/.exec(frame ?? '')?.[1];
  const reason = error.message.split('\nRequire stack:')[0]!;
  if (place) return shortenPaths(`${place}: ${reason}`);
  return (error.name === 'SyntaxError' && (await locateSyntaxError(file))) || shortenPaths(reason);
}

/** Finds the position of a syntax error. Node's error does not hold it, so esbuild parses the same files again. */
async function locateSyntaxError(file: string): Promise<string | undefined> {
  const { build } = await import('esbuild');
  try {
    await build({
      entryPoints: [file],
      bundle: true,
      packages: 'external',
      platform: 'node',
      format: 'esm',
      write: false,
      logLevel: 'silent',
    });
    return undefined;
  } catch (error) {
    const { location, text } = (error as Partial<BuildFailure>).errors?.[0] ?? {};
    return location ? `${location.file}:${location.line}:${location.column + 1}: ${text}` : undefined;
  }
}

/** Makes the paths in a message relative to the current folder, and takes the loader's parameters off its URLs. */
export function shortenPaths(text: string): string {
  const here = process.cwd() + sep;
  return text.replaceAll(pathToFileURL(here).href, '').replaceAll(here, '').replace(/\?millrace-[\w%=&.*+-]+/g, '');
}
