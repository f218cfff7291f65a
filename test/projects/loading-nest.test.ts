import { renameSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { useInstall } from './install.js';
import { NEST, NEST_PACKAGES, TASKS } from './loading-samples.js';
import { commandIn, throughBundle, throughRun, throughWorker } from './loading-ways.js';

const projectWith = useInstall({
  ...NEST_PACKAGES,
  typescript5: 'npm:typescript@5.9.3',
  typescript6: 'npm:typescript@6.0.3',
  typescript7: 'npm:typescript@7.1.2',
});

function nestWith(typescript: number, files: Record<string, string> = {}) {
  const { folder } = projectWith({ ...NEST.files, 'tasks.ts': TASKS, ...files });
  renameSync(join(folder, `node_modules/typescript${typescript}`), join(folder, 'node_modules/typescript'));
  return commandIn(folder);
}

test.each([5, 6, 7])('NestJS injects by constructor with TypeScript %i', async (version) => {
  expect(await throughRun(nestWith(version))).toEqual([NEST.facts, NEST.facts]);
});

test.each(Object.entries({ throughWorker, throughBundle }))('NestJS injects %s', async (_, through) => {
  expect(await through(nestWith(6))).toEqual([NEST.facts, NEST.facts]);
});

test.each([6, 7])('NestJS injects in a package of ES modules with TypeScript %i', async (version) => {
  // A cycle of decorated classes fails as ES modules, also when tsc has compiled them.
  const millrace = nestWith(version, {
    'package.json': '{ "type": "module" }',
    'src/mail.service.ts': 'export class MailService {}',
  });
  const facts = { ...NEST.facts, injected: [true, false, true] };
  expect(await throughRun(millrace)).toEqual([facts, facts]);
});
