// Runs the same tests of the `Broker` interface on the memory broker and on BullMQ.

import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import type { Broker, Consumer } from '#internal/broker/broker.js';
import { BullBroker } from '#internal/broker/bullmq-broker.js';
import { MemoryBroker } from '#internal/broker/memory-broker.js';
import { redisAccess } from '../support/backends.js';
import { useRedis } from '../support/use-redis.js';

const redis = useRedis();
const brokers = {
  memory: async () => new MemoryBroker(),
  bullmq: async () => new BullBroker(await redisAccess(redis.url)),
};

const TYPE = 'a:{type}';
const pack = (id: string, fields: object = {}) => ({
  id,
  type: TYPE,
  tasks: ['1', 'x:y'],
  priority: 0,
  depth: 0,
  ...fields,
});
const ids = (deliveries: any[]) => deliveries.map((delivery) => delivery.pack.id);

async function nextDelivery(consumer: Consumer) {
  for (;;) {
    const [delivery] = await consumer.take(1);
    if (delivery) return delivery;
    await Promise.race([consumer.wait(), sleep(20)]);
  }
}

describe.each(Object.entries(brokers))('%s broker', (_, create) => {
  async function open(leaseMs = 30_000) {
    const broker: Broker = await create();
    const consumers = [broker.consume(TYPE, leaseMs), broker.consume(TYPE, leaseMs)];
    onTestFinished(async () => {
      await Promise.all(consumers.map((consumer) => consumer.close()));
      await broker.close();
    });
    return { broker, one: consumers[0], other: consumers[1] };
  }

  test('gives each pack, whole, to one consumer of its type', async () => {
    const { broker, one, other } = await open();
    await broker.send([pack('a'), pack('elsewhere', { type: 'other' }), pack('b'), pack('a')]);
    await broker.send([pack('b')]);
    const taken = (await Promise.all([one.take(1), other.take(5)])).flat();
    expect(ids(taken).sort()).toEqual(['a', 'b']);
    expect(taken.find((delivery) => delivery.pack.id === 'a')).toEqual({
      pack: pack('a'),
      lease: { type: TYPE, pack: 'a', token: expect.any(String) },
      redelivered: false,
    });
  });

  test('orders by priority, then by depth, then as sent', async () => {
    const { broker, one } = await open();
    await broker.send([
      pack('lowest', { priority: -100_000 }),
      pack('z'),
      pack('y'),
      pack('deep', { depth: 7 }),
      pack('high', { priority: 1 }),
      pack('highest', { priority: 100_000, depth: 7 }),
    ]);
    expect(ids(await one.take(10))).toEqual(['highest', 'high', 'deep', 'z', 'y', 'lowest']);
  });

  test('a waiting consumer is woken by a lease that runs out, and released by close', async () => {
    const { broker, one, other } = await open(150);
    await broker.send([pack('a')]);
    await other.take(1);
    await one.wait();
    expect(ids(await one.take(1))).toEqual(['a']);
    const waiting = other.wait();
    await other.close();
    await waiting;
    expect(await other.wait()).toBe(false);
  });

  test('delivers again when a lease runs out, and the old lease is then worth nothing', async () => {
    const { broker, one, other } = await open(150);
    await broker.send([pack('lost'), pack('kept'), pack('done')]);
    const [lost, kept, done] = await one.take(3);
    expect(await broker.renew([kept.lease, done.lease], 60_000)).toEqual([]);
    await broker.acknowledge([done.lease]);
    const again = await nextDelivery(other);
    expect(again).toMatchObject({ pack: pack('lost'), redelivered: true });
    await broker.acknowledge([lost.lease]);
    expect(await broker.renew([lost.lease, kept.lease, done.lease], 60_000)).toEqual([
      lost.lease,
      done.lease,
    ]);
    expect((await nextDelivery(one)).pack.id).toBe('lost');
  });

  test('holds a fleet-wide cap until a pack is acknowledged or the cap is lifted', async () => {
    const { broker, one, other } = await open();
    await broker.setLimits(TYPE, { concurrency: 2 });
    await broker.send(['a', 'b', 'c', 'd'].map((id) => pack(id)));
    const [first] = await one.take(4);
    expect(await other.take(4)).toEqual([]);
    const third = nextDelivery(other);
    await broker.acknowledge([first.lease]);
    await broker.wake(TYPE);
    expect((await third).pack.id).toBe('c');
    await broker.setLimits(TYPE, {});
    expect(ids(await one.take(4))).toEqual(['d']);
  });

  test('holds a rate limit', async () => {
    const { broker, one, other } = await open();
    await broker.setLimits(TYPE, { rateLimit: { max: 2, perMs: 200 } });
    await broker.send(['a', 'b', 'c'].map((id) => pack(id)));
    const start = Date.now();
    expect(ids([await nextDelivery(one), await nextDelivery(other), await nextDelivery(one)])).toEqual([
      'a',
      'b',
      'c',
    ]);
    expect(Date.now() - start).toBeGreaterThanOrEqual(198);
  });

  test('gives nothing of a paused type', async () => {
    const { broker, one } = await open();
    await broker.send([pack('a')]);
    await broker.setPaused(TYPE, true);
    await broker.send([pack('b')]);
    expect([await one.take(2), await broker.paused([TYPE, 'other'])]).toEqual([[], [TYPE]]);
    const delivery = nextDelivery(one);
    await broker.setPaused(TYPE, false);
    expect([(await delivery).pack.id, await broker.paused([TYPE])]).toEqual(['a', []]);
  });
});
