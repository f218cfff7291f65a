import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { RememberedDeclarations } from '#internal/api/declarations.js';
import { connectBackend } from '#internal/client/backend.js';
import { internalsOf } from '#internal/create-queue.js';
import { silentLogger } from '#internal/util/logger.js';
import { openClient, openGateway } from '../gateway/support.js';
import { collectWarnings } from '../support/logs.js';
import { openQueue } from '../support/modes.js';
import type { TestRedis } from '../support/redis.js';
import { double, refusal } from '../support/tasks.js';
import { ownRedis } from '../support/use-redis.js';

const LOST = /lost this namespace's data/;
const twice = { name: 'twice', nodes: { a: { task: 'double' } } };
const LOSSES = {
  'is flushed': (redis: TestRedis) => redis.command('FLUSHALL'),
  'restarts without its data': async (redis: TestRedis) => (await redis.kill(), redis.start()),
};

/** The epoch tells processes that the data is still the same. A loss before it exists looks like a new namespace. */
function hasEpoch(redis: TestRedis) {
  return expect
    .poll(() => redis.command('HEXISTS', 'millrace:v1:{default}:table:namespace', 'epoch'))
    .toBe(1);
}

async function schedulesOf(queue: any) {
  return (await queue.schedules()).map(({ name, paused, input }: any) => [name, paused, input]);
}

describe.each(Object.entries(LOSSES))('when Redis %s', (_, lose) => {
  test('each live process warns once, and declares its own flows and schedules again', async () => {
    const redis = await ownRedis();
    const [workerLogs, producerLogs] = [collectWarnings(), collectWarnings()];
    const worker = await openQueue({ url: redis.url, tasks: [double], logger: workerLogs.logger });
    const producer = await openQueue({ url: redis.url, logger: producerLogs.logger });
    await worker.publish(twice);
    await worker.schedule('daily', { every: '1d', task: 'twice', input: 1 });
    await worker.schedule('dropped', { every: '1d', task: 'double', input: 2 });
    await worker.unschedule('dropped');
    await worker.schedule('paused', { every: '1d', task: 'double', input: 3 });
    await worker.pause({ schedule: 'paused' });
    await producer.schedule('quick', { every: '1s', task: 'double', input: 4 });
    const [{ nextRunAt }] = await worker.schedules();
    await hasEpoch(redis);

    await lose(redis);
    const observer = await openQueue({ url: redis.url });
    await expect
      .poll(() => schedulesOf(observer))
      .toEqual([
        ['daily', false, 1],
        ['paused', true, 3],
        ['quick', false, 4],
      ]);
    expect((await observer.schedules())[0].nextRunAt).toBe(nextRunAt);
    await expect.poll(async () => (await observer.stats()).succeeded).toBeGreaterThan(0);
    expect(await observer.run('twice', 5)).toBe(10);
    expect([workerLogs.matching(LOST).length, producerLogs.matching(LOST).length]).toEqual([1, 1]);
  });
});

test('a live client of a gateway warns, and declares its flows and schedules again', async () => {
  const redis = await ownRedis();
  const printed = vi.spyOn(console, 'error').mockImplementation(() => {});
  onTestFinished(() => printed.mockRestore());
  const served = await openQueue({ url: redis.url, tasks: [double] });
  const { address } = await openGateway(served);
  const [client, gone] = [openClient(address), openClient(address)];
  await client.publish(twice);
  await client.schedule('daily', { every: '1d', task: 'twice', input: 1, overlap: 'skip' });
  await client.schedule('paused', { every: '1d', task: 'double', input: 2 });
  await client.pause({ schedule: 'paused' });
  await gone.schedule('gone', { every: '1d', task: 'double', input: 3 });
  await gone.close();
  const before = (await served.schedules()).filter(({ name }: any) => name !== 'gone');

  await redis.command('FLUSHALL');
  await expect.poll(() => served.schedules()).toEqual(before);
  expect(await client.run('twice', 5)).toBe(10);
  expect(printed.mock.calls.filter(([line]) => LOST.test(line))).toHaveLength(1);
});

test('a gateway lists schedules by name, and checks one that it is asked to restore', async () => {
  const backend = connectBackend({ address: (await openGateway(await openQueue())).address });
  onTestFinished(() => backend.close());
  const spec = { name: 'a', every: 86_400_000, type: 'double', inputJson: '1', options: {} };
  const [first] = [await backend.schedule(spec), await backend.schedule({ ...spec, name: 'b' })];
  await backend.restoreSchedule({ ...first, inputJson: '2' });
  expect(await backend.schedules(['unknown', 'a', 'a'])).toEqual([first]);
  for (const wrong of [{ inputJson: '{' }, { every: 0 }, { nextRunAt: 9e15 }, { name: '' }])
    expect((await refusal(backend.restoreSchedule({ ...first, name: 'c', ...wrong }))).code).toBe(
      'INVALID_INPUT',
    );
  expect(await backend.schedules()).toHaveLength(2);
});

test('what others removed before the loss, or have declared since, stays as they left it', async () => {
  const redis = await ownRedis();
  const { backend } = internalsOf(await openQueue({ url: redis.url }));
  const declarations = new RememberedDeclarations(backend, silentLogger);
  const operator = openClient((await openGateway(await openQueue({ url: redis.url }))).address);
  for (const name of ['changed', 'kept', 'removed'])
    await declarations.backend.schedule({
      name,
      every: 86_400_000,
      type: 'double',
      inputJson: '1',
      options: {},
    });
  await operator.unschedule('removed');
  (await declarations.readChanges())();

  await redis.command('FLUSHALL');
  await operator.schedule('changed', { every: '1d', task: 'double', input: 2 });
  await declarations.restore();
  expect(await schedulesOf(operator)).toEqual([
    ['changed', false, 2],
    ['kept', false, 1],
  ]);
});
