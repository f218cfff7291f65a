import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { task } from 'millrace';
import type { Page } from 'playwright-core';
import { expect, onTestFinished, test } from 'vitest';
import { z } from 'zod';
import { gated, range } from '../support/tasks.js';
import { button, card, confirm, expectAccessible, sees, step, useBrowser } from './browser.js';

const { openFleet, openPage } = useBrowser();

const greet = task({
  name: 'greet',
  description: 'Say hello',
  input: z.object({
    name: z.string().min(1),
    times: z.int().default(1),
    tone: z.enum(['warm', 'cool']).optional(),
  }),
  run({ name, times, tone }, ctx) {
    ctx.log(`greeting ${name}`);
    ctx.progress({ done: 1, total: 2 });
    return `${tone} ${name} x${times}`;
  },
});

function flaky() {
  const state = {
    mended: false,
    task: task({
      name: 'flaky',
      retry: { attempts: 2, delay: 1 },
      run: () => (state.mended ? 'mended' : Promise.reject(new RangeError('broken'))),
    }),
  } as any;
  return state;
}

/** With the Tab key between the texts. */
async function typeInTurn(page: Page, ...texts: string[]) {
  for (const [place, text] of texts.entries()) {
    if (place > 0) await page.keyboard.press('Tab');
    await page.keyboard.type(text);
  }
}

async function listening(handle: Parameters<typeof createServer>[1]) {
  const server = createServer(handle).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return (server.address() as any).port;
}

test('a task is pushed from the form that its schema gives, by keyboard, and found again', async () => {
  const { open, gateway } = await openFleet([greet]);
  const { page, requested } = await open('tasks');
  await sees(page.getByRole('main'), 'No tasks yet');
  await page.getByRole('link', { name: 'Push a task' }).press('Enter');
  await page.getByLabel('Type', { exact: true }).and(page.locator('input')).fill('greet');
  await page.getByLabel('times').press('Enter');
  // The empty name is refused, and gets the focus.
  await typeInTurn(page, 'Ada', '3', 'w');
  await page.getByText('Options').press('Enter');
  await typeInTurn(page, '', 'заказ/7?', 'soon\n');
  await sees(page.getByRole('alert'), 'delay must be milliseconds or a duration');
  await page.getByLabel('Delay').fill('1ms');
  await page.keyboard.press('Enter');
  await sees(card(page, 'Output'), '"warm Ada x3"');
  await sees(card(page, 'Logs'), 'greeting Ada');
  expect(await card(page, 'Progress').getByRole('progressbar').getAttribute('value')).toBe('1');

  await page.getByRole('link', { name: 'Tasks' }).first().click();
  await page.getByLabel('Find by id').fill('заказ/7?');
  await page.keyboard.press('Enter');
  await page.reload();
  await sees(card(page, 'Input'), '"name": "Ada"');
  await page.goto(`${gateway.http}/#/tasks/absent`);
  await sees(page.getByRole('main'), 'No task has the id "absent"');
  expect(requested.filter((url) => !url.startsWith(gateway.http))).toEqual([]);
});

