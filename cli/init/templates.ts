// The text of the files that `init` writes. It compiles as ESM and as CommonJS, so it has no `await` at the top level.
import type { Project } from './project.js';
import type { TestSetup } from './test-runner.js';

/** Matches the version ranges of a zod that is too old to follow Standard Schema. */
const OLD_ZOD = /^\D*([12]\.|3\.(1?\d|2[0-3])\b)/;

export function tasksText({ dependencies: { zod } }: Project): string {
  const hasZod = zod !== undefined && !OLD_ZOD.test(zod);
  return `import { task } from 'millrace';
${hasZod ? "import { z } from 'zod';\n" : ''}
// A worker runs every task that this file exports.
export const greet = task({
  name: 'greet',${hasZod ? '\n  input: z.object({ name: z.string() }),' : ''}
  retry: { attempts: 3, delay: '1s' },
  run: ({ name }${hasZod ? '' : ': { name: string }'}) => \`Hello, \${name}!\`,
});
`;
}

export function producerText(project: Project, tasksImport: string): string {
  return `${typesReference(project, 'node')}import { createQueue } from 'millrace';
import { greet } from '${tasksImport}';

async function main(): Promise<void> {
  // With MILLRACE_REDIS set, \`millrace worker\` runs the task. Without it, this process does.
  const { MILLRACE_REDIS: url } = process.env;
  const queue = await createQueue(url ? { url } : { tasks: [greet] });
  try {
    const handle = await queue.push(greet, { name: 'world' });
    console.log(await handle.result());
  } finally {
    await queue.close();
  }
}

main().catch((error: unknown) => {
  console.error(error);
  process.exitCode = 1;
});
`;
}

export function testText(project: Project, { runner }: TestSetup, tasksImport: string): string {
  const check = (actual: string, expected: string): string =>
    runner === 'node' ? `strictEqual(${actual}, ${expected});` : `expect(${actual}).toBe(${expected});`;
  return `${testImports(project, runner)}import { runTask } from 'millrace/testing';
import { greet } from '${tasksImport}';

test('greet says hello', async () => {
  const record = await runTask(greet, { name: 'Ada' });
  ${check('record.state', "'succeeded'")}
  ${check('record.output', "'Hello, Ada!'")}
});
`;
}

/** Tests whether the project's tests use Jest's functions without importing them. */
export function usesJestGlobals({ dependencies }: Project): boolean {
  return dependencies['@types/jest'] !== undefined;
}

function testImports(project: Project, runner: TestSetup['runner']): string {
  if (runner === 'vitest') return "import { expect, test } from 'vitest';\n";
  if (runner === 'jest')
    return usesJestGlobals(project)
      ? typesReference(project, 'jest')
      : "import { expect, test } from '@jest/globals';\n";
  return `${typesReference(project, 'node')}import { strictEqual } from 'node:assert';
import { test } from 'node:test';
`;
}

/** Returns the line that loads a package of global types. TypeScript 6 loads only those that `types` lists. */
function typesReference({ compilerOptions }: Project, name: string): string {
  return !compilerOptions || compilerOptions.types?.includes(name)
    ? ''
    : `/// <reference types="${name}" />\n`;
}
