// Tests how the changes of steps that have all read the same state are merged.
import { expect, test } from 'vitest';
import { mergeValue } from '#internal/flow/machine/merge-state.js';
import { decodeStateChanges, encodeStateChanges } from '#internal/model/flow-state.js';

test.each<[string, unknown, unknown[], unknown]>([
  [
    'keys at any depth',
    { a: { b: {} } },
    [{ a: { b: { x: 1 } } }, { a: { b: { y: 2 } } }],
    { a: { b: { x: 1, y: 2 } } },
  ],
  [
    'deletions',
    { a: 1, b: 2, c: 3 },
    [
      { b: 2, c: 3 },
      { a: 1, b: 2 },
    ],
    { b: 2 },
  ],
  ['an object that both create', null, [{ a: 1 }, { b: 2 }], { a: 1, b: 2 }],
  ['a list that both create', null, [[1], [2]], [1, 2]],
  [
    'equal appends',
    ['a'],
    [
      ['a', 'x'],
      ['a', 'x'],
    ],
    ['a', 'x', 'x'],
  ],
  [
    'items put in front',
    ['a'],
    [
      ['x', 'a'],
      ['y', 'a'],
    ],
    ['y', 'x', 'a'],
  ],
  [
    'removals beside an append',
    [1, 2, 3],
    [
      [1, 2, 3, 4],
      [2, 3],
      [1, 3],
    ],
    [3, 4],
  ],
  [
    'edits of items',
    [{ n: 1 }, { n: 2 }],
    [
      [{ n: 1, a: 1 }, { n: 2 }],
      [{ n: 1 }, { n: 2, b: 1 }],
    ],
    [
      { n: 1, a: 1 },
      { n: 2, b: 1 },
    ],
  ],
  ['positions beyond the end', [], [[null, null, 'c'], ['a'], [null, 'b']], ['a', 'b', 'c']],
  [
    'a sort beside an append',
    [2, 1],
    [
      [2, 1, 0],
      [1, 2],
    ],
    [1, 2, 0],
  ],
  ['the same plain value', { n: 0 }, [{ n: 1 }, { n: 2 }], { n: 2 }],
  ['a write into what another has deleted', { a: 1 }, [null, { a: 1, b: 2 }], { b: 2 }],
])('%s', (_, before, afters, merged) => {
  expect(afters.reduce((current, after) => mergeValue(before, after, current), before)).toEqual(merged);
});

test('a key named __proto__ is merged like any other', () => {
  const merged = mergeValue({}, JSON.parse('{"__proto__":{"a":1}}'), { b: 2 });
  expect(JSON.stringify(merged)).toBe('{"b":2,"__proto__":{"a":1}}');
});

test('release 0.1.0 reads the changes as its own, and its changes are read too', () => {
  const text = encodeStateChanges('{"a":",\\n","b":1,"same":0}', '{"a":[2],"c":3,"same":0}')!;
  const after = { a: [2], b: null, c: 3 };
  expect(decodeStateChanges(text)).toEqual({ before: { a: ',\n', b: 1, c: null }, after });
  expect(JSON.parse(text)).toEqual(after);
  expect(decodeStateChanges(JSON.stringify(after))).toEqual({ after });
});
