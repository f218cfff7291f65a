// Plays random pushes, claims, ends and changes of limits with groups on every kind of store, and checks each claim
// against the rules. The stores may differ in where a group rejoins the line, so their answers are not compared.

import fc from 'fast-check';
import { expect, test } from 'vitest';
import { groupAddress } from '#internal/store/type-limits.js';
import { useRedis } from '../support/use-redis.js';
import { HOUR, idsOf, NOW, sharedStore, STORE_KINDS, type StoreDriver } from './claim-support.js';

const redis = useRedis();
const upTo = (max: number, min = 0) => fc.integer({ min, max });
const maybe = <T>(value: fc.Arbitrary<T>) => fc.option(value, { nil: undefined, freq: 2 });
const group = fc.constantFrom('a', 'b', 'c', 'd');

const operation = fc.oneof(
  {
    weight: 3,
    arbitrary: fc.record({
      push: fc.array(
        fc.record({ group: fc.option(group, { nil: undefined }), priority: fc.constantFrom(0, 0, 0, 1, -1) }),
        { minLength: 1, maxLength: 8 },
      ),
    }),
  },
  { weight: 5, arbitrary: fc.record({ claim: upTo(7) }) },
  {
    weight: 4,
    arbitrary: fc.record({
      pick: upTo(50),
      state: fc.constantFrom('succeeded' as const, 'succeeded' as const, 'queued' as const),
    }),
  },
  { weight: 1, arbitrary: fc.record({ defaults: fc.record({ concurrency: maybe(upTo(3, 1)) }) }) },
  {
    weight: 2,
    arbitrary: fc.record({
      group,
      settings: fc.record({
        concurrency: maybe(upTo(3, 1)),
        weight: maybe(upTo(3, 1)),
        paused: fc.constantFrom(undefined, undefined, true),
      }),
    }),
  },
);
type Operation = typeof operation extends fc.Arbitrary<infer Value> ? Value : never;

async function play(
  driver: StoreDriver,
  operations: Operation[],
  type: string,
  maxStarts: number | undefined,
) {
  const rateLimit = maxStarts && { max: maxStarts, perMs: HOUR };
  const tasks: { id: string; group?: string; priority: number; state: string }[] = [];
  const settings = new Map<string | undefined, { concurrency?: number; weight?: number; paused?: true }>();
  const starts = new Map<string | undefined, number>();
  let defaults: { concurrency?: number } = {};
  const isFree = (name: string | undefined) =>
    !settings.get(name)?.paused &&
    (starts.get(name) ?? 0) < (maxStarts ?? Infinity) &&
    tasks.filter((task) => task.group === name && task.state === 'running').length <
      (settings.get(name)?.concurrency ?? defaults.concurrency ?? Infinity);
  const startable = () => tasks.filter((task) => task.state === 'queued' && isFree(task.group));
  await driver.set('limits', rateLimit && { groups: { rateLimit } }, type);

  for (const next of operations) {
    if ('push' in next) {
      const added = next.push.map((fields, n) => ({ ...fields, id: `${type}.${tasks.length + n}` }));
      await driver.add(
        ...added.map((fields) => ({ ...fields, type, priority: fields.priority || undefined })),
      );
      tasks.push(...added.map((fields) => ({ ...fields, state: 'queued' })));
    } else if ('pick' in next) {
      const open = tasks.filter(({ state }) => state !== 'succeeded');
      const task = open[next.pick % open.length];
      if (!task) continue;
      task.state = next.state;
      await driver.change(task.id, { state: next.state, pack: undefined });
    } else if ('defaults' in next) {
      defaults = next.defaults;
      await driver.set('limits', { groups: { ...defaults, rateLimit } }, type);
    } else if ('settings' in next) {
      settings.set(next.group, next.settings as never);
      await driver.commit({
        entries: [{ ...groupAddress('groups', type, next.group), value: JSON.stringify(next.settings) }],
      });
    } else {
      const claim = await driver.claim({ type, max: next.claim }, { now: NOW });
      /** For each group, the groups that have started a task since its turn began, and the length of that turn. */
      const turns = new Map<string, { length: number; others: Set<string | undefined> }>();
      for (const id of idsOf(claim)) {
        const task = tasks.find((each) => each.id === id)!;
        const highest = Math.max(...startable().map(({ priority }) => priority));
        const candidates = startable().filter(({ priority }) => priority === highest);
        expect(candidates.find((each) => each.group === task.group)?.id).toBe(id);
        const name = `${task.group}/${highest}`;
        const turn = turns.get(name) ?? { length: 0, others: new Set() };
        if (turn.others.size > 0 || turn.length === (settings.get(task.group)?.weight ?? 1)) {
          for (const other of candidates)
            if (other.group !== task.group) expect(turn.others).toContain(other.group);
          Object.assign(turn, { length: 0, others: new Set() });
        }
        turns.forEach((other, otherName) => otherName !== name && other.others.add(task.group));
        turns.set(name, { ...turn, length: turn.length + 1 });
        task.state = 'running';
        starts.set(task.group, (starts.get(task.group) ?? 0) + 1);
      }
      if (startable().length > 0) expect([claim.tasks.length, claim.stop]).toEqual([next.claim, 'more']);
      else expect(claim.stop).toBe(tasks.some(({ state }) => state === 'queued') ? 'limited' : 'empty');
    }
  }
  const left = await driver.store.read(tasks.map(({ id }) => id));
  await driver.commit({
    tasks: left.map((found) => ({ id: found!.task.id, before: found!.task })),
    entries: Array.from(settings.keys(), (name) => groupAddress('groups', type, name!)),
  });
}

test.each(STORE_KINDS)('random work with groups keeps to the rules on the %s store', async (kind) => {
  const driver = await sharedStore(kind, redis.url)();
  let played = 0;
  const operations = fc.array(operation, { maxLength: 40, size: 'max' });
  await fc.assert(
    fc.asyncProperty(operations, maybe(upTo(6, 1)), (given, maxStarts) =>
      play(driver, given, `t${played++}`, maxStarts),
    ),
    { numRuns: Number(process.env.CLAIM_RUNS ?? 200) },
  );
  expect(await redis.command('KEYS', '*:groups:*')).toEqual([]);
});
