// Builds random networks in which sources that are each in time order meet, and compares their windows on event time
// with a plain computation.
import fc from 'fast-check';
import { network, node, port, subnetwork, type Network, type Stream } from 'millrace/stream';
import { expect, test } from 'vitest';
import { range, relay, turn } from './support.js';

interface Event {
  id: number;
  at: number;
}
type Events = Stream<Event>;

const RUNS = { numRuns: 150, seed: 11 };
const isKept = ({ id }: Event) => id % 5 !== 0;
/** Takes longer for some items than for others, so that parallel calls end out of order. */
async function uneven(event: Event) {
  if (event.id % 7 === 0) await turn();
  return event;
}
const copying = subnetwork({
  name: 'copying',
  inputs: { in: port<Event>() },
  build: (inputs) => ({ out: inputs.in.map((event) => ({ ...event })) }),
});
const twoPorts = node({
  name: 'twoPorts',
  inputs: { a: port<Event>(), b: port<Event>() },
  outputs: { out: port<Event>() },
  create: ({ emit }) => ({ on: { a: emit.out, b: emit.out } }),
});

/** Each of these passes on all its items, except `filter`. */
const STAGES: Record<string, (events: Events, net: Network) => Events> = {
  reshape: (events) =>
    events
      .map(({ id, at }) => `${id} ${at}`)
      .map((text) => {
        const [id, at] = text.split(' ').map(Number);
        return { id, at };
      }),
  filter: (events) => events.filter(isKept),
  slow: (events) => events.map(uneven),
  parallel: (events) => events.map(uneven, { concurrency: 4 }),
  unordered: (events) => events.map(uneven, { concurrency: 4, ordered: false }),
  keyed: (events) => events.map(uneven, { concurrency: 3, ordered: false, key: ({ id }) => id % 4 }),
  flatMap: (events) => events.flatMap((event) => [event]),
  subnetwork: (events) => events.pipe(copying),
  dropDuplicates: (events) => events.dropDuplicates({ within: 5, by: ({ id }) => id, time: ({ at }) => at }),
  routed(events, net) {
    const { rare, usual } = events.route(['rare', 'usual'], ({ id }) => (id % 13 === 0 ? 'rare' : 'usual'));
    return net.merge([rare.map(uneven), usual]);
  },
  shared(events, net) {
    const shared = events.share();
    return net.merge([shared.map(uneven), shared.map(uneven)]);
  },
};

const MEETINGS: Record<string, (a: Events, b: Events, net: Network) => Events> = {
  merge: (a, b, net) => net.merge([a, b]),
  onePort(a, b, net) {
    const { inputs, outputs } = net.add(relay(), { concurrency: 2 });
    for (const events of [a, b]) events.to(inputs.in);
    return outputs.out;
  },
  twoPorts(a, b, net) {
    const { inputs, outputs } = net.add(twoPorts);
    a.to(inputs.a);
    b.to(inputs.b);
    return outputs.out;
  },
};

type Tree = { stages: string[] } & ({ gaps: number[] } | { meeting: string; a: Tree; b: Tree });
const stages = fc.array(fc.constantFrom(...Object.keys(STAGES)), { maxLength: 2 });
const source = fc.record({
  stages,
  gaps: fc.constantFrom(1, 5, 40).chain((most) => fc.array(fc.nat(most), { maxLength: 60, size: 'max' })),
});
const meetingOf = (part: fc.Arbitrary<Tree>): fc.Arbitrary<Tree> =>
  fc.record({ stages, meeting: fc.constantFrom(...Object.keys(MEETINGS)), a: part, b: part });
const tree = meetingOf(fc.oneof(source, meetingOf(source)));
const pacing = fc.record({ buffer: fc.constantFrom(1, 3, 64), isTraced: fc.boolean() });

