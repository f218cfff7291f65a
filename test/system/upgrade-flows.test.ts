// Tests runs that processes of release 0.1.0 and current ones work on in turn.
import { beforeAll, expect, test } from 'vitest';
import { nodeReaches, recorder } from '../support/flows.js';
import { openQueue } from '../support/modes.js';
import { startProcess } from '../support/release-process.js';
import { BUILD_TIMEOUT_MS, buildRelease, OLD_COMMIT } from '../support/releases.js';
import { reaches } from '../support/tasks.js';
import { ownRedis } from '../support/use-redis.js';

let OLD: string;
beforeAll(async () => void (OLD = await buildRelease(OLD_COMMIT)), BUILD_TIMEOUT_MS);

test('a route that the old release has run keeps its version, and is retried from an earlier node', async () => {
  const { url } = await ownRedis();
  const old = await startProcess(OLD, { url, types: { square: {} } });
  const nodes = {
    first: { input: { n: 3 }, next: 'book' },
    book: { task: 'square', next: 'hold' },
    hold: { wait: 'go', next: 'last' },
    last: { task: 'note', input: '${nodes.book}' },
  };
  const route = { name: 'route', start: 'first', nodes };
  await old.call('publish', route);
  const id = await old.call('push', 'route');
  const note = recorder();
  const queue = await openQueue({ url, tasks: [note.task] });
  await nodeReaches(queue, id, 'hold', 'waiting');
  await old.call('cancel', id);
  await reaches(queue, id, 'cancelled');
  expect(await queue.publish(route)).toMatchObject({ version: 1, changed: false });

  await queue.retry(id, { from: 'book' });
  await queue.signal(id, 'go');
  expect(await queue.result(id)).toBe(9);
  expect((await queue.get(id))!.nodes).toMatchObject({ first: { visits: 1 }, book: { visits: 2 } });
});

test('publishing keys that live old workers would misread gives a warning', async () => {
  const { url } = await ownRedis();
  const old = await startProcess(OLD, { url, types: { square: {} } });
  const queue = await openQueue({ url });
  await expect.poll(() => queue.workers()).toHaveLength(1);
  const undo = { name: 'undo', nodes: { a: {}, b: { needs: 'a', rule: 'any_failed' as const } } };
  expect((await queue.publish(undo)).warnings).toEqual([expect.stringContaining('uses rule: any_failed')]);
  await old.stop();
  expect((await queue.publish(undo)).warnings).toEqual([]);
});
