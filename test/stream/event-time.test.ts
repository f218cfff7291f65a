// Tests of event time over several inputs: when windows close, what is held back, and what is reported.
import { loadNetwork, network, type Stream } from 'millrace/stream';
import { describe, expect, test } from 'vitest';
import { endless, gate, networkOnTestClock, range, relay } from './support.js';
import { echo } from './thread-nodes.js';

const time = (n: number) => n;

function recordingLogger() {
  const warnings: string[] = [];
  const nothing = () => {};
  const warn = (_fields: object, message: string) => void warnings.push(message);
  return { warnings, logger: { debug: nothing, info: nothing, warn, error: nothing } };
}

/** Two inlets lead over a node `meeting` and `between` to windows of 10 ms. `closed` has the items of each window. */
function twoInlets(options = {}, between = (items: Stream<number>) => items) {
  const { warnings, logger } = recordingLogger();
  const { net, clock, moveTo } = networkOnTestClock({ logger });
  const [a, b] = [net.inlet<number>({ name: 'a' }), net.inlet<number>({ name: 'b' })];
  const meeting = net.add(relay('meeting'));
  const beforeMeeting = b.map(time, { name: 'step' });
  a.to(meeting.inputs.in);
  beforeMeeting.to(meeting.inputs.in);
  const closed: number[][] = [];
  between(meeting.outputs.out)
    .window({ span: 10, time, ...options })
    .to(({ items }) => closed.push(items.toSorted((x, y) => x - y)));
  const running = net.run();
  const write = async (inlet: typeof a, ...items: number[]) => {
    for (const item of items) await inlet.write(item);
    await net.idle();
  };
  const end = async () => {
    await net.stop();
    await running;
    expect(clock.nextAt).toBe(Infinity);
  };
  return { net, a, b, meeting, closed, warnings, write, moveTo, end };
}

describe('time advances with the slowest input', () => {
  test('a window closes when every input has passed its end, or has ended', async () => {
    const { net, a, b, closed, write, end } = twoInlets();
    await write(a, 1, 11, 21);
    expect(closed).toEqual([]);
    await write(b, 2, 12);
    expect(closed).toEqual([[1, 2]]);
    b.close();
    await net.idle();
    expect(closed).toEqual([
      [1, 2],
      [11, 12],
    ]);
    await end();
  });

  test('an input that has ended counts until its last item has arrived', async () => {
    const slow = gate();
    const { net, a, b, closed, write, end } = twoInlets({}, (items) =>
      items.map(async (n) => (n === 2 && (await slow.opened), n), { concurrency: 4, ordered: false }),
    );
    await write(b, 2);
    b.close();
    await write(a, 1, 11);
    expect(closed).toEqual([]);
    slow.open();
    await net.idle();
    expect(closed).toEqual([[1, 2]]);
    await end();
  });

  test('an input that is added is waited for, and one that is removed is not', async () => {
    const { net, a, meeting, closed, write, end } = twoInlets();
    const c = net.inlet<number>();
    c.to(meeting.inputs.in);
    await write(a, 1, 11, 21);
    await net.remove('b');
    await write(c, 3, 13);
    expect(closed).toEqual([[1, 3]]);
    await net.disconnect(c, meeting.inputs.in);
    await net.idle();
    expect(closed).toEqual([
      [1, 3],
      [11, 13],
    ]);
    await end();
  });

  test('time stands while a node before or after the meeting is replaced', async () => {
    const { net, a, b, meeting, closed, write, end } = twoInlets({}, (items) =>
      items.map(time, { name: 'after' }),
    );
    await write(b, 2);
    await write(a, 1, 11, 21);
    await net.remove('step');
    net.connect(b, meeting.inputs.in);
    await net.remove('after');
    net.connect(meeting.outputs.out, net.node('window').inputs.in);
    await write(a, 22);
    await write(b, 3, 12);
    expect(closed).toEqual([[1, 2, 3]]);
    await end();
  });

  test('a window that is added to a running network waits for every input', async () => {
    const net = network();
    const [a, b] = [net.inlet<number>(), net.inlet<number>()];
    const merged = net.merge([a, b]).map(time);
    merged.to(() => {});
    const running = net.run();
    await net.idle();
    const windows = merged
      .window({ span: 10, time })
      .map(({ items }) => items)
      .collect();
    for (const n of [1, 11]) await a.write(n);
    await net.idle();
    await b.write(2);
    await Promise.all([net.stop(), running]);
    expect(await windows).toEqual([[1, 2], [11]]);
  });

  test('through threads', async () => {
    const net = network();
    const sizes = net
      .merge([net.from(range(200)), net.from(range(20).map((n) => n * 10))])
      .pipe(echo, { concurrency: 2 })
      .window({ span: 10, time })
      .map(({ items }) => items.length);
    expect(await sizes.collect()).toEqual(Array(20).fill(11));
  });

  test('dropDuplicates compares the items of a slow input with those of their own time', async () => {
    const { a, b, closed, write, end } = twoInlets({ span: 1000 }, (items) =>
      items.dropDuplicates({ within: 10, by: () => 'same', time }),
    );
    await write(a, 0, 100, 200);
    await write(b, 5, 50, 105);
    await end();
    expect(closed).toEqual([[0, 50, 100, 200]]);
  });

  test('a join with a small limit takes the slow input of a merged side', async () => {
    const net = network();
    const left = net.merge([net.from(range(100).map((n) => n * 10)), net.from(range(1000))]);
    const pairs = left.join(net.from(range(1000)), {
      by: [time, time],
      time: [time, time],
      within: 0,
      limit: 5,
    });
    expect(await pairs.collect()).toHaveLength(1100);
  });
});