/** Returns a network, and a function that adds a tree to it and also gives the events that must come out. */
function setUp({ buffer, isTraced }: { buffer: number; isTraced: boolean }) {
  const net = network({ buffer, trace: isTraced ? () => {} : undefined });
  let id = 0;
  function add(part: Tree): { stream: Events; events: Event[] } {
    let stream: Events;
    let events: Event[];
    if ('gaps' in part) {
      let at = 0;
      events = part.gaps.map((gap) => ({ id: id++, at: (at += gap) }));
      stream = net.from(events);
    } else {
      const [a, b] = [add(part.a), add(part.b)];
      events = [...a.events, ...b.events];
      stream = MEETINGS[part.meeting](a.stream, b.stream, net);
    }
    for (const name of part.stages) stream = STAGES[name](stream, net);
    return { stream, events: part.stages.includes('filter') ? events.filter(isKept) : events };
  }
  return { net, add };
}

const time = ({ at }: Event) => at;
const by = ({ id }: Event) => id % 2;
const limit = fc.constantFrom(1, 10, 10_000);
const textOf = (key: unknown, start: number, events: Event[]) =>
  `${key} ${start}: ${events.map(({ id }) => id).sort()}`;

function plainWindows(events: Event[], span: number, every: number) {
  const starts = new Set(
    events.flatMap(({ at }) => range(span / every).map((n) => (Math.floor(at / every) - n) * every)),
  );
  return [...starts].flatMap((start) =>
    [0, 1].flatMap((key) => {
      const inside = events.filter(
        (event) => by(event) === key && event.at >= start && event.at < start + span,
      );
      return inside.length > 0 ? [textOf(key, start, inside)] : [];
    }),
  );
}

test('windows over sources that meet are those of a plain computation', async () => {
  await fc.assert(
    fc.asyncProperty(tree, pacing, limit, fc.constantFrom(10, 30), async (shape, pace, limit, span) => {
      const { stream, events } = setUp(pace).add(shape);
      const windows = await stream.window({ span, every: 10, time, by, limit }).collect();
      expect(windows.map(({ key, start, items }) => textOf(key, start, items)).sort()).toEqual(
        plainWindows(events, span, 10).sort(),
      );
    }),
    RUNS,
  );
});

test('each item gets the window that ends with it', async () => {
  await fc.assert(
    fc.asyncProperty(tree, pacing, limit, async (shape, pace, limit) => {
      const { stream, events } = setUp(pace).add(shape);
      const windows = await stream.window({ span: 20, every: 'item', time, by, limit }).collect();
      expect(windows.map(({ end }) => end - 1)).toEqual(events.map(time).sort((a, b) => a - b));
      // Of the items with one key and time, only the last to arrive has all the others in its window.
      const fullest = new Map(
        windows.map(({ key, start, items }) => [`${key} ${start}`, textOf(key, start, items)]),
      );
      const expected = events.map((last) =>
        textOf(
          by(last),
          last.at - 19,
          events.filter((event) => by(event) === by(last) && event.at <= last.at && event.at > last.at - 20),
        ),
      );
      expect(new Set(fullest.values())).toEqual(new Set(expected));
    }),
    { ...RUNS, numRuns: 60 },
  );
});

test('a join of merged sides loses no pair, and nor does a window after it', async () => {
  await fc.assert(
    fc.asyncProperty(meetingOf(source), meetingOf(source), pacing, fc.nat(12), async (a, b, pace, within) => {
      const { add } = setUp(pace);
      const [left, right] = [add(a), add(b)];
      const asEvent = ([one, other]: Event[]) => ({ id: one.id * 1000 + other.id, at: one.at });
      const windows = await left.stream
        .join(right.stream, { by: [by, by], time: [time, time], within })
        .map(asEvent)
        .window({ span: 10, time, by })
        .collect();
      const pairs = left.events.flatMap((one) =>
        right.events
          .filter((other) => by(one) === by(other) && Math.abs(one.at - other.at) <= within)
          .map((other) => asEvent([one, other])),
      );
      expect(windows.map(({ key, start, items }) => textOf(key, start, items)).sort()).toEqual(
        plainWindows(pairs, 10, 10).sort(),
      );
    }),
    { ...RUNS, numRuns: 60 },
  );
});
