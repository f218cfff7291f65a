import { defineConfig } from 'vitest/config';
import base from './vitest.config.js';

export default defineConfig({
  test: {
    ...base.test,
    include: ['test/system/**/*.test.ts'],
    exclude: [],
    maxWorkers: 1,
    isolate: true,
    testTimeout: 600_000,
  },
});
