import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { VERSION } from '#internal/model/package-files.js';

test('the version that a bundle looks for is the version of the package', () => {
  expect(VERSION).toBe(
    JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8')).version,
  );
});
