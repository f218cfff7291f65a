// Tests that the commits of large runs stay small, and what happens when a run's cells cannot be read. A cell is a
// small value in the run's own table.
import { expect, onTestFinished, test, vi } from 'vitest';
import { MemoryStore } from '#internal/store/memory-store.js';
import type { Commit, Entry, EntryAddress } from '#internal/store/store.js';
import { nodeReaches, startFlow } from '../support/flows.js';
import { openQueue } from '../support/modes.js';
import { gated, range, refusal } from '../support/tasks.js';

/** Records the size of each commit. A test can set `corruptNextRead` to alter or fail the next read of a job's cell. */
class WatchedStore extends MemoryStore {
  readonly commits: { tasks: number; length: number }[] = [];
  corruptNextRead: ((found: (Entry | undefined)[]) => (Entry | undefined)[]) | undefined;

  override commit(commit: Commit) {
    const length = commit.tasks.reduce((sum, { inputJson = '' }) => sum + inputJson.length, 0);
    this.commits.push({ tasks: commit.tasks.length, length });
    return super.commit(commit);
  }

  override async readEntries(addresses: readonly EntryAddress[]) {
    const found = await super.readEntries(addresses);
    const { corruptNextRead } = this;
    if (!corruptNextRead || !addresses.some(({ key }) => key.startsWith('j'))) return found;
    this.corruptNextRead = undefined;
    return corruptNextRead(found);
  }

  largest(measure: 'tasks' | 'length') {
    return Math.max(...this.commits.map((commit) => commit[measure]));
  }
}

async function open(tasks: any[] = []) {
  const store = new WatchedStore();
  const queue = await openQueue({ store, tasks });
  const hasQueued = (count: number) => expect.poll(async () => (await queue.stats()).queued).toBe(count);
  return { store, queue, hasQueued };
}

test('many wide runs that start together share one budget', async () => {
  const { store, queue, hasQueued } = await open();
  await queue.publish({ name: 'wide', nodes: { all: { task: 'elsewhere', each: range(100) } } });
  await queue.pushMany('wide', range(80));
  await hasQueued(8000);
  expect(store.largest('tasks')).toBeLessThan(5000);
});

test("runs that are other runs' tasks share it too", async () => {
  const { store, queue, hasQueued } = await open();
  await queue.publish({ name: 'wide', nodes: { all: { task: 'elsewhere', each: range(100) } } });
  await startFlow(queue, { nodes: { all: { task: 'wide', each: range(80) } } });
  await hasQueued(8000);
  expect(store.largest('tasks')).toBeLessThan(5000);
});

test('items with large inputs are spread over commits', async () => {
  const { store, queue, hasQueued } = await open();
  await startFlow(
    queue,
    { nodes: { all: { task: 'elsewhere', each: range(40), input: '${input}' } } },
    'x'.repeat(1e6),
  );
  await hasQueued(40);
  expect(store.largest('length')).toBeLessThan(8e6);
});

const wide = { task: 'elsewhere', each: range(60) };
test.each([
  ['items', { task: 'elsewhere', each: range(3600), concurrency: 10_000 }],
  ['sub-flows', { each: range(60), flow: { nodes: { wide } } }],
])('a cancel stops many %s in small commits, and resolves once all are stopped', async (_, all) => {
  const { store, queue, hasQueued } = await open();
  const { id, cancel } = await startFlow(queue, { nodes: { all } });
  await hasQueued(3600);
  store.commits.length = 0;
  expect(await cancel()).toBe(true);
  expect(await queue.stats()).toMatchObject({ queued: 0, running: 0, cancelled: 3601 });
  expect(store.largest('tasks')).toBeLessThan(1100);
  await queue.retry(id);
  await hasQueued(3600);
});

test('a timeout stops many items in small commits', async () => {
  const { store, queue } = await open();
  const all = { task: 'elsewhere', each: range(5000), concurrency: 10_000 };
  const { result } = await startFlow(queue, { nodes: { all } }, 0, { timeout: '1s' });
  expect((await refusal(result())).code).toBe('TIMEOUT');
  expect(await queue.stats()).toMatchObject({ queued: 0, running: 0, failed: 1 });
  expect(store.largest('tasks')).toBeLessThan(1100);
});

test('a commit that has taken long starts no more items', async () => {
  const { store, queue, hasQueued } = await open();
  // The clock jumps by a second at each reading, as it would after a slow expression.
  let now = performance.now();
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => (now += 1000));
  onTestFinished(() => clock.mockRestore());
  await startFlow(queue, { nodes: { all: { task: 'elsewhere', each: range(20) } } });
  await hasQueued(20);
  expect(store.largest('tasks')).toBeLessThan(5);
});

/**
 * Opens a second queue on the store, to start a run from. A queue caches the cells that it has written, so the queue
 * under test would not read the cells of a run that it had started itself.
 */
const elsewhere = (store: WatchedStore) => openQueue({ store });

test('an error of the store reaches the caller and leaves the run as it was', async () => {
  const { store, queue } = await open();
  const { id, result } = await startFlow(await elsewhere(store), { nodes: { a: { wait: 'go' } } });
  store.corruptNextRead = () => {
    throw new Error('The disk is busy.');
  };
  await expect(queue.signal(id, 'go', 1)).rejects.toThrow('The disk is busy.');
  await queue.signal(id, 'go', 2);
  expect(await result()).toBe(2);
});

test('a run whose cells cannot be understood fails alone, stops its nodes and can be retried', async () => {
  const slow = gated();
  const { store, queue } = await open([slow.task]);
  const { id, result } = await startFlow(await elsewhere(store), {
    nodes: { all: { task: 'gated', each: [1, 2] }, go: { wait: 'go' } },
  });
  const other = await queue.push('gated', 1);
  await slow.hasStarted(3);
  await nodeReaches(queue, id, 'go', 'waiting');
  store.corruptNextRead = (found) => found.map((entry) => entry && { ...entry, value: '{' });
  slow.release(1);
  expect((await refusal(result())).message).toContain('The run cannot go on');
  expect(await other.result()).toBe(1);
  expect(await queue.stats()).toMatchObject({ running: 0, cancelled: 1 });
  slow.releaseAll();
  await queue.retry(id);
  await queue.signal(id, 'go', 'went');
  expect(await queue.result(id)).toEqual({ all: [1, 2], go: 'went' });
});
