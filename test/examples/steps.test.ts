import { createTestQueue, runTask } from 'millrace/testing';
import { expect, test } from 'vitest';
import { agent } from '../../dist/examples/agent/agent.js';
import { checkout, ship } from '../../dist/examples/checkout/checkout.js';
import { payments, reservations } from '../../dist/examples/checkout/shop.js';
import { jsonOf, millrace, ROOT, serve, stdoutOf } from '../cli/processes.js';
import { stepsOf } from '../steps/support.js';

const request = 'Please look at order 7.';

test('a checkout ships, and keeps its reservation and its payment', async () => {
  const input = { items: ['desk', 'lamp'], country: 'FR' };
  const { output } = await runTask(checkout, input, { id: 'kept', tasks: [ship] });
  expect(output).toEqual({ status: 'shipped', total: 340, tracking: 'FR-kept' });
  expect([reservations.get('kept'), payments.get('kept')]).toEqual([input.items, 340]);
});

test.each([
  [['sofa'], 'FR', 'No sofa', 'reserve release'],
  [['desk', 'desk'], 'FR', 'declined', 'reserve charge refund release'],
  [['desk'], 'AQ', 'No courier', 'reserve charge parcel.ship refund release'],
])('a checkout of %j to %s is undone, last step first', async (items, country, reason, names) => {
  const { id, output, steps } = await runTask(checkout, { items, country }, { tasks: [ship] });
  expect(output).toEqual({ status: 'undone', reason: expect.stringContaining(reason) });
  expect(steps!.map(({ name }) => name).join(' ')).toBe(names);
  expect([reservations.has(id), payments.has(id)]).toEqual([false, false]);
});

test('the agent shows what it wants to do, and waits for the approval', async () => {
  await using queue = await createTestQueue({ tasks: [agent] });
  const handle = await queue.push(agent, { request });
  await queue.advance('1d');
  expect(await queue.get(handle.id)).toMatchObject({
    state: 'waiting',
    progress: { tool: 'refund', order: '7' },
  });
  await queue.signal(handle.id, 'approval', { ok: true });
  expect(await handle.result()).toBe('About order 7: Payment 7 was refunded.');
  expect(await stepsOf(queue, handle.id)).toEqual([
    'succeeded',
    ...['ask', 'findOrder', 'ask', 'approval', 'refund', 'ask'].map((name) => `${name} succeeded`),
  ]);
});

test.each([
  [{ approval: { ok: false } }, 'A person has refused this.'],
  [{}, 'Nobody has approved this in time.'],
])('with the signals %j, the agent makes no refund', async (signals, answer) => {
  const { output, steps } = await runTask(agent, { request }, { signals });
  expect(output).toBe(`About order 7: ${answer}`);
  expect(steps!.map(({ name }) => name)).not.toContain('refund');
});

test('the command runs a checkout', async () => {
  const args = ['run', 'checkout', '{"items": ["desk"], "country": "AQ"}', '--tasks', 'examples/checkout'];
  expect(await jsonOf(millrace(args, { cwd: ROOT }))).toEqual({
    status: 'undone',
    reason: expect.stringContaining('No courier goes to AQ.'),
  });
});

test('the command serves the agent, and sends its approval', async () => {
  const { gateway } = await serve(['dev', 'examples/agent', '--listen', '0'], { cwd: ROOT });
  const call = (...args: string[]) => millrace([...args, '--address', gateway]);
  await stdoutOf(call('push', 'agent', JSON.stringify({ request }), '--id', 'ticket-1'));
  await stdoutOf(call('signal', 'ticket-1', 'approval', '{"ok": true}'));
  expect(await stdoutOf(call('wait', 'ticket-1'))).toContain('Payment 7 was refunded.');
});
