import { defineConfig } from 'vitest/config';

// Reading these certificates slows the start of every process, and only the installs of test/projects need them.
if (process.env.NODE_EXTRA_CA_CERTS) process.env.REGISTRY_CA_CERTS = process.env.NODE_EXTRA_CA_CERTS;
delete process.env.NODE_EXTRA_CA_CERTS;

/** These run under `test:system`. The manual and the examples are dozens of programs, each a process to start. */
export const SLOW = ['test/system', 'test/projects', 'test/docs', 'test/examples'];

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    exclude: SLOW.map((folder) => `${folder}/**`),
    globalSetup: ['test/support/global-setup.ts'],
    // Tests run the built package as Node loads it for a user, so that threads and child processes share it.
    server: { deps: { external: [/\/dist\//] } },
    // Much of the time goes to waiting for leases, outages and child processes.
    maxWorkers: 4,
    // A fresh process for each file would add a third to the time. So a file must undo what it does to globals.
    isolate: false,
    unstubEnvs: true,
    testTimeout: 60_000,
    hookTimeout: 60_000,
    expect: { poll: { timeout: 30_000, interval: 20 } },
  },
});
