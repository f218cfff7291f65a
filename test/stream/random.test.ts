// Property tests: random networks, and random changes to a running network, are compared with the items that they must
// deliver. STREAM_SEED chooses the cases, and STREAM_RUNS says how many there are.
import fc from 'fast-check';
import { network, type Network, type Stream } from 'millrace/stream';
import { expect, test } from 'vitest';
import { range, relay, sinkInto, turn } from './support.js';

const SETTINGS = {
  seed: Number(process.env.STREAM_SEED ?? 1),
  numRuns: Number(process.env.STREAM_RUNS ?? 300),
};

/** A stream and the items that it must carry. `ordered` says whether they must come in exactly that order. */
interface ExpectedStream {
  stream: Stream<string>;
  items: string[];
  ordered: boolean;
}

/** One random step in building a network. `from` and `other` pick the streams that it takes from. */
const stage = fc.record({
  kind: fc.constantFrom('map', 'filter', 'flatMap', 'batch', 'merge', 'share', 'route', 'loop', 'keyed'),
  from: fc.nat(),
  other: fc.nat(),
  buffer: fc.integer({ min: 1, max: 4 }),
  concurrency: fc.integer({ min: 1, max: 5 }),
  ordered: fc.boolean(),
  pace: fc.array(fc.nat(4), { minLength: 1, maxLength: 5 }),
});
type Stage = typeof stage extends fc.Arbitrary<infer Value> ? Value : never;

/** A number that depends only on the item, so that the network and the expectation make the same choices. */
const checksum = (item: string) => [...item].reduce((sum, char) => sum + char.charCodeAt(0), 0);

/**
 * Wraps `work` so that its calls take the delays in `pace` in turn. 0 returns at once, 1 returns in a microtask, and
 * each further step adds a turn of the event loop. It also checks that no more than `concurrency` calls overlap.
 */
function paced<T>({ pace, concurrency }: Stage, work: (item: string) => T) {
  let calls = 0;
  let active = 0;
  return (item: string) => {
    let wait = pace[calls++ % pace.length];
    if (wait === 0) return work(item);
    return (async () => {
      expect(++active).toBeLessThanOrEqual(concurrency);
      await Promise.resolve();
      while (--wait > 0) await turn();
      active--;
      return work(item);
    })();
  };
}

/** Adds the stage to the network, and returns its output together with the items that the output must carry. */
function addStage(net: Network, known: ExpectedStream[], given: Stage): ExpectedStream {
  const { stream, items, ordered } = known[given.from % known.length];
  const { buffer, concurrency } = given;
  const options = { buffer, concurrency, ordered: given.ordered };
  const keepsOrder = ordered && (given.ordered || concurrency === 1);
  const mark = (item: string) => `${item}m`;
  switch (given.kind) {
    case 'map':
      return { stream: stream.map(paced(given, mark), options), items: items.map(mark), ordered: keepsOrder };
    case 'filter': {
      const keep = (item: string) => checksum(item) % 3 > 0;
      return {
        stream: stream.filter(paced(given, keep), options),
        items: items.filter(keep),
        ordered: keepsOrder,
      };
    }
    case 'flatMap': {
      const many = (item: string) =>
        range(checksum(item) % 7 === 0 ? 6 : checksum(item) % 2).map((n) => `${item}.${n}`);
      return {
        stream: stream.flatMap(paced(given, many), options),
        items: items.flatMap(many),
        ordered: keepsOrder,
      };
    }
    case 'batch':
      return { stream: stream.batch({ size: concurrency, buffer }).flatMap((all) => all), items, ordered };
    case 'merge': {
      const other = known[given.other % known.length];
      return {
        stream: net.merge([stream, other.stream.map(mark)], { buffer }),
        items: [...items, ...other.items.map(mark)],
        ordered: false,
      };
    }
    case 'share': {
      const shared = stream.share({ buffer });
      return {
        stream: net.merge(range(3).map(() => shared.map(paced(given, mark), options))),
        items: items.map(mark),
        ordered: false,
      };
    }
    case 'route': {
      const { a, b } = stream.route(
        ['a', 'b'],
        paced(given, (item) => (checksum(item) % 2 ? 'a' : 'b')),
        options,
      );
      return { stream: net.merge([a, b]), items, ordered: false };
    }
    case 'loop': {
      const step = net.add(
        relay(
          'step',
          paced(given, (item) => `${item}+`),
        ),
        options,
      );
      stream.map(mark).to(step.inputs.in);
      const { again, done } = step.outputs.out.route(
        ['again', 'done'],
        (item) => (item.endsWith('+++') ? 'done' : 'again'),
        { buffer },
      );
      again.to(step.inputs.in);
      return { stream: done, items: items.map((item) => `${item}m+++`), ordered: false };
    }
    case 'keyed': {
      const key = (item: string) => checksum(item) % 4;
      const owners = new Map();
      const work = paced(given, mark);
      const expected = range(4).map((each) => items.filter((item) => key(item) === each));
      const checkOwnerAndWork = (item: string, { instance }: { instance: number }) => {
        expect(owners.get(key(item)) ?? instance).toBe(instance);
        owners.set(key(item), instance);
        if (ordered) expect(item).toBe(expected[key(item)].shift());
        return work(item);
      };
      return {
        stream: stream.map(checkOwnerAndWork, { ...options, key }),
        items: items.map(mark),
        ordered: keepsOrder,
      };
    }
  }
}