test('failures are shown with their attempts, and retried one by one or all at once', async () => {
  const work = flaky();
  const { open, queue } = await openFleet([work.task]);
  const handles = await queue.pushMany(work.task, range(3));
  await Promise.allSettled(handles.map((handle) => handle.result()));
  const { page } = await open('tasks?state=failed');
  await page.getByRole('link', { name: handles[0].id }).click();
  await sees(card(page, 'Error'), /RangeError: broken[^]*dashboard\.test\.ts/);
  expect(await card(page, 'Attempts').getByRole('listitem').count()).toBe(2);
  work.mended = true;
  await button(page, 'Retry').click();
  await sees(card(page, 'Output'), 'mended');

  await page.getByRole('link', { name: 'Overview' }).click();
  await button(page, 'Retry all failed flaky').click();
  await confirm(page, 'Retry all failed');
  await sees(page.locator('.tile.succeeded'), '3');
  await button(page, 'Pause flaky').click();
  await sees(card(page, 'Task types'), 'paused');
  const { id } = await queue.push('nobody', 1);
  await sees(page.locator('.notice'), 'No worker handles nobody, which has 1 task waiting.');
  await sees(card(page, 'Workers'), '0 of 16');
  await page.goto(page.url().replace(/#.*/, `#/tasks/${id}`));
  await button(page, 'Cancel task').click();
  await confirm(page, 'Cancel task');
  await sees(page.locator('.title'), 'cancelled');
});

test('a run is watched live, paused, looked into and approved', async () => {
  const slow = gated();
  const { open, queue } = await openFleet([slow.task, greet]);
  await queue.publish({ name: 'thanks', nodes: { say: { task: 'greet', input: { name: 'inner' } } } });
  await queue.publish({
    name: 'claim',
    start: 'items',
    nodes: {
      items: { task: slow.task.name, each: [1, 2, 3], next: 'ask' },
      ask: { wait: 'approval', action: "${output.ok ? 'yes' : 'no'}", next: { yes: 'thank', no: null } },
      thank: { flow: 'thanks' },
    },
  });
  const run = await queue.push('claim');
  const { page } = await open(`tasks/${run.id}`);
  await sees(step(page, 'items'), /running[^]*0\/3/);
  slow.release(2);
  await sees(step(page, 'items'), '1/3');
  await button(page, 'Pause').click();
  await sees(page.locator('.title'), 'paused');
  slow.releaseAll();
  await sees(step(page, 'items'), 'succeeded');
  await button(page, 'Resume').click();
  await sees(step(page, 'ask'), 'waiting');
  await page.getByLabel('Value').fill('{"ok": true}');
  await button(page, 'Send signal').click();
  await sees(step(page, 'thank'), 'succeeded');
  expect(await page.locator('.react-flow__edge.taken').allTextContents()).toEqual(['', '', 'yes']);

  await step(page, 'thank').click();
  await page.getByRole('link', { name: 'Open the sub-flow' }).click();
  await step(page, 'say').press('Enter');
  await page.reload();
  await sees(page.getByRole('complementary', { name: 'Node' }), /"name": "inner"[^]*"undefined inner x1"/);
});

test('a run of 500 nodes is drawn, and any node can be reached', async () => {
  const { open, queue } = await openFleet([task({ name: 'same', run: (n: number) => n })]);
  const nodes = range(500).map((n) => [
    `n${n}`,
    { task: 'same', input: n, needs: n < 10 ? [] : [`n${n - 10}`, `n${n - 10 - (n % 10) + ((n + 1) % 10)}`] },
  ]);
  await queue.publish({ name: 'large', nodes: Object.fromEntries(nodes) });
  const { page } = await open(`tasks/${(await queue.push('large')).id}`);
  await page.getByLabel('Choose a node').selectOption('n499');
  await sees(step(page, 'n499'), 'succeeded');
  await sees(page.getByRole('complementary', { name: 'Node' }), /Output\s+499/);
  expect(await page.locator('.react-flow__node').count()).toBeLessThan(150);
});

test('schedules are switched and run, and each version of a flow is shown', async () => {
  const { open, queue } = await openFleet([greet]);
  await queue.schedule('daily', { cron: '0 7 * * *', task: greet, input: { name: 'all' } });
  for (const name of ['first', 'second'])
    await queue.publish({ name: 'versioned', nodes: { [name]: { sleep: 1 } } });
  const { page } = await open('schedules');
  await page.getByRole('switch', { name: 'daily', checked: true }).click();
  await page.getByRole('switch', { name: 'daily', checked: false }).waitFor();
  expect(await queue.schedules()).toMatchObject([{ paused: true }]);
  await button(page, 'Run daily now').click();
  await sees(card(page, 'Output'), 'all x1');
  await page.getByRole('link', { name: 'Flows' }).click();
  await page.getByRole('link', { name: 'versioned' }).click();
  await step(page, 'second').waitFor();
  await page.getByLabel('Version').selectOption('1');
  await step(page, 'first').waitFor();
});

test('a schedule shows its skipped ticks, and is backfilled in its own time zone', async () => {
  const { open, queue } = await openFleet([greet]);
  await queue.schedule('daily', {
    cron: '0 7 * * *',
    timezone: 'Asia/Tokyo',
    task: greet,
    input: { name: 'all' },
  });
  await queue.schedule('stuck', { every: 200, overlap: 'skip', task: 'nobody' as string });
  const { page } = await open('schedules');
  await sees(page.getByRole('row', { name: 'stuck' }), /\d+ ticks?, last/);
  await button(page, 'Backfill daily').click();
  const dialog = page.getByRole('dialog');
  await dialog.getByLabel('From').fill('2024-01-01T07:00');
  await dialog.getByLabel('To', { exact: true }).fill('2024-01-03T06:59');
  await expectAccessible(page);
  await confirm(page, 'Backfill');
  await page.getByText('Pushed 2 tasks. The range has 2 ticks.').waitFor();
  expect(await queue.result('daily@2023-12-31T22:00:00.000Z')).toContain('all x1');
});

test('a run is retried from a node that had succeeded', async () => {
  let bookings = 0;
  const book = task({ name: 'book', run: () => ++bookings });
  const pay = task({
    name: 'pay',
    run: (booking: number) => (booking > 1 ? 'paid' : Promise.reject(new Error('declined'))),
  });
  const { open, queue } = await openFleet([book, pay]);
  await queue.publish({
    name: 'trip',
    nodes: { book: { task: 'book' }, pay: { task: 'pay', needs: ['book'], input: '${nodes.book}' } },
  });
  await queue.run('trip', null, { id: 'trip' }).catch(() => {});
  const { page } = await open('tasks/trip');
  await button(page, 'Retry from a node').click();
  await page.getByRole('dialog').getByLabel('Node').selectOption('book');
  await expectAccessible(page);
  await confirm(page, 'Retry from a node');
  await sees(card(page, 'Output'), 'paid');
});

test('markup stays text, and every view can be read in light and in dark', async () => {
  const markup = '<img src=x onerror=alert(1)>';
  const hostile = task({
    name: markup,
    description: markup,
    run(_, ctx) {
      ctx.log(markup);
      throw new Error(markup);
    },
  });
  const { open, queue, gateway } = await openFleet([hostile, greet]);
  await queue.publish({
    name: 'f',
    description: markup,
    nodes: { a: { task: markup }, b: { wait: markup }, c: { task: 'greet', input: { name: 'x' } } },
  });
  await queue.schedule(markup, { every: '1h', task: hostile });
  await queue.push('f', markup, { id: 'run' });
  await queue.run(hostile, { [markup]: markup }, { id: markup }).catch(() => {});
  const views = [
    '',
    'tasks',
    `tasks/${encodeURIComponent(markup)}`,
    'tasks/run?node=a',
    'flows',
    'flows/f?node=a',
    'schedules',
    `push?type=${encodeURIComponent(markup)}`,
    'editor?flow=f',
  ];
  for (const colorScheme of ['light', 'dark']) {
    const { page } = await open('', { colorScheme, reducedMotion: 'reduce' });
    for (const view of views) {
      await page.goto(`${gateway.http}/#/${view}`);
      await page.reload();
      await sees(page.getByRole('main'), markup);
      await expect.poll(() => page.locator('.loading').count()).toBe(0);
      expect(await page.locator('main img').count()).toBe(0);
      await expectAccessible(page);
    }
  }
});

test('the page asks for a token and keeps it out of every URL, and a read-only one gets no buttons', async () => {
  const work = flaky();
  const { open, queue, gateway } = await openFleet([work.task], {
    MILLRACE_TOKEN: 'full-secret',
    MILLRACE_READ_TOKEN: 'read-secret',
  });
  await queue.run(work.task, 1, { id: 'failed' }).catch(() => {});
  await queue.publish({ name: 'f', nodes: { ask: { wait: 'ok' } } });
  await queue.push('f', 1, { id: 'run' });
  await queue.schedule('s', { every: '1h', task: 'f' });
  const { page, requested } = await open('tasks/failed');
  const signIn = (token: string) =>
    page
      .getByLabel('Token')
      .fill(token)
      .then(() => page.keyboard.press('Enter'));
  await signIn('wrong');
  await sees(page.getByRole('alert'), 'The token is not accepted');
  await signIn('read-secret');
  for (const [view, text] of [
    ['tasks/failed', 'broken'],
    ['tasks/run', 'waits for the signal'],
    ['', 'flaky'],
    ['tasks?type=flaky', 'broken'],
    ['schedules', 'every 1 h'],
    ['flows/f', 'wait for ok'],
    ['editor', 'may only read'],
  ]) {
    await page.goto(`${gateway.http}/#/${view}`);
    await sees(page.getByRole('main'), text);
    expect(
      await page.locator('main :is(button:not(.react-flow__controls-button), .button)').allInnerTexts(),
    ).toEqual([]);
  }
  await page.goto(`${gateway.http}/#/tasks/failed`);
  await button(page, 'Sign out').click();
  await signIn('full-secret');
  await button(page, 'Retry').waitFor();
  expect([page.url(), ...requested].filter((url) => url.includes('secret'))).toEqual([]);
});

test('another site in the same browser can neither push, read, cancel nor frame', async () => {
  const { queue, gateway } = await openFleet([]);
  await queue.push('x', 1, { id: 'kept' });
  const port = await listening((_, response) =>
    response.setHeader('content-type', 'text/html').end(`<iframe src="${gateway.http}/"></iframe>`),
  );
  const { page } = await openPage('about:blank');
  page.removeAllListeners('console');
  await page.goto(`http://localhost:${port}/`);
  const outcomes = await page.evaluate(async (api) => {
    const push = { method: 'POST', body: '{"type":"x"}' };
    const tries = await Promise.allSettled([
      fetch(`${api}/tasks`, { ...push, mode: 'no-cors' }).then((answer) => answer.json()),
      fetch(`${api}/tasks`, { ...push, headers: { 'content-type': 'application/json' } }),
      fetch(`${api}/tasks/kept/cancel`, { method: 'POST', mode: 'no-cors' }).then((answer) => answer.json()),
      fetch(`${api}/tasks/kept`),
    ]);
    return tries.map(({ status }) => status);
  }, `${gateway.http}/api/v1`);
  expect(outcomes).toEqual(Array(4).fill('rejected'));
  expect((await queue.list()).items).toMatchObject([{ id: 'kept', state: 'queued' }]);
  expect(await page.frameLocator('iframe').locator('#app').count()).toBe(0);
});

test('behind a prefix, it tells of a lost connection and goes on by itself', async () => {
  const slow = gated();
  const { queue, gateway, startGateway } = await openFleet([slow.task]);
  const port = await listening((incoming, outgoing) => {
    if (!incoming.url!.startsWith('/ops/queue/')) return void outgoing.writeHead(404).end();
    const onward = request(
      gateway.http + incoming.url!.slice('/ops/queue'.length),
      { method: incoming.method, headers: incoming.headers },
      (answer) =>
        answer
          .on('error', () => outgoing.destroy())
          .pipe(outgoing.writeHead(answer.statusCode!, answer.headers)),
    );
    incoming
      .pipe(onward)
      .on('error', () => (outgoing.headersSent ? outgoing.destroy() : outgoing.writeHead(502).end()));
  });
  const { id } = await queue.push(slow.task, 1);
  const { page } = await openPage(`http://127.0.0.1:${port}/ops/queue/#/tasks/${id}`);
  await sees(page.locator('.title'), 'running');
  gateway.child.kill('SIGKILL');
  await sees(page.getByRole('alert'), 'Connection lost');
  await sees(page.locator('.title'), 'running');
  slow.releaseAll();
  await startGateway(new URL(gateway.http).host);
  await sees(page.locator('.title'), 'succeeded');
  await expect.poll(() => page.getByRole('alert').count()).toBe(0);
  await page.goto(`http://127.0.0.1:${port}/ops/queue/#/editor`);
  await page.getByLabel('YAML').waitFor();
});
