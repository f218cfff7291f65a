// Plays random records, limits and claims on every kind of store, and expects the same answers from all of them. This
// keeps the rules in Lua and the rules in TypeScript alike.

import fc from 'fast-check';
import { expect, test } from 'vitest';
import type { TypeClaim } from '#internal/store/claims.js';
import type { StoredTask, TaskValues, TaskWrite } from '#internal/store/store.js';
import { useRedis } from '../support/use-redis.js';
import { HOUR, limitEntry, NOW, sharedStore, STORE_KINDS, type StoreDriver } from './claim-support.js';

const redis = useRedis();
const TYPES = ['t', 'é"\\', 'u:{x}'];
const RUN = { version: 1, flows: {}, serial: 0, visits: 0, tasks: 0, signals: 0, agendaFrom: 0, agendaTo: 0 };

/** Generates a value in one of `oneIn` cases, and undefined in the others. */
const sometimes = <T>(value: fc.Arbitrary<T>, oneIn = 4) =>
  fc.oneof({ arbitrary: fc.constant(undefined), weight: oneIn - 1 }, { arbitrary: value, weight: 1 });
const upTo = (max: number, min = 0) => fc.integer({ min, max });
const oddText = fc.string({ unit: fc.constantFrom(...'"\\[]{},:%u0n é😀\n', '\ud83d'), maxLength: 6 });

const attempt = fc.record({
  attempt: upTo(9, 1),
  worker: oddText,
  startedAt: fc.constant(NOW - 2000),
  finishedAt: fc.constant(NOW - 1000),
  error: sometimes(fc.record({ code: fc.constant('FAILED' as const), name: oddText, message: oddText }), 2),
});

const record = fc
  .record({
    type: fc.constantFrom(0, 0, 0, 1, 2),
    /** The difference between this task's order and the previous task's order. A thousand is one millisecond. */
    gap: fc.constantFrom(1, 1, 400, 3000),
    state: sometimes(fc.constantFrom('running' as const, 'scheduled' as const, 'failed' as const), 8),
    priority: sometimes(upTo(2, -2), 3),
    history: sometimes(fc.array(attempt, { maxLength: 3 }), 2),
    suspension: sometimes(fc.record({ ranMs: sometimes(upTo(9), 2) }), 2),
    expiresAt: sometimes(fc.constantFrom(NOW - 1, NOW, NOW + 1), 6),
    ahead: sometimes(fc.constant('first'), 10),
    run: sometimes(fc.constant(RUN), 20),
    pack: sometimes(fc.constant('p1'), 20),
    redeliveries: sometimes(upTo(3), 8),
    inputLength: sometimes(fc.constantFrom(5000, 20_000)),
    metadata: sometimes(fc.dictionary(oddText, oddText, { maxKeys: 2, noNullPrototype: true }), 6),
    addedLater: sometimes(fc.array(oddText, { maxLength: 2 }), 8),
  })
  // Release 0.1.0 left priorities to the broker, so the stores may differ on a packed task with a priority.
  .map((fields) => (fields.pack ? { ...fields, priority: undefined } : fields))
  // A suspended task has an attempt that has not ended.
  .map(({ history, suspension, ...fields }) => {
    const last = history?.at(-1);
    if (!last || !suspension) return { ...fields, history };
    const open = { attempt: history!.length, worker: last.worker, startedAt: last.startedAt };
    return { ...fields, suspension, history: [...history!.slice(0, -1), open] };
  });

const typeRules = fc.record({
  paused: sometimes(fc.constant(true), 10),
  limits: sometimes(
    fc.record({
      concurrency: sometimes(upTo(6, 1), 2),
      rateLimit: sometimes(fc.record({ max: upTo(8, 1), perMs: fc.constant(HOUR) }), 2),
      ceded: sometimes(fc.constant(true), 10),
    }),
    2,
  ),
});

const CHANGES = {
  succeed: { state: 'succeeded', pack: undefined, dueAt: undefined, finishedAt: NOW },
  requeue: { state: 'queued', pack: undefined, dueAt: undefined, finishedAt: undefined },
  unblock: { ahead: undefined },
  delete: undefined,
} as const;

const step = fc.record({
  changes: fc.uniqueArray(fc.tuple(upTo(24), fc.constantFrom(...Object.values(CHANGES))), {
    maxLength: 4,
    selector: ([task]) => task,
  }),
  types: fc.uniqueArray(
    fc.record({
      type: upTo(TYPES.length - 1),
      max: upTo(6),
      multipleOf: sometimes(upTo(3, 2)),
      only: sometimes(upTo(24), 8),
    }),
    { minLength: 1, selector: ({ type }) => type },
  ),
  request: fc.record({
    worker: oddText,
    dueAt: sometimes(fc.constant(NOW + 30_000), 2),
    suspectAfter: upTo(3),
    max: fc.constantFrom(0, 2, 5, 1000, 1000),
    maxInputLength: fc.constantFrom(1, 10_000, 1_000_000, 1_000_000),
  }),
});

