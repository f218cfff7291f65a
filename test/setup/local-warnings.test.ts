import { expect, test } from 'vitest';
import { createQueue, task } from 'millrace';
import { startHttp } from 'millrace/server';
import { createTestQueue } from 'millrace/testing';

const one = task({ name: 'one', run: () => 1 });

function warningLogger() {
  const warnings: string[] = [];
  const logger = {
    debug() {},
    info() {},
    error() {},
    warn: (_: object, line: string) => warnings.push(line),
  };
  return { warnings, logger };
}

test('url is warned of only if it is given and undefined', async () => {
  const { warnings, logger } = warningLogger();
  await (await createQueue({ logger })).close();
  expect(warnings).toEqual([]);
  await (await createQueue({ url: undefined, logger })).close();
  expect(warnings).toEqual([expect.stringMatching(/^The option url is undefined, so this queue is local/)]);
});

test('closing names the tasks that are lost, and says nothing if all have ended', async () => {
  const { warnings, logger } = warningLogger();
  const done = await createQueue({ tasks: [one], logger });
  await done.run(one);
  await done.close();
  const queue = await createQueue({ tasks: [one], logger });
  await queue.pushMany(one, [undefined, undefined], { delay: '1h' });
  await Promise.all([queue.close(), queue.close()]);
  expect(warnings).toEqual([expect.stringContaining('2 unfinished tasks, which are lost (one: 2)')]);
});

test('a type without a handler is named once, unlike a paused type or one that is registered a moment later', async () => {
  const { warnings, logger } = warningLogger();
  await using queue = await createQueue({ logger });
  await queue.pause({ type: 'paused' });
  for (const type of ['one', 'paused', 'missing', 'missing']) await queue.push(type);
  await queue.register(one);
  await expect.poll(() => warnings).toHaveLength(1);
  await queue.push('missing');
  await queue.push('other');
  await expect.poll(() => warnings).toHaveLength(2);
  expect(warnings.map((line) => /"(.*)"/.exec(line)![1])).toEqual(['missing', 'other']);
});

test('a type that a remote worker has announced is not named', async () => {
  const { warnings, logger } = warningLogger();
  await using queue = await createQueue({ logger });
  await using http = await startHttp(queue, { listen: '127.0.0.1:0' });
  for (const type of ['remote', 'missing']) await queue.push(type);
  const announced = await fetch(`http://${http.address}/api/v1/workers`, {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify({ types: [{ type: 'remote' }] }),
  });
  expect(announced.ok).toBe(true);
  await expect.poll(() => warnings).toEqual([expect.stringContaining('"missing"')]);
});

test('the test kit gives no warning', async () => {
  const { warnings, logger } = warningLogger();
  const kit = await createTestQueue({ logger });
  await kit.push('in the kit');
  await using queue = await createQueue({ logger });
  await queue.push('outside');
  await expect.poll(() => warnings).toHaveLength(1);
  await kit.close();
  expect(warnings).toEqual([expect.stringContaining('"outside"')]);
});
