import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { build } from 'esbuild';
import { expect, onTestFinished, test } from 'vitest';
import { freePort } from '../support/ports.js';
import { openAll, openRelay, ROOT, runScript } from './support.js';

/** Lists every file that `entry` can load, by static or dynamic imports. */
async function filesLoadedBy(entry: string) {
  const { metafile } = await build({
    entryPoints: [entry],
    absWorkingDir: ROOT,
    bundle: true,
    platform: 'node',
    format: 'esm',
    write: false,
    metafile: true,
  });
  return Object.keys(metafile.inputs);
}

test('the client holds no engine, server or Redis code', async () => {
  const files = await filesLoadedBy('dist/src/client/index.js');
  expect(files).toContain('dist/src/client/connection.js');
  expect(
    files.filter((file) => /bullmq|ioredis|hono|^dist\/(?!src\/(client|util|model|api|wire)\/)/.test(file)),
  ).toEqual([]);
});

test('the HTTP server holds no gRPC', async () => {
  const files = await filesLoadedBy('dist/src/server/http/http-server.js');
  expect(files.filter((file) => /grpc|protobuf/.test(file))).toEqual([]);
});

test('gRPC loads at the first call, and the process exits after close', async () => {
  const { gateway } = await openAll();
  const outcome = await runScript(`
    import { createRequire } from 'node:module';
    import { createClient } from 'millrace/client';
    const hasGrpc = () => Object.keys(createRequire(import.meta.url).cache).some((file) => file.includes('grpc-js'));
    const client = createClient({ address: '${gateway.address.replace('127.0.0.1', 'localhost')}' });
    console.log(hasGrpc());
    const change = client.watch({ type: 'other' }).next();
    const waiting = client.run('unserved').catch((error) => error.code);
    console.log(await client.run('echo', 'out'), hasGrpc());
    await client.close();
    console.log(await waiting, (await change).done);
  `);
  expect(outcome).toEqual({ code: 0, stdout: 'false\nout true\nCLOSED true\n', stderr: '' });
});

test.each(['absent', 'frozen'])('the process exits after close when the gateway is %s', async (fault) => {
  const relay = await openRelay((await openAll()).gateway.address);
  relay.freeze();
  const address = fault === 'frozen' ? relay.address : `127.0.0.1:${await freePort()}`;
  const outcome = await runScript(`
    import { createClient } from 'millrace/client';
    const client = createClient({ address: '${address}' });
    const pushing = client.push('echo').catch((error) => error.code);
    await client.close();
    console.log(await pushing);
  `);
  expect(outcome).toEqual({ code: 0, stdout: 'UNAVAILABLE\n', stderr: '' });
});

test('gateway and client run from one file with nothing beside it, and then exit', async () => {
  const folder = mkdtempSync(join(tmpdir(), 'millrace-bundle-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const contents = `
    import { createQueue, task } from './dist/src/index.js';
    import { createClient } from './dist/src/client/index.js';
    import { startGateway, startHttp } from './dist/src/server/index.js';
    const queue = await createQueue({ tasks: [task({ name: 'echo', run: (input) => input })] });
    const servers = [await startGateway(queue, { listen: 0 }), await startHttp(queue, { listen: 0 })];
    const client = createClient({ address: servers[0].address });
    console.log(await client.run('echo', 'bundled'));
    for (const part of [...servers, client, queue]) await part.close();
  `;
  await build({
    stdin: { contents, resolveDir: ROOT },
    outfile: join(folder, 'all.mjs'),
    bundle: true,
    platform: 'node',
    format: 'esm',
    banner: { js: "const require = (await import('node:module')).createRequire(import.meta.url);" },
  });
  expect(await runScript("import './all.mjs';", folder)).toEqual({
    code: 0,
    stdout: 'bundled\n',
    stderr: '',
  });
});
