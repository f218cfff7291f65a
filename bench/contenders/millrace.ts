import { setTimeout as sleep } from 'node:timers/promises';
import { createQueue, task, type FlowNode, type Queue, type QueueApi, type TaskHandle } from 'millrace';
import { createClient } from 'millrace/client';
import { countdown, measureBacklog, measureBacklogRates, measureIdle, Meter } from '../meter.js';
import { Child, profileOfRole } from '../processes.js';
import * as work from '../work.js';
import type { Figures, Round, Workload } from '../work.js';

export const double = task({ name: 'double', run: work.double });
const nextLink = (input: work.Input): work.Input => ({ ...input, n: work.double(input) });
const link = task({ name: 'link', run: nextLink });
const concurrency = work.CONCURRENCY;

async function untilDrained(queue: QueueApi, count: number): Promise<void> {
  while ((await queue.stats()).succeeded < count) await sleep(1);
}

async function verify(handles: readonly TaskHandle[]): Promise<void> {
  await work.inParallel(2000, handles.length, async (n) => work.check(await handles[n]!.result(), n * 2));
}

async function measureRuns(round: Round, queue: Queue, callers?: number): Promise<Figures> {
  const meter = new Meter(round.url);
  await meter.rate('rate', round.count, () =>
    work.runAll(round, (input) => queue.run(double, input), callers),
  );
  await queue.close();
  return meter.close();
}

export async function run(round: Round): Promise<Figures> {
  return measureRuns(round, await createQueue({ url: round.url, tasks: [double], concurrency }));
}

export async function large(round: Round): Promise<Figures> {
  return measureRuns(round, await createQueue({ url: round.url, tasks: [double], concurrency }), 16);
}

export async function local(round: Round): Promise<Figures> {
  return measureRuns(round, await createQueue({ tasks: [double], concurrency }));
}

/** The processes last from round to round, so that the warm-up compiles their code too. */
let fleet: Child[] | undefined;

function tellFleet<Answer>(message: object): Promise<Answer[]> {
  return Promise.all(fleet!.map((child) => child.ask<Answer>(message)));
}

async function fleetCpu(): Promise<number> {
  return (await tellFleet<{ cpu: number }>({})).reduce((sum, { cpu }) => sum + cpu, 0);
}

/** Resolves with the gateway's address. */
async function openFleet(url: string, roles: readonly ['gateway', ...string[]]): Promise<string> {
  const module = new URL('millrace-role.js', import.meta.url);
  fleet ??= roles.map((role) => new Child(module, [role], profileOfRole(role)));
  const [gateway] = await tellFleet<{ address: string }>({ url });
  return gateway!.address;
}

export async function grpc(round: Round): Promise<Figures> {
  const client = createClient({ address: await openFleet(round.url, ['gateway', 'worker']) });
  await client.stats();
  const meter = new Meter(round.url);
  meter.otherProcesses = fleetCpu;
  await meter.rate('rate', round.count, () => work.runAll(round, (input) => client.run(double, input)));
  await client.close();
  await tellFleet({ close: true });
  return meter.close();
}

export async function remote({ url, count }: Round): Promise<Figures> {
  // It is imported here so that the other workloads do not load gRPC.
  const { RemoteWorker } = await import('./millrace-remote-worker.js');
  const worker = new RemoteWorker(await openFleet(url, ['gateway']));
  const meter = new Meter(url);
  meter.otherProcesses = fleetCpu;
  const queue = await createQueue({ url });
  const handles = await queue.pushMany(double, work.range(count).map(work.inputMaker()));
  await meter.rate('drain', count, () => worker.drain(count));
  await worker.close();
  await verify(handles);
  await Promise.all([queue.close(), tellFleet({ close: true })]);
  return meter.close();
}

interface BacklogOptions {
  measure?: typeof measureBacklog;
  oneByOne?: boolean;
  isSlow?: boolean;
  fleetConcurrency?: number;
  /** The number of groups that the tasks are dealt into. */
  groups?: number;
}

