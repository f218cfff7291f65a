// Runs the recipe of docs/jest.md and the files of jest-suite/ under one version of Jest, with its default settings.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../cli/processes.js';
import { filesOf } from '../support/pages.js';
import { ownRedis } from '../support/use-redis.js';
import { useInstall } from './install.js';

const SUITE = join(ROOT, 'test/projects/jest-suite');

export function testJest(packages: Record<string, string>, compilerOptions: object) {
  const projectWith = useInstall({ 'ts-jest': '29.4.15', '@types/node': '20.19.43', ...packages });
  const recipe = {
    'tsconfig.json': JSON.stringify({
      compilerOptions: { strict: true, target: 'es2022', esModuleInterop: true, ...compilerOptions },
    }),
    ...filesOf('jest.md'),
  };

  /** Runs Jest, which must end by itself with nothing left open, and returns the number of tests that have passed. */
  async function passedIn(files: Record<string, string>, env?: Record<string, string>) {
    const flags = ['--json', '--detectOpenHandles', '--testTimeout=60000', '--cacheDirectory=.cache'];
    const { code, stdout, stderr } = await projectWith(files).start('jest', flags, { env }).ended;
    expect(code, stderr).toBe(0);
    expect(stderr).not.toMatch(/open handle|torn down|console\.|Warning/);
    const { numPassedTests, openHandles } = JSON.parse(stdout);
    expect(openHandles).toEqual([]);
    return numPassedTests;
  }

  test('the recipe in the manual passes', async () => {
    expect(await passedIn(recipe)).toBe(2);
  });

  test('every part of the library works', async () => {
    const suite = readdirSync(SUITE).map((name) => [name, readFileSync(join(SUITE, name), 'utf8')]);
    const { 'tasks.test.ts': _, ...settings } = recipe as Record<string, string>;
    const { url } = await ownRedis();
    const passed = await passedIn({ ...settings, ...Object.fromEntries(suite) }, { TEST_REDIS_URL: url });
    expect(passed).toBeGreaterThan(10);
  });
}
