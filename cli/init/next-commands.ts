// The commands that `init` prints, in the words of the project's package manager. They have no quotes and no comments,
// so that they can be pasted into any shell.
import { existsSync } from 'node:fs';
import { hasPackage, type PackageManager, type Project } from './project.js';
import { usesJestGlobals } from './templates.js';
import type { TestSetup } from './test-runner.js';

/** How each package manager adds a package for development, runs a package's command, and runs the test script. */
const PREFIXES: Record<PackageManager, { add: string; exec: string; test: string }> = {
  npm: { add: 'npm install --save-dev', exec: 'npx', test: 'npm test --' },
  pnpm: { add: 'pnpm add --save-dev', exec: 'pnpm exec', test: 'pnpm test' },
  yarn: { add: 'yarn add --dev', exec: 'yarn', test: 'yarn test' },
  bun: { add: 'bun add --dev', exec: 'bunx', test: 'bun run test' },
};

/** The paths of the files that can be run. A file is left out if it is not the one that `init` writes. */
export interface RunnableFiles {
  readonly tasks: string;
  readonly producer?: string;
  readonly test?: string;
}

export interface NextCommand {
  readonly purpose: string;
  readonly command: string;
}

export function nextCommands(project: Project, { runner }: TestSetup, files: RunnableFiles): NextCommand[] {
  const { packageManager, dependencies } = project;
  const { add, exec } = PREFIXES[packageManager];
  const isBun = packageManager === 'bun';
  const runsTypeScript = files.producer || (files.test && runner === 'node');
  const missing = [
    runsTypeScript && !isBun && !dependencies.tsx && 'tsx',
    runsTypeScript && project.compilerOptions && !hasPackage(project, '@types/node') && '@types/node',
    files.test &&
      runner === 'jest' &&
      !usesJestGlobals(project) &&
      !hasPackage(project, '@jest/globals') &&
      '@jest/globals',
  ].filter(Boolean);
  // pnpm refuses to add a package to the root of a workspace, unless it is told that this is meant.
  if (missing.length > 0 && packageManager === 'pnpm' && existsSync('pnpm-workspace.yaml'))
    missing.unshift('-w');

  return Object.entries({
    'Install what these files need': missing.length > 0 && `${add} ${missing.join(' ')}`,
    'Push a task and print its result':
      files.producer && `${isBun ? 'bun' : `${exec} tsx`} ${files.producer}`,
    'Run the test': files.test && testCommand(project, runner, files.test),
    'Serve the tasks while you work on them': `${exec} millrace dev ${files.tasks}`,
  }).flatMap(([purpose, command]) => (command ? [{ purpose, command }] : []));
}

function testCommand(
  { packageManager, manifest }: Project,
  runner: TestSetup['runner'],
  path: string,
): string {
  const { exec, test } = PREFIXES[packageManager];
  if (runner === 'vitest') return `${exec} vitest run ${path}`;
  if (runner === 'node')
    return packageManager === 'bun' ? `bun test ./${path}` : `${exec} tsx --test ${path}`;
  // Jest runs ES modules only with a flag for Node, which the project's test script has.
  return `${manifest.scripts?.test?.includes('vm-modules') ? test : `${exec} jest`} ${path}`;
}
