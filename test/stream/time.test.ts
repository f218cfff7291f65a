// Tests of the operators that depend on time: batches, rate limits, duplicates, windows and joins.
import fc from 'fast-check';
import { network, type Stream } from 'millrace/stream';
import { describe, expect, test } from 'vitest';
import { range, networkOnTestClock } from './support.js';

/**
 * Writes the script's items to an inlet, each at its time, and closes the inlet at `end`. `build` adds the operators
 * under test. Resolves to a pair of time and item for everything that they emit.
 */
async function playScript(
  script: [time: number, ...items: any[]][],
  end: number,
  build: (items: Stream<any>) => Stream<any>,
) {
  const { net, clock, moveTo } = networkOnTestClock();
  const inlet = net.inlet();
  const seen = build(inlet)
    .map((item) => [clock.now(), item])
    .collect();
  const running = net.run();
  for (const [time, ...items] of script) {
    await moveTo(time);
    for (const item of items) await inlet.write(item);
  }
  await moveTo(end);
  inlet.close();
  await running;
  // No timer may outlive the network.
  expect(clock.nextAt).toBe(Infinity);
  return seen;
}

const windowText = ({ key, start, end, items }: any) => `${key ?? ''}[${start},${end}) ${items.join('')}`;

test('a batch is emitted when it is full, when its wait is over, and at the end', async () => {
  const seen = await playScript(
    [
      [0, 1],
      [50, 2, 3, 4],
      [140, 5],
      [300, 6],
    ],
    350,
    (items) => items.batch({ size: 3, wait: 100 }),
  );
  expect(seen).toEqual([
    [50, [1, 2, 3]],
    [150, [4, 5]],
    [350, [6]],
  ]);
});

test('a rate limit holds in every span, by waiting or by dropping', async () => {
  const script: any = [
    [0, 'a'],
    [900, 'b', 'c', 'd', 'e'],
    [1000, 'f'],
  ];
  const limited = (drop: boolean) =>
    playScript(script, 5000, (items) => items.rateLimit({ max: 2, per: '1s', drop }));
  expect((await limited(false)).join(' ')).toBe('0,a 900,b 1000,c 1900,d 2000,e 2900,f');
  expect((await limited(true)).join(' ')).toBe('0,a 900,b 1000,f');
});

test('duplicates are dropped for a time after an item was let through, and keys compare by value', async () => {
  const seen = await playScript(
    [
      [0, [1], '[1]', 1, '1'],
      [60, [1], 2],
      [100, [1], 2],
    ],
    100,
    (items) => items.dropDuplicates({ within: 100 }),
  );
  expect(seen).toEqual([
    [0, [1]],
    [0, '[1]'],
    [0, 1],
    [0, '1'],
    [60, 2],
    [100, [1]],
  ]);
});

