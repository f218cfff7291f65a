// Tests the check that one node's output can fit the next node's input, judged by their tasks' JSON Schemas.
import { expect, test } from 'vitest';
import { z } from 'zod';
import { toJsonSchema } from '#internal/model/schema.js';
import { problemsOf, withNodes } from './checks-support.js';

/**
 * Returns the problems of a flow in which a task with the schema `output` feeds a task with the schema `input`.
 * `wiring` is the YAML that connects the second node to the first.
 */
function connect(output: z.ZodType, input: z.ZodType, wiring = 'needs: a') {
  const [outputSchema, inputSchema] = [toJsonSchema(output, 'output'), toJsonSchema(input, 'input')];
  expect([outputSchema, inputSchema]).not.toContain(undefined);
  const types = new Map([
    ['give', { type: 'give', outputSchema }],
    ['take', { type: 'take', inputSchema }],
  ]);
  return problemsOf(withNodes('a: { task: give }', `b: { task: take, ${wiring} }`), { types });
}

const [text, number] = [z.string(), z.number()];
const tree: z.ZodType = z.object({
  name: text,
  get children() {
    return z.array(tree);
  },
});
const shape = z.discriminatedUnion('kind', [
  z.object({ kind: z.literal('circle'), radius: number }),
  z.object({ kind: z.literal('square'), side: number }),
]);
const SCHEMAS = {
  optional: z.object({ n: number.optional() }),
  nullable: z.object({ n: number }).nullable(),
  default: z.object({ n: number.default(1) }),
  union: z.union([text, z.array(number)]),
  discriminated: shape,
  record: z.record(text, number),
  'record of an enum': z.record(z.enum(['a', 'b']), number),
  tuple: z.tuple([text, number], z.boolean()),
  intersection: z.intersection(z.object({ a: text }), z.object({ b: number })),
  strict: z.strictObject({ a: text }),
  recursive: tree,
  json: z.json(),
};

test.each(Object.entries(SCHEMAS))('%s fits itself, alone and inside other values', (_, schema) => {
  for (const wrapped of [schema, z.array(schema), z.object({ value: schema })]) {
    expect(connect(wrapped, wrapped)).toEqual([]);
  }
});

test.each<[string, z.ZodType, z.ZodType, string?]>([
  ['an optional key for a required one', SCHEMAS.optional, z.object({ n: number })],
  ['no key for one with a default', z.object({}), SCHEMAS.default],
  ['a nullable value for a plain one', number.nullable(), number],
  ['a number for an integer', number, z.int()],
  ['more keys than are wanted', z.object({ a: text, b: text }), z.object({ a: text })],
  ['one member for its union', z.object({ kind: z.literal('square'), side: number }), shape],
  ['a record for an object', SCHEMAS.record, z.object({ n: number })],
  ['an object for a record', z.object({ n: number }), SCHEMAS.record],
  ['a tuple for a list', z.tuple([text], number), z.array(text)],
  ['a key of one member', shape, number, 'input: "${nodes.a.radius}"'],
  ['a key of a nullable object', SCHEMAS.nullable, number, 'input: "${nodes.a.n}"'],
  ['a key of a record', SCHEMAS.record, number, 'input: "${nodes.a.any}"'],
  ['a place of a tuple', SCHEMAS.tuple, number, 'input: "${nodes.a[1]}"'],
  ['a path down a tree', tree, text, 'input: "${nodes.a.children[0].children[1].name}"'],
  ['a length', z.array(text), number, 'input: "${nodes.a.length}"'],
  ['a computed value', text, number, 'input: "${$number(nodes.a)}"'],
  ['the items of a union', SCHEMAS.union, number, 'each: "${nodes.a}"'],
])('%s may fit', (_, output, input, wiring) => {
  expect(connect(output, input, wiring)).toEqual([]);
});

test.each<[string, z.ZodType, z.ZodType, string?]>([
  ['4:3 nodes.b.input cannot fit take: input is string where number is wanted.', text, number],
  ['4:3 nodes.b.input cannot fit take: input.b is missing.', z.object({ a: text }), z.object({ b: text })],
  [
    '4:3 nodes.b.input cannot fit take: input.b is not allowed.',
    z.object({ a: text, b: text }),
    SCHEMAS.strict,
  ],
  [
    '4:3 nodes.b.input cannot fit take: input[…].n is string where number is wanted.',
    z.array(z.object({ n: text })),
    z.array(z.object({ n: number })),
  ],
  [
    '4:27 nodes.b.input cannot fit take: input is "up" where one of ["left","right"] is wanted.',
    text,
    z.enum(['left', 'right']),
    'input: up',
  ],
  [
    '4:27 nodes.b.input cannot fit take: input is string where number is wanted.',
    number,
    number,
    'input: "#${nodes.a}"',
  ],
  [
    '4:26 nodes.b.each needs a list, but it is number where array is wanted.',
    number,
    number,
    'each: "${nodes.a}"',
  ],
  [
    '4:27 nodes.b.input refers to nodes.a.nmae, but by its schema nodes.a has no "nmae". Did you mean "name"?',
    tree,
    text,
    'input: "${nodes.a.nmae}"',
  ],
])('%s', (expected, output, input, wiring) => {
  expect(connect(output, input, wiring)).toEqual([expected]);
});
