import { expect, test } from 'vitest';
import { openQueue } from '../support/modes.js';
import { range } from '../support/tasks.js';
import { useRedis } from '../support/use-redis.js';

const redis = useRedis();

test('a burst of calls leaves only a few receipts behind, while the queue stays open', async () => {
  const queue = await openQueue({ url: redis.url });
  const countReceipts = async () => (await redis.command('KEYS', '*:receipt:*')).length;
  const handles = await queue.pushMany('t', range(500));
  await Promise.all(handles.map((handle) => handle.cancel()));
  await expect.poll(countReceipts).toBeLessThanOrEqual(16);
  expect(await queue.delete({ type: 't' })).toBe(500);
});
