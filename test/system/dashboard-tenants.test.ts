import { limit, task } from 'millrace';
import type { Page } from 'playwright-core';
import { expect, onTestFinished, test } from 'vitest';
import { gated, range } from '../support/tasks.js';
import { button, card, confirm, expectAccessible, sees, useBrowser } from './browser.js';

const { openFleet } = useBrowser();

const LONG = `org/7?${'very-long-customer-name-'.repeat(9)}`;
const openai = limit({ name: 'openai', concurrency: 25, rateLimit: { max: 500, per: '90s' } });
const summary = task({ name: 'summary', limits: [openai], run() {} });

const link = (page: Page, name: string) => page.getByRole('link', { name, exact: true });
const row = (page: Page, title: string, text: string) =>
  card(page, title).getByRole('row').filter({ hasText: text });
const field = (page: Page, legend: string, label: string) =>
  page.getByRole('group', { name: legend }).getByLabel(label, { exact: true });
const overflowOf = (page: Page) =>
  page.evaluate('document.documentElement.scrollWidth - document.documentElement.clientWidth');

/** Each of three groups runs one task, and has a backlog behind it. */
async function openBusyFleet(env?: Record<string, string>) {
  const slow = gated({ name: 'report', concurrency: 50, groups: { concurrency: 1 }, limits: [openai] });
  const fleet = await openFleet([slow.task, summary], env);
  onTestFinished(slow.releaseAll);
  for (const [group, size] of [
    ['acme', 31],
    [LONG, 21],
    ['..', 11],
  ] as const)
    await fleet.queue.pushMany(slow.task, range(size), { group });
  await slow.hasStarted(3);
  return { ...fleet, slow };
}

test('the overview lists the largest groups, and pauses one alone', async () => {
  const { open, queue } = await openBusyFleet();
  const { page } = await open();
  await sees(
    card(page, 'Largest groups'),
    /acme\s+report\s+30\s+1\s+[\d.]+ m?s[^]*org\/7[^]*\.\.\s+report\s+10/,
  );
  for (const group of ['..', LONG]) {
    await button(page, `Pause the group ${group} of report`).click();
    await sees(row(page, 'Largest groups', group), 'paused');
  }
  expect((await queue.groups()).map(({ paused }) => paused)).toEqual([false, true, true]);
  expect(await card(page, 'Task types').innerText()).not.toContain('paused');
  await expectAccessible(page);
  await button(page, 'Resume the group .. of report').click();
  await button(page, 'Pause the group .. of report').waitFor();
  await page.getByLabel('Type', { exact: true }).selectOption('summary');
  await card(page, 'Largest groups').waitFor({ state: 'detached' });
});

test('without groups the overview has no list of them, and asks for one less often than for the counts', async () => {
  const { open, queue } = await openFleet([]);
  await queue.push('idle', 1);
  const { page, requested } = await open();
  const callsOf = (route: string) => requested.filter((url) => url.endsWith(route)).length;
  await expect.poll(() => callsOf('/workers'), { timeout: 30_000 }).toBeGreaterThanOrEqual(4);
  expect(callsOf('/groups')).toBeLessThanOrEqual(callsOf('/workers') / 2);
  expect(await card(page, 'Largest groups').count()).toBe(0);
  await link(page, 'Limits').click();
  await sees(page.getByRole('main'), 'No limits yet');
});

test('the overrides of a group, a type and a named limit are set, changed and cleared', async () => {
  const { open, queue, slow } = await openBusyFleet();
  const overrides = async () => (await queue.limits()).flatMap(({ override }) => override ?? []);
  const { page } = await open();
  await link(page, 'Set limits of the group acme of report').click();
  await field(page, 'This group', 'Concurrency').fill('3');
  await field(page, 'This group', 'Rate limit').fill('100');
  await field(page, 'This group', 'Per').fill('soon');
  await button(page, 'Save').click();
  await sees(page.getByRole('alert'), 'per must be milliseconds or a duration');
  await expectAccessible(page);
  await field(page, 'This group', 'Per').fill('90s');
  await page.keyboard.press('Enter');
  await sees(row(page, 'Groups', 'acme'), /1 at once\s+3 at once\s+100 per 90s\s+3 at once/);
  await slow.hasStarted(5);

  await link(page, 'Set limits of the group acme of report').click();
  await page.getByLabel('Weight').fill('5');
  await button(page, 'Save').click();
  await sees(row(page, 'Groups', 'acme'), 'weight 5');
  await link(page, 'Set limits of report').click();
  await field(page, 'Each group', 'Concurrency').fill('2');
  await button(page, 'Save').click();
  await sees(row(page, 'Types', 'report'), '2 at once for each group');
  await sees(row(page, 'Named limits', 'openai'), /report\s+summary\s+25 at once\s+500 per 90s/);
  await link(page, 'Set limits of the limit openai').click();
  await field(page, 'In all', 'Rate limit').fill('200');
  await button(page, 'Save').click();
  await sees(row(page, 'Named limits', 'openai'), '200 per 90s');
  expect(await overrides()).toEqual([
    { groups: { concurrency: 2 } },
    { rateLimit: { max: 200, perMs: 90_000 } },
    { concurrency: 3, rateLimit: { max: 100, perMs: 90_000 }, weight: 5 },
  ]);
  await expectAccessible(page);

  for (const name of ['report', 'the limit openai', 'the group acme of report']) {
    await button(page, `Clear the override of ${name}`).click();
    await confirm(page, 'Clear');
    await button(page, `Clear the override of ${name}`).waitFor({ state: 'detached' });
  }
  expect(await overrides()).toEqual([]);
});

