import { task } from 'millrace';
import type { Page } from 'playwright-core';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { button, card, sees, step, useBrowser } from './browser.js';

const { openFleet } = useBrowser();

const ran: string[] = [];
const twice = task({
  name: 'math.twice',
  description: 'Double a number',
  run: (n: number) => (ran.push('twice'), n * 2),
});
const label = task({
  name: 'label',
  run: (input: unknown) => (ran.push('label'), `got ${JSON.stringify(input)}`),
});

const yaml = (page: Page) => page.getByLabel('YAML', { exact: true });
const definition = (page: Page) => expect.poll(async () => parse(await yaml(page).inputValue()));

test('a flow is built by dragging, mended, tried and published', async () => {
  const { open, queue } = await openFleet([twice, label]);
  const { page } = await open('editor');
  const pane = page.locator('.react-flow__pane');
  await button(page, 'math.twice Double a number').dragTo(pane, { targetPosition: { x: 300, y: 100 } });
  await step(page, 'math_twice').waitFor();
  await button(page, 'label').dragTo(pane, { targetPosition: { x: 300, y: 300 } });
  await step(page, 'math_twice').locator('.source').dragTo(step(page, 'label').locator('.target'));
  const linked = { math_twice: { task: 'math.twice' }, label: { task: 'label', needs: ['math_twice'] } };
  await definition(page).toEqual({ name: 'untitled', nodes: linked });

  await page.getByLabel('Input', { exact: true }).fill('n: ${nodes.math_twce}');
  await sees(step(page, 'label'), 'refers to');
  await sees(page.getByRole('list', { name: 'Problems' }), /Line 9.*Did you mean "math_twice"/);
  expect(await button(page, 'Publish').isDisabled()).toBe(true);
  await button(page, 'Undo').click();
  await definition(page).toEqual({ name: 'untitled', nodes: linked });
  await page.getByLabel('Input', { exact: true }).fill('n: ${nodes.math_twice}');

  await step(page, 'math_twice').click();
  await page.getByLabel('Name', { exact: true }).fill('first');
  await page.keyboard.press('Enter');
  await definition(page).toMatchObject({
    nodes: { label: { needs: ['first'], input: { n: '${nodes.first}' } } },
  });
  await sees(card(page, 'Inspector').getByRole('heading'), 'first');
  await button(page, 'Try it').click();
  await page.getByLabel("The flow's input").fill('21');
  ran.length = 0;
  await button(page, 'Run up to here').click();
  await sees(card(page, 'Trial'), /Output\s+42/);
  expect([ran, await queue.flows()]).toEqual([['twice'], []]);

  await yaml(page).fill((await yaml(page).inputValue()).replace('untitled', 'built'));
  await page.reload();
  await sees(page.getByRole('status').first(), 'No problems');
  await button(page, 'Publish').click();
  await page.getByRole('link', { name: 'Start a run' }).waitFor();
  expect(await queue.run('built', 4)).toBe('got {"n":8}');
});

test('the YAML and the canvas stay in step, comments and all, from the keyboard too', async () => {
  const { open } = await openFleet([twice, label]);
  const { page } = await open('editor');
  const text =
    '# Kept.\nname: typed\nnodes:\n  a: {task: label} # This too.\n  b: {task: label, needs: [a]}\n';
  await yaml(page).fill(text);
  await expect.poll(() => page.locator('.react-flow__edge').count()).toBe(1);
  await button(page, /^sleep/).press('Enter');
  await page.getByRole('checkbox', { name: 'b' }).press('Space');
  await expect.poll(() => yaml(page).inputValue()).toBe(`${text}  sleep:\n    sleep: 1m\n    needs: [b]\n`);

  await expect.poll(() => page.locator('.react-flow__edge').count()).toBe(2);
  await page.getByLabel('Edge from b to sleep').press('Enter');
  await page.keyboard.press('Delete');
  await definition(page).toHaveProperty('nodes.sleep', { sleep: '1m' });
  await step(page, 'a').press('Enter');
  await page.keyboard.press('Delete');
  await definition(page).toHaveProperty('nodes', { b: { task: 'label' }, sleep: { sleep: '1m' } });
  for (let steps = 0; steps < 4; steps++) await page.keyboard.press('Control+z');
  await expect.poll(() => yaml(page).inputValue()).toBe(text);

  await yaml(page).fill(`${text}  c: [`);
  await sees(page.getByRole('list', { name: 'Problems' }), 'not valid YAML');
  await button(page, 'label').click();
  await sees(page.locator('.toasts'), 'The YAML has a mistake');
  await step(page, 'b').waitFor();
});

test('a published route is edited, tried as far as one node, and published as its next version', async () => {
  const { open, queue } = await openFleet([twice, label]);
  await queue.publish({
    name: 'route',
    start: 'a',
    nodes: { a: { task: 'math.twice', next: 'b' }, b: { task: 'math.twice' } },
  });
  const { page } = await open('flows/route');
  await page.getByRole('link', { name: 'Edit' }).click();
  await button(page, 'label').click();
  await sees(step(page, 'label'), '!');
  await step(page, 'b').click();
  await page.getByLabel('Next').fill('label');
  await expect.poll(() => page.locator('.react-flow__edge').count()).toBe(3);
  await button(page, 'Try it').click();
  await page.getByLabel("The flow's input").fill('1');
  ran.length = 0;
  await button(page, 'Run up to here').click();
  await sees(card(page, 'Trial'), /Output\s+4/);
  expect(ran).toEqual(['twice', 'twice']);
  await button(page, 'Publish').click();
  await sees(page.locator('.toasts'), 'Published route as version 2.');
  expect(await queue.run('route', 1)).toBe('got 4');
});

test('a fail node and its rule are set in the inspector, and a trail lists failed tries', async () => {
  const { open, queue } = await openFleet([twice, label]);
  const { page } = await open('editor');
  await button(page, 'label').click();
  await button(page, 'fail End the run as failed').click();
  await page.getByRole('textbox', { name: 'Fail', exact: true }).fill('No label');
  await card(page, 'Inspector').getByRole('checkbox', { name: 'label' }).check();
  await card(page, 'Inspector').getByText('More').click();
  await page.getByRole('textbox', { name: 'Rule', exact: true }).fill('any_failed');
  await definition(page).toMatchObject({
    nodes: { fail: { fail: 'No label', needs: ['label'], rule: 'any_failed' } },
  });
  await sees(page.locator('.react-flow__edges'), 'any_failed');

  const all = { each: [1, 2], continueOnError: true, flow: { nodes: { stop: { fail: 'No ${item}' } } } };
  await queue.publish({ name: 'tries', nodes: { all } });
  await queue.run('tries', null, { id: 'tries' });
  const { page: runPage } = await open('tasks/tries');
  await card(runPage, 'Trail').getByText('2 failed tries').click();
  await sees(card(runPage, 'Trail'), 'item 1, attempt 1: Node all[1].stop: No 2');
});
