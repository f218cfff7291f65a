// What gRPC adds to `unique`, `throttle` and `debounce`: batches, requests that are sent again, and lost streams.
import { task } from 'millrace';
import { expect, test } from 'vitest';
import { gatedTask, openAll, openClient, openGateway, openRelay, protoClient, rejection } from './support.js';

const answerOf = ({ id, duplicate }: any) => ({ id, duplicate });

/** Opens a queue, and a connected client whose calls go through a relay. */
async function openRelayed(options: object = {}) {
  const { queue, gateway } = await openAll(options);
  const relay = await openRelay(gateway.address);
  const client = openClient(relay.address);
  await client.stats();
  return { queue, relay, client };
}

test('each push of one batch gets its own answer, also beside pushes that are refused', async () => {
  const { queue, client } = await openAll();
  await queue.push('far', 0, { id: 'taken' });
  const [first, conflict, second, invalid, plain, many] = await Promise.all([
    client.push('far', 1, { id: 'a', unique: 'u' }),
    rejection(client.push('far', 2, { id: 'taken', unique: 'v' })),
    client.push('far', 3, { unique: 'u' }),
    rejection(client.push('double', 'no object', { unique: 'v' })),
    client.push('far', 4, { id: 'b' }),
    client.pushMany('far', ['v', 'u', undefined, 'v'], {
      id: (_: unknown, index: number) => `m${index}`,
      unique: (value: string) => value,
    }),
  ]);
  expect([conflict.code, invalid.code]).toEqual(['CONFLICT', 'INVALID_INPUT']);
  expect([first, second, plain, ...many].map(answerOf)).toEqual([
    { id: 'a', duplicate: false },
    { id: 'a', duplicate: true },
    { id: 'b', duplicate: false },
    { id: 'm0', duplicate: false },
    { id: 'a', duplicate: true },
    { id: 'm2', duplicate: false },
    { id: 'm0', duplicate: true },
  ]);
});

test('a pushMany that takes several requests reports the duplicates of all of them', async () => {
  const { client } = await openAll();
  const inputs = Array.from({ length: 6 }, () => 'x'.repeat(400_000));
  const handles = await client.pushMany('far', inputs, {
    id: (_: unknown, index: number) => `t${index}`,
    throttle: (_: unknown, index: number) => ({ key: index === 4 ? 'other' : 'k', per: '1h' }),
  });
  expect(handles.map(({ id }: any) => id)).toEqual(['t0', 't0', 't0', 't0', 't4', 't0']);
});

test('pushes whose answer is lost get the first answer, although the value has been freed meanwhile', async () => {
  const { queue, relay, client } = await openRelayed();
  relay.loseReplies();
  const pushing = client.pushMany('far', [1, 2], { unique: 'u' });
  await expect.poll(async () => (await queue.stats()).queued).toBe(1);
  const [{ id }] = (await queue.list()).items;
  await queue.cancel(id);
  relay.cut();
  expect((await pushing).map(answerOf)).toEqual([
    { id, duplicate: false },
    { id, duplicate: true },
  ]);
  expect(await queue.stats()).toMatchObject({ queued: 0, cancelled: 1 });
});

test('debounced pushes that are sent again do not replace the input of a later one', async () => {
  const { queue, relay, client } = await openRelayed();
  const options = { debounce: { key: 'k', wait: '1h', maxWait: '2h' } };
  relay.loseReplies();
  const pushing = client.pushMany('far', ['first', 'second'], options);
  await expect.poll(async () => (await queue.list()).items[0]?.input).toBe('second');
  const { id } = await queue.push('far', 'last', options);
  relay.cut();
  expect((await pushing).map(answerOf)).toEqual([
    { id, duplicate: false },
    { id, duplicate: true },
  ]);
  expect((await queue.list()).items).toMatchObject([{ id, input: 'last' }]);
});

test('a merged run whose first answer is lost gets the result of the task that has ended meanwhile', async () => {
  const { gated, open } = gatedTask();
  const { queue, relay, client } = await openRelayed({ tasks: [gated] });
  const earlier = await queue.push(gated, 'earlier', { unique: 'u' });
  relay.loseReplies();
  const running = client.run('gated', 'later', { unique: 'u' });
  const behind = client.push('far', 0, { id: 'behind' });
  await expect.poll(() => queue.get('behind')).toBeDefined();
  open();
  await earlier.result();
  relay.cut();
  expect(await running).toBe('earlier');
  await behind;
  expect((await queue.list({ type: 'gated' })).items).toHaveLength(1);
});

test('a merged run whose stream is lost goes on waiting for the earlier task at the next gateway', async () => {
  const { gated, open } = gatedTask();
  const { queue, gateway } = await openAll({ tasks: [gated] });
  const client = openClient(gateway.address);
  await queue.push(gated, 'earlier', { unique: 'u' });
  const runs = Promise.all([
    client.run('gated', 'later', { unique: 'u' }),
    client.run('gated', 'own', { unique: 'v' }),
    client.run('gated', 'plain'),
  ]);
  // Pushes are answered in order, so the client now has the answers to the three above.
  await client.push('far');
  await gateway.close();
  await openGateway(queue, gateway.address);
  open();
  expect(await runs).toEqual(['earlier', 'own', 'plain']);
});

test('a push that can expire carries the onFailure of its definition', async () => {
  const { queue, client } = await openAll();
  const unserved = task({ name: 'unserved', onFailure: 'mourn', run: () => {} });
  const handle = await client.push(unserved, undefined, { expiresIn: 1, group: 'g' });
  await rejection(handle.result());
  expect((await queue.list({ type: 'mourn' })).items).toMatchObject([
    { group: 'g', input: { id: handle.id, error: { code: 'TIMEOUT' } } },
  ]);
});

test('a client in another language is told the task and whether its push was a duplicate', async () => {
  const { gateway } = await openAll();
  const { call, stub } = protoClient(gateway.address);
  const push = { type: 'far', options: { unique: 'u', group: 'g' } };
  expect(await call('Push', { ...push, id: 'a' })).toEqual({ id: 'a', duplicate: false });
  expect(await call('Push', { ...push, id: 'a' })).toEqual({ id: 'a', duplicate: false });
  expect(await call('Push', push)).toEqual({ id: 'a', duplicate: true });
  expect((await call('Get', { id: 'a' })).task).toMatchObject({ group: 'g', unique: 'u' });

  const groups = [
    { tasks: [{ type: 'far', id: 'b' }, push] },
    { guarded_tasks: [push] },
    { tasks: [push], guarded_tasks: [push] },
    { tasks: [{ type: 'far', options: { throttle: { key: 'k' } } }] },
    { tasks: [{ ...push, on_failure: '' }] },
  ];
  expect((await call('PushBatch', { groups })).results).toMatchObject([
    { ids: ['b', 'a'], duplicates: [false, true] },
    { ids: ['a'], duplicates: [true] },
    { refusal: { path: 'guardedTasks' } },
    { refusal: { path: 'options.throttle.per' } },
    { refusal: { path: 'onFailure' } },
  ]);

  const responses = stub.RunBatch({ steps: [{ run: push }] })[Symbol.asyncIterator]();
  expect((await responses.next()).value.results).toMatchObject([{ ids: ['a'], duplicates: [true] }]);
  await call('Cancel', { id: 'a' });
  expect((await responses.next()).value.endings).toMatchObject([{ index: 0, state: 'cancelled' }]);
  const ofTwo = stub.RunBatch({ steps: [{ push: { tasks: [push, push] }, wait: true }] });
  expect((await rejection(ofTwo.toArray())).details).toMatch(/^steps\[0\]\.wait goes only/);
});
