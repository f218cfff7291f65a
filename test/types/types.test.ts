// Compiles the other files in this folder against the package's public types, as a user's project would.
import { execFile } from 'node:child_process';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { expectMistakesNamed } from '../support/task-mistakes.js';

test('what should compile does, and what is marked as an error is one', async () => {
  const compiler = createRequire(import.meta.url).resolve('typescript/bin/tsc');
  const report = await new Promise((resolve) => {
    execFile(process.execPath, [compiler, '-p', import.meta.dirname], (error, stdout) =>
      resolve(error ? stdout || error : ''),
    );
  });
  expect(report).toBe('');
});

test('a mistake in task() gives one error, whose first line names it', () => {
  expectMistakesNamed(ts, join(import.meta.dirname, 'mistakes.ts'));
});
