import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { join } from 'node:path';
import type { Redis } from 'ioredis';
import { createQueue } from 'millrace';
import { describe, expect, onTestFinished, test } from 'vitest';
import { targetOfUrl } from '#internal/redis/clients.js';
import { expectRefusal, folderWith, jsonOf, millrace } from '../cli/processes.js';
import { openQueue } from '../support/modes.js';
import { freePort } from '../support/ports.js';
import { double, range, refusal } from '../support/tasks.js';
import { ownAuthority, ownTlsRedis, type Authority } from '../support/tls-redis.js';

/** A worker and a producer between them use every kind of connection. */
async function expectToWork(url: string) {
  const [worker, producer] = await Promise.all([openQueue({ url, tasks: [double] }), openQueue({ url })]);
  expect(await producer.run(double, 2)).toBe(4);
  await Promise.all([worker.close(), producer.close()]);
}

async function expectRefused(url: string, code: string, problem: string) {
  const error = await refusal(createQueue({ url, logger: false }));
  expect(error).toMatchObject({ code, message: expect.stringContaining(problem) });
}

/** Each starts its servers, which announce IP addresses, and gives their URL under the name `localhost`. */
const TOPOLOGIES: Record<string, (authority: Authority) => Promise<string>> = {
  'one Redis': async (authority) => `rediss://localhost:${(await ownTlsRedis(authority)).tlsPort}`,

  async 'a Cluster'(authority) {
    const busPorts = await Promise.all(range(2).map(freePort));
    const cluster = ['--cluster-enabled', 'yes', '--tls-cluster', 'yes', '--cluster-port'];
    const [first, second] = await Promise.all(
      busPorts.map((port) => ownTlsRedis(authority, { args: [...cluster, `${port}`] })),
    );
    // The node that the URL does not name holds the queue.
    await first.command('CLUSTER', 'ADDSLOTS', 0);
    await second.command('CLUSTER', 'ADDSLOTSRANGE', 1, 16_383);
    await second.command('CLUSTER', 'MEET', '127.0.0.1', first.tlsPort, busPorts[0]);
    for (const node of [first, second])
      await expect.poll(() => node.command('CLUSTER', 'INFO')).toContain('cluster_state:ok');
    return `rediss+cluster://localhost:${first.tlsPort}`;
  },

  async Sentinels(authority) {
    const master = await ownTlsRedis(authority);
    const config = [`sentinel monitor main 127.0.0.1 ${master.tlsPort} 1`, 'tls-replication yes'];
    const sentinel = await ownTlsRedis(authority, { args: ['--sentinel'], config });
    return `rediss+sentinel://localhost:${sentinel.tlsPort}/main`;
  },
};

describe.each(Object.entries(TOPOLOGIES))('%s', (_, start) => {
  test('works with a certificate that names a host, and each mistake is named at the start', async () => {
    const [authority, stranger] = await Promise.all([
      ownAuthority(['localhost']),
      ownAuthority(['localhost']),
    ]);
    const url = `${await start(authority)}?family=4`;
    const { query, trust, identity } = authority;
    await expectToWork(`${url}&${query}`);
    await expectToWork(`${url}&${identity}&tlsVerify=false`);
    await Promise.all([
      expectRefused(`${url}&${identity}`, 'UNAUTHENTICATED', 'Give its authority as tlsCa'),
      expectRefused(`${url}&${stranger.trust}&${identity}`, 'UNAUTHENTICATED', 'is not trusted'),
      expectRefused(`${url}&${trust}`, 'UNAUTHENTICATED', 'demands a client certificate'),
      expectRefused(`${url}&${trust}&${stranger.identity}`, 'UNAUTHENTICATED', 'refused the client'),
      expectRefused(url.replace('rediss', 'redis'), 'INVALID_INPUT', 'speaks TLS'),
    ]);
  });

  test('refuses a certificate for another name, unless the URL gives that name', async () => {
    const authority = await ownAuthority(['redis.invalid']);
    const url = `${await start(authority)}?family=4&${authority.query}`;
    await expectRefused(url, 'UNAUTHENTICATED', 'Give that name as tlsServerName');
    await expectToWork(`${url}&tlsServerName=redis.invalid`);
  });
});

