import { readdirSync, readFileSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { join } from 'node:path';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { ROOT, stdoutOf } from '../cli/processes.js';
import { ownRedis } from '../support/use-redis.js';
import { manifest, useInstall } from './install.js';

const projectWith = useInstall({ typescript: '6.0.3', '@types/node': '20.19.43' });

const CONSUMER = {
  'package.json': '{ "type": "module" }',
  'tsconfig.json': JSON.stringify({
    compilerOptions: { strict: true, module: 'nodenext', target: 'es2022', types: ['node'], outDir: 'out' },
  }),
  'tasks.ts': `
    import { task } from 'millrace';
    export const double = task({ name: 'double', run: (n: number) => n * 2 });
    export const square = task({ name: 'square', thread: true, run: (n: number) => n * n });`,
  'main.ts': `
    import { createQueue } from 'millrace';
    import { createClient } from 'millrace/client';
    import { startGateway } from 'millrace/server';
    import * as tasks from './tasks.js';

    const queue = await createQueue({ tasks, url: process.argv[2] });
    const gateway = await startGateway(queue, { listen: '127.0.0.1:0' });
    const client = createClient<typeof tasks>({ address: gateway.address });
    const doubled: number = await client.run('double', 21);
    console.log(doubled);
    // @ts-expect-error The input is a number.
    export const misuse = () => client.run('double', 'one');
    await client.close();
    await gateway.close();
    await queue.close();`,
};

test('the packed library, its types and its command work outside the checkout', async () => {
  const { run } = projectWith(CONSUMER);
  const [compiled, squared, redis] = await Promise.all([
    run('tsc'),
    stdoutOf(run('millrace', 'run', 'square', '7', '--tasks', 'tasks.ts')),
    ownRedis(),
  ]);
  expect(compiled).toEqual({ code: 0, stdout: '', stderr: '' });
  expect(squared).toBe('49\n');
  expect(await stdoutOf(run('node', 'out/main.js', redis.url))).toBe('42\n');
});

test('the files that are packed import no package but the declared dependencies', () => {
  const declared = [manifest.name, ...Object.keys(manifest.dependencies)];
  const files = (manifest.files as string[]).flatMap((folder) =>
    readdirSync(join(ROOT, folder), { recursive: true, encoding: 'utf8' }).map((name) => join(folder, name)),
  );
  const imports = files
    .filter((file) => /\.(js|d\.ts)$/.test(file))
    .flatMap((file) =>
      ts.preProcessFile(readFileSync(join(ROOT, file), 'utf8')).importedFiles.map((found) => found.fileName),
    )
    .filter((specifier) => !specifier.startsWith('.') && !isBuiltin(specifier))
    .map((specifier) => /^(@[^/]+\/)?[^/]+/.exec(specifier)![0]);
  expect(imports).toContain('commander');
  expect([...new Set(imports)].filter((name) => !declared.includes(name))).toEqual([]);
});
