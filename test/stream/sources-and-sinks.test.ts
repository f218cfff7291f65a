import { PassThrough, Readable, Writable } from 'node:stream';
import { network } from 'millrace/stream';
import { describe, expect, test } from 'vitest';
import { endless, gate, range, networkOnTestClock, turn } from './support.js';

async function* slowly(items: unknown[]) {
  for (const item of items) yield await turn().then(() => item);
}

describe('sources', () => {
  test.each([
    ['an array', () => [1, 2, 3]],
    ['a generator', () => [1, 2, 3].values()],
    ['an async generator', () => slowly([1, 2, 3])],
    ['a Node stream', () => Readable.from([1, 2, 3])],
    ['a web stream', () => Readable.toWeb(Readable.from([1, 2, 3]))],
    ['a function', () => async () => new Set([1, 2, 3])],
  ])('%s', async (_kind, source) => {
    expect(
      await network()
        .from(source() as any)
        .collect(),
    ).toEqual([1, 2, 3]);
  });

  test('any value is an item', async () => {
    const items = [undefined, null, 0, '', false, NaN, []];
    expect(
      await network()
        .from(items)
        .map((item) => item)
        .collect(),
    ).toEqual(items);
  });

  test('a source that waits for ever is closed by a stop', async () => {
    const nodeStream = new PassThrough();
    const cancelled = gate();
    const net = network();
    const never = (async function* () {
      yield await new Promise(() => {});
    })();
    net
      .merge([
        net.from(nodeStream),
        net.from(new ReadableStream({ cancel: () => cancelled.open() })),
        net.from(never),
      ])
      .to(() => {});
    const running = net.run();
    await net.idle();
    await net.stop();
    await Promise.all([running, cancelled.opened]);
    expect(nodeStream.destroyed).toBe(true);
  });

  test('a stream that failed before the start fails the network', async () => {
    const stream = new PassThrough();
    const items = network().from(stream, { name: 'upload' }).collect();
    stream.destroy(new Error('reset'));
    await turn();
    await expect(items).rejects.toThrow('The node "upload" failed: reset');
  });

  test('a ticker does not drift, and skips the ticks that find no room', async () => {
    const { net, moveTo } = networkOnTestClock({ buffer: 1 });
    const seen: number[] = [];
    const sink = net.ticker('1s').to((time) => void seen.push(time));
    const running = net.run();
    await moveTo(2500);
    net.pause(sink);
    await moveTo(10_500);
    net.resume(sink);
    await moveTo(12_000);
    await Promise.all([net.stop(), running]);
    expect(seen).toEqual([1000, 2000, 3000, 4000, 11_000, 12_000]);
  });

  test('an inlet takes writes before the start, makes a writer wait, and opens again at the next start', async () => {
    const net = network({ buffer: 2 });
    const inlet = net.inlet<number>();
    const seen: number[] = [];
    inlet.to((item) => void seen.push(item));
    const written: number[] = [];
    const writes = range(5).map((n) => inlet.write(n).then(() => written.push(n)));
    await turn();
    expect(written).toEqual([0, 1]);
    inlet.close();
    await expect(inlet.write(9)).rejects.toMatchObject({ code: 'CLOSED' });
    await Promise.all([net.run(), ...writes]);
    const again = net.run();
    await inlet.write(5);
    await Promise.all([net.stop(), again]);
    expect(seen).toEqual(range(6));
  });

  test('a pending write is rejected when the network fails', async () => {
    const net = network({ buffer: 1 });
    const inlet = net.inlet<number>();
    inlet.to(() => turn().then(() => Promise.reject(new Error('no'))));
    const writes = Promise.allSettled(range(20).map((n) => inlet.write(n)));
    await expect(net.run()).rejects.toThrow('no');
    expect((await writes).at(-1)).toMatchObject({ status: 'rejected', reason: { code: 'CLOSED' } });
  });
});

describe('sinks', () => {
  test('a slow Node stream slows the source, and is ended', async () => {
    const source = endless();
    const written: number[] = [];
    let ahead = 0;
    const stream = new Writable({
      objectMode: true,
      highWaterMark: 2,
      write(item, _, done) {
        ahead = Math.max(ahead, source.read - written.push(item));
        setImmediate(done);
      },
    });
    const net = network({ buffer: 3 });
    net.from(source.items).take(200).to(stream);
    await net.run();
    expect(written).toEqual(range(200));
    expect(ahead).toBeLessThanOrEqual(10);
    expect(stream.writableFinished).toBe(true);
  });

  test('a web stream is written and closed, and end: false leaves a stream open', async () => {
    const written: unknown[] = [];
    const open = new PassThrough();
    const net = network();
    const letters = net.from('ab');
    letters.to(
      new WritableStream({
        write: (item) => void written.push(item),
        close: () => void written.push('closed'),
      }),
    );
    letters.to(open, { end: false });
    await net.run();
    expect(written).toEqual(['a', 'b', 'closed']);
    expect(open.writable).toBe(true);
    expect((await open.end().toArray()).join('')).toBe('ab');
  });

  test('a stream that fails between two items fails the network', async () => {
    const net = network();
    const stream = new PassThrough();
    net.inlet().to(stream, { name: 'file' });
    const running = net.run();
    await net.idle();
    stream.destroy(new Error('disk full'));
    await expect(running).rejects.toThrow('The node "file" failed: disk full');
  });

  test('collect works with and without a call of run()', async () => {
    const net = network();
    const numbers = net.from([1, 2]);
    const [first, second] = [numbers.collect(), numbers.map((n) => -n).collect()];
    await net.run();
    expect(await Promise.all([first, second])).toEqual([
      [1, 2],
      [-1, -2],
    ]);
    await net.remove('map');
    expect(await numbers.collect()).toEqual([1, 2]);
  });

  test('a loop gets every item, and then the failure', async () => {
    const net = network();
    const inlet = net.inlet<number>();
    const seen: number[] = [];
    await inlet.write(1);
    const loop = async () => {
      for await (const n of inlet.map((item) => (item === 3 ? Promise.reject(new Error('three')) : item))) {
        seen.push(n);
        await inlet.write(n + 1);
      }
    };
    await expect(loop()).rejects.toThrow('The node "map" failed: three');
    expect(seen).toEqual([1, 2]);
    const all = [];
    for await (const n of network().from(range(500))) all.push(n);
    expect(all).toEqual(range(500));
  });

  test('leaving a loop closes the nodes that fed only the loop, and no others', async () => {
    const alone = endless();
    for await (const n of network()
      .from(alone.items)
      .map((item) => item))
      if (n === 100) break;
    expect(alone.closed).toBe(true);

    const numbers = network().from(range(1000));
    const all = numbers.collect();
    for await (const n of numbers) if (n === 3) break;
    expect(await all).toEqual(range(1000));
  });
});