describe('a fast input', () => {
  test('is held back until the slow one moves, with a warning if that stays silent', async () => {
    const { warnings, logger } = recordingLogger();
    const { net, moveTo } = networkOnTestClock({ logger, buffer: 4 });
    const [fast, slow] = [endless(), net.inlet<number>({ name: 'slow' })];
    let count = 0;
    net
      .merge([net.from(fast.items), slow])
      .map(time)
      .window({ span: 10, time, limit: 100 })
      .to(({ items }) => (count += items.length));
    const running = net.run();
    await net.idle();
    expect(fast.read).toBeLessThan(130);
    await slow.write(1000);
    await moveTo(60_000);
    expect(count).toBe(1000);
    expect(fast.read).toBeLessThan(1130);
    expect(warnings).toEqual([
      expect.stringContaining('until items come from slow.out → merge.out → map.out'),
    ]);
    await net.remove('from');
    await Promise.all([net.stop(), running]);
    expect(count).toBe(fast.read + 1);
  });

  test('is let through if the slow one is stuck behind it in the same source', async () => {
    const net = network({ buffer: 2 });
    const items = net.from([...range(300).map((n) => n * 2), ...range(300).map((n) => n * 2 + 1)]);
    const sizes = net
      .merge([items.filter((n) => n % 2 === 0), items.filter((n) => n % 2 === 1)])
      .window({ span: 100, time, limit: 20, idle: '1h' })
      .map((window) => window.items.length);
    expect(await sizes.collect()).toEqual(Array(6).fill(100));
  });

  test('is let through if two windows each wait for what the other holds back', async () => {
    const net = network({ buffer: 2 });
    const merged = net.merge([0, 1].map((odd) => net.from(range(200).map((n) => n * 2 + odd))));
    const counts = [0, 1].map((odd) =>
      merged
        .filter((n) => n % 2 === odd)
        .window({ span: 100, time, limit: 10 })
        .map(({ items }) => items.length)
        .collect(),
    );
    expect(await Promise.all(counts)).toEqual([Array(4).fill(50), Array(4).fill(50)]);
  });
});

