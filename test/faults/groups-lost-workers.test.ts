import { limit, task, type TaskRecord } from 'millrace';
import { expect, test } from 'vitest';
import { startScript } from '../gateway/support.js';
import { openQueue } from '../support/modes.js';
import { gated, range, reaches, refusal, results } from '../support/tasks.js';
import { ownRedis } from '../support/use-redis.js';

/** Starts a worker with two slots, whose handlers never end. `options` is the source text of its one task's options. */
function startHangingWorker(url: string, options: string) {
  return startScript(`
    import { createQueue, limit, task } from 'millrace';
    const tasks = [task({ ${options}, run: () => new Promise(() => {}) })];
    await createQueue({ url: '${url}', tasks, concurrency: 2, lease: '1s', logger: false });`);
}

test("a killed worker's share of a group's limit comes back", async () => {
  const { url } = await ownRedis();
  const producer = await openQueue({ url });
  const handles = await producer.pushMany('gated', range(5), { group: 'a' });
  const doomed = startHangingWorker(url, "name: 'gated', groups: { concurrency: 2 }");
  await reaches(producer, handles[1].id, 'running');

  const work = gated({ groups: { concurrency: 2 } });
  await openQueue({ url, tasks: [work.task], lease: '1s' });
  work.release('other');
  await producer.run('gated', 'other', { group: 'b' });
  expect(work.started).toEqual(['other']);

  doomed.kill('SIGKILL');
  await work.hasStarted(3);
  expect(work.started).toEqual(['other', 0, 1]);
  work.releaseAll();
  expect(await results(handles)).toEqual(range(5));
  expect(work.peak).toBe(2);
});

test("a killed worker's share of a named limit comes back to the other types", async () => {
  const { url } = await ownRedis();
  const producer = await openQueue({ url });
  const held = await producer.pushMany('hanging', range(2));
  const doomed = startHangingWorker(url, "name: 'hanging', limits: [limit({ name: 'api', concurrency: 3 })]");
  await reaches(producer, held[1].id, 'running');

  // No living worker has the killed worker's type.
  const work = gated({ limits: [limit({ name: 'api', concurrency: 3 })] });
  const handles = await producer.pushMany('gated', range(5));
  await openQueue({ url, tasks: [work.task], lease: '1s' });
  await work.hasStarted(1);
  expect(await producer.stats()).toMatchObject({ running: 3, queued: 4 });

  doomed.kill('SIGKILL');
  await work.hasStarted(3);
  work.releaseAll();
  expect(await results(handles)).toEqual(range(5));
  expect(work.peak).toBe(3);
});

test('too many lost workers push onFailure once, from workers that do not have the failed type', async () => {
  const { url } = await ownRedis();
  const told: TaskRecord[] = [];
  const notify = task({ name: 'notify', run: (record: any) => void told.push(record) });
  const options = { url, tasks: [notify], lease: '1s', maxRedeliveries: 1 } as const;
  const [queue] = await Promise.all([openQueue(options), openQueue(options)]);
  const handle = await queue.push('hanging', 'input', { group: 'a', unique: 'value' });
  for (const redeliveries of range(2)) {
    const doomed = startHangingWorker(url, "name: 'hanging', onFailure: 'notify'");
    await expect.poll(() => queue.get(handle.id)).toMatchObject({ state: 'running', redeliveries });
    expect((await queue.list({ type: 'notify' })).items).toEqual([]);
    doomed.kill('SIGKILL');
  }

  expect((await refusal(handle.result())).message).toContain('Its worker was lost 2 times');
  const { items } = await queue.list({ type: 'notify' });
  expect(items).toMatchObject([{ group: 'a' }]);
  await queue.result(items[0].id);
  expect(told).toMatchObject([{ id: handle.id, state: 'failed', input: 'input' }]);
  expect((await queue.push('hanging', 'again', { unique: 'value' })).duplicate).toBe(false);
});
