import { randomUUID } from 'node:crypto';
import { status } from '@grpc/grpc-js';
import { describe, expect, test } from 'vitest';
import { range } from '../support/tasks.js';
import { useRedis } from '../support/use-redis.js';
import { openGateway, openQueue, rejection, remoteWorker } from './support.js';

const redis = useRedis();
const error = { name: 'KeyError', message: 'no' };

describe.each(['local', 'redis'])('%s', (mode) => {
  /** Opens a gateway with a remote worker that holds the leases of `count` tasks. */
  async function openWithLeases(count: number) {
    const redisOptions = mode === 'redis' ? { url: redis.url, namespace: randomUUID() } : {};
    const queue = await openQueue({ tasks: [], ...redisOptions });
    const worker = await remoteWorker((await openGateway(queue)).address, { type: 'far' });
    await queue.pushMany('far', range(count));
    const tasks: any[] = [];
    while (tasks.length < count) tasks.push(...(await worker.lease({ max_tasks: 100, wait_ms: 30_000 })));
    const settle = async (settlements: object[]) =>
      (await worker.call('SettleBatch', { settlements })).statuses;
    return { queue, worker, tasks, settle };
  }

  test('each attempt gets its own outcome, and the statuses come in the order of the request', async () => {
    const { queue, worker, tasks, settle } = await openWithLeases(5);
    const [done, cancelled, failed, settled, handedBack] = tasks;
    await queue.cancel(cancelled.id);
    await worker.settle(settled, { output_json: '"first"' });
    expect(
      await settle([
        { lease: done.lease, output_json: '"done"' },
        { lease: cancelled.lease, output_json: '1' },
        { lease: failed.lease, failure: { error, no_retry: true } },
        { lease: settled.lease, output_json: '"second"' },
        { lease: handedBack.lease, hand_back: {} },
      ]),
    ).toEqual(['recorded', 'cancelled', 'recorded', 'lost', 'recorded']);
    expect([await queue.result(done.id), await queue.result(settled.id)]).toEqual(['done', 'first']);
    expect(await queue.get(failed.id)).toMatchObject({ state: 'failed', error: { message: 'no' } });
    expect(await worker.next()).toMatchObject({ id: handedBack.id, attempt: 1 });
  });

  test('a full batch is recorded, and a repeat of it writes nothing', async () => {
    const { queue, tasks, settle } = await openWithLeases(100);
    const settlements = tasks.map(({ lease, input_json }) => ({ lease, output_json: input_json }));
    expect(await settle(settlements)).toEqual(Array(100).fill('recorded'));
    expect(await settle(settlements)).toEqual(Array(100).fill('lost'));
    const outputs = await Promise.all(tasks.map(({ id }) => queue.result(id)));
    expect(outputs).toEqual(tasks.map(({ input_json }) => Number(input_json)));
  });

  test('one invalid outcome refuses the call with its path, and no outcome is recorded', async () => {
    const { worker, tasks, settle } = await openWithLeases(2);
    const good = { lease: tasks[0].lease, output_json: '1' };
    const { lease } = tasks[1];
    const cases: [object[], string][] = [
      [[], 'settlements'],
      [Array(101).fill(good), 'settlements'],
      [[good, good], 'settlements[1].lease'],
      [[good, { lease: 'x', output_json: '1' }], 'settlements[1].lease'],
      [[good, { lease }], 'settlements[1].outcome'],
      [[good, { lease, output_json: 'NaN' }], 'settlements[1].output'],
      [[good, { lease, hand_back: {}, action: 'a' }], 'settlements[1].action'],
      [[good, { lease, failure: { error, postpone_ms: -1 } }], 'settlements[1].failure.postponeMs'],
    ];
    for (const [settlements, path] of cases) {
      const { code, details } = await rejection(settle(settlements));
      expect([code, details.split(' ')[0]]).toEqual([status.INVALID_ARGUMENT, path]);
    }
    expect([await worker.renew(tasks[0]), await worker.renew(tasks[1])]).toEqual(['held', 'held']);
  });
});
