import { task } from 'millrace';
import { expect, test } from 'vitest';
import { openAll, openClient, openRelay, remoteWorker } from './support.js';

test('a signal whose answer is lost is sent again, and counts once', async () => {
  const two = task({
    name: 'two',
    run: async (_: unknown, ctx) => [await ctx.waitFor('go'), await ctx.waitFor('go')],
  });
  const { queue, gateway } = await openAll({ tasks: [two] });
  const relay = await openRelay(gateway.address);
  const client = openClient(relay.address);
  const { id } = await client.push('two');
  const endedSteps = async () => (await queue.get(id)).steps?.filter((step: any) => step.finishedAt).length;
  for (const value of [1, 2]) {
    relay.loseReplies();
    const sent = client.signal(id, 'go', value);
    await expect.poll(endedSteps).toBe(value);
    relay.cut();
    await sent;
  }
  expect(await queue.result(id)).toEqual([1, 2]);
});

test('running a schedule now pushes one task although the answer is lost, and a remote worker is told its tick', async () => {
  const { queue, gateway } = await openAll();
  const relay = await openRelay(gateway.address);
  const client = openClient(relay.address);
  await client.schedule('s', { every: '1d', task: 'far' });
  relay.loseReplies();
  const pushing = client.runSchedule('s');
  await expect.poll(async () => (await queue.stats()).queued).toBe(1);
  relay.cut();
  const { id } = await pushing;
  const { items } = await queue.list();
  expect(items).toMatchObject([{ id, scheduledAt: expect.any(Number) }]);
  const worker = await remoteWorker(gateway.address, { type: 'far' });
  expect((await worker.next()).scheduled_at).toBe(items[0].scheduledAt);
});
