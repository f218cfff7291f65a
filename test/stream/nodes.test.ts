// Tests of single nodes and of the ways to connect them: operators, custom nodes, requests, sub-networks and threads.
import { AsyncLocalStorage } from 'node:async_hooks';
import { network, node, port, requestPort, subnetwork } from 'millrace/stream';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { endless, gate, range, sinkInto, turn } from './support.js';
import { hidden, squarer, tally } from './thread-nodes.js';

const turns = async (count: number) => {
  while (count-- > 0) await turn();
};

describe('stages', () => {
  test('map, filter, flatMap, take and reduce, with and without promises', async () => {
    const sums = network()
      .from(endless().items)
      .map((n) => (n % 2 ? n : Promise.resolve(n)))
      .filter(async (n) => n % 3 === 0)
      .flatMap(async function* (n) {
        yield* [n, n];
      })
      .take(6)
      .reduce(async (all, n) => `${all}${n}`, '>');
    expect(await sums.collect()).toEqual(['>003366']);
  });

  test('an endless flatMap is read only as far as there is room, and is closed', async () => {
    const inner = endless();
    expect(await network({ buffer: 2 }).from([1]).flatMap(inner.items).take(3).collect()).toEqual([0, 1, 2]);
    expect(inner.closed).toBe(true);
    expect(inner.read).toBeLessThan(10);
  });

  test('parallel calls keep the order, unless ordered is false', async () => {
    const mapInParallel = (ordered: boolean) =>
      network()
        .from([9, 1, 5])
        .map((n) => turns(n).then(() => n), { concurrency: 3, ordered })
        .collect();
    expect([await mapInParallel(true), await mapInParallel(false)]).toEqual([
      [9, 1, 5],
      [1, 5, 9],
    ]);
  });

  test('while one call is slow, later calls run ahead of it by no more than the buffer', async () => {
    const source = endless();
    const slow = gate();
    let started = 0;
    const net = network({ buffer: 5 });
    const items = net
      .from(source.items)
      .map(
        (n) => {
          started++;
          return n === 0 ? slow.opened.then(() => n) : n;
        },
        { concurrency: 4 },
      )
      .take(50)
      .collect();
    const running = net.run();
    await net.idle();
    expect(started).toBe(4 + 5);
    slow.open();
    await running;
    expect(await items).toEqual(range(50));
  });

  test('an endless synchronous network does not starve the event loop', async () => {
    const net = network();
    net.from(endless().items).to(() => {});
    await expect(net.run({ signal: AbortSignal.timeout(20) })).rejects.toMatchObject({ code: 'CANCELLED' });
  });

  test("a handler does not inherit a writer's AsyncLocalStorage", async () => {
    const storage = new AsyncLocalStorage();
    const net = network();
    const inlet = net.inlet();
    const seen = inlet.map(() => storage.getStore()).collect();
    const running = storage.run('run', () => net.run());
    await net.idle();
    await storage.run('writer', () => inlet.write(1));
    inlet.close();
    await running;
    expect(await seen).toEqual(['run']);
  });
});