describe('windows', () => {
  test('by count: tumbling, sliding and by key', async () => {
    const windows = (options: any) => network().from(range(7)).window(options).map(windowText).collect();
    expect(await windows({ count: 3 })).toEqual(['[0,3) 012', '[3,6) 345', '[6,7) 6']);
    expect(await windows({ count: 3, every: 2 })).toEqual(['[0,3) 012', '[2,5) 234', '[4,7) 456']);
    expect(await windows({ count: 2, by: (n: number) => n % 2 })).toEqual([
      '0[0,2) 02',
      '1[0,2) 13',
      '0[2,4) 46',
      '1[2,3) 5',
    ]);
  });

  test('by the clock: a window closes on time, even if no further item comes', async () => {
    const script: any = [
      [10, 'a'],
      [100, 'b'],
      [199, 'c'],
      [950, 'd'],
    ];
    const windows = (options: any) =>
      playScript(script, 960, (items) => items.window(options).map(windowText));
    expect(await windows({ span: 100 })).toEqual([
      [100, '[0,100) a'],
      [200, '[100,200) bc'],
      [960, '[900,1000) d'],
    ]);
    expect((await windows({ span: 200, every: 100 })).slice(0, 3)).toEqual([
      [100, '[-100,100) a'],
      [200, '[0,200) abc'],
      [300, '[100,300) bc'],
    ]);
  });

  test('on event time, an item is late once all its windows have closed', async () => {
    const windows = network()
      .from([1, 12, 8, 15, 9, 11, 31])
      .window({ span: 10, time: (n) => n, lateness: 5 });
    const [closed, late] = await Promise.all([
      windows.map(({ items }) => items).collect(),
      windows.late.collect(),
    ]);
    expect([closed, late]).toEqual([[[1, 8], [12, 15, 11], [31]], [9]]);
  });

  test('an item without a time is an error that says so', async () => {
    const windows = network()
      .from([{}])
      .window({ span: 10, time: (item: any) => item.at });
    await expect(windows.collect()).rejects.toThrow(
      `The node "window" failed: The item's time must be a Date`,
    );
  });

  test('within the lateness, any order of arrival gives the windows that a sort would', async () => {
    const arrivals = fc.array(fc.record({ sent: fc.nat(300), delay: fc.nat(20), key: fc.nat(2) }));
    await fc.assert(
      fc.asyncProperty(arrivals, fc.integer({ min: 1, max: 30 }), fc.nat(40), async (given, every, more) => {
        const span = every + more;
        const items = given.toSorted((a, b) => a.sent + a.delay - b.sent - b.delay);
        const windows = await network({ buffer: 1 })
          .from(items)
          .window({ span, every, time: ({ sent }) => sent, by: ({ key }) => [key], lateness: 20 })
          .collect();
        const expected = range(400, -70).flatMap((step) =>
          range(3).map((key) => {
            const start = step * every;
            return {
              key: [key],
              start,
              end: start + span,
              items: items.filter(
                (item) => item.key === key && item.sent >= start && item.sent < start + span,
              ),
            };
          }),
        );
        expect(windows.map(({ end }) => end)).toEqual(windows.map(({ end }) => end).sort((a, b) => a - b));
        expect(windows.sort((a, b) => a.end - b.end || a.key[0] - b.key[0])).toEqual(
          expected.filter((each) => each.items.length > 0),
        );
      }),
      { seed: 7 },
    );
  });
});

describe('joins', () => {
  // An item's key is its letter. Lower-case items go to the left side, and upper-case items to the right.
  const letter = (item: string) => item[0].toLowerCase();

  test('by the clock, items pair while they are within the span, and a full side waits until items expire', async () => {
    const joined = (limit: number) =>
      playScript(
        [
          [0, 'a1', 'b1'],
          [50, 'A1', 'a2'],
          [150, 'A2', 'B1'],
          [400, 'A3'],
        ],
        1000,
        (items) =>
          items
            .filter((item) => item >= 'a')
            .join(
              items.filter((item) => item < 'a'),
              { by: [letter, letter], within: 100, limit },
            ),
      );
    expect((await joined(10)).join(' ')).toBe('50,a1,A1 50,a2,A1 150,a2,A2');
    expect((await joined(2)).join(' ')).toBe('50,a1,A1 101,a2,A1 150,a2,A2');
  });

  test('on event time it gives the pairs of a nested loop, however the sides are paced', async () => {
    const side = fc
      .array(fc.record({ key: fc.nat(3), time: fc.nat(200) }))
      .map((items) => items.sort((a, b) => a.time - b.time));
    await fc.assert(
      fc.asyncProperty(
        side,
        side,
        fc.nat(30),
        fc.integer({ min: 1, max: 5 }),
        async (left, right, within, buffer) => {
          const net = network({ buffer });
          const [key, time] = [(item: any) => item.key, (item: any) => item.time];
          const pairs = await net
            .from(left)
            .join(
              net.from(right).map(async (item) => item),
              { by: [key, key], time: [time, time], within },
            )
            .collect();
          const expected = left.flatMap((a) =>
            right.filter((b) => a.key === b.key && Math.abs(a.time - b.time) <= within).map((b) => [a, b]),
          );
          const texts = (all: unknown[]) => all.map((pair) => JSON.stringify(pair)).sort();
          expect(texts(pairs)).toEqual(texts(expected));
        },
      ),
      { seed: 7 },
    );
  });

  test('a side that runs far ahead is held back, and a late item goes to the late stream', async () => {
    const net = network();
    const same = (n: number) => n;
    const right = net.inlet<number>();
    const pairs = net
      .from(range(1000))
      .join(right, { by: [same, same], time: [same, same], within: 0, limit: 10 });
    const results = Promise.all([pairs.collect(), pairs.late.collect()]);
    void net.run();
    await net.idle();
    expect(net.stats().nodes.find(({ name }) => name === 'join')!.received).toBe(10);
    for (const n of [5, 900, 4]) await right.write(n);
    right.close();
    expect(await results).toEqual([
      [
        [5, 5],
        [900, 900],
      ],
      [4],
    ]);
  });
});
