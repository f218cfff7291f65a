import { describe, expect, onTestFinished, test } from 'vitest';
import { RefusedRequest } from '#internal/model/errors.js';
import { targetOfUrl } from '#internal/redis/clients.js';
import { RedisConnection, type Admit } from '#internal/redis/connection.js';
import { probeWith } from '#internal/redis/probe.js';
import { openQueue } from '../support/modes.js';
import { networkTo, type Conditions } from '../support/network.js';
import { SERVERS } from '../support/servers.js';
import { echo, range, refusal } from '../support/tasks.js';
import { ownRedis } from '../support/use-redis.js';
import { addUser } from '../support/users.js';

const LARGE = 'x'.repeat(3_000_000);
const LIMITS = ['proto-max-bulk-len', 'client-query-buffer-limit'];

function openLink(url: string, admit?: Admit) {
  const link = new RedisConnection(targetOfUrl(url), probeWith('probe'), admit);
  onTestFinished(() => link.close());
  const set = (key: string, value: string) => link.call(() => link.client.set(key, value), [key, value]);
  return { link, set };
}

/** The code and message of a call's error, and whether it blames the request. */
async function failureOf(call: Promise<unknown>) {
  const error = await refusal(call);
  return { code: error.code, message: error.message, isRefused: error instanceof RefusedRequest };
}

const refused = (code: string, text: string) => ({
  code,
  message: expect.stringContaining(text),
  isRefused: true,
});

describe('an error reply', () => {
  test('refuses its request alone, and names the cause', async () => {
    const redis = await ownRedis();
    const { link, set } = openLink(await addUser(redis, 'app', '-lpush'));
    const { client } = link;
    const run = (script: string) => failureOf(link.call(() => client.eval(script, 1, 'text')));
    await set('text', 'a');
    expect(
      await Promise.all([
        failureOf(link.call(() => client.hget('text', 'field'))),
        run("error('WRONGTYPE index:queued:BUSY is not a zset', 0)"),
        failureOf(link.call(() => client.lpush('list', 1))),
        run("return redis.call('LPUSH', KEYS[1], 1)"),
        run('return nil + 1'),
        failureOf(link.call(() => client.incr('text'))),
        set('other', 'b'),
      ]),
    ).toEqual([
      refused('UNAVAILABLE', 'WRONGTYPE'),
      refused('UNAVAILABLE', 'WRONGTYPE'),
      refused('PERMISSION_DENIED', 'lpush'),
      refused('PERMISSION_DENIED', 'ACL'),
      refused('UNAVAILABLE', 'arithmetic'),
      refused('UNAVAILABLE', 'not an integer'),
      'OK',
    ]);
    await redis.command('CONFIG', 'SET', 'maxmemory', 1);
    expect(await failureOf(set('more', 'c'))).toEqual(refused('QUEUE_FULL', 'maxmemory'));
  });

  test.each([
    ['ERR max request size exceeded. Limit: 10 bytes', /chosen/, 'TOO_LARGE', true],
    ['ERR max single record size exceeded', /chosen/, 'QUEUE_FULL', true],
    ['ERR max requests limit exceeded', /chosen/, 'UNAVAILABLE', false],
    ['MISCONF Errors writing to the AOF file', /chosen/, 'UNAVAILABLE', false],
    ['no upstream host', /./, 'UNAVAILABLE', false],
  ])('of a hosted service or a proxy is understood: %s', async (reply, answered, code, isRefused) => {
    const network = await networkTo((await ownRedis()).port);
    const { set } = openLink(network.url);
    await set('first', 'a');
    network.conditions.inspect = (data, route) => {
      if (!answered.test(String(data))) return true;
      route.reply(`-${reply}\r\n`);
      return false;
    };
    expect(await failureOf(set('chosen', 'b'))).toEqual({ ...refused(code, reply), isRefused });
  });

  test('that is unknown refuses its request, also where a script must name a key', async () => {
    const network = await networkTo((await ownRedis()).port);
    const { set } = openLink(network.url);
    await set('first', 'a');
    network.conditions.inspect = (data, route) => {
      const isKeyless = /\r\neval\r\n\$\d+\r\n.*\r\n\$1\r\n0\r\n/i.test(String(data));
      if (!isKeyless && !data.includes('chosen')) return true;
      route.reply(`-ERR ${isKeyless ? 'a script needs a key' : 'too many arguments'}\r\n`);
      return false;
    };
    expect(await failureOf(set('chosen', 'b'))).toEqual(refused('UNAVAILABLE', 'too many arguments'));
  });

  test("to a connection's admission blames no request", async () => {
    const url = await addUser(await ownRedis(), 'app', '-get');
    const { set } = openLink(url, async (client) => void (await client.get('format')));
    expect(await failureOf(set('key', 'a'))).toMatchObject({ code: 'PERMISSION_DENIED', isRefused: false });
  });
});