test('in a random network no item is lost or doubled, and order and bounds hold, through any pauses', async () => {
  const sources = fc.array(fc.nat(40), { minLength: 1, maxLength: 3 });
  await fc.assert(
    fc.asyncProperty(
      sources,
      fc.array(stage, { maxLength: 10 }),
      fc.array(fc.nat()),
      async (sizes, stages, pauses) => {
        const net = network({ cycles: true, buffer: 2 });
        const known: ExpectedStream[] = sizes.map((size, source) => {
          const items = range(size).map((n) => `${source}:${n}`);
          return { stream: net.from(items), items, ordered: true };
        });
        for (const each of stages) known.push(addStage(net, known, each));
        const results = Promise.all(known.map(({ stream }) => stream.collect()));
        results.catch(() => {});
        await turn();
        for (const choice of pauses) {
          const { nodes } = net.stats();
          if (nodes.every(({ state }) => state === 'ended')) break;
          const name = choice % 4 === 0 ? undefined : nodes[choice % nodes.length].name;
          net.pause(name);
          await net.idle();
          for (const { waiting, concurrency } of net.stats().nodes)
            expect(waiting).toBeLessThanOrEqual(12 + 2 * concurrency + 4);
          net.resume(name);
        }
        await results.then(() => net.stop());
        (await results).forEach((got, index) => {
          const { items, ordered } = known[index];
          expect(ordered ? got : got.toSorted()).toEqual(ordered ? items : items.toSorted());
        });
        for (const { peak, capacity, waiting } of net.stats().links)
          expect([peak <= capacity, waiting]).toEqual([true, 0]);
      },
    ),
    SETTINGS,
  );
});

test('random rewiring of a running chain loses no item and keeps the order', async () => {
  const change = fc.record({ insert: fc.boolean(), place: fc.nat(), turns: fc.nat(3), stage });
  await fc.assert(
    fc.asyncProperty(fc.array(change, { maxLength: 12 }), stage, async (changes, last) => {
      const net = network({ buffer: 3 });
      const seen: string[] = [];
      const inlet = net.inlet<string>();
      const chain: any[] = [{ outputs: { out: inlet } }, net.add(sinkInto(seen, paced(last, String)))];
      inlet.to(chain[1].inputs.in);
      const running = net.run();
      const items = range(120).map(String);
      const writing = Promise.all(items.map(inlet.write));
      for (const { insert, place, turns, stage: given } of changes) {
        for (let left = turns; left > 0; left--) await turn();
        if (insert || chain.length === 2) {
          const at = 1 + (place % (chain.length - 1));
          const { concurrency, buffer } = given;
          const added = net.add(relay('relay', paced(given, String)), { concurrency, buffer });
          void net.disconnect(chain[at - 1].outputs.out, chain[at].inputs.in);
          net.connect(chain[at - 1].outputs.out, added.inputs.in);
          net.connect(added.outputs.out, chain[at].inputs.in);
          chain.splice(at, 0, added);
        } else {
          const at = 1 + (place % (chain.length - 2));
          await net.remove(chain.splice(at, 1)[0]);
          net.connect(chain[at - 1].outputs.out, chain[at].inputs.in);
        }
      }
      inlet.close();
      await Promise.all([writing, running]);
      expect(seen).toEqual(items);
    }),
    SETTINGS,
  );
});