describe('custom nodes', () => {
  /** Gathers the items of both inputs and emits them as one text at the end. `ends` reports each input's end. */
  const gatherer = node({
    name: 'gatherer',
    inputs: { words: port<string>(), numbers: port<number>() },
    outputs: { out: port<string>(), ends: port<string>(), spare: port<number>({ optional: true }) },
    params: z.object({ mark: z.string().default('#') }).prefault({}),
    create({ emit, params, instance }) {
      const seen: unknown[] = [];
      return {
        on: { words: (word) => seen.push(word), numbers: (n) => emit.spare(seen.push(n)) },
        ended: (input) => emit.ends(`${instance} ${input}`),
        flush: () => emit.out(`${params.mark}${seen.join()}`),
      };
    },
  });

  test('have named ports, state for each instance, and one instance for each key', async () => {
    const net = network();
    const { inputs, outputs } = net.add(gatherer, { concurrency: 3, key: (item) => String(item)[0] });
    net.from(range(60).map((n) => `${'abcdef'[n % 6]}${n}`)).to(inputs.words);
    net.from([7]).to(inputs.numbers);
    const [lists, ends] = await Promise.all([outputs.out.collect(), outputs.ends.collect()]);
    expect(ends.sort()).toEqual(range(3).flatMap((n) => [`${n} numbers`, `${n} words`]));
    expect(lists.filter((list) => list !== '#').length).toBeGreaterThan(1);
    for (const [index, letter] of [...'abcdef'].entries()) {
      const mine = lists.map((list) => list.match(new RegExp(`${letter}\\d+`, 'g'))).filter(Boolean);
      expect(mine).toEqual([range(10).map((n) => `${letter}${n * 6 + index}`)]);
    }
  });

  test.each([
    [() => network().add(gatherer, { params: { mark: 1 } as any }), 'options.params.mark'],
    [() => network().add(gatherer, { concurency: 2 } as any), 'Did you mean "concurrency"?'],
    [
      () =>
        network()
          .from([1])
          .batch({ size: 2, concurrency: 2 } as any),
      'options.concurrency is not an option',
    ],
    [() => network().from([1]).map(String, { name: 'from' }), '"from" is taken'],
    [
      () => network().from([1]).map(String, { buffer: 0 }),
      'options.buffer must be a whole number of 1 or more',
    ],
    [
      () =>
        network()
          .from([1])
          .pipe(gatherer as never),
      'must have one input',
    ],
    [() => network().from(7 as any), 'source must be an iterable'],
    [() => network().from([1]).to(network().add(gatherer).inputs.numbers), 'belongs to another network'],
    [
      () =>
        network()
          .from([1])
          .to(network().from([]) as any),
      'must be an input of a node',
    ],
    [
      () => node({ name: 'x', outputs: { errors: port() }, create: () => ({ produce() {} }) }),
      'every node has',
    ],
  ])('a mistake in wiring throws at once: %#', (makeMistake, message) => {
    expect(makeMistake).toThrow(message);
  });

  test('a missing handler is named at the start', async () => {
    const net = network();
    net
      .from([])
      .to(net.add(node({ name: 'x', inputs: { a: port() }, create: () => ({ on: {} }) as any })).inputs.a);
    await expect(net.run()).rejects.toThrow('The node "x" failed: create().on.a must be a function');
  });
});

describe('fan-out and fan-in', () => {
  test('a broadcast moves at the pace of its slowest consumer', async () => {
    const net = network({ buffer: 2 });
    const [quick, slow] = [[], []];
    const hold = gate();
    const numbers = net.from(range(100));
    numbers.to(net.add(sinkInto(quick)).inputs.in);
    numbers.to(net.add(sinkInto(slow, () => hold.opened)).inputs.in);
    const running = net.run();
    await net.idle();
    expect([quick, slow]).toEqual([[0, 1, 2], [0]]);
    hold.open();
    await running;
    expect([quick, slow]).toEqual([range(100), range(100)]);
  });

  test('a shared stream leaves no item waiting behind a busy consumer', async () => {
    const net = network();
    const [quick, slow] = [[], []];
    const hold = gate();
    const numbers = net.from(range(100)).share();
    numbers.to(net.add(sinkInto(slow, () => hold.opened)).inputs.in);
    numbers.to(net.add(sinkInto(quick)).inputs.in);
    const running = net.run();
    await net.idle();
    expect([slow.length, quick.length]).toEqual([1, 99]);
    hold.open();
    await running;
    expect([...slow, ...quick].sort((a, b) => a - b)).toEqual(range(100));
  });

  test('a route sends each item to one output, and an unknown route is an error', async () => {
    const routes = network()
      .from([1, 2, 3, 40])
      .route(['odd', 'even'], (n) => (n > 9 ? ('huge' as any) : n % 2 ? 'odd' : 'even'));
    const [odd, even, errors] = await Promise.all([
      routes.odd.collect(),
      routes.even.collect(),
      routes.odd.errors.collect(),
    ]);
    expect([odd, even]).toEqual([[1, 3], [2]]);
    expect(errors).toMatchObject([
      { item: 40, error: { message: "The route must be one of odd, even, not 'huge'." } },
    ]);
  });

  test('a merge starves no input, and a zip ends with its shortest input', async () => {
    const net = network();
    const [many, other] = [endless(), endless()];
    const merged = net
      .merge([net.from(many.items), net.from(['x'])])
      .filter((item) => item === 'x')
      .take(1);
    const rows = net.zip([net.from(other.items), net.from('ab'), net.from([true, false, true])]);
    expect(await Promise.all([merged.collect(), rows.collect(), net.run()])).toEqual([
      ['x'],
      [
        [0, 'a', true],
        [1, 'b', false],
      ],
      undefined,
    ]);
    expect([many.closed, other.closed]).toEqual([true, true]);
  });
});

