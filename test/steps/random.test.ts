// Runs random handlers on real workers that are cut at random points, and compares each with the same handler run
// straight through on a context that stores nothing. STEPS_SEED and STEPS_RUNS choose other handlers, or more.
import { randomUUID } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import fc from 'fast-check';
import { createQueue, task, type Queue, type QueueOptions } from 'millrace';
import { expect, test } from 'vitest';
import { MemoryStore } from '#internal/store/memory-store.js';
import { deferred } from '#internal/util/async.js';
import { useRedis } from '../support/use-redis.js';

type Program =
  | { kind: 'step' | 'throw' | 'sleep' | 'signal' | 'child'; ms: number }
  | { kind: 'sequence' | 'all' | 'race'; parts: Program[] }
  | { kind: 'if'; parts: Program[] };

const { program } = fc.letrec<{ program: Program; leaf: Program; group: Program }>((tie) => ({
  leaf: fc.record({
    kind: fc.constantFrom('step', 'step', 'throw', 'sleep', 'signal', 'child'),
    ms: fc.nat(12),
  }),
  group: fc.record({
    kind: fc.constantFrom('sequence', 'sequence', 'all', 'race', 'if'),
    parts: fc.array(tie('program'), { minLength: 2, maxLength: 3, size: 'max' }),
  }),
  program: fc.oneof({ maxDepth: 3, depthSize: 'large' }, tie('leaf'), { arbitrary: tie('group'), weight: 4 }),
}));

interface Observer {
  /** Called wherever the handler may be cut. */
  point(): void;
  ran(path: string): void;
  got(path: string, value: unknown): void;
  race(path: string, branches: Promise<unknown>[]): Promise<unknown>;
}

/** Each node is named by its path, and returns a value that depends on everything below it. */
async function interpret(node: Program, path: string, ctx: any, observer: Observer): Promise<unknown> {
  const part = (index: number) => interpret((node as any).parts[index], `${path}.${index}`, ctx, observer);
  const work = async () => {
    observer.ran(path);
    if ((node as any).ms > 6) await delay((node as any).ms - 6);
    observer.point();
    if (node.kind === 'throw') throw Object.assign(new RangeError(path), { code: path.length });
    return { path, at: new Date(path.length) };
  };
  let value: unknown;
  if (node.kind === 'step') value = await ctx.step(path, work);
  else if (node.kind === 'throw')
    value = await ctx.step(path, work).catch((e: any) => [e.name, e.message, e.code]);
  else if (node.kind === 'sleep') value = await ctx.sleep(path, node.ms).then(() => 'slept');
  else if (node.kind === 'signal') value = await ctx.waitFor(path);
  else if (node.kind === 'child')
    value = await ctx.run('child', { path, ms: node.ms }, { id: `child ${path}` });
  else if (node.kind === 'all') value = await Promise.all(node.parts.map((_, index) => part(index)));
  else if (node.kind === 'race')
    value = await observer.race(
      path,
      node.parts.map((_, index) => part(index).then((output) => [index, output])),
    );
  else if (node.kind === 'if')
    value = await part(1 + (JSON.stringify([await part(0)]).length % (node.parts.length - 1)));
  else {
    const outputs = [];
    for (const index of (node as any).parts.keys()) outputs.push(await part(index));
    value = outputs;
  }
  observer.got(path, value);
  observer.point();
  return value;
}

const signalsIn = (node: Program, path: string): string[] =>
  'parts' in node
    ? node.parts.flatMap((part, index) => signalsIn(part, `${path}.${index}`))
    : node.kind === 'signal'
      ? [path]
      : [];

