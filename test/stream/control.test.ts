// Tests of a network as a whole: its checks, cycles, changes while it runs, how it ends, and what it reports.
import { network, node, port, requestPort, subnetwork } from 'millrace/stream';
import { describe, expect, test } from 'vitest';
import { endless, gate, range, relay, sinkInto, networkOnTestClock, turn } from './support.js';

const ignore = () => {};

describe('before the start', () => {
  test('an empty network, an isolated node, an unconnected port and a cycle are each named', async () => {
    const net = network();
    await expect(net.run()).rejects.toMatchObject({
      code: 'INVALID_FLOW',
      message: expect.stringContaining('It has no nodes'),
    });
    net.from([1]).map(String);
    net.add(relay('alone'));
    net.add(relay('unfed')).outputs.out.to(ignore);
    const loop = net.add(relay('loop'));
    loop.outputs.out.map(String, { name: 'back' }).to(loop.inputs.in);
    await expect(net.run()).rejects.toThrow(
      'The network cannot run. Nothing takes the output "out" of "map". The node "alone" is connected to nothing. ' +
        'Nothing feeds the input "in" of "unfed". There is a cycle through "loop", "back". If that is meant, set cycles: true.',
    );
  });
});

describe('cycles', () => {
  test.each([1, 50])(
    'a cycle that never multiplies its items cannot fill up, and ends once it is idle (concurrency %i)',
    async (concurrency) => {
      const net = network({ cycles: true, buffer: 1 });
      const step = net.add(
        relay('step', ([n, left]) => [n, left - 1]),
        { concurrency },
      );
      net
        .from(range(500))
        .map((n) => [n, (n % 7) + 1])
        .to(step.inputs.in);
      const { again, done } = step.outputs.out.route(['again', 'done'], ([, left]) =>
        left > 0 ? 'again' : 'done',
      );
      again.to(step.inputs.in);
      expect((await done.map(([n]) => n).collect()).sort((a, b) => a - b)).toEqual(range(500));
    },
  );

  test('what a flush sends round again is not lost, and an idle cycle ends while other sources go on', async () => {
    const net = network({ cycles: true });
    const entry = net.add(relay());
    net.from([3, 2]).to(entry.inputs.in);
    const less = entry.outputs.out.batch({ size: 100 }).flatMap((all) => all.map((n) => n - 1));
    less.filter((n) => n > 0).to(entry.inputs.in);
    const seen = less.collect();
    net.inlet().to(ignore);
    const running = net.run();
    expect(await seen).toEqual([2, 1, 1, 0, 0]);
    await Promise.all([net.stop(), running]);
  });

  test('a cycle that overflows fails at once, even while a source is open, and works with a larger buffer', async () => {
    const crawl = (buffer: number) => {
      const net = network({ cycles: true, buffer: 2 });
      const seeds = net.inlet<number>();
      const fetch = net.add(relay('fetch'));
      seeds.to(fetch.inputs.in);
      fetch.outputs.out
        .flatMap((depth) => (depth < 6 ? [depth + 1, depth + 1] : []), { name: 'links' })
        .to(fetch.inputs.in, { buffer });
      void seeds.write(0);
      if (buffer === Infinity) seeds.close();
      return fetch.outputs.out.collect();
    };
    await expect(crawl(2)).rejects.toThrow(
      /deadlocked at .*These links are full: links.out → fetch.in, fetch.out → links.in/,
    );
    expect(await crawl(Infinity)).toHaveLength(127);
  });

  test('a zip that one side starves, and two nodes that ask each other, are deadlocks too', async () => {
    const net = network({ buffer: 2 });
    const numbers = net.from(range(100));
    await expect(net.zip([numbers, numbers.filter((n) => n > 50)]).collect()).rejects.toThrow(
      'from.out → zip.0',
    );

    const echo = node({
      name: 'echo',
      inputs: { in: port(), asked: requestPort() },
      outputs: { ask: requestPort() },
      create: ({ emit }) => ({ on: { in: emit.ask, asked: emit.ask } }),
    });
    const pair = network({ cycles: true });
    const [a, b] = [pair.add(echo), pair.add(echo)];
    pair.from([1]).to(a.inputs.in);
    pair.from([]).to(b.inputs.in);
    pair.connect(a.outputs.ask, b.inputs.asked);
    pair.connect(b.outputs.ask, a.inputs.asked);
    await expect(pair.run()).rejects.toThrow('deadlocked at "echo", "echo2"');
  });
});

