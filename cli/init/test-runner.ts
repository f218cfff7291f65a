// Chooses the runner of the test that `init` writes, and a place and a name by which that runner finds the test.
import { readdirSync } from 'node:fs';
import { posix } from 'node:path';
import { readTextFile } from '../input/read-text.js';
import { MAX_FILE_BYTES, type Project } from './project.js';

/** The packages with which Jest can read TypeScript. */
const JEST_TRANSFORMS = ['ts-jest', '@swc/jest', '@babel/preset-typescript', 'esbuild-jest', 'next'];
const CONFIG_FILES = { vitest: /^vite(st)?\.config\./, jest: /^jest\.config\./ };
/** Matches an option that says where the tests are, and captures its string or its array of strings. */
const LOCATION_OPTION = /\b(?:testRegex|testMatch|roots|include)["']?\s*:\s*((?:[\s,[]*(["'`]).*?\2)+)/g;

export interface TestSetup {
  readonly runner: 'vitest' | 'jest' | 'node';
  readonly folder: string;
  /** What follows the module's name in the name of its test, such as `.test`. */
  readonly suffix: string;
}

export async function testSetupOf(project: Project): Promise<TestSetup> {
  const { dependencies, manifest, sourceFolder } = project;
  const installed = (['vitest', 'jest'] as const).filter((name) => dependencies[name]);
  const runner = installed.find((name) => manifest.scripts?.test?.includes(name)) ?? installed[0];
  if (!runner) return { runner: 'node', folder: sourceFolder, suffix: '.test' };
  // A Jest that cannot read the test must not find it, or the project's own tests would start to fail.
  if (
    runner === 'jest' &&
    (project.extension !== '.ts' || !JEST_TRANSFORMS.some((name) => dependencies[name]))
  )
    return { runner: 'node', folder: sourceFolder, suffix: '-test' };

  const patterns = await locationPatterns(runner, project);
  const wantsSpec = patterns.some((pattern) => /\.spec\b/.test(pattern));
  const allowsTest = patterns.some((pattern) => /\.test\b/.test(pattern));
  return {
    runner,
    folder: folderFor(patterns, sourceFolder),
    suffix: wantsSpec && !allowsTest ? '.spec' : '.test',
  };
}

/** Returns the globs and expressions by which the runner finds tests. Its configuration is searched, and never run. */
async function locationPatterns(runner: 'vitest' | 'jest', { manifest }: Project): Promise<string[]> {
  const files = readdirSync('.').filter((name) => CONFIG_FILES[runner].test(name));
  const texts = await Promise.all(files.map((file) => readTextFile(file, MAX_FILE_BYTES)));
  if (runner === 'jest') texts.push(JSON.stringify(manifest.jest ?? {}));
  // The options for coverage have an `include` too, which names the source files.
  const config = texts.join('\n').replace(/\bcoverage\s*:\s*\{[^}]*/g, '');
  return Array.from(config.matchAll(LOCATION_OPTION)).flatMap(([, value]) =>
    Array.from(value!.matchAll(/(["'`])(.*?)\1/g), ([, , pattern]) => pattern!),
  );
}

function folderFor(patterns: string[], sourceFolder: string): string {
  const inSource = patterns.filter((pattern) => /\bsrc\b/.test(pattern));
  const ownFolder = patterns
    .map(
      (pattern) =>
        /^(?:<rootDir>|\.|\*\*)?\/?((?:tests?|spec|__tests__)(?:\/[\w-]+)*)(?:\/|$)/.exec(pattern)?.[1],
    )
    .find(Boolean);
  if (ownFolder && inSource.length === 0) return ownFolder;
  const ofFiles = patterns.filter((pattern) => /[*$]/.test(pattern));
  const needsSubfolder = ofFiles.length > 0 && ofFiles.every((pattern) => pattern.includes('__tests__'));
  return needsSubfolder ? posix.join(sourceFolder, '__tests__') : sourceFolder;
}
