import { setTimeout as sleep } from 'node:timers/promises';
import { Redis } from 'ioredis';
import type { Figures, Round } from './work.js';

/** Collects a round's figures, with a connection of its own to ask Redis what it has spent. */
export class Meter {
  readonly figures: Figures = {};
  readonly #redis: Redis;
  /** Microseconds of CPU time that the contender's other processes have used so far. */
  otherProcesses: () => Promise<number> = async () => 0;

  constructor(url: string) {
    this.#redis = new Redis(url);
  }

  /** Times `work`, which does `count` tasks. */
  async rate(name: string, count: number, work: () => Promise<unknown>): Promise<void> {
    const before = await this.#cpu();
    const start = performance.now();
    await work();
    this.figures[name] = (count / (performance.now() - start)) * 1000;
    const after = await this.#cpu();
    const [node, redis] = [(after.node - before.node) / count, (after.redis - before.redis) / count];
    this.figures[`${name}.node`] = node;
    this.figures[`${name}.redis`] = redis;
    this.figures[`${name}.cpu`] = 1e6 / (node + redis);
  }

  async info(field: string): Promise<number> {
    return Number(new RegExp(`^${field}:(\\S+)`, 'm').exec(await this.#redis.info())![1]);
  }

  /** Once Redis has given back its connections' buffers and finished resizing its tables. */
  async memory(): Promise<number> {
    await sleep(500);
    return (await this.info('used_memory')) - (await this.info('mem_clients_normal'));
  }

  /** The commands a second that clients send, by database. Those that scripts run are left out. */
  async commandRates(seconds: number): Promise<Map<number, number>> {
    const counts = new Map<number, number>();
    const monitor = await this.#redis.monitor();
    monitor.on('monitor', (_time: string, _args: string[], source: string, database: string) => {
      if (source !== 'lua') counts.set(Number(database), (counts.get(Number(database)) ?? 0) + 1);
    });
    await sleep(seconds * 1000);
    monitor.disconnect();
    return new Map(Array.from(counts, ([database, count]) => [database, count / seconds]));
  }

  close(): Figures {
    this.#redis.disconnect();
    return this.figures;
  }

  async #cpu(): Promise<{ node: number; redis: number }> {
    const { user, system } = process.cpuUsage();
    const redis = ((await this.info('used_cpu_user')) + (await this.info('used_cpu_sys'))) * 1e6;
    return { node: user + system + (await this.otherProcesses()), redis };
  }
}

export interface Backlog {
  push(): Promise<unknown>;
  /** Starts a worker, and resolves once every task is recorded. */
  drain(): Promise<unknown>;
  verify(): Promise<void>;
}

export async function measureBacklog(meter: Meter, count: number, backlog: Backlog): Promise<void> {
  const empty = await meter.memory();
  await meter.rate('push', count, () => backlog.push());
  meter.figures.waiting = ((await meter.memory()) - empty) / count;
  await meter.rate('drain', count, () => backlog.drain());
  meter.figures.finished = ((await meter.memory()) - empty) / count;
  await backlog.verify();
}

/** Leaves out the memory, whose readings would take longer than the work on a small backlog. */
export async function measureBacklogRates(meter: Meter, count: number, backlog: Backlog): Promise<void> {
  await meter.rate('push', count, () => backlog.push());
  await meter.rate('drain', count, () => backlog.drain());
  await backlog.verify();
}

interface Closable {
  close(): Promise<unknown>;
}

export interface IdleClients {
  startWorker(url: string, types: number): Promise<Closable>;
  /** Starts a worker with one type, and resolves once `SLEEPING_TASKS` tasks of that type wait for `SLEEP_MS`. */
  startWorkerBesideSleepers(url: string): Promise<Closable>;
  /** Pushes one task, so that whatever a push starts is running. */
  startProducer(url: string): Promise<Closable>;
}

const IDLE_CPU_SECONDS = 5;
/** BullMQ looks for stalled jobs this often, and a shorter count could miss that. */
const IDLE_COMMAND_SECONDS = 30;

/** Each client has a database of its own, so that one wait counts the commands of all of them. */
export async function measureIdle({ url, count }: Round, clients: IdleClients): Promise<Figures> {
  const meter = new Meter(url);
  const others = await meter.info('connected_clients');
  const manyTypes = await clients.startWorker(`${url}/0`, count);
  await sleep(2000);
  // The CPU time and the connections are read first, since Redis does not give them by database.
  await meter.rate('idle', IDLE_CPU_SECONDS, () => sleep(IDLE_CPU_SECONDS * 1000));
  meter.figures.connections = (await meter.info('connected_clients')) - others;
  meter.figures.load = meter.figures['idle.redis']! / 1000;

  const oneType = await clients.startWorker(`${url}/1`, 1);
  const producer = await clients.startProducer(`${url}/2`);
  const besideSleepers = await clients.startWorkerBesideSleepers(`${url}/3`);
  await sleep(3000);
  const rates = await meter.commandRates(IDLE_COMMAND_SECONDS);
  meter.figures.manyTypesCommands = rates.get(0) ?? 0;
  meter.figures.oneTypeCommands = rates.get(1) ?? 0;
  meter.figures.producerCommands = rates.get(2) ?? 0;
  meter.figures.besideSleepersCommands = rates.get(3) ?? 0;
  await Promise.all([manyTypes, oneType, producer, besideSleepers].map((client) => client.close()));
  return meter.close();
}

/** Resolves after `count` calls of `tick`. */
export function countdown(count: number): { tick(): void; done: Promise<void> } {
  let left = count;
  let finish: () => void;
  const done = new Promise<void>((resolve) => (finish = resolve));
  return { tick: () => void (--left === 0 && finish()), done };
}
