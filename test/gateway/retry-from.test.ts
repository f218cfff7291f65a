import { task } from 'millrace';
import { expect, test } from 'vitest';
import { millrace, stdoutOf } from '../cli/processes.js';
import { openApi } from '../http/support.js';
import { openClient, openGateway, rejection } from './support.js';

test('the client, HTTP and the command each pass on the node at which a retry starts', async () => {
  let bookings = 0;
  const book = task({ name: 'book', run: () => ++bookings });
  const pay = task({ name: 'pay', run: () => Promise.reject(new Error('declined')) });
  const { queue, ok } = await openApi({ tasks: [book, pay] });
  const { address } = await openGateway(queue);
  await queue.publish({
    name: 'trip',
    nodes: { book: { task: 'book' }, pay: { task: 'pay', needs: ['book'] } },
  });
  await rejection(queue.run('trip', null, { id: 'a' }));
  const retries = [
    () => queue.retry('a', { from: 'book' }),
    () => openClient(address).retry('a', { from: 'book' }),
    () => ok('POST /tasks/a/retry?from=book'),
    () => ok('POST /tasks/a/retry', { from: 'book' }),
    () => stdoutOf(millrace(['retry', 'a', '--from', 'book', '--address', address])),
  ];
  for (const [index, retry] of retries.entries()) {
    await retry();
    await rejection(queue.result('a'));
    expect(bookings).toBe(index + 2);
  }
});
