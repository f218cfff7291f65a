// Compile-time tests of the four durable calls of a context. types.test.ts compiles this file, and nothing runs it.
import { flow, task, type OutputOf, type StepRecord, type TaskContext, type TaskRecord } from 'millrace';
import { runTask } from 'millrace/testing';
import { expectTypeOf } from 'vitest';
import { z } from 'zod';

declare const ctx: TaskContext;

// A step's result has the type that it has after a trip through JSON.
expectTypeOf(ctx.step('a', () => 1)).toEqualTypeOf<Promise<number>>();
expectTypeOf(await ctx.step('a', async () => [{ at: new Date() }])).toEqualTypeOf<{ at: string }[]>();
expectTypeOf(await ctx.step('a', () => ({ seen: new Set<string>() }))).toEqualTypeOf<{ seen: never }>();
expectTypeOf(ctx.step('a', async () => {})).toEqualTypeOf<Promise<void>>();
declare function find(): Promise<{ found: true; at: Date } | { found: false } | undefined>;
expectTypeOf(await ctx.step('a', find)).toEqualTypeOf<
  { found: true; at: string } | { found: false } | undefined
>();
await ctx.step(
  'a',
  ({ attempt, signal }) => {
    expectTypeOf(attempt).toEqualTypeOf<number>();
    expectTypeOf(signal).toEqualTypeOf<AbortSignal>();
  },
  { retry: { attempts: 3, delay: '1s' }, timeout: '1m' },
);
// @ts-expect-error A step takes a function. A promise would have started already, also in a replay.
await ctx.step('a', find());
// @ts-expect-error The option is named retry.
await ctx.step('a', find, { retries: 3 });

expectTypeOf(ctx.sleep('a', '3d')).toEqualTypeOf<Promise<void>>();
await ctx.sleep('a', 250);
await ctx.sleep('a', new Date());
// @ts-expect-error A sleep needs a name.
await ctx.sleep('3d');

// A signal's value has the type of its schema's output. Without a schema it is unknown, unless the caller names a type.
const schema = z.object({ ok: z.boolean().default(false), at: z.coerce.date() });
expectTypeOf(await ctx.waitFor('a', { schema, timeout: '7d' })).toEqualTypeOf<{ ok: boolean; at: Date }>();
expectTypeOf(await ctx.waitFor('a', { timeout: '7d' })).toEqualTypeOf<unknown>();
expectTypeOf(await ctx.waitFor<string>('a')).toEqualTypeOf<string>();
// @ts-expect-error The schema gives another type.
await ctx.waitFor<string>('a', { schema });

const stamp = task({ name: 'stamp', run: ({ n }: { n: number }) => ({ n, at: new Date() }) });
const double = task({ name: 'double', run: (n: number) => n * 2 });
const cleanUp = task({ name: 'cleanUp', run() {} });
const doubling = flow({ name: 'doubling', input: z.object({ n: z.number() }) }, (f) =>
  f.task('double', double, f.input.n),
);

expectTypeOf(await ctx.run(stamp, { n: 1 }, { priority: 1 })).toEqualTypeOf<{ n: number; at: string }>();
expectTypeOf(await ctx.run(doubling, { n: 1 })).toEqualTypeOf<number>();
expectTypeOf(await ctx.run('stamp', { n: 1 })).toEqualTypeOf<unknown>();
await ctx.run(cleanUp);
// @ts-expect-error The task takes a number.
await ctx.run(stamp, { n: '1' });
// @ts-expect-error The flow takes an object.
await ctx.run(doubling, 1);
// @ts-expect-error The input is missing.
await ctx.run(double);
// @ts-expect-error This is no push option.
await ctx.run(double, 1, { schema });

// A handler's output is inferred through its steps.
const parent = task({
  name: 'parent',
  async run(n: number, { step, run }) {
    return { at: await step('now', () => new Date()), doubled: await run(double, n) };
  },
});
expectTypeOf<OutputOf<typeof parent>>().toEqualTypeOf<{ at: string; doubled: number }>();
expectTypeOf<TaskRecord['steps']>().toEqualTypeOf<StepRecord[] | undefined>();
await runTask(parent, 1, { tasks: [double], signals: { approval: true } });