async function pushAndDrain({ url, count }: Round, options: BacklogOptions): Promise<Figures> {
  const { measure = measureBacklogRates, oneByOne, isSlow, fleetConcurrency, groups } = options;
  const pushOptions = groups ? { group: ({ n }: work.Input) => `customer-${n % groups}` } : {};
  const meter = new Meter(url);
  const queue = await createQueue({ url, concurrency: isSlow ? work.SLOW_CONCURRENCY : concurrency });
  const inputs = work.range(count).map(work.inputMaker());
  // A handler counts as it ends, so that polling for the last records does not add to the CPU time for long.
  const all = countdown(count);
  const finish = (output: number): number => (all.tick(), output);
  const counted = task({
    name: 'double',
    concurrency: fleetConcurrency,
    run: (input: work.Input) => (isSlow ? work.doubleSlowly(input).then(finish) : finish(work.double(input))),
  });
  let handles: TaskHandle[] = [];
  await measure(meter, count, {
    async push() {
      if (oneByOne) for (const input of inputs) handles.push(await queue.push(double, input));
      else handles = await queue.pushMany(double, inputs, pushOptions);
    },
    drain: () => Promise.all([queue.register(counted), all.done]).then(() => untilDrained(queue, count)),
    verify: () => verify(handles),
  });
  await queue.close();
  return meter.close();
}

export const backlog: Workload = (round) => pushAndDrain(round, { measure: measureBacklog });
export const bulk: Workload = (round) => pushAndDrain(round, {});
export const groups: Workload = (round) => pushAndDrain(round, { groups: 1000 });
export const manyGroups: Workload = (round) => pushAndDrain(round, { groups: 100_000 });
export const lone: Workload = (round) => pushAndDrain(round, { oneByOne: true });
export const capped: Workload = (round) => pushAndDrain(round, { fleetConcurrency: work.FLEET_CONCURRENCY });
export const slow: Workload = (round) => pushAndDrain(round, { isSlow: true });

const FULL_GROUPS = 10_000;

/** Each of the full groups has used up its rate limit, and has one more task waiting. */
export async function besideFullGroups({ url, count }: Round): Promise<Figures> {
  const limited = task({ name: 'double', groups: { rateLimit: { max: 1, per: '1h' } }, run: work.double });
  const queue = await createQueue({ url, tasks: [limited], concurrency });
  const input = work.inputMaker();
  const group = ({ n }: work.Input): string => `customer-${n % FULL_GROUPS}`;
  await queue.pushMany(limited, work.range(2 * FULL_GROUPS).map(input), { group });
  await untilDrained(queue, FULL_GROUPS);
  const free = { type: limited, group: 'free' };
  await queue.setLimits(free, { rateLimit: { max: count, per: '1h' } });
  await queue.pause(free);
  const handles = await queue.pushMany(limited, work.range(count).map(input), { group: free.group });
  const meter = new Meter(url);
  await meter.rate('drain', count, () =>
    queue.resume(free).then(() => untilDrained(queue, FULL_GROUPS + count)),
  );
  await verify(handles);
  await queue.close();
  return meter.close();
}

export async function latency(round: Round): Promise<Figures> {
  return measureRuns(round, await createQueue({ url: round.url, tasks: [double], concurrency }), 1);
}

export async function trickle({ url, count }: Round): Promise<Figures> {
  const meter = new Meter(url);
  const all = countdown(count);
  const counted = task({ name: 'double', run: (input: work.Input) => (all.tick(), work.double(input)) });
  const worker = await createQueue({ url, tasks: [counted], concurrency });
  const producers = await Promise.all(work.range(work.PRODUCERS).map(() => createQueue({ url })));
  const input = work.inputMaker();
  const handles: TaskHandle[] = [];
  await meter.rate('rate', count, async () => {
    await work.inParallel(
      work.PRODUCERS,
      count,
      async (n, caller) => (handles[n] = await producers[caller]!.push(double, input(n))),
    );
    await all.done;
    await untilDrained(worker, count);
  });
  await verify(handles);
  await Promise.all([worker, ...producers].map((queue) => queue.close()));
  return meter.close();
}