describe('requests', () => {
  const asker = node({
    name: 'asker',
    inputs: { in: port<number>() },
    outputs: { square: requestPort<number, number>(), out: port<unknown>() },
    create: ({ emit }) => ({
      on: { in: async (n) => emit.out(await emit.square(n).catch((error) => error.message)) },
    }),
  });
  const replier = node({
    name: 'replier',
    inputs: { asked: requestPort<number, number>() },
    create: () => ({
      on: { asked: (n) => turns(n % 3).then(() => (n === 4 ? Promise.reject(new Error('not 4')) : n * n)) },
    }),
  });

  test('each request gets its own reply or error, from whichever replier is free', async () => {
    const net = network();
    const { inputs, outputs } = net.add(asker, { concurrency: 5 });
    net.from(range(30)).to(inputs.in);
    for (const each of [net.add(replier), net.add(replier, { concurrency: 2 })])
      net.connect(outputs.square, each.inputs.asked);
    expect(await outputs.out.collect()).toEqual(range(30).map((n) => (n === 4 ? 'not 4' : n * n)));
    expect(
      net.stats().nodes.filter(({ name, received }) => name.startsWith('replier') && received > 0),
    ).toHaveLength(2);
  });

  test('a replier may be on a thread, and an output of items cannot be connected to it', async () => {
    const net = network();
    const { inputs, outputs } = net.add(asker);
    const { asked } = net.add(squarer).inputs;
    expect(() => net.connect(outputs.out, asked as any)).toThrow('only one is a request port');
    net.from([2, 3]).to(inputs.in);
    net.connect(outputs.square, asked);
    expect(await outputs.out.collect()).toEqual([4, 9]);
  });
});

test('a sub-network can be added any number of times, and nested to any depth', async () => {
  const times = subnetwork({
    name: 'times',
    inputs: { in: port<number>() },
    params: z.number(),
    build: (inputs, _net, factor) => ({ out: inputs.in.map((n) => n * factor) }),
  });
  const both = subnetwork({
    name: 'both',
    inputs: { numbers: port<number>() },
    build: ({ numbers }, net) => ({
      out: net.zip([numbers.pipe(times, { params: 2 }), numbers.pipe(times, { params: 3 })]),
    }),
  });
  const net = network();
  expect(await net.from([1, 2]).pipe(both).map(String).collect()).toEqual(['2,3', '4,6']);
  expect(net.stats().nodes.map(({ name }) => name)).toEqual(
    expect.arrayContaining(['both/times2/map', 'map']),
  );
});

describe('threads', () => {
  test('each instance has its own thread, state and params', async () => {
    const ends = await network()
      .from(range(40))
      .pipe(tally, { concurrency: 2, key: (n) => n % 8, params: 'p' })
      .collect();
    expect(new Set([0, ...ends.map(({ threadId }) => threadId)]).size).toBe(3);
    expect(ends.map(({ params }) => params)).toEqual(['p', 'p']);
    expect(ends.flatMap(({ seen }) => seen).sort((a, b) => a - b)).toEqual(range(40));
  });

  test('an error, or an item that cannot be cloned, fails that item alone', async () => {
    const out = network()
      .from(['throw', 'function', () => {}, 1])
      .pipe(tally);
    const [[end], errors] = await Promise.all([out.collect(), out.errors.collect()]);
    expect(end.seen).toEqual([1]);
    expect(errors.map(({ error }: any) => error.name)).toEqual([
      'RangeError',
      'DataCloneError',
      'DataCloneError',
    ]);
  });

  test('a thread that emits without end is held back, and one that spins is ended by an abort', async () => {
    const net = network();
    expect(await net.from(['endless']).pipe(tally).take(1000).collect()).toEqual(range(1000));
    expect(net.stats().nodes[1].emitted.out).toBeLessThan(2000);

    const spinning = network();
    const abort = new AbortController();
    spinning
      .from(['spin'])
      .pipe(tally)
      .to(() => {});
    const running = spinning.run({ signal: abort.signal });
    await expect.poll(() => spinning.stats().nodes[1].active).toBe(1);
    abort.abort();
    await expect(running).rejects.toMatchObject({ code: 'CANCELLED' });
  });

  test('a thread that dies, or cannot find its node, stops the network', async () => {
    await expect(network().from(['exit']).pipe(tally).collect()).rejects.toThrow(
      '"tally" failed: Its thread exited with code 3',
    );
    const net = network();
    net.from([1]).to(net.add(hidden()).inputs.in);
    await expect(net.run()).rejects.toThrow('does not export the node hidden');
  });
});