test('a connection that is closed during a failing handshake does not end the process', async () => {
  const url = await TOPOLOGIES['one Redis'](await ownAuthority(['localhost']));
  const client = targetOfUrl(url).connect() as Redis;
  onTestFinished(() => client.disconnect());
  await once(client, 'error');
  // Whether Node gives the second error depends on how the server's packets arrive.
  const socket = client.on('error', () => {}).stream;
  expect(() => socket.emit('error', new Error('tlsv1 alert decode error'))).not.toThrow();
});

test('a Cluster whose certificate names only addresses still works under a name', async () => {
  const authority = await ownAuthority(['127.0.0.1']);
  await expectToWork(`${await TOPOLOGIES['a Cluster'](authority)}?family=4&${authority.query}`);
});

test('certificates are read as editors, consoles and variables leave them', async () => {
  const [authority, other] = await Promise.all([ownAuthority(['localhost']), ownAuthority(['other'])]);
  const { ca, cert, key, identity } = authority;
  const url = await TOPOLOGIES['one Redis'](authority);
  const files = {
    windows: Buffer.from(`\ufeff${ca.replace(/\r?\n/g, '\r\n')}`, 'utf16le'),
    indented: `\ufeffca: |\n${ca.replace(/^/gm, '    ')}`,
    escaped: JSON.stringify(ca),
    bundle: `# Two authorities\n${other.ca}${ca}`,
    both: `${key}\n${cert}`,
  };
  const folder = folderWith(files);
  for (const name of ['windows', 'indented', 'escaped', 'bundle'])
    await expectToWork(`${url}?${identity}&tlsCa=${join(folder, name)}`);
  const both = join(folder, 'both');
  await expectToWork(`${url}?${new URLSearchParams({ tlsCa: ca, tlsCert: both, tlsKey: both })}`);
});

test('a file that cannot be used is refused by its parameter, before any connection', async () => {
  const [{ ca, cert, key }, other] = await Promise.all([ownAuthority(['a']), ownAuthority(['b'])]);
  const folder = folderWith({ der: new X509Certificate(ca).raw });
  const url = `rediss://127.0.0.1:${await freePort()}`;
  const cases: [Record<string, string>, string][] = [
    [{ tlsCa: join(folder, 'absent') }, 'tlsCa whose file cannot be read: no such file'],
    [{ tlsCa: folder }, 'it is not a regular file'],
    [{ tlsCa: join(folder, 'der') }, 'If it is DER'],
    [{ tlsCa: key }, 'tlsCa that holds no PEM certificate'],
    [{ tlsCa: ca + other.ca.slice(0, 200) }, 'tlsCa that is cut short'],
    [{ tlsCa: ca + other.ca.replace(/\nMII/, '\nAAA') }, 'tlsCa that cannot be used'],
    [{ tlsCert: cert, tlsKey: cert }, 'holds no PEM private key'],
    [{ tlsCert: cert, tlsKey: other.key }, 'not the key of the first certificate'],
    [{ tlsCert: cert, tlsKey: key.replaceAll('PRIVATE', 'ENCRYPTED PRIVATE') }, 'has a passphrase'],
  ];
  for (const [parameters, problem] of cases)
    await expectRefused(`${url}?${new URLSearchParams(parameters)}`, 'INVALID_INPUT', problem);
});

test("the command takes certificates from a flag, a variable and a file, whose paths start from that file's folder", async () => {
  const authority = await ownAuthority(['localhost']);
  const url = `${await TOPOLOGIES['one Redis'](authority)}?tlsCa=ca.pem&tlsCert=cert.pem&tlsKey=key.pem`;
  const cwd = folderWith({ ...authority.files, 'millrace.yaml': `redis: ${url}` });
  const stats = (args: string[], options: object) => millrace(['stats', '--json', ...args], options);
  const outputs = await Promise.all([
    jsonOf(stats(['--redis', url], { cwd: authority.folder })),
    jsonOf(stats([], { cwd: authority.folder, env: { MILLRACE_REDIS: url } })),
    jsonOf(stats(['--config', join(cwd, 'millrace.yaml')], {})),
  ]);
  expect(outputs).toMatchObject(range(3).map(() => ({ queued: 0 })));
  await expectRefusal(
    stats([], { env: { MILLRACE_REDIS: url } }),
    2,
    'MILLRACE_REDIS gives a tlsCa whose file',
  );
  expect(await expectRefusal(millrace([`${url}&password=hunter2`]), 2, 'unknown')).not.toContain('hunter2');
});
