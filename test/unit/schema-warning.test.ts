// Tests the warning for a schema that demands what JSON cannot carry, which the compiler has to let through.
import { task } from 'millrace';
import { runTask } from 'millrace/testing';
import * as v from 'valibot';
import { expect, onTestFinished, test, vi } from 'vitest';
import { z } from 'zod';
import * as mini from 'zod/mini';
import { z as z3 } from 'zod/v3';

let count = 0;

function warningsOf(side: string, schema: unknown, name = `schema.${++count}`) {
  const spy = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => spy.mockRestore());
  spy.mockClear();
  task({ name, [side]: schema, run() {} });
  return spy.mock.calls.map(([message]) => String(message));
}

const event = z.object({ at: z.date() });

test.each<[string, unknown, string[]]>([
  ['input', z.date(), ['input must be a Date']],
  ['input', z.object({ a: event, b: event }), ['input.a.at must', 'input.b.at must']],
  [
    'input',
    event.extend({ n: z.bigint().nullish() }).partial(),
    ['input.at must', 'input.n must be a BigInt'],
  ],
  ['input', z.array(z.tuple([z.string(), event])).readonly(), ['input[][1].at must']],
  ['input', z.record(z.string(), z.date().or(z.null())), ['input[] must']],
  ['input', event.transform(({ at }) => at.getTime()), ['input.at must']],
  ['input', z.instanceof(Buffer), ['input must be a Buffer']],
  [
    'input',
    z.discriminatedUnion('k', [z.object({ k: z.literal(1) }), event.extend({ k: z.literal(2) })]),
    ['input.at must'],
  ],
  [
    'output',
    z.object({ m: z.map(z.string(), z.number()), n: z.coerce.bigint() }),
    ['output.m is a Map', 'output.n is a BigInt'],
  ],
  ['input', mini.object({ at: mini.optional(mini.date()) }), ['input.at must']],
  ['input', z3.object({ at: z3.array(z3.date().optional()) }).refine(Boolean), ['input.at[] must']],
  ['output', z3.set(z3.string()), ['output is a Set']],
  [
    'input',
    v.object({ at: v.array(v.nullable(v.pipe(v.date(), v.transform(Number)))) }),
    ['input.at[] must'],
  ],
  ['output', v.record(v.string(), v.bigint()), ['output[] is a BigInt']],
])('an %s that JSON cannot carry gets a warning for each field, case %#', (side, schema, fields) => {
  expect(warningsOf(side, schema)).toEqual(fields.map((field) => expect.stringContaining(field)));
});

const ISO = '2030-01-01T00:00:00.000Z';

test.each<[string, unknown, unknown]>([
  ['input', z.coerce.date(), ISO],
  ['input', z.iso.datetime().pipe(z.coerce.date()), ISO],
  ['input', z.preprocess((text) => new Date(text as string), z.date()), ISO],
  ['input', z.union([z.date(), z.string()]), ISO],
  ['input', z.date().catch(new Date(0)), ISO],
  ['input', z.json(), [1]],
  ['input', z3.coerce.date(), ISO],
  ['input', z3.preprocess((text) => new Date(text as string), z3.date()), ISO],
  [
    'input',
    v.pipe(
      v.string(),
      v.transform((text) => new Date(text)),
      v.date(),
    ),
    ISO,
  ],
  ['input', { '~standard': { version: 1, vendor: 'zod', validate: (value: unknown) => ({ value }) } }, 1],
  ['output', z.date(), new Date(0)],
  ['output', z.bigint().transform(String), 1n],
  ['output', z3.bigint().transform(String), 1n],
  ['output', v.pipe(v.bigint(), v.transform(String)), 1n],
])('an %s that works gets no warning, case %#', async (side, schema, value) => {
  expect(warningsOf(side, schema)).toEqual([]);
  const works = task({ name: 'works', [side]: schema, run: (_: unknown) => (side === 'output' ? value : 1) });
  expect(await runTask(works, side === 'input' ? value : 1)).toMatchObject({ state: 'succeeded' });
});

test('the warning names the task and the remedy, and comes once', () => {
  expect(warningsOf('input', event, 'event.add')).toEqual([
    'In the task "event.add", input.at must be a Date, but an input arrives as JSON, so no Date can pass. ' +
      'Accept its ISO string, for example with z.coerce.date().',
  ]);
  expect(warningsOf('input', event, 'event.add')).toEqual([]);
});

test('a schema that refers to a later one is not evaluated early', () => {
  const later: { child?: z.ZodType } = {};
  const parent = z.object({
    at: z.date(),
    get child() {
      return later.child!;
    },
  });
  expect(warningsOf('input', parent)).toHaveLength(1);
  later.child = z.string();
  expect(parent.safeParse({ at: new Date(), child: 'a' }).success).toBe(true);
});