test('a group without tasks is paused by its name, and found among many', async () => {
  const { open, queue } = await openFleet([summary]);
  await Promise.all(
    range(120).map((n) => queue.setLimits({ type: 'summary', group: `c${n}` }, { weight: 2 })),
  );
  const { page } = await open('limits');
  await link(page, 'Set limits').click();
  await page.getByLabel('Type', { exact: true }).fill('summary');
  await page.getByLabel('Group', { exact: true }).fill('unpaid');
  await button(page, 'Pause the group unpaid of summary').click();
  await sees(page.locator('.title'), 'paused');
  await link(page, 'Limits').first().click();
  await sees(card(page, 'Groups'), 'first 100 of 121 groups');
  await page.getByLabel('Find a group').fill('Unp');
  await button(page, 'Resume the group unpaid of summary').click();
  await sees(card(page, 'Groups'), 'No group matches');
});

test('the push form takes a group and the merging options, and says when a push was merged', async () => {
  const { open, queue, gateway } = await openFleet([]);
  const { page } = await open();
  async function push(option: string, fields: Record<string, string>) {
    await page.goto(`${gateway.http}/#/push?type=idle`);
    await page.getByText('Options').click();
    await page.getByLabel('Duplicates').selectOption(option);
    for (const [label, text] of Object.entries(fields))
      await page.getByLabel(label, { exact: true }).fill(text);
    await button(page, 'Push').click();
    await page.waitForURL(/#\/tasks\//);
    return page.url();
  }
  const first = await push('unique', { Group: LONG, 'Unique value': 'account:42' });
  await sees(page.locator('.facts'), /Group\s+org\/7[^]*Unique\s+account:42/);
  expect(await page.locator('.toasts').innerText()).toBe('');
  expect(await push('unique', { 'Unique value': 'account:42' })).toBe(first);
  await sees(page.locator('.toasts'), 'merged into this earlier task');

  const throttled = await queue.push('idle', 1, { throttle: { key: 'a', per: '1h' } });
  expect(await push('throttle', { 'Throttle key': 'a', Per: '1h' })).toContain(throttled.id);
  const debounced = await queue.push('idle', 1, { debounce: { key: 'a', wait: '1h' } });
  expect(await push('debounce', { 'Debounce key': 'a', Wait: '1h', 'Longest wait': '2h' })).toContain(
    debounced.id,
  );
});

test('long names fit a narrow window, and a read-only token gets no controls', async () => {
  const { open, queue, gateway } = await openBusyFleet({
    MILLRACE_TOKEN: 'full',
    MILLRACE_READ_TOKEN: 'read',
  });
  await queue.setLimits({ type: 'report', group: LONG }, { concurrency: 1, weight: 5 });
  await queue.setLimits({ type: 'report' }, { groups: { rateLimit: { max: 1000, per: '1m' } } });
  await queue.pause({ type: 'report', group: LONG });
  for (const token of ['full', 'read']) {
    const { page } = await open('', { viewport: { width: 375, height: 700 } });
    await page.getByLabel('Token').fill(token);
    await page.keyboard.press('Enter');
    for (const [view, text] of [
      ['', 'Largest groups'],
      ['limits', 'weight 5'],
      ['override?type=report', token === 'full' ? 'Each group' : 'may only read'],
    ]) {
      await page.goto(`${gateway.http}/#/${view}`);
      await sees(page.getByRole('main'), text);
      expect(await overflowOf(page), view).toBe(0);
      expect((await page.locator('main :is(button, .button)').count()) > 0, view).toBe(token === 'full');
      await expectAccessible(page);
    }
  }
});
