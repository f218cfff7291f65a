// npm run dev [-- HOST:PORT]
import { readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { createQueue, MillraceError, type Queue } from 'millrace';
import { startHttp } from 'millrace/server';
import * as expense from '../expense/tasks.js';
import * as order from '../order/tasks.js';
import * as demo from './tasks.js';

const FLOW_FILES = ['expense/expense', 'order/stock', 'order/payment', 'order/order'];
const USUAL_ADDRESS = '127.0.0.1:8080';

const queue: Queue = await createQueue({
  tasks: { ...demo, ...expense, ...order },
  concurrency: 24,
  retention: '1h',
});
for (const name of FLOW_FILES)
  await queue.publish(
    await readFile(new URL(`../../../examples/${name}.flow.yaml`, import.meta.url), 'utf8'),
  );

const [address] = process.argv.slice(2);
const http = await startHttp(queue, { listen: address ?? USUAL_ADDRESS }).catch((error: unknown) => {
  if (address === undefined && error instanceof MillraceError && error.code === 'CONFLICT')
    return startHttp(queue, { listen: 0 });
  console.error((error as Error).message);
  process.exit(2);
});

const basket = { items: ['lamp', 'desk', 'desk'], address: '1 Mill Lane' };
await queue.schedule('galleries', { every: '10s', task: 'gallery', input: { album: 'holiday' } });
await queue.schedule('orders', { every: '4s', task: 'order', input: { ...basket, items: ['lamp', 'desk'] } });
await queue.schedule('claims', { every: '5m', task: 'expense', input: { amount: 620 } });
await queue.schedule('morning-digest', {
  cron: '0 7 * * 1-5',
  timezone: 'Europe/Paris',
  task: 'email.send',
  input: { to: 'team@example.com', subject: 'Your digest' },
});
await queue.push('gallery', { album: 'holiday' });
await queue.push('expense', { amount: 900 }, { id: 'claim-1' });
await queue.push('account.onboard', {}, { id: 'account-1' });
await queue.push('order', basket);
await queue.push('order', { ...basket, items: ['lamp', 'piano'] });
console.log(`The dashboard is on http://${http.address}/ and Ctrl-C ends the demo.`);

// A load that swells and ebbs twice a minute.
for (let serial = 1; ; serial++) {
  await queue.push('image.resize', { file: `upload-${serial}.jpg` });
  if (serial % 3 === 0)
    await queue.push('email.send', { to: `account-${serial}@example.com`, subject: 'Welcome' });
  await sleep(1000 / (18 + 14 * Math.sin(Date.now() / 5000)));
}