const scenario = fc.record({
  records: fc.array(record, { maxLength: 25, size: 'max' }),
  rules: fc.tuple(...TYPES.map(() => typeRules)),
  steps: fc.array(step, { minLength: 1, maxLength: 6 }),
});
type Scenario = typeof scenario extends fc.Arbitrary<infer Value> ? Value : never;

const withoutRevision = (values?: TaskValues) =>
  values && { task: { ...values.task, revision: undefined }, inputJson: values.inputJson };

/** Returns a claim without the details in which the contract lets stores differ. */
function comparable(
  { tasks, stop, ids, retryInMs }: TypeClaim,
  { paused, limits }: Scenario['rules'][number],
) {
  const refusal = paused ? 'paused' : limits?.ceded ? 'ceded' : undefined;
  return {
    tasks: tasks.map(withoutRevision),
    // A type can be both empty and paused, and either is a reason to stop.
    stop: stop === 'empty' ? (refusal ?? stop) : stop,
    next: ids?.[0],
    hasRetryTime: retryInMs !== undefined,
  };
}

/** Plays a scenario under names that start with `prefix`, and returns everything that the store answered. */
async function play(driver: StoreDriver, { records, rules, steps }: Scenario, prefix: string) {
  const { store } = driver;
  const [idOf, typeOf] = [(n: number) => `${prefix}é${n}`, (n: number) => prefix + TYPES[n]];
  let order = (NOW - HOUR) * 1000;
  await driver.commit({
    tasks: records.map(({ type, gap, state = 'queued', ...fields }, n) =>
      driver.push({
        ...fields,
        id: idOf(n),
        type: typeOf(type),
        state,
        order: (order += gap),
        attempts: fields.history?.length ?? 0,
        dueAt: fields.expiresAt,
      }),
    ),
    entries: rules.flatMap(({ paused, limits }, n) => [
      limitEntry('pause', paused, typeOf(n)),
      limitEntry('limits', limits, typeOf(n)),
    ]),
  });

  const claims = [];
  for (const { changes, types, request } of steps) {
    const found = await store.read(changes.map(([n]) => idOf(n)));
    const tasks = changes.flatMap(([, fields], index): TaskWrite[] => {
      const before = found[index]?.task;
      return before
        ? [{ id: before.id, before, after: fields && ({ ...before, ...fields } as StoredTask) }]
        : [];
    });
    const wanted = types.map(({ type, only, ...rest }) => ({
      ...rest,
      type: typeOf(type),
      only: only === undefined ? undefined : idOf(only),
    }));
    const answers = (await driver.claimTypes(wanted, request, { tasks }))!;
    claims.push(answers.map((claim, index) => comparable(claim, rules[types[index].type])));
  }

  const counts = await store.counts();
  const ids = records.map((_, n) => idOf(n));
  const listed = async (n: number, state: 'queued' | 'running') =>
    (await store.list({ type: typeOf(n), state, limit: 100 })).map(({ id, order }) => [id, order]);
  const lists = await Promise.all(TYPES.flatMap((_, n) => [listed(n, 'queued'), listed(n, 'running')]));
  const left = await store.read(ids, 'input');
  // Counting and listing would get slower with every scenario if its records stayed.
  await driver.commit({
    tasks: left.flatMap((found) => (found ? { id: found.task.id, before: found.task } : [])),
  });
  return {
    claims,
    records: left.map(withoutRevision),
    counts: TYPES.map((_, n) => counts.get(typeOf(n))),
    lists,
  };
}

test('random records and requests give the same claims on every store', async () => {
  const [memory, ...others] = await Promise.all(STORE_KINDS.map((kind) => sharedStore(kind, redis.url)()));
  const stops = new Set<string>();
  let played = 0;
  const agree = fc.asyncProperty(scenario, async (given) => {
    const prefix = `${played++}.`;
    const expected = await play(memory, given, prefix);
    for (const driver of others)
      expect(await play(driver, given, prefix), driver.store.constructor.name).toEqual(expected);
    for (const { stop } of expected.claims.flat()) stops.add(stop);
  });
  await fc.assert(agree, { numRuns: 400 });
  expect([...stops].sort().join(' ')).toBe('ceded empty limited more packed partial paused suspect');
});