/** Runs the handler with no queue. Any branch may win a race, so it is told which did. */
function runStraight(node: Program, winners: Map<string, unknown>) {
  const ctx = {
    step: async (_: string, work: any) => JSON.parse(JSON.stringify(await work())),
    sleep: async () => {},
    waitFor: async (name: string) => `signal ${name}`,
    run: async (_: string, { path }: any) => `child ${path}`,
  };
  const race = (path: string, branches: Promise<unknown>[]) => branches[(winners.get(path) as any)?.[0] ?? 0];
  return interpret(node, 'root', ctx, { point() {}, ran() {}, got() {}, race });
}

async function runWithCuts(shared: QueueOptions, node: Program, cuts: [points: number, how: string][]) {
  const seen = new Map<string, unknown>();
  const faults: string[] = [];
  const workers: Promise<Queue>[] = [];
  let pointsLeft = cuts[0]?.[0] ?? Infinity;
  const main = task({
    name: 'main',
    retry: { attempts: 100, delay: 0 },
    run(_: null, ctx) {
      const failure = deferred<never>();
      let isCut = false;
      const observer: Observer = {
        point() {
          if (isCut || pointsLeft-- > 0) return;
          isCut = true;
          const [, how] = cuts.shift()!;
          pointsLeft = cuts[0]?.[0] ?? Infinity;
          if (how === 'throw') failure.reject(new Error('cut'));
          else
            workers.push(
              workers
                .at(-1)!
                .then((worker) => worker.close({ grace: 0 }))
                .then(start),
            );
        },
        ran: (path) => void (seen.has(path) && faults.push(`${path} ran after its result was given`)),
        got(path, value) {
          if (seen.has(path) && JSON.stringify(seen.get(path)) !== JSON.stringify(value))
            faults.push(`${path} changed`);
          seen.set(path, value);
        },
        race: (_path, branches) => Promise.race(branches),
      };
      // What an aborted handler makes of its rejected steps is no part of the task's course.
      const live = {
        ...observer,
        got: (path: string, value: unknown) => ctx.signal.aborted || observer.got(path, value),
      };
      return Promise.race([interpret(node, 'root', ctx, live), failure.promise]);
    },
  });
  const child = task({ name: 'child', run: ({ path, ms }: any) => delay(ms, `child ${path}`) });
  const start = () => createQueue({ ...shared, tasks: [main, child], concurrency: 2 });
  const front = await createQueue(shared);
  workers.push(start());
  try {
    const handle = await front.push(main, null);
    const result = handle.result({ timeout: '30s' });
    for (const path of signalsIn(node, 'root').reverse()) {
      await delay(3);
      // The task may have ended without this signal.
      await front
        .signal(handle.id, path, `signal ${path}`)
        .catch((error) => expect(error.code).toBe('CONFLICT'));
    }
    return { output: await result, seen, faults };
  } finally {
    pointsLeft = Infinity;
    await Promise.all([front.close(), workers.at(-1)!.then((worker) => worker.close({ grace: 0 }))]);
  }
}

const redis = useRedis();
const seed = Number(process.env.STEPS_SEED ?? 1);

test.each([
  ['in memory', 120, () => ({ store: new MemoryStore({ finished: { max: 1e6, onEvict() {} } } as any) })],
  ['on Redis', 40, () => ({ url: redis.url, namespace: randomUUID() })],
])(
  'a handler that is cut at random points ends as it does straight through, %s',
  { timeout: 3_600_000 },
  async (_, runs, storage) => {
    const cut = fc.tuple(fc.nat(8), fc.constantFrom('throw', 'shutdown'));
    await fc.assert(
      fc.asyncProperty(program, fc.array(cut, { maxLength: 5, size: 'max' }), async (node, cuts) => {
        const { output, seen, faults } = await runWithCuts({ ...storage(), logger: false } as any, node, [
          ...cuts,
        ]);
        expect(faults).toEqual([]);
        expect(JSON.stringify(output)).toBe(JSON.stringify(await runStraight(node, seen)));
      }),
      { seed, numRuns: Number(process.env.STEPS_RUNS ?? runs), endOnFailure: true },
    );
  },
);