describe('changes to a running network', () => {
  /** Starts a network in which a source of 300 items feeds a slow sink. Resolves once 20 items have arrived. */
  async function startSlowNetwork(buffer = 4) {
    const net = network({ buffer });
    const seen: any[] = [];
    const source = net.from(range(300));
    const sink = net.add(sinkInto(seen, turn));
    source.to(sink.inputs.in);
    const running = net.run();
    const waitForItems = async (count: number) => {
      while (seen.length < count) await turn();
    };
    await waitForItems(20);
    return { net, seen, source, sink, running, waitForItems };
  }

  test('a pause holds every item where it is, and a resume lets them go on', async () => {
    const { net, seen, running } = await startSlowNetwork();
    net.pause();
    const before = seen.length;
    for (let turns = 0; turns < 10; turns++) await net.idle();
    expect(seen.length).toBe(before);
    expect(net.stats().nodes[1]).toMatchObject({ state: 'paused', waiting: 4 });
    net.resume();
    await running;
    expect(seen).toEqual(range(300));
  });

  test('a node is put into a link and taken out again, and every item arrives in order', async () => {
    const { net, seen, source, sink, running, waitForItems } = await startSlowNetwork();
    void net.disconnect(source, sink.inputs.in);
    const negated = source.batch({ size: 7 }).flatMap((all) => all.map((n) => -n));
    negated.to(sink.inputs.in);
    await waitForItems(100);
    await net.remove('batch');
    await net.remove(negated);
    await net.idle();
    source.to(sink.inputs.in);
    await running;
    expect(seen.map(Math.abs)).toEqual(range(300));
    expect([seen[0], Math.sign(seen[80]), seen[299]]).toEqual([0, -1, 299]);
    expect(net.stats().nodes.map(({ name }) => name)).toEqual(['from', 'sink']);
  });

  test('a sub-network is removed as one node', async () => {
    const { net, seen, source, sink, running, waitForItems } = await startSlowNetwork();
    await net.disconnect(source, sink.inputs.in);
    const sub = subnetwork({
      name: 'sub',
      inputs: { in: port<number>() },
      build: (inputs) => ({ out: inputs.in.batch({ size: 9 }).flatMap((all) => all) }),
    });
    source.pipe(sub).to(sink.inputs.in);
    await waitForItems(100);
    await net.remove('sub');
    source.to(sink.inputs.in);
    await running;
    expect(seen).toEqual(range(300));
  });

  test('a consumer that joins gets the rest, and one that is cut off does not keep the network from ending', async () => {
    const { net, seen, source, sink, running } = await startSlowNetwork();
    const rest = source.collect();
    await net.disconnect(source, sink.inputs.in);
    await running;
    expect([...seen, ...(await rest)]).toEqual(range(300));
  });

  test('changes that would lose items or make a cycle are refused', async () => {
    const { net, source, sink, running } = await startSlowNetwork();
    const middle = net.add(relay());
    expect(() => middle.outputs.out.to(middle.inputs.in)).toThrow('There is a cycle through "relay"');
    source.to(middle.inputs.in);
    await expect.poll(() => net.stats().nodes[2].waiting).toBeGreaterThan(0);
    await expect(net.remove(middle)).rejects.toThrow('The items in "relay" would be lost');
    await expect(net.remove('relai')).rejects.toThrow('Did you mean "relay"?');
    middle.outputs.out.to(sink.inputs.in);
    await running;
  });
});

