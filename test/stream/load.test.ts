// Tests of `loadNetwork`: each operator as it is written in YAML, and the message for each kind of mistake.
import { createQueue, task } from 'millrace';
import { loadNetwork, network, node, port } from 'millrace/stream';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { range } from './support.js';

const times = node({
  name: 'times',
  inputs: { in: port<number>() },
  outputs: { out: port<number>() },
  params: z.object({ factor: z.number() }),
  create: ({ emit, params }) => ({ on: { in: (n) => emit.out(n * params.factor) } }),
});

/** Loads a network whose `nodes` section is the given YAML, and resolves to what it makes of the items. */
async function run(nodes: string, items: unknown[], options = {}) {
  const loaded = await loadNetwork(`name: test\nnodes:\n${nodes}`, { nodes: [times], ...options });
  return network().from(items).pipe(loaded).collect();
}

test('an expression that is too costly fails its item alone', async () => {
  const nodes = `  a: { map: "\${$contains(item, /^([a-z]+ ?)+$/)}" }\n  b: { merge: [a, a.errors] }`;
  const outputs = await run(nodes, ['short', `${'long'.repeat(20)}!`, '!']);
  expect(outputs).toHaveLength(3);
  expect(outputs).toEqual(
    expect.arrayContaining([
      true,
      false,
      expect.objectContaining({
        error: expect.objectContaining({ message: expect.stringContaining('timed out after 1s') }),
      }),
    ]),
  );
});

test.each([
  ['  a: { map: { n: "${item}", text: "#${item}" } }', [1], [{ n: 1, text: '#1' }]],
  ['  a: { filter: "${item > 1}" }\n  b: { take: 2 }', range(9), [2, 3]],
  [
    '  a: { flatMap: "${item.parts[$ > 1]}" }',
    [{ parts: [1] }, { parts: [2] }, { parts: [3, 4] }],
    [2, 3, 4],
  ],
  ['  a: { reduce: { initial: 0, next: "${state + item}" } }', range(5), [10]],
  ['  a: { batch: { size: 2 } }', range(3), [[0, 1], [2]]],
  ['  a: { rateLimit: { max: 2, per: 1h, drop: true } }', range(5), [0, 1]],
  [
    '  a: { dropDuplicates: { within: 1h, by: ["${item.a}", "${item.b?}"] } }',
    [{ a: 1 }, { a: 1, c: 2 }, { a: 1, b: 2 }],
    [{ a: 1 }, { a: 1, b: 2 }],
  ],
  [
    '  a: { window: { span: 10, time: "${item}" } }\n  b: { map: "${item.start}" }\n  c: { merge: [b, a.late] }\n  d: { reduce: { initial: 0, next: "${state + item}" } }',
    [1, 25, 3],
    [23],
  ],
  [
    '  a: { use: times, params: { factor: 2 }, concurrency: 2, key: "${item}" }\n  b: { zip: [input, a] }',
    [1, 2],
    [
      [1, 2],
      [2, 4],
    ],
  ],
  [
    '  a: { map: "${item + 1}" }\n  b: { from: [input, a], join: { by: "${item}", within: 1h } }',
    [1, 2],
    [[2, 2]],
  ],
  [
    '  a: { map: "${item.x}" }\n  b: { from: a.errors, map: "${item.item}" }\noutput: [a, b]',
    [{ y: 1 }],
    [{ y: 1 }],
  ],
  [
    '  a: { share: true }\n  b: { from: a, map: x }\n  c: { from: a, map: x }\noutput: [b, c]',
    range(3),
    ['x', 'x', 'x'],
  ],
  [
    '  half: { from: [input, way.again], map: "${item / 2}" }\n' +
      `  way: { route: { routes: [again, done], by: "\${item > 1 ? 'again' : 'done'}" } }\ncycles: true\noutput: way.done`,
    [12],
    [0.75],
  ],
])('%s', async (nodes, items, expected) => {
  expect(await run(nodes, items)).toEqual(expected);
});

test('a definition can be data, a through node pushes to the queue, and a failure names the node and its expression', async () => {
  await using queue = await createQueue({ tasks: [task({ name: 'id', run: (_, ctx) => ctx.id })] });
  const loaded = await loadNetwork(
    { name: 'ids', nodes: { run: { through: 'id', push: { id: 'n${item.n}', priority: 1 } } } },
    { queue },
  );
  expect(
    await network()
      .from([{ n: 1 }])
      .pipe(loaded)
      .collect(),
  ).toEqual(['n1']);
  await expect(
    network()
      .from([{ m: 1 }])
      .pipe(loaded)
      .collect(),
  ).rejects.toThrow('The node "ids/run" failed: ${item.n} in nodes.run.push.id leads nowhere');
});

test.each([
  ['  a: { mapp: x }', 'nodes.a.mapp is not a key here. Did you mean "map"? (line 3, column 8)'],
  ['  a: {}', 'nodes.a needs one of: map, filter'],
  ['  a: { map: x, take: 1 }', 'nodes.a.take cannot stand beside map'],
  ['  a: { take: 1, concurrency: 2 }', 'nodes.a.concurrency does not go with take'],
  [
    '  a: { take: many }',
    "nodes.a.take must be a whole number of 0 or more, not 'many'. (line 3, column 14)",
  ],
  ['  a: { filter: item > 1 }', 'nodes.a.filter must be an expression in "${…}"'],
  ['  a: { map: "${itme.x}" }', 'nodes.a.map refers to "itme", which does not exist. Did you mean "item"?'],
  ['  a: { map: "${item +}" }', 'nodes.a.map holds an expression that does not parse'],
  ['  a:\n    window: { span: soon }', 'nodes.a.window.span must be milliseconds or a duration'],
  ['  a:\n    window: { span: 1s, by: customer }', 'Did you mean "${item.customer}"? (line 4, column 29)'],
  ['  a: { map: x, key: "${item + 1}" }', 'nodes.a.key may hold plain paths only'],
  ['  a: { use: time }', `nodes.a.use names 'time', which is no registered node. Did you mean "times"?`],
  ['  a: { use: times, params: { factor: x } }', 'nodes.a.params do not fit: params.factor'],
  ['  a: { through: x }', 'nodes.a.through needs a queue'],
  ['  a: { join: { by: "${item}", within: 1s } }', 'nodes.a.from is missing'],
  [
    '  a: { from: inptu, map: x }',
    'nodes.a.from names "inptu", which is no node. Did you mean "input"? (line 3, column 14)',
  ],
  [
    '  a: { route: { routes: [x], by: x } }\n  b: { map: x }',
    'nodes.b needs a.out, which does not exist. There are: a.x.',
  ],
  [
    '  a: { map: x }\n  b: { from: input, map: x }',
    'nodes.a is miswired. Nothing takes the output "out" of "a". (line 3, column 3)',
  ],
  ['  a: { from: [input, a], map: x }', 'There is a cycle through "a"'],
  ['  a: { from: [input, input], map: x }', 'nodes.a.from[1] cannot be connected'],
  ['  7: { map: x }', 'needs another name'],
  ['  a: [', 'This is not valid YAML'],
])('%j is refused, with the place of the mistake', async (nodes, cause) => {
  await expect(run(nodes, [])).rejects.toMatchObject({
    code: 'INVALID_FLOW',
    message: expect.stringContaining(cause),
  });
});
