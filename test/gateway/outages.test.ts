import { describe, expect, test, vi } from 'vitest';
import { freePort } from '../support/ports.js';
import { ownRedis } from '../support/use-redis.js';
import { gatedTask, openAll, openClient, openGateway, openQueue, openRelay, rejection } from './support.js';

/**
 * Makes calls of every kind, with more pushes than one request holds, and returns their errors. All of the calls must
 * fail within the 10 s that the client promises.
 */
async function failuresOf(client: any) {
  const startedAt = performance.now();
  const errors = await Promise.all(
    [
      client.watch({ id: 'x' }).next(),
      client.result('x'),
      client.stats(),
      client.cancel('x'),
      client.retry({ type: 'echo' }),
      ...Array.from({ length: 500 }, () => client.get('x')),
      ...Array.from({ length: 1200 }, () => client.run('echo', 1)),
      client.push('echo', 1),
    ].map(rejection),
  );
  expect(performance.now() - startedAt).toBeLessThan(10_000);
  return errors;
}

function expectUnavailable(errors: any[], address: string) {
  expect(errors.filter(({ code, message }) => code !== 'UNAVAILABLE' || !message.includes(address))).toEqual(
    [],
  );
}

describe('calls fail in time and name the address', () => {
  test('with nothing listening, and work once a gateway is there', async () => {
    const address = `127.0.0.1:${await freePort()}`;
    const client = openClient(address);
    expectUnavailable(await failuresOf(client), address);
    await openGateway(await openQueue(), address);
    expect(await client.run('echo', 1)).toBe(1);
  });

  test('with a gateway that was frozen from the start', async () => {
    const relay = await openRelay((await openAll()).gateway.address);
    relay.freeze();
    expectUnavailable(await failuresOf(openClient(relay.address)), relay.address);
  });

  test('with a gateway that freezes later', async () => {
    const relay = await openRelay((await openAll()).gateway.address);
    const client = openClient(relay.address);
    await client.stats();
    relay.freeze();
    expectUnavailable(await failuresOf(client), relay.address);
  });

  test('of Redis, when the gateway cannot reach Redis', async () => {
    const redis = await ownRedis();
    const { client } = await openAll({ url: redis.url, tasks: [] });
    await client.stats();
    await redis.kill();
    expectUnavailable(await failuresOf(client), `Redis at 127.0.0.1:${redis.port}`);
  });
});

describe('a lost reply', () => {
  async function openWithLostReplies(options?: object) {
    const all = await openAll(options);
    const relay = await openRelay(all.gateway.address);
    const client = openClient(relay.address);
    await client.stats();
    relay.loseReplies();
    return { ...all, relay, client };
  }

  test('to a push makes the client resend it under the same id', async () => {
    const { queue, client, relay, backend } = await openWithLostReplies();
    const push = vi.spyOn(backend, 'push');
    const pushing = client.push('unserved', 1);
    await expect.poll(() => queue.stats()).toMatchObject({ queued: 1 });
    relay.cut();
    const { id } = await pushing;
    expect(push.mock.calls).toMatchObject([[[{ id, resent: false }]], [[{ id, resent: true }]]]);
    expect(await queue.stats()).toMatchObject({ queued: 1 });
  });

  test('to run() does not run the task twice', async () => {
    const { queue, client, relay } = await openWithLostReplies();
    const running = client.run('echo', 'once');
    await expect.poll(() => queue.stats()).toMatchObject({ succeeded: 1 });
    relay.cut();
    expect(await running).toBe('once');
    expect((await queue.list()).items).toMatchObject([{ attempts: 1 }]);
  });

  test('to a cancel is reported, since a second answer would be wrong', async () => {
    const { queue, client, relay } = await openWithLostReplies();
    const { id } = await queue.push('unserved');
    const failure = rejection(client.cancel(id));
    await expect.poll(() => queue.get(id)).toMatchObject({ state: 'cancelled' });
    relay.cut();
    expect(await failure).toMatchObject({
      code: 'UNAVAILABLE',
      message: expect.stringContaining('may have'),
    });
  });
});

describe('waits and watches carry on', () => {
  test('through an outage longer than a call would wait', async () => {
    const { gated, open } = gatedTask();
    const queue = await openQueue({ tasks: [gated] });
    const gateway = await openGateway(queue, await freePort());
    const client = openClient(gateway.address);
    const running = client.run('gated', 'out', { id: 'g' });
    await expect.poll(() => client.get('g')).toMatchObject({ state: 'running' });
    const result = client.result('g');
    const changes = client.watch({ id: 'g' });
    expect((await changes.next()).value.state).toBe('running');
    await client.get('g');

    await gateway.close();
    expect(await rejection(client.stats())).toMatchObject({ code: 'UNAVAILABLE' });
    await openGateway(queue, gateway.address);
    await client.stats();
    open();
    expect([await running, await result]).toEqual(['out', 'out']);
    expect((await changes.next()).value.state).toBe('succeeded');
    expect((await changes.next()).done).toBe(true);
  });

  test.each(['closes', 'freezes'])('at the next gateway when the first %s', async (fault) => {
    const { gated, open } = gatedTask();
    const queue = await openQueue({ tasks: [gated] });
    const first = await openGateway(queue);
    const relay = await openRelay(first.address);
    const secondPort = await freePort();
    const client = openClient(`${relay.address}, 127.0.0.1:${secondPort}`);
    const changes = client.watch({ type: 'unserved' });
    const running = client.run('gated', 'out', { id: 'g' });
    await expect.poll(() => client.get('g')).toMatchObject({ state: 'running' });
    await openGateway(queue, secondPort);

    if (fault === 'closes') await first.close();
    else relay.freeze();
    const { id } = await client.push('unserved');
    expect((await changes.next()).value.id).toBe(id);
    open();
    expect(await running).toBe('out');
  });
});

test('no task is lost or repeated while gateways come and go', async () => {
  const queue = await openQueue();
  const ports = [await freePort(), await freePort()];
  const gateways = await Promise.all(ports.map((port) => openGateway(queue, port)));
  const client = openClient(gateways.map(({ address }) => address));
  const runs: Promise<number>[] = [];
  for (let round = 0; round < 8; round++) {
    for (let count = 0; count < 700; count++) runs.push(client.run('echo', runs.length));
    await runs.at(-700);
    await gateways[round % 2]!.close();
    gateways[round % 2] = await openGateway(queue, ports[round % 2]);
  }
  expect(await Promise.all(runs)).toEqual([...runs.keys()]);
  expect(await queue.stats()).toMatchObject({ succeeded: runs.length });
});
