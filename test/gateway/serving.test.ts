import { once } from 'node:events';
import { connect } from 'node:net';
import { status } from '@grpc/grpc-js';
import { startGateway, startHttp } from 'millrace/server';
import { expect, onTestFinished, test, vi } from 'vitest';
import { deferred } from '#internal/util/async.js';
import { ownRedis } from '../support/use-redis.js';
import { gatedTask, openAll, openGateway, openHttp, openQueue, protoClient, rejection } from './support.js';

const healthClient = (address: string) =>
  protoClient(
    address,
    'node_modules/grpc-health-check/proto/health/v1/health.proto',
    'grpc.health.v1.Health',
  );

test.each([0, '0', ':0', '127.0.0.1:0'])('listen: %j is a free port on loopback', async (listen) => {
  expect((await openGateway(await openQueue(), listen)).address).toMatch(/^127\.0\.0\.1:[1-9]\d+$/);
});

test('wrong arguments are refused by name', async () => {
  const queue = await openQueue();
  await expect(startGateway(queue, { listen: 'nowhere' })).rejects.toMatchObject({ path: 'options.listen' });
  await expect(startGateway(queue, { listen: 0, prot: 1 } as any)).rejects.toMatchObject({
    path: 'options.prot',
  });
  await expect(startGateway({}, { listen: 0 })).rejects.toMatchObject({ path: 'queue' });
  await expect(startHttp(queue, {} as any)).rejects.toMatchObject({ path: 'options.listen' });
});

test('a port in use is one clear error, and nothing is printed', async () => {
  const { queue, gateway } = await openAll();
  const printed = vi.spyOn(console, 'error');
  for (const start of [startGateway, startHttp]) {
    expect(await rejection(start(queue, { listen: gateway.address }))).toMatchObject({
      code: 'CONFLICT',
      message: expect.stringContaining(`${gateway.address}: the port is in use`),
    });
  }
  expect(printed).not.toHaveBeenCalled();
});

test('health follows Redis, while the process counts as alive', async () => {
  const redis = await ownRedis();
  const queue = await openQueue({ url: redis.url, tasks: [] });
  const { call } = healthClient((await openGateway(queue)).address);
  const { statusAt } = await openHttp(queue);
  const readHealth = async () => [
    (await call('Check', {})).status,
    await statusAt('/readyz'),
    await statusAt('/healthz'),
  ];
  await expect.poll(readHealth).toEqual(['SERVING', 200, 200]);
  await redis.kill();
  await expect.poll(readHealth).toEqual(['NOT_SERVING', 503, 200]);
  await redis.start();
  await expect.poll(readHealth).toEqual(['SERVING', 200, 200]);
});

test('health knows its services, and tells its watchers of a shutdown', async () => {
  const { gateway } = await openAll();
  const { call, stub } = healthClient(gateway.address);
  const service = 'millrace.v1.QueueService';
  expect((await call('List', {})).statuses[service]).toEqual({ status: 'SERVING' });
  expect((await rejection(call('Check', { service: 'other' }))).code).toBe(status.NOT_FOUND);
  const stream = stub.Watch({ service });
  await once(stream, 'readable');
  const statuses = stream.toArray();
  await gateway.close();
  expect(await statuses).toEqual([{ status: 'SERVING' }, { status: 'NOT_SERVING' }]);
});

test('a queue that drains is alive and not ready, and its gateway takes no push', async () => {
  const { gated, open } = gatedTask();
  const { queue, gateway } = await openAll({ tasks: [gated] });
  const { statusAt } = await openHttp(queue);
  const { id } = await queue.push('gated');
  await expect.poll(() => queue.get(id)).toMatchObject({ state: 'running' });
  const closing = queue.close();
  expect([await statusAt('/healthz'), await statusAt('/readyz'), await statusAt('/other')]).toEqual([
    200, 503, 404,
  ]);
  const error = await rejection(protoClient(gateway.address).call('Push', { type: 'gated' }));
  expect([error.code, ...error.metadata.get('millrace-leaving')]).toEqual([status.UNAVAILABLE, 'unstarted']);
  open();
  await closing;
});

test('close interrupts waits, answers the calls in progress and leaves the queue open', async () => {
  const { queue, gateway, backend } = await openAll();
  const { call } = protoClient(gateway.address);
  const slow = deferred<[]>();
  const wait = vi.spyOn(backend, 'wait');
  const workers = vi.spyOn(backend, 'workers').mockReturnValue(slow.promise);
  const waiting = rejection(call('Wait', await call('Push', { type: 'unserved' })));
  const listing = call('ListWorkers', {});
  await expect.poll(() => [wait.mock.calls.length, workers.mock.calls.length]).toEqual([1, 1]);

  const closing = gateway.close({ grace: '1h' });
  const error = await waiting;
  expect([error.code, ...error.metadata.get('millrace-leaving')]).toEqual([
    status.UNAVAILABLE,
    'interrupted',
  ]);
  slow.resolve([]);
  expect(await listing).toEqual({ workers: [] });
  await closing;
  expect(await queue.run('echo', 1)).toBe(1);
});

test('close is not held up by a silent peer or a watcher that has stopped reading', async () => {
  const { queue, gateway } = await openAll();
  const silent = connect({
    port: Number(gateway.address.split(':')[1]),
    host: '127.0.0.1',
    allowHalfOpen: true,
  });
  onTestFinished(() => void silent.destroy());
  await once(
    silent.on('error', () => {}),
    'connect',
  );
  const stream = protoClient(gateway.address)
    .stub.Watch({})
    .on('error', () => {});
  await once(stream, 'readable');
  await queue.pushMany('unserved', Array(2000).fill('x'.repeat(1000)));
  await gateway.close({ grace: '1h' });
  expect((await openGateway(queue, gateway.address)).address).toBe(gateway.address);
});

test('an unexpected error in the gateway is logged and not shown to the caller', async () => {
  const logger = { debug() {}, info() {}, warn() {}, error: vi.fn() };
  const { client, backend } = await openAll({ logger });
  vi.spyOn(backend, 'stats').mockRejectedValueOnce(new TypeError('inner detail'));
  expect((await rejection(client.stats())).message).toBe('The gateway could not answer. Its log says why.');
  expect(logger.error).toHaveBeenCalledWith(expect.anything(), expect.stringContaining('inner detail'));
});
