import { FlowProducer, Queue, QueueEvents, Worker, type FlowJob, type Job } from 'bullmq';
import { countdown, measureBacklog, measureBacklogRates, measureIdle, Meter } from '../meter.js';
import * as work from '../work.js';
import type { Figures, Round, Workload } from '../work.js';

// As BullMQ advises for speed: a high concurrency, `addBulk` a thousand at a time, and no sandbox.
const BULK = 1000;
const concurrency = work.CONCURRENCY;
const handler = async ({ data }: Job<work.Input>): Promise<number> => work.double(data);

interface Rig {
  queue: Queue;
  events: QueueEvents;
  close(): Promise<unknown>;
}

async function open(url: string, processor: (job: Job) => Promise<unknown> = handler): Promise<Rig> {
  const connection = { url };
  const queue = new Queue('bench', { connection });
  const events = new QueueEvents('bench', { connection });
  const worker = new Worker('bench', processor, { connection, concurrency });
  queue.setMaxListeners(10_000);
  const all = [queue, events, worker];
  await Promise.all(all.map((part) => part.waitUntilReady()));
  return { queue, events, close: () => Promise.all(all.map((part) => part.close())) };
}

function runner({ queue, events }: Rig): (input: work.Input) => Promise<unknown> {
  return async (input) => (await queue.add('double', input)).waitUntilFinished(events);
}

async function measureRuns(round: Round, callers?: number): Promise<Figures> {
  const [meter, rig] = [new Meter(round.url), await open(round.url)];
  await meter.rate('rate', round.count, () => work.runAll(round, runner(rig), callers));
  await rig.close();
  return meter.close();
}

export const run = (round: Round): Promise<Figures> => measureRuns(round);
export const large = (round: Round): Promise<Figures> => measureRuns(round, 16);
export const latency = (round: Round): Promise<Figures> => measureRuns(round, 1);

interface DrainOptions {
  processor?: typeof handler;
  slots?: number;
}

/** A worker that checks each output as it is recorded. */
function drain(
  url: string,
  count: number,
  { processor = handler, slots = concurrency }: DrainOptions = {},
): { worker: Worker; done: Promise<void> } {
  const all = countdown(count);
  const worker = new Worker('bench', processor, { connection: { url }, concurrency: slots });
  worker.on('completed', ({ data }, output) => {
    // Outside the listener, where BullMQ would catch the failure.
    queueMicrotask(() => work.check(output, data.n * 2));
    all.tick();
  });
  return { worker, done: all.done };
}

interface BacklogOptions extends DrainOptions {
  measure?: typeof measureBacklog;
  oneByOne?: boolean;
  fleetConcurrency?: number;
}

async function pushAndDrain({ url, count }: Round, options: BacklogOptions = {}): Promise<Figures> {
  const { measure = measureBacklogRates, oneByOne, fleetConcurrency } = options;
  const meter = new Meter(url);
  const queue = new Queue('bench', { connection: { url } });
  await queue.waitUntilReady();
  if (fleetConcurrency) await queue.setGlobalConcurrency(fleetConcurrency);
  const input = work.inputMaker();
  const jobs = work.range(count).map((n) => ({ name: 'double', data: input(n) }));
  let draining: ReturnType<typeof drain> | undefined;
  await measure(meter, count, {
    push: () =>
      oneByOne
        ? work.inParallel(1, count, (n) => queue.add('double', jobs[n]!.data))
        : work.inParallel(2, count / BULK, (n) => queue.addBulk(jobs.slice(n * BULK, (n + 1) * BULK))),
    drain: () => (draining = drain(url, count, options)).done,
    verify: async () => work.check(await queue.getCompletedCount(), count),
  });
  await Promise.all([queue.close(), draining!.worker.close()]);
  return meter.close();
}

export const backlog: Workload = (round) => pushAndDrain(round, { measure: measureBacklog });
export const bulk: Workload = (round) => pushAndDrain(round);
export const lone: Workload = (round) => pushAndDrain(round, { oneByOne: true });
export const capped: Workload = (round) => pushAndDrain(round, { fleetConcurrency: work.FLEET_CONCURRENCY });
export const slow: Workload = (round) =>
  pushAndDrain(round, { processor: ({ data }) => work.doubleSlowly(data), slots: work.SLOW_CONCURRENCY });

export async function trickle({ url, count }: Round): Promise<Figures> {
  const meter = new Meter(url);
  const producers = work.range(work.PRODUCERS).map(() => new Queue('bench', { connection: { url } }));
  const { worker, done } = drain(url, count);
  await Promise.all([worker, ...producers].map((part) => part.waitUntilReady()));
  const input = work.inputMaker();
  await meter.rate('rate', count, () =>
    Promise.all([
      work.inParallel(work.PRODUCERS, count, (n, caller) => producers[caller]!.add('double', input(n))),
      done,
    ]),
  );
  await Promise.all([worker, ...producers].map((part) => part.close()));
  return meter.close();
}

export async function chains({ url, count }: Round): Promise<Figures> {
  const meter = new Meter(url);
  const rig = await open(url, async (job) => {
    const input = (
      job.name === 'first' ? job.data : Object.values(await job.getChildrenValues())[0]
    ) as work.Input;
    return { ...input, n: work.double(input) };
  });
  const producer = new FlowProducer({ connection: { url } }).setMaxListeners(10_000);
  await producer.waitUntilReady();
  const input = work.inputMaker();
  const chain = (data: work.Input, length: number): FlowJob =>
    length === 1
      ? { name: 'first', queueName: 'bench', data }
      : { name: 'next', queueName: 'bench', children: [chain(data, length - 1)] };
  await meter.rate('rate', count * work.CHAIN_LENGTH, () =>
    work.inParallel(work.RUNS_AT_ONCE, count, async (n) => {
      const { job } = await producer.add(chain(input(n), work.CHAIN_LENGTH));
      work.check(((await job.waitUntilFinished(rig.events)) as work.Input).n, n * 2 ** work.CHAIN_LENGTH);
    }),
  );
  await Promise.all([rig.close(), producer.close()]);
  return meter.close();
}

export function idle(round: Round): Promise<Figures> {
  return measureIdle(round, {
    async startWorker(url, types) {
      const workers = work.range(types).map((n) => new Worker(`type${n}`, handler, { connection: { url } }));
      await Promise.all(workers.map((worker) => worker.waitUntilReady()));
      return { close: () => Promise.all(workers.map((worker) => worker.close())) };
    },
    // Delayed jobs are the nearest that BullMQ has to sleeping tasks.
    async startWorkerBesideSleepers(url) {
      const worker = new Worker('bench', handler, { connection: { url } });
      const queue = new Queue('bench', { connection: { url } });
      const input = work.inputMaker();
      const jobs = work
        .range(BULK)
        .map((n) => ({ name: 'double', data: input(n), opts: { delay: work.SLEEP_MS } }));
      await work.inParallel(2, work.SLEEPING_TASKS / BULK, () => queue.addBulk(jobs));
      await Promise.all([queue.close(), worker.waitUntilReady()]);
      return worker;
    },
    async startProducer(url) {
      const queue = new Queue('bench', { connection: { url } });
      await queue.add('double', work.inputMaker()(0));
      return queue;
    },
  });
}
