import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { rowsOf } from '../../dist/cli/input/rows/rows.js';

const schema = z.toJSONSchema(
  z.object({
    code: z.string(),
    price: z.number().optional(),
    orderId: z.int().nullable().optional(),
    paid: z.boolean().optional(),
    size: z.enum(['S', 'L']).optional(),
    tags: z.array(z.string()).optional(),
  }),
);

async function read(text: string, options: any = {}, pieceLength = 5) {
  async function* pieces() {
    for (let at = 0; at < text.length; at += pieceLength) yield text.slice(at, at + pieceLength);
  }
  const [values, lines, notes] = [[] as any[], [] as number[], [] as string[]];
  let fault: string | undefined;
  try {
    for await (const rows of rowsOf(pieces(), {
      name: 'f',
      maxLength: 1000,
      schema,
      note: (note: string) => notes.push(note),
      ...options,
    }))
      for (const { line, json } of rows) lines[values.push(JSON.parse(json)) - 1] = line;
  } catch (error: any) {
    fault = error.message;
  }
  return { values, lines, notes, fault };
}

const ROWS = [
  { code: '007', price: 1.5 },
  { code: 'a, "b"; c', price: -2 },
];

describe.each([1, 7, 1000])('in pieces of %i', (pieceLength) => {
  test.each([
    ['JSON Lines', '{"code":"007","price":1.5}\n\n{"code":"a, \\"b\\"; c","price":-2}', [1, 3]],
    ['an array', `\n${JSON.stringify(ROWS, null, 1)}\n`, [3, 7]],
    ['an array on one line', JSON.stringify(ROWS), [1, 1]],
    ['CSV', 'code,price\n007,1.50\n"a, ""b""; c",-2\n', [2, 3]],
    ['TSV', 'code\tprice\n007\t1.5\na, "b"; c\t-2', [2, 3]],
    ['semicolons', 'code;price\n007;1.5\n"a, ""b""; c";-2', [2, 3]],
    ['a space after each comma', 'price, code\n1.5, 007\n-2, "a, ""b""; c"', [2, 3]],
    ['a declared delimiter', 'sep=!\ncode!price\n007!1.5\na, "b"; c!-2', [3, 4]],
    [
      'a title, blank and empty rows',
      'Sales, March\n\ncode;price\n;\n007;+1.5\n\n"a, ""b""; c"; −2 \n;\n',
      [5, 7],
    ],
    ['other spellings and empty columns', ' Code ,PRICE,,\n007,001.5,,\n"a, ""b""; c",-2\n', [2, 3]],
  ])('%s', async (_form, text, lines) => {
    expect(await read(text, {}, pieceLength)).toMatchObject({ values: ROWS, lines, fault: undefined });
  });
});

test.each([
  [
    'code,orderId,paid,size,tags\n,,,,\nx,,YES,,\n,7,0,L,"[""a""]"',
    {},
    [
      { code: 'x', orderId: null, paid: true },
      { code: '', orderId: 7, paid: false, size: 'L', tags: ['a'] },
    ],
  ],
  ['code,Order ID,other\n"two\nlines",1,007', {}, [{ code: 'two\nlines', orderId: 1, other: '007' }]],
  [
    'code;price\na;1,5\nb;1.234,50\nc;1 234',
    { decimal: ',' },
    [
      { code: 'a', price: 1.5 },
      { code: 'b', price: 1234.5 },
      { code: 'c', price: 1234 },
    ],
  ],
  [
    'code;price\na;1.234\nb;1,234.5',
    { decimal: '.' },
    [
      { code: 'a', price: 1.234 },
      { code: 'b', price: 1234.5 },
    ],
  ],
  ['n\n1\n2', { schema: { type: 'integer' } }, [1, 2]],
  ['1\n2', { schema: { type: 'integer' }, name: 'f.csv', headerLine: 0 }, [1, 2]],
  ['a@b.c\n\n"x, y"', { schema: { type: 'string' }, headerLine: 0 }, ['a@b.c', 'x, y']],
  ['2023,2024\n1,2', { schema: undefined, headerLine: 1 }, [{ 2023: '1', 2024: '2' }]],
  ['name,2024\na,2', { schema: undefined }, [{ name: 'a', 2024: '2' }]],
  ['code\n"""two\nlines"" and more"', {}, [{ code: '"two\nlines" and more' }]],
  ['[\n {"a": 1},\n 2\n]', { name: 'f.jsonl' }, [{ a: 1 }, 2]],
  ['[{"a": 1},\n2]', { name: 'f.jsonl' }, [{ a: 1 }, 2]],
  ['a,b\n007,true', { schema: undefined }, [{ a: '007', b: 'true' }]],
  ['Report,,\nFrom,today\n\na,b,c,d\n1,2,3,4', { schema: undefined }, [{ a: '1', b: '2', c: '3', d: '4' }]],
  ['x,y\na,b\n1,2', { schema: undefined, headerLine: 2 }, [{ a: '1', b: '2' }]],
  ['__proto__,b\n1,2', { schema: undefined }, [JSON.parse('{"__proto__":"1","b":"2"}')]],
  ['[1,2]\n[3]\n', {}, [[1, 2], [3]]],
  ['[1,2]\n', { name: 'f.jsonl' }, [[1, 2]]],
  ['"a"\n2\n', {}, ['a', 2]],
  [' [ ] ', {}, []],
  ['', {}, []],
  ['code,price\n', {}, []],
])('%j with %j', async (text, options, values) => {
  const outcome = await read(text, options);
  expect([outcome.values, outcome.fault]).toEqual([values, undefined]);
});