/** Runs a type that doubles its input `CHAIN_LENGTH` times, and counts each doubling as a step. */
async function measureChains({ url, count }: Round, queue: Queue, type: string): Promise<Figures> {
  const meter = new Meter(url);
  const input = work.inputMaker();
  await meter.rate('rate', count * work.CHAIN_LENGTH, () =>
    work.inParallel(work.RUNS_AT_ONCE, count, async (n) => {
      work.check(((await queue.run(type, input(n))) as work.Input).n, n * 2 ** work.CHAIN_LENGTH);
    }),
  );
  await queue.close();
  return meter.close();
}

export async function chains(round: Round): Promise<Figures> {
  const queue = await createQueue({ url: round.url, tasks: [link], concurrency });
  const nodes = work
    .range(work.CHAIN_LENGTH)
    .map((n) => [`n${n}`, { task: 'link', needs: n ? [`n${n - 1}`] : [] }]);
  const { name } = await queue.publish({
    name: 'chain',
    nodes: Object.fromEntries(nodes) as Record<string, FlowNode>,
  });
  return measureChains(round, queue, name);
}

export async function steps(round: Round): Promise<Figures> {
  const chain = task({
    name: 'chain',
    async run(input: work.Input, ctx) {
      let value = input;
      for (let n = 0; n < work.CHAIN_LENGTH; n++) value = await ctx.step(`n${n}`, () => nextLink(value));
      return value;
    },
  });
  return measureChains(round, await createQueue({ url: round.url, tasks: [chain], concurrency }), chain.name);
}

async function timeOneRun(
  { url, count }: Round,
  nodes: Record<string, FlowNode>,
  output: unknown,
): Promise<Figures> {
  await using queue = await createQueue({ url, tasks: [double], concurrency });
  const { name } = await queue.publish({ name: 'large', nodes, output });
  const start = performance.now();
  const outputs = (await queue.run(name, work.range(count))) as number[];
  const time = performance.now() - start;
  work.check(outputs.length, count);
  outputs.forEach((doubled, n) => work.check(doubled, n * 2));
  return { time };
}

export function each(round: Round): Promise<Figures> {
  return timeOneRun(
    round,
    { all: { task: 'double', each: '${input}', input: { n: '${item}', pad: '' } } },
    undefined,
  );
}

/** Rows of ten nodes, each of which needs two of the row before. */
export function dag(round: Round): Promise<Figures> {
  const numbers = work.range(round.count);
  const needs = (n: number): string[] =>
    n < 10 ? [] : [`n${n - 10}`, `n${n - 10 - (n % 10) + ((n + 1) % 10)}`];
  const nodes = numbers.map((n) => [`n${n}`, { task: 'double', input: { n, pad: '' }, needs: needs(n) }]);
  return timeOneRun(
    round,
    Object.fromEntries(nodes) as Record<string, FlowNode>,
    numbers.map((n) => `\${nodes.n${n}}`),
  );
}

export async function spread({ url, count }: Round): Promise<Figures> {
  const sleeper = task({ name: 'slow', run: (input: work.Input) => sleep(250, work.double(input)) });
  const workers = await Promise.all(
    work.range(4).map(() => createQueue({ url, tasks: [sleeper], concurrency: 5 })),
  );
  await using queue = await createQueue({ url });
  const start = performance.now();
  await verify(await queue.pushMany(sleeper, work.range(count).map(work.inputMaker())));
  const time = performance.now() - start;
  await Promise.all(workers.map((worker) => worker.close()));
  return { time };
}

export function idle(round: Round): Promise<Figures> {
  return measureIdle(round, {
    startWorker(url, types) {
      const tasks = work.range(types).map((n) => task({ name: `type${n}`, run: work.double }));
      return createQueue({ url, tasks, concurrency });
    },
    async startWorkerBesideSleepers(url) {
      const sleeper = task({
        name: 'sleeper',
        run: (_: work.Input, ctx) => ctx.sleep('long', work.SLEEP_MS),
      });
      const queue = await createQueue({ url, tasks: [sleeper], concurrency });
      await queue.pushMany(sleeper, work.range(work.SLEEPING_TASKS).map(work.inputMaker()));
      while ((await queue.stats()).waiting < work.SLEEPING_TASKS) await sleep(100);
      return queue;
    },
    async startProducer(url) {
      const queue = await createQueue({ url });
      await queue.push(double, work.inputMaker()(0));
      return queue;
    },
  });
}