describe('stopping and failing', () => {
  /** Defines a sink that calls `work` for each item, and notes its `flush` and `close` in `log`. */
  const loggingSink = (log: string[], work: (item: any, ctx: any) => unknown = ignore) =>
    node({
      name: 'sink',
      inputs: { in: port() },
      create: (ctx) => ({
        on: { in: (item) => work(item, ctx) },
        flush: () => log.push('flush'),
        close: () => turn().then(() => log.push('close')),
      }),
    });

  test('a stop lets through all that was read, even from a pause, and the network runs again', async () => {
    const net = network();
    const source = endless();
    const seen: number[] = [];
    const log: string[] = [];
    net
      .from(source.items)
      .batch({ size: 1000 })
      .flatMap((all) => all)
      .to(net.add(loggingSink(log, (n) => seen.push(n))).inputs.in);
    for (let runs = 0; runs < 2; runs++) {
      const running = net.run();
      await turn();
      net.pause();
      await Promise.all([net.stop(), running]);
      expect(seen).toEqual(range(source.read));
    }
    expect(log).toEqual(['flush', 'close', 'flush', 'close']);
  });

  test('a source that can be read only once fails the second start', async () => {
    const net = network();
    net.from([1].values()).to(ignore);
    await net.run();
    await expect(net.run()).rejects.toThrow('can be read only once');
  });

  test('past its grace, a stop says what was dropped, aborts the calls and cleans up', async () => {
    const { net, moveTo } = networkOnTestClock();
    const log: string[] = [];
    net
      .from(range(5))
      .to(
        net.add(
          loggingSink(log, (_, ctx) => ctx.sleep('1h').then(() => log.push(`aborted ${ctx.signal.aborted}`))),
        ).inputs.in,
      );
    void net.run().catch(ignore);
    await net.idle();
    const stopping = expect(net.stop({ grace: '5s' })).rejects.toMatchObject({
      code: 'TIMEOUT',
      message: expect.stringContaining('5 at "sink"'),
    });
    await moveTo(5000);
    await stopping;
    expect(log).toEqual(['aborted true', 'close']);
  });

  test('an abort ends the network although a handler never returns, and an aborted signal starts no node', async () => {
    const net = network();
    const log: string[] = [];
    const abort = new AbortController();
    const began = gate();
    net.from([1]).to(net.add(loggingSink(log, () => new Promise(() => began.open()))).inputs.in);
    const running = net.run({ signal: abort.signal });
    await began.opened;
    abort.abort('why');
    await expect(running).rejects.toMatchObject({ code: 'CANCELLED', cause: 'why' });
    await expect(net.run({ signal: abort.signal })).rejects.toMatchObject({ code: 'CANCELLED' });
    expect(log).toEqual(['close']);
  });

  test.each([new Error('bad'), 'bad', undefined])(
    'an error (%s) names its node, closes the sources and cleans up',
    async (thrown) => {
      const net = network();
      const log: string[] = [];
      const source = endless();
      const fail = (n: number) => {
        if (n === 100) throw thrown;
      };
      net
        .from(source.items)
        .map(fail, { name: 'failing' })
        .to(net.add(loggingSink(log)).inputs.in);
      const error = await net.run().catch((each) => each);
      expect(error).toMatchObject({
        code: 'TASK_FAILED',
        path: 'failing',
        message: expect.stringMatching(/^The node "failing" failed: .*(bad|undefined)/),
      });
      expect([error.cause, source.closed, log]).toEqual([thrown, true, ['close']]);
    },
  );

  test.each(['create', 'key', 'flush', 'close', 'accepts'])(
    'an error in %s is reported, and the other nodes clean up',
    async (failingHook) => {
      const net = network();
      const log: string[] = [];
      /** Returns a function that throws only if it stands for the hook under test. */
      const hook = (name: string) => () => {
        if (name === failingHook) throw new Error(name);
        return true;
      };
      const faulty = node({
        name: 'faulty',
        inputs: { in: port() },
        create() {
          hook('create')();
          return { on: { in: ignore }, flush: hook('flush'), close: hook('close'), accepts: hook('accepts') };
        },
      });
      const source = net.from([1]);
      source.to(net.add(faulty, { concurrency: 2, key: hook('key') }).inputs.in);
      source.to(net.add(loggingSink(log)).inputs.in);
      await expect(net.run()).rejects.toThrow(`The node "faulty" failed: ${failingHook}`);
      expect(log.at(-1)).toBe('close');
    },
  );

  test('errors do not stop the network while the errors stream is connected', async () => {
    const parsed = network()
      .from(['1', '{', '3'])
      .map(async (text) => JSON.parse(text), { name: 'parse', concurrency: 2 });
    expect(await Promise.all([parsed.collect(), parsed.errors.collect()])).toEqual([
      [1, 3],
      [{ node: 'parse', item: '{', error: expect.any(SyntaxError) }],
    ]);
  });
});

describe('statistics, traces and graphs', () => {
  test('the counts add up, and the bottleneck is the node that the others wait for', async () => {
    const net = network({ buffer: 2 });
    const hold = gate();
    net
      .from(range(20))
      .filter(async (n) => n % 2 === 0)
      .map(() => hold.opened, { name: 'slow' })
      .to(ignore);
    const running = net.run();
    await expect.poll(() => net.stats().bottleneck).toBe('slow');
    expect(net.stats().links.map(({ waiting }) => waiting)).toEqual([2, 2, 0]);
    expect(net.graph()).toContain('n1 -->|"1 and 2 waiting"| n2');
    hold.open();
    await running;
    const { nodes, links } = net.stats();
    expect(nodes.map(({ received, emitted }) => [received, emitted.out])).toEqual([
      [0, 20],
      [20, 10],
      [10, 10],
      [10, undefined],
    ]);
    expect(links[1]).toMatchObject({ from: 'filter.out', to: 'slow.in', passed: 10, peak: 2, capacity: 2 });
    expect(links[1].fullMs).toBeGreaterThan(0);
  });

  test('a trace follows an item through what it becomes', async () => {
    const hops: string[] = [];
    const net = network({
      trace: ({ trace, from, to, item }) => trace === 2 && hops.push(`${from} ${to} ${item}`),
    });
    await net
      .from(['a', 'b'])
      .map(async (text) => text + text, { concurrency: 2 })
      .flatMap((text) => [1, text])
      .collect();
    expect(hops).toEqual([
      'from.out map.in b',
      'map.out flatMap.in bb',
      'flatMap.out collect.in 1',
      'flatMap.out collect.in bb',
    ]);
  });

  test('a node name is escaped in both graph formats', () => {
    const net = network();
    net.from([], { name: 'a"]; <b>' }).window({ span: 1 }).late.to(ignore);
    expect(net.graph()).toBe(
      'flowchart TD\n  n0["a#34;#93;#59; #60;b#62;"]\n  n1["window"]\n  n2["to"]\n  n0 --> n1\n  n1 -->|"late"| n2',
    );
    expect(net.graph('dot')).toContain('n0 [label="a\\"]; <b>"];');
  });
});