test('a title that is passed over, and a missing schema, are told', async () => {
  const { notes } = await read('Title\na,b\n1,2', { schema: undefined });
  expect(notes).toEqual([
    expect.stringContaining('f:2 is read as the header'),
    expect.stringContaining('every cell stays text'),
  ]);
});

test('a header that names none of the fields is told', async () => {
  expect((await read('Ada,London\nGrace,New York')).notes).toEqual([
    expect.stringContaining("f:1 is read as the header, and names none of the task's fields: code, price,"),
  ]);
});

test('the first line of a column of words is passed over with a note', async () => {
  expect(await read('ada\ngrace', { schema: { type: 'string' } })).toMatchObject({
    values: ['grace'],
    notes: [expect.stringMatching(/f:1 is read as the header, so 'ada' is not pushed.*--header-line 0/)],
  });
});

test.each([
  ['https://a.example/\nhttps://b.example/', { schema: { type: 'string' } }, /f:1 has .*--header-line 0/],
  ['1\n2', { schema: { type: 'integer' }, name: 'f.csv' }, /f.csv:1 has '1'.*--header-line 0/],
  [
    'Ada,ada@a.example\nBob,bob@a.example',
    { schema: undefined },
    /f:1 has 'ada@a.example'.*Add a first line/,
  ],
  ['1;2\n3;4', {}, /f:1 has '1'.*Add a first line/],
  ['a,1', { headerLine: 0 }, /--header-line 0 is for a task that takes a single value/],
  [
    'a,1',
    { schema: { type: 'string' }, headerLine: 0 },
    /f:1 has 2 cells, and a table without a header has 1/,
  ],
])('a table without a header loses no row: %j', async (text, options, cause) => {
  expect(await read(text, options)).toMatchObject({ values: [], fault: expect.stringMatching(cause) });
});

test.each([
  [
    'code;price\na;1\nb;1,5',
    "f:3 has '1,5' for price, which has a decimal comma or a thousands separator. Give --decimal",
  ],
  ['code;price\na;1\nb;1.234', "f:3 has '1.234' for price, which has a decimal comma or a thousands"],
  [
    'code,price\na,1\nb,1,5',
    "f:3 has 3 cells, and the header on line 1 has 2. Put quotes around a cell that holds ','",
  ],
  ['price\n1\n1,5\n2,5', 'f:3 has 2 cells'],
  ['code,price\n"a\nb",1\nTotal', 'f:4 has 1 cell'],
  ['code,price\na,1\nb,$3', 'which is not a number'],
  [
    'code,orderId\na,1\nb,9007199254740993',
    "f:3 has '9007199254740993' for orderId, which is too large for JavaScript",
  ],
  ['code,orderId\na,1\nb,1.23457E+15', 'last digits are lost'],
  ['code,paid\na,no\nb,maybe', 'neither true nor false'],
  ['code,price\na,1\ncode,price', 'f:3 repeats the header'],
  ['code,,price\na,,1\nb,x,2', "f:3 has 'x' in column 2, which has no name"],
  ['code,price\na,1\n"b,2\nc,3\n', 'f:3 starts a row that is too long, or has a quote that is not closed'],
  [
    'code,other\na,1\nb,"x\nc,"y\nd,z',
    'f:3 starts a row that is too long, or has a quote that is not closed',
  ],
  ['[\n1,\n]', 'f:3 has a comma too many'],
  ['[\n1,\n{"a":\n', 'f:4 is where the file ends, before the ] of its array'],
  ['[\n1,\n"a\n]', 'f:3 has a string that is not closed'],
  ['[\n1]\n[2]', 'f:3 goes on after the end of the array'],
  [`1\n"${'a'.repeat(2000)}"`, 'f:2 is longer than 1000 characters'],
])('after one good row, %j is refused by its line', async (text, cause) => {
  for (const pieceLength of [3, 500]) {
    const { values, fault } = await read(text, {}, pieceLength);
    expect([values.length, fault]).toEqual([1, expect.stringContaining(cause)]);
  }
});

test('any array, and any table of text, comes back as it was written', async () => {
  const length = fc.integer({ min: 1, max: 50 });
  await fc.assert(
    fc.asyncProperty(fc.array(fc.jsonValue()), fc.nat(2), length, async (items, indent, pieceLength) => {
      const text = JSON.stringify(items, null, indent);
      expect((await read(text, { format: 'json', maxLength: 1e6 }, pieceLength)).values).toEqual(
        JSON.parse(text),
      );
    }),
    { seed: 1 },
  );
  const cell = fc.string({ unit: fc.constantFrom(...'a1 ,;\t|"\né') }).map((text) => `x${text}`);
  await fc.assert(
    fc.asyncProperty(
      fc.array(fc.tuple(cell, cell)),
      fc.constantFrom(...',;\t|'),
      length,
      async (rows, delimiter, pieceLength) => {
        const quoted = (text: string) =>
          text.includes(delimiter) || /["\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
        const text = [['a', 'b'], ...rows].map((row) => row.map(quoted).join(delimiter)).join('\n');
        expect(await read(text, { schema: undefined, format: 'csv' }, pieceLength)).toMatchObject({
          values: rows.map(([a, b]) => ({ a, b })),
          fault: undefined,
        });
      },
    ),
    { seed: 1, numRuns: 1000 },
  );
});
