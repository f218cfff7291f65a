import { join } from 'node:path';
import type { Redis } from 'ioredis';
import { createQueue } from 'millrace';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { folderWith } from '../cli/processes.js';
import { redisAccess } from '../support/backends.js';
import { openQueue } from '../support/modes.js';
import type { TestRedis } from '../support/redis.js';
import { double, refusal } from '../support/tasks.js';
import { ownRedis } from '../support/use-redis.js';

async function expectToWork(url: string) {
  const queue = await openQueue({ url, tasks: [double] });
  expect(await queue.run(double, 2)).toBe(4);
  await queue.close();
}

test('a socket, with a password and a database', async () => {
  const path = join(folderWith({}), 'r.sock');
  const redis = await ownRedis({ password: 'p@ss', args: ['--unixsocket', path] });
  await expectToWork(`unix://:p@ss@${path}?db=2`);
  await expectToWork(`unix://${path}?password=p%40ss&db=3`);
  expect((await redis.command('INFO', 'keyspace')).match(/^db\d+/gm)).toEqual(['db2', 'db3']);
});

test('connections get their name and keep to their family', async () => {
  const redis = await ownRedis();
  const url = `valkey://localhost:${redis.port}`;
  await openQueue({ url: `${url}?family=4&connectionName=shop` });
  expect(await redis.command('CLIENT', 'LIST')).toContain(' name=shop ');
  // The server listens on IPv4 only.
  await openQueue({ url: `${url}?family=6&connectionName=six` });
  expect(await redis.command('CLIENT', 'LIST')).not.toContain(' name=six ');
});

describe('Sentinels', () => {
  async function ownMaster() {
    const master = await ownRedis({ password: 'secret' });
    await master.command('ACL', 'SETUSER', 'app', 'on', '>secret', '~*', '&*', '+@all');
    return master;
  }
  const sentinelOf = (master: TestRedis, password?: string) =>
    ownRedis({
      password,
      args: ['--sentinel'],
      config: [`sentinel monitor main 127.0.0.1 ${master.port} 1`, 'sentinel auth-pass main secret'],
    });
  const urlOf = (login: string, { port }: TestRedis, rest = 'main') =>
    `redis+sentinel://${login}@127.0.0.1:${port}/${rest}`;

  test('that are open get no password', async () => {
    const sentinel = await sentinelOf(await ownMaster());
    const warn = vi.spyOn(console, 'warn');
    onTestFinished(() => warn.mockRestore());
    for (const login of [':secret', 'app:secret']) await expectToWork(urlOf(login, sentinel));
    expect([await sentinel.command('ACL', 'LOG'), warn.mock.calls]).toEqual([[], []]);
  });

  test("that demand a password get the master's, with its user or without", async () => {
    const sentinel = await sentinelOf(await ownMaster(), 'secret');
    for (const login of [':secret', 'app:secret']) await expectToWork(urlOf(login, sentinel));
  });

  test('that demand a password serve a duplicate of the client at its first try', async () => {
    const sentinel = await sentinelOf(await ownMaster(), 'secret');
    const { connection } = await redisAccess(urlOf('app:secret', sentinel));
    onTestFinished(() => connection.close());
    await connection.call(() => connection.client.ping());
    const once = { enableOfflineQueue: true, retryStrategy: null, sentinelRetryStrategy: () => null };
    const duplicate = (connection.client as Redis).duplicate(once).on('error', () => {});
    onTestFinished(() => duplicate.disconnect());
    expect(await duplicate.ping()).toBe('PONG');
  });

  test('can have a login of their own', async () => {
    const sentinel = await sentinelOf(await ownMaster(), 'oth@r');
    await sentinel.command('ACL', 'SETUSER', 'finder', 'on', '>third', '+sentinel');
    await expectToWork(urlOf(':secret', sentinel, 'main/1?sentinelPassword=oth%40r'));
    await expectToWork(urlOf(':secret', sentinel, 'main?sentinelUsername=finder&sentinelPassword=third'));
    for (const url of [
      urlOf('app:secret', sentinel),
      urlOf(':secret', sentinel, 'main?sentinelPassword=x'),
    ]) {
      const error = await refusal(createQueue({ url, logger: false }));
      expect(error).toMatchObject({ code: 'UNAUTHENTICATED', message: expect.stringContaining('refused') });
      expect(error.message).not.toContain('secret');
    }
  });
});
