// Property tests of the memory store's ordered structures. Each applies random operations both to the real thing and to
// a simple model, and compares the two.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { MemoryStore } from '#internal/store/memory-store.js';
import { RankedSet } from '#internal/store/ranked-set.js';
import { copyWith, newTask } from '#internal/store/task-copy.js';

const smallNumber = fc.nat(8);

test('a ranked set gives its items by rank and order, whatever was added and removed before', () => {
  const operation = fc.tuple(fc.constantFrom('add', 'add', 'remove', 'shift'), smallNumber);
  fc.assert(
    fc.property(fc.array(operation, { maxLength: 400, size: 'max' }), (operations) => {
      const set = new RankedSet<number>();
      const marks: ReturnType<typeof set.add>[] = [];
      operations.forEach(([name, n], order) => {
        marks.sort((a, b) => a.rank - b.rank || a.order - b.order);
        if (name === 'add') marks.push(set.add(order, n, order));
        else if (name === 'remove') set.remove(marks.splice(n, 1)[0]);
        else expect(set.shift()).toBe(marks.shift()?.order);
      });
    }),
  );
});

test('the memory store gives exactly the records that are due, in whatever order they finished', async () => {
  const state = fc.constantFrom('succeeded', 'succeeded', 'failed', 'scheduled', 'deleted', 'take');
  const operations = fc.array(fc.tuple(state, smallNumber, smallNumber), { maxLength: 100, size: 'max' });
  await fc.assert(
    fc.asyncProperty(operations, async (steps) => {
      const store = new MemoryStore();
      const tasks = new Map<string, any>();
      const due = new Map<string, number>();
      for (const [now, [state, n, later]] of steps.entries()) {
        const id = String(n);
        if (state === 'take') {
          const expected = [...due.keys()].filter((each) => due.get(each)! <= now);
          for (const each of expected) due.set(each, now + 5);
          const taken = await store.takeDue(now, now + 5, 100);
          expect(taken.tasks.toSorted()).toEqual(expected.toSorted());
          expect(taken.nextAt ?? Infinity).toBe(Math.min(...due.values()));
          continue;
        }
        const before = tasks.get(id);
        const revision = String(now);
        const dueAt = now + later + (now % 7) / 10;
        const after =
          state === 'deleted' ? undefined : copyWith(newTask(id, 'type', n, 0), { state, revision, dueAt });
        expect(await store.commit({ revision, tasks: [{ id, before, after }], entries: [] })).toBe(true);
        tasks.set(id, after);
        if (after) due.set(id, dueAt);
        else due.delete(id);
      }
    }),
    { numRuns: 500 },
  );
});
