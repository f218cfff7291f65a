// Freezes the producers of docs/short-lived.md as a serverless platform does, and lets their connections die meanwhile.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { buildSync } from 'esbuild';
import { task } from 'millrace';
import { startHttp } from 'millrace/server';
import { expect, onTestFinished, test } from 'vitest';
import { folderWith, ROOT, startProgram, stdoutOf } from '../cli/processes.js';
import { openGateway, openQueue } from '../gateway/support.js';
import { filesOf } from '../support/pages.js';
import { ownRedis } from '../support/use-redis.js';

const PAGE = filesOf('short-lived.md');
/** Longer than the shortest freeze that Millrace notices. */
const FREEZE_MS = 5100;
const remind = task({ name: 'user.remind', run: ({ user }: { user: string }) => user });

/** A proxy that can forget its connections without a word to either side, as a NAT does. */
async function forgetfulProxy(port: number) {
  const sockets: Socket[] = [];
  let connectDelayMs = 0;
  const server = createServer(async (client) => {
    const upstream = connect(port, '127.0.0.1');
    for (const socket of [client, upstream]) sockets.push(socket.on('error', () => {}));
    await sleep(connectDelayMs);
    client.pipe(upstream).pipe(client);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return {
    address: `127.0.0.1:${(server.address() as AddressInfo).port}`,
    /** Later connections are slow to open, as they are to a distant server with TLS. */
    forget() {
      for (const socket of sockets) socket.unpipe();
      connectDelayMs = 1000;
    },
  };
}

/** Bundles a program of the page with `address` in place of its server's, and returns the bundle's path. */
function bundle(source: string, address: string) {
  const outfile = join(folderWith({}), 'program.mjs');
  const contents = source.replace(/localhost(:\d+)?/, address);
  const stdin = { contents, loader: 'ts', resolveDir: ROOT } as const;
  buildSync({ stdin, outfile, bundle: true, platform: 'node', format: 'esm', tsconfigRaw: {} });
  return outfile;
}

/** Starts a module as a platform would, and passes events to its `handler`. */
function startFunction(source: string, address: string) {
  const platform = `process.on('message', (event) => handler(event).catch(String).then((it) => process.send(it)));`;
  const child = fork(bundle(source + platform, address), { execArgv: [], stdio: 'ignore' });
  onTestFinished(() => void child.kill('SIGKILL'));
  return {
    async invoke(event: object) {
      child.send(event);
      return (await once(child, 'message'))[0];
    },
    async freeze(meanwhile: () => void) {
      child.kill('SIGSTOP');
      meanwhile();
      await sleep(FREEZE_MS);
      child.kill('SIGCONT');
    },
  };
}

const portOf = (address: string) => Number(address.split(':').at(-1));

test('a script ends by itself, and adds nothing when it is started again', async () => {
  const redis = await ownRedis();
  const queue = await openQueue({ url: redis.url });
  const script = bundle(PAGE['nightly.ts'].replace(/new Date\(\)/, 'new Date(0)'), `127.0.0.1:${redis.port}`);
  for (let runs = 0; runs < 2; runs++) await stdoutOf(startProgram(process.execPath, [script]).ended);
  expect(await queue.stats()).toMatchObject({ queued: 2 });
});

test('a push after a freeze has time to connect to Redis again', async () => {
  const redis = await ownRedis();
  const queue = await openQueue({ url: redis.url, tasks: [remind] });
  const proxy = await forgetfulProxy(redis.port);
  const { invoke, freeze } = startFunction(PAGE['function.ts'], proxy.address);
  expect(await invoke({ id: '1', user: 'ada' })).toEqual({ id: 'remind:1' });
  await freeze(proxy.forget);
  expect(await invoke({ id: '2', user: 'alan' })).toEqual({ id: 'remind:2' });
  expect(await queue.result('remind:2')).toBe('alan');
});

test('after a freeze, a client makes even the calls that it would not repeat', async () => {
  const queue = await openQueue();
  const proxy = await forgetfulProxy(portOf((await openGateway(queue)).address));
  const source = PAGE['gateway-function.ts'].replace(
    /function handler.*/,
    '$& if (event.cancel) return client.cancel(event.cancel);',
  );
  const { invoke, freeze } = startFunction(source, proxy.address);
  expect(await invoke({ id: '1', user: 'ada' })).toEqual({ id: 'remind:1' });
  await freeze(proxy.forget);
  expect(await invoke({ cancel: 'remind:1' })).toBe(true);
});

test('a function pushes over plain HTTP', async () => {
  const queue = await openQueue({ tasks: [remind] });
  await using http = await startHttp(queue, { listen: 0 });
  const { invoke } = startFunction(PAGE['http-function.ts'], http.address);
  expect(await invoke({ id: '1', user: 'ada' })).toEqual({ id: 'remind:1' });
  expect(await queue.result('remind:1')).toBe('ada');
});
