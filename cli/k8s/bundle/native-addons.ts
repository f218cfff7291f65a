import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';

const PACKAGE_FOLDER = /^(?:.*\/)?node_modules\/((?:@[^/]+\/)?[^/]+)/;
const FOR_ONE_PLATFORM = /\blinux(musl)?-(x64|arm64)\b/;

/**
 * Returns the name of the first package among these bundled files that loads compiled code. It looks at the packages
 * themselves, because most find their addon at run time, where esbuild cannot see it.
 */
export async function findNativePackage(paths: readonly string[]): Promise<string | undefined> {
  const matches = paths.map((path) => PACKAGE_FOLDER.exec(path)).filter((match) => match !== null);
  for (const [folder, name] of new Map(matches.map(([folder, name]) => [folder, name]))) {
    if (await isNative(folder)) return name;
  }
  return undefined;
}

async function isNative(folder: string): Promise<boolean> {
  if (['binding.gyp', 'prebuilds'].some((name) => existsSync(join(folder, name)))) return true;
  const text = await readFile(join(folder, 'package.json'), 'utf8').catch(() => '{}');
  const { gypfile, napi, optionalDependencies } = JSON.parse(text.trim()) as Record<
    string,
    object | undefined
  >;
  const isPrebuilt = Object.keys(optionalDependencies ?? {}).some((name) => FOR_ONE_PLATFORM.test(name));
  return Boolean(gypfile ?? napi) || isPrebuilt;
}
