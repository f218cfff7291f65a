// Runs whole queues on a user's own broker, which has only the methods that release 0.1.0 required.

import { randomUUID } from 'node:crypto';
import { task, type Broker, type QueueOptions } from 'millrace';
import { describe, expect, test } from 'vitest';
import { deferred } from '#internal/util/async.js';
import { openQueue } from '../support/modes.js';
import { aborted, gated, range, results } from '../support/tasks.js';
import { useRedis } from '../support/use-redis.js';
import { plainBroker } from '../types/plain-broker.js';
import { plainStore } from '../types/plain-store.js';

const redis = useRedis();

/** Returns one process's view of a broker. After `cutOff`, the view's calls wait until `reconnect`. */
function withCutOff(broker: Broker) {
  let cut: ReturnType<typeof deferred<void>> | undefined;
  const later =
    <Args extends unknown[], Result>(call: (...args: Args) => Promise<Result>) =>
    async (...args: Args) => {
      await cut?.promise;
      return call(...args);
    };
  const view: Broker = {
    ...broker,
    send: later(broker.send),
    renew: later(broker.renew),
    acknowledge: later(broker.acknowledge),
    consume(type, leaseMs) {
      const consumer = broker.consume(type, leaseMs);
      return { ...consumer, take: later(consumer.take) };
    },
  };
  return { view, cutOff: () => void (cut = deferred()), reconnect: () => cut?.resolve() };
}

const stores: Record<string, () => QueueOptions> = {
  'a store of that release': () => ({ store: plainStore() }),
  'the Redis store': () => ({ url: redis.url, namespace: randomUUID() }),
};

describe.each(Object.entries(stores))('on a broker written for release 0.1.0, with %s', (_, newStore) => {
  test("a worker runs and retries another queue's tasks", async () => {
    const flaky = task({
      name: 'flaky',
      retry: { attempts: 2, delay: 5 },
      run: (n: number, { attempt }) => (attempt === 1 ? Promise.reject(new Error('not yet')) : n * 2),
    });
    const place = { ...newStore(), broker: plainBroker() };
    const producer = await openQueue(place);
    const early = await producer.pushMany(flaky, range(3));
    await openQueue({ ...place, tasks: [flaky] });
    expect(await results(early)).toEqual([0, 2, 4]);
    const late = await producer.push(flaky, 21);
    expect(await late.result()).toBe(42);
    expect(await producer.get(late.id)).toMatchObject({ attempts: 2, redeliveries: 0 });
  });

  test("the broker's pause and the type's cap hold for two workers", async () => {
    const capped = gated({ concurrency: 2 });
    const place = { ...newStore(), broker: plainBroker() };
    await place.broker.setPaused('gated', true);
    const producer = await openQueue(place);
    const handles = await producer.pushMany(capped.task, range(6));
    const other = task({ name: 'other', run: () => 'ran' });
    await Promise.all(range(2).map(() => openQueue({ ...place, tasks: [capped.task, other] })));
    await producer.run(other);
    expect(capped.started).toEqual([]);

    await producer.resume({ type: capped.task });
    await capped.hasStarted(2);
    await producer.run(other);
    expect(await producer.stats()).toMatchObject({ running: 2, queued: 4 });
    capped.releaseAll();
    expect([await results(handles), capped.peak]).toEqual([range(6), 2]);
  });

  test("a lost worker's task goes to another, whose result counts", async () => {
    const place = { ...newStore(), broker: plainBroker(), concurrency: 1 };
    const { view, cutOff, reconnect } = withCutOff(place.broker);
    const lost = gated();
    const queue = await openQueue({ ...place, broker: view, lease: 1000, tasks: [lost.task] });
    const { id } = await queue.push(lost.task, 'taken');
    await lost.hasStarted(1);
    cutOff();

    const heir = gated({ middleware: [async (_: unknown, next: any) => `${await next()} over`] });
    const survivor = await openQueue({ ...place, tasks: [heir.task] });
    await heir.hasStarted(1);
    reconnect();
    expect((await aborted(lost.contexts[0].signal)).message).toContain('no longer holds the lease');
    lost.releaseAll();
    await queue.close();
    heir.releaseAll();
    expect(await survivor.result(id)).toBe('taken over');
    expect(await survivor.get(id)).toMatchObject({ attempts: 1, redeliveries: 1 });
  });
});
