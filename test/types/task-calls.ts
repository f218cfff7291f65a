// Calls of `task()` that are unusual but right, and that must go on compiling. types.test.ts compiles this file.
import { task, type InputOf, type OutputOf, type Task, type TaskContext } from 'millrace';
import { expectTypeOf } from 'vitest';
import { z } from 'zod';

// Explicit type arguments reach both overloads.
const text = z.string();
const single = task<'a', undefined, undefined, number, string>({ name: 'a', run: (n) => n.toFixed() });
expectTypeOf(single).toEqualTypeOf<Task<'a', number, string>>();
const batched = task<'a', undefined, undefined, number, string>({
  name: 'a',
  batch: { size: 2 },
  run: (numbers) => numbers.map((n) => n.toFixed()),
});
expectTypeOf(batched).toEqualTypeOf<Task<'a', number, string>>();
export const partly: Task<'a', string, void> = task<'a', typeof text>({ name: 'a', input: text, run() {} });
export const instantiated = task<'a', undefined, undefined, number, string>;
instantiated({ name: 'a', batch: { size: 2 }, run: (numbers) => numbers.map(String) });
instantiated({ name: 'a', run: (n) => n.toFixed() });

// Generic functions wrap it.
function named<const Name extends string, Result>(name: Name, run: (n: number, ctx: TaskContext) => Result) {
  return task({ name, retry: 3, run });
}
expectTypeOf(named('a', (n) => n.toFixed())).toEqualTypeOf<Task<'a', number, string>>();

function checked<S extends z.ZodType>(input: S) {
  return task({ name: 'a', input, run: () => 1 });
}
expectTypeOf(checked(text)).toEqualTypeOf<Task<'a', string, number>>();

export function withBatch<B extends { size: number }>(batch: B) {
  return task({ name: 'a', batch, run: (numbers: number[]) => numbers });
}
export function withCommon<Common extends { name: string; retry?: number }>(common: Common) {
  return [
    task({ ...common, run: (n: number, ctx) => n + ctx.attempt }),
    task({ ...common, batch: { size: 2 }, run: (numbers: number[]) => numbers }),
  ];
}
export function whole<O extends { name: string; run(): number }>(options: O) {
  return task(options);
}
export function wholeBatch<O extends { name: string; batch: { size: number }; run(): number[] }>(options: O) {
  return task(options);
}

// Other code takes its type, or passes it on.
export const forwarded = (...args: Parameters<typeof task>) => task(...args);
export const withRetry = (options: Parameters<typeof task>[0]) => task({ retry: 3, ...options });
export const logged = ((options: never) => task(options)) as typeof task;
expectTypeOf<Parameters<typeof task>['length']>().toEqualTypeOf<1>();
[{ name: 'a', run: () => 1 }].map(task);

// Options are `undefined`, `any`, or one of several objects.
declare const anything: any;
task({ name: 'a', batch: undefined, run: (n: number) => n });
task({ name: 'a', batch: anything, run: (n: number) => n });
task({ name: 'a', batch: anything, run: (numbers: number[]) => numbers });
task(anything);
task({ ...anything, name: 'a' });
task({ name: 'a', ...(anything ? { retry: 3 } : { timeout: 5 }), run() {} });
task(anything ? { name: 'a', retry: 3, run() {} } : { name: 'a', timeout: 5, run() {} });
export const idle = task({ name: 'a', run: async (_, ctx) => ctx.log('Nothing is returned.') });
expectTypeOf<OutputOf<typeof idle>>().toEqualTypeOf<void>();

// These work at run time, or can, though their types have a `Date`, a `Map` or a BigInt.
export const coerced = task({ name: 'a', input: z.coerce.date<Date>(), run: (at) => at.getTime() });
expectTypeOf<InputOf<typeof coerced>>().toEqualTypeOf<Date>();
task({ name: 'a', input: z.object({ at: z.date().optional() }), run() {} });
task({ name: 'a', input: z.union([z.date(), z.string()]), run() {} });
task({ name: 'a', run: () => 1n, middleware: [async (_, next) => String(await next())] });
export const mapped = task({ name: 'a', run: () => ({ counts: new Map<string, number>() }) });
expectTypeOf<OutputOf<typeof mapped>>().toEqualTypeOf<{ counts: never }>();