describe('idle', () => {
  test('time goes on without a quiet input, and waits for it again when it is back', async () => {
    const { a, b, closed, write, moveTo, end } = twoInlets({ idle: 100 });
    await moveTo(50);
    await write(a, 1, 11);
    await moveTo(99);
    expect(closed).toEqual([]);
    await moveTo(100);
    expect(closed).toEqual([[1]]);
    await write(b, 12);
    await write(a, 21);
    expect(closed).toEqual([[1]]);
    await end();
  });

  test('the open windows close when every input is quiet, and stay closed', async () => {
    const { a, closed, warnings, write, moveTo, end } = twoInlets({ idle: 100, lateness: 50 });
    await write(a, 1, 11);
    await moveTo(100);
    expect(closed).toEqual([[1], [11]]);
    await write(a, 12, 21);
    await moveTo(200);
    expect(closed).toEqual([[1], [11], [21]]);
    await end();
    expect(warnings).toEqual([expect.stringContaining('dropped 1 late item.')]);
  });

  test('an input whose items are under way is not quiet', async () => {
    const slow = gate();
    const { net, a, b, closed, write, moveTo, end } = twoInlets({ idle: 100 }, (items) =>
      items.map(async (n) => (n === 2 && (await slow.opened), n)),
    );
    await write(a, 1, 11);
    await write(b, 2);
    await moveTo(1000);
    slow.open();
    await net.idle();
    await end();
    expect(closed).toEqual([[1, 2], [11]]);
  });
});

describe("every: 'item'", () => {
  test('emits as soon as an item has come, and counts an item that is out of order', async () => {
    const net = network();
    const inlet = net.inlet<number>();
    const seen: string[] = [];
    const windows = inlet.window({ span: 10, every: 'item', time });
    windows.to(({ start, end, items }) => seen.push(`[${start},${end}) ${items}`));
    windows.late.to((n) => seen.push(`late ${n}`));
    const running = net.run();
    for (const n of [10, 19, 20, 15, 10]) {
      await inlet.write(n);
      await net.idle();
    }
    expect(seen).toEqual(['[1,11) 10', '[10,20) 10,19', '[11,21) 19,20', '[11,21) 15,19,20', 'late 10']);
    await Promise.all([net.stop(), running]);
  });

  test('by the clock', async () => {
    const { net, moveTo } = networkOnTestClock();
    const inlet = net.inlet<number>();
    const windows = inlet
      .window({ span: 100, every: 'item' })
      .map(({ items }) => items)
      .collect();
    const running = net.run();
    for (const at of [0, 60, 120]) {
      await moveTo(at);
      await inlet.write(at);
    }
    await Promise.all([net.stop(), running]);
    expect(await windows).toEqual([[0], [0, 60], [60, 120]]);
  });

  test('by count', async () => {
    const windows = network().from(range(4)).window({ count: 3, every: 'item' });
    expect(await windows.map(({ items }) => items.join('')).collect()).toEqual(['0', '01', '012', '123']);
  });
});

test('late items are reported only if nobody reads them', async () => {
  const { warnings, logger } = recordingLogger();
  const net = network({ logger });
  const items = net.from([20, 1, 2]);
  items.window({ span: 10, time }).to(() => {});
  const read = items.window({ span: 10, time });
  for (const stream of [read, read.late] as Stream<unknown>[]) stream.to(() => {});
  items.join(net.from([20]), { by: [time, time], time: [time, time], within: 0 }).to(() => {});
  await net.run();
  expect(warnings.sort()).toEqual(
    ['join', 'window'].map(
      (name) => `The node "${name}" dropped 2 late items. Raise its lateness, or read its output "late".`,
    ),
  );
});

test('a file has the same options', async () => {
  const loaded = await loadNetwork(`
name: test
nodes:
  a: { filter: "\${item.side = 'a'}" }
  b: { filter: "\${item.side = 'b'}", from: input }
  recent: { from: [a, b], window: { span: 10ms, every: item, time: "\${item.at}", idle: 1h, limit: 5 } }
  count: { map: "\${$count(item.items)}" }`);
  const items = ['a', 'b'].flatMap((side, index) => range(3).map((n) => ({ side, at: n * 100 + index })));
  expect(await network().from(items).pipe(loaded).collect()).toEqual([1, 2, 1, 2, 1, 2]);
});

test.each([
  [{ span: 10, idle: 5 }, 'options.idle needs time'],
  [{ span: 10, limit: 5 }, 'options.limit needs time'],
  [{ count: 10, idle: 5 }, 'options.idle needs span'],
  [{ span: 10, time, idle: 0 }, 'options.idle must'],
])('the options %j are refused', (options, message) => {
  expect(() =>
    network()
      .from([1])
      .window(options as never),
  ).toThrow(message);
});
