import { task } from 'millrace';
import type { Page } from 'playwright-core';
import { expect, test } from 'vitest';
import { timeAxisOf } from '../../dashboard/steps/time-axis.js';
import { double, range } from '../support/tasks.js';
import { button, card, expectAccessible, sees, useBrowser } from './browser.js';

const { openFleet } = useBrowser();
const MARKUP = '<img src=x onerror=alert(1)>';

const rows = (page: Page) => card(page, 'Steps').getByRole('listitem');
const row = (page: Page, name: string) => rows(page).filter({ has: button(page, name) });

const order = task({
  name: 'order',
  async run(_: unknown, ctx) {
    const declined = () => Promise.reject(new RangeError(MARKUP));
    await ctx.step('charge', declined, { retry: { attempts: 2, delay: 1 } }).catch(() => {});
    await ctx.run(double, 21);
    const answer = await ctx.waitFor('approval', { timeout: '7d' });
    await ctx.step(MARKUP, () => answer);
    await ctx.sleep('cool-off', '3d');
  },
});

test('the axis keeps steps of 5 ms apart around a sleep of three days, and keeps overlaps', () => {
  const days = 3 * 86_400_000;
  const times = [
    ['step', 0, 5],
    ['step', 5, 10],
    ['step', 7, 17],
    ['sleep', 17, days],
    ['step', days, days + 5],
  ];
  const steps = times.map(([kind, startedAt, finishedAt]): any => ({ kind, startedAt, finishedAt }));
  const axis = timeAxisOf(steps, 2 * days);
  const [first, second, beside, sleep, last] = steps.map((step) => axis.extentOf(step));
  for (const { from, to } of [first, second, last]) expect(to - from).toBeGreaterThan(4);
  expect(beside.from).toBeLessThan(second.to);
  expect(beside.to - beside.from).toBeCloseTo(2 * (first.to - first.from));
  expect(axis.shortened).toEqual([sleep]);
});

test('steps are followed live, opened and signalled by keyboard, and lead to their children', async () => {
  const { open, queue } = await openFleet([order, double]);
  const { id } = await queue.push(order);
  const { page } = await open(`tasks/${id}`);
  await sees(row(page, 'step charge'), /failed[^]*2 attempts[^]*<img/);
  await sees(row(page, 'waitFor approval'), /waiting[^]*times out in 7 d/);
  await sees(card(page, 'Attempts'), '#1 waiting');
  await button(page, 'step charge').press('Enter');
  await sees(row(page, 'step charge'), /RangeError: <img[^]*dashboard-steps\.test\.ts/);

  expect(await page.getByLabel('Name').inputValue()).toBe('approval');
  await page.getByLabel('Value').fill('{"ok": true}');
  await page.getByLabel('Name').press('Enter');
  await sees(row(page, 'sleep cool-off'), 'wakes in 3 d');
  await button(page, `step ${MARKUP}`).press('Space');
  await sees(row(page, `step ${MARKUP}`), '"ok": true');

  await page.getByText('Send a signal').press('Enter');
  await page.getByLabel('Name').fill('early');
  await button(page, 'Send signal').click();
  await sees(page.locator('.toasts'), 'Sent early.');
  await queue.cancel(id);
  await sees(row(page, 'sleep cool-off'), 'cancelled');
  expect(await page.getByText('Send a signal').count()).toBe(0);
  await row(page, 'run double').getByRole('link').press('Enter');
  await sees(card(page, 'Output'), '42');
});

test('steps can be read in light, in dark and on a narrow screen, and their markup stays text', async () => {
  const { open, queue } = await openFleet([order, double]);
  const { id } = await queue.push(order);
  for (const options of [
    { colorScheme: 'light' },
    { colorScheme: 'dark', viewport: { width: 380, height: 800 } },
  ]) {
    const { page } = await open(`tasks/${id}`, { ...options, reducedMotion: 'reduce' });
    await sees(row(page, 'waitFor approval'), 'waiting');
    await button(page, 'step charge').click();
    await expectAccessible(page);
    expect(await page.locator('main img').count()).toBe(0);
    expect(await page.evaluate('document.documentElement.scrollWidth <= innerWidth')).toBe(true);
  }
});

test('any of 10,000 steps can be reached, and the latest page follows the task', async () => {
  const many = task({
    name: 'many',
    async run(_: unknown, ctx) {
      const work = (n: number) => (n === 4999 ? Promise.reject(new Error('the middle')) : n);
      await Promise.allSettled(range(9998).map((n) => ctx.step('row', () => work(n))));
      await ctx.waitFor('go');
      await ctx.step('last', () => 1);
    },
  });
  const { open, queue } = await openFleet([many]);
  const { id } = await queue.push(many);
  const { page } = await open(`tasks/${id}`);
  await sees(row(page, 'waitFor go'), 'waiting');
  await queue.signal(id, 'go');
  await sees(card(page, 'Steps'), /9,901–10,000[^]*last/);
  expect(await rows(page).count()).toBe(100);
  await expectAccessible(page);
  await page.getByRole('link', { name: 'First' }).press('Enter');
  await page.getByRole('link', { name: 'Later' }).press('Enter');
  await page.reload();
  await sees(rows(page).first(), '#101');
  await page.getByRole('link', { name: 'failed 1' }).click();
  await expect.poll(() => rows(page).allInnerTexts()).toEqual([expect.stringMatching(/#5000[^]*the middle/)]);
});
