import { defineConfig } from 'vitest/config';
import base, { SLOW } from './vitest.config.js';

export default defineConfig({
  test: {
    ...base.test,
    include: SLOW.map((folder) => `${folder}/**/*.test.ts`),
    exclude: [],
    maxWorkers: 1,
    isolate: true,
    testTimeout: 600_000,
  },
});