describe.each(LIMITS)('a request over %s', (limit) => {
  const limitedRedis = () => ownRedis({ args: [`--${limit}`, '2mb'] });

  test('is refused, and the calls around it succeed', async () => {
    const redis = await limitedRedis();
    const { set } = openLink(await addUser(redis, 'app', '-config', '-client', '-ping'));
    const fitting = LARGE.slice(0, 1_500_000);
    const calls = range(10).flatMap((n) => [
      set(`small${n}`, 'a'),
      failureOf(set('large', LARGE)),
      set(`fitting${n}`, fitting),
    ]);
    expect(await Promise.all(calls)).toEqual(
      range(10).flatMap(() => ['OK', refused('TOO_LARGE', limit), 'OK']),
    );
  });

  test('ends the shared connection only the first time, and passes once the limit is raised', async () => {
    const redis = await limitedRedis();
    const { link, set } = openLink(redis.url);
    const connectionId = () => link.call(() => link.client.client('ID'));
    await refusal(set('large', LARGE));
    const id = await connectionId();
    expect(await failureOf(set('large', LARGE))).toEqual(refused('TOO_LARGE', limit));
    expect(await connectionId()).toBe(id);
    await redis.command('CONFIG', 'SET', limit, '10mb');
    expect(await set('large', LARGE)).toBe('OK');
  });

  test.each(Object.keys(SERVERS))('fails its push on %s, and the queue goes on', async (name) => {
    const { nodes, ...where } = await SERVERS[name]();
    for (const node of nodes) await node.command('CONFIG', 'SET', limit, '2mb');
    const queue = await openQueue({ ...where, tasks: [echo] });
    await queue.run(echo, 'before');
    const large = failureOf(queue.push(echo, LARGE));
    const values = Promise.all(range(20).map((n) => queue.kv.set(`key${n}`, n)));
    expect(await large).toEqual(refused('TOO_LARGE', limit));
    await values;
    expect(await queue.run(echo, 'after')).toBe('after');
    expect(await queue.stats()).toMatchObject({ succeeded: 2, queued: 0 });
  });
});

test('a network that keeps cutting a large request is an outage, and no refusal', async () => {
  const redis = await ownRedis();
  const born = new WeakMap<object, number>();
  const networks: Conditions[] = [
    { inspect: (_, route) => void (route.sent > 1_200_000 && route.cut()) },
    {
      bytesPerSecond: 2_000_000,
      inspect(_, route) {
        if (!born.has(route)) born.set(route, Date.now());
        if (Date.now() - born.get(route)! > 300) route.cut();
      },
    },
  ];
  const failures = networks.map(async (conditions) => {
    const { set } = openLink((await networkTo(redis.port, conditions)).url);
    const failure = await failureOf(set('large', LARGE));
    conditions.inspect = conditions.bytesPerSecond = undefined;
    return [failure.code, failure.isRefused, await set('large', LARGE)];
  });
  expect(await Promise.all(failures)).toEqual(networks.map(() => ['UNAVAILABLE', false, 'OK']));
});
