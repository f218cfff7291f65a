import type { Settings } from './work.js';

export interface Entrant extends Settings {
  /** A file of contenders/, and the workload that it exports. */
  contender: string;
  workload: string;
}

/** One figure of the first entrant, against the same of others. */
export interface Row {
  title: string;
  figure: string;
  unit: '/s' | '/CPU s' | 'commands/s' | 'ms' | 'B' | 'ms/s' | 'MB' | '';
  /** By entrant: the least or the most that ours may be, as a multiple of theirs. */
  atLeast?: Record<string, number>;
  atMost?: Record<string, number>;
  /** The significant digits to which the ratio is rounded before it is held to its bound. */
  ratioDigits?: number;
  /** The most that our figure itself may be, whatever the others measure. */
  limit?: number;
  /** A value to compare with that no entrant measures. */
  ideal?: number;
}

/** Entrants take turns, round by round. The first is ours. */
export interface Race {
  entrants: Record<string, Entrant>;
  rows: Row[];
  /** For a race that is one long wait: it has one round and no warm-up, whatever `--rounds` says. */
  singleRound?: boolean;
}

const entrant =
  (contender: string) =>
  (workload: string, count: number, bytes?: number): Entrant => ({ contender, workload, count, bytes });
const [millrace, bull, bee, startUp, streams] = [
  entrant('millrace'),
  entrant('bullmq'),
  entrant('bee-queue'),
  entrant('start-up'),
  entrant('streams'),
];
const rate = (title: string, atLeast?: Row['atLeast']): Row => ({
  title,
  figure: 'rate',
  unit: '/s',
  atLeast,
});
const memory = (title: string, figure: string, most: number): Row => ({
  title,
  figure,
  unit: 'B',
  atMost: { BullMQ: most },
  ratioDigits: 2,
});
const commands = (title: string, figure: string, limit: number): Row => ({
  title,
  figure,
  unit: 'commands/s',
  limit,
});
const time = (title: string, atMost: Row['atMost']): Row => ({ title, figure: 'time', unit: 'ms', atMost });

/** Slower entrants get fewer tasks where the size is not the point, so that each round takes a second or two. */
export const RACES: Record<string, Race> = {
  lone: {
    entrants: { Millrace: millrace('lone', 12_000), BullMQ: bull('lone', 12_000) },
    rows: [
      { title: 'one producer that awaits each push', figure: 'push', unit: '/s', atLeast: { BullMQ: 1 } },
      {
        title: 'draining a backlog that was pushed one by one',
        figure: 'drain',
        unit: '/s',
        atLeast: { BullMQ: 4 },
      },
    ],
  },
  trickle: {
    entrants: { Millrace: millrace('trickle', 10_000), BullMQ: bull('trickle', 10_000) },
    rows: [rate('16 producers that await each push and a worker, to the last result', { BullMQ: 1.5 })],
  },
  run: {
    entrants: {
      Millrace: millrace('run', 50_000),
      BullMQ: bull('run', 6000),
      'Bee-Queue': bee('run', 15_000),
    },
    rows: [rate('`run()` on Redis, 256 callers', { BullMQ: 6, 'Bee-Queue': 3 })],
  },
  grpc: {
    entrants: { Millrace: millrace('grpc', 30_000), BullMQ: bull('run', 6000) },
    rows: [rate('the same through gRPC, three processes', { BullMQ: 3.5 })],
  },
  backlog: {
    entrants: {
      Millrace: millrace('backlog', 100_000),
      BullMQ: bull('backlog', 100_000),
      'Bee-Queue': bee('backlog', 100_000),
    },
    rows: [
      { title: '`pushMany` of 100,000', figure: 'push', unit: '/s', atLeast: { 'Bee-Queue': 2 } },
      { title: 'draining that backlog', figure: 'drain', unit: '/s', atLeast: { BullMQ: 4 } },
      memory('Redis memory, a waiting task', 'waiting', 0.72),
      memory('Redis memory, a finished task', 'finished', 0.65),
    ],
  },
  latency: {
    entrants: {
      Millrace: millrace('latency', 3000),
      BullMQ: bull('latency', 3000),
      'Bee-Queue': bee('latency', 3000),
    },
    rows: [rate('one task at a time, push to result', { BullMQ: 1.25 })],
  },
  cpu: {
    entrants: { Millrace: millrace('slow', 2000), BullMQ: bull('slow', 2000) },
    rows: [
      {
        title: 'tasks for each CPU second of Node and Redis, handlers of 5 to 95 ms at concurrency 50',
        figure: 'drain.cpu',
        unit: '/CPU s',
        atLeast: { BullMQ: 1.25 },
      },
    ],
  },
  remote: {
    entrants: { Millrace: millrace('remote', 15_000), BullMQ: bull('bulk', 15_000) },
    rows: [
      {
        title: 'draining a backlog with a remote worker, through gRPC',
        figure: 'drain',
        unit: '/s',
        atLeast: { BullMQ: 1 },
      },
    ],
  },
  capped: {
    entrants: { Millrace: millrace('capped', 15_000), BullMQ: bull('capped', 15_000) },
    rows: [
      {
        title: 'draining a type with a fleet-wide `concurrency` of 50',
        figure: 'drain',
        unit: '/s',
        atLeast: { BullMQ: 1 },
      },
    ],
  },
  groups: {
    entrants: { Millrace: millrace('groups', 30_000), BullMQ: bull('bulk', 15_000) },
    rows: [
      { title: 'draining a backlog in 1,000 groups', figure: 'drain', unit: '/s', atLeast: { BullMQ: 3 } },
    ],
  },
  claims: {
    entrants: { Millrace: millrace('manyGroups', 200_000), 'no groups': millrace('bulk', 200_000) },
    rows: [
      { title: 'the same in 100,000 groups', figure: 'drain', unit: '/s', atLeast: { 'no groups': 0.5 } },
    ],
  },
  blocked: {
    entrants: { Millrace: millrace('besideFullGroups', 30_000), 'no groups': millrace('bulk', 30_000) },
    rows: [
      {
        title: 'draining one group beside 10,000 groups that are at their limit',
        figure: 'drain',
        unit: '/s',
        atLeast: { 'no groups': 0.5 },
      },
    ],
  },
  flows: {
    entrants: { Millrace: millrace('chains', 1500), BullMQ: bull('chains', 400) },
    rows: [rate('steps of flows of 10 nodes in a row, 64 runs at once', { BullMQ: 2.5 })],
  },
  steps: {
    entrants: { Millrace: millrace('steps', 3000), BullMQ: bull('chains', 400) },
    rows: [rate("steps of tasks with 10 steps, 64 at once, against BullMQ's flows", { BullMQ: 5 })],
  },
  local: {
    entrants: { Millrace: millrace('local', 200_000), 'p-queue': entrant('p-queue')('local', 400_000) },
    rows: [rate('`run()` in local mode, 256 callers', { 'p-queue': 0.3 })],
  },
  spread: {
    entrants: { Millrace: millrace('spread', 400) },
    rows: [{ ...time('400 tasks of 250 ms on 4 workers of concurrency 5', { ideal: 1.1 }), ideal: 5000 }],
  },
  '10kb': {
    entrants: { Millrace: millrace('run', 8000, 10_000), BullMQ: bull('run', 2500, 10_000) },
    rows: [rate('`run()` with 10 KB inputs')],
  },
  '1mb': {
    entrants: { Millrace: millrace('large', 100, 1_000_000), BullMQ: bull('large', 100, 1_000_000) },
    rows: [rate('`run()` with 1 MB inputs, 16 callers')],
  },
  idle: {
    entrants: { Millrace: millrace('idle', 100), BullMQ: bull('idle', 100) },
    rows: [
      { title: '100 idle types on one worker: connections', figure: 'connections', unit: '', limit: 4 },
      { title: 'the same: Redis CPU', figure: 'load', unit: 'ms/s' },
      commands('the same: commands sent to Redis', 'manyTypesCommands', 5),
      commands('an idle worker with one type: commands sent to Redis', 'oneTypeCommands', 1),
      commands('the same beside 100,000 sleeping tasks', 'besideSleepersCommands', 1),
      commands('an idle producer: commands sent to Redis', 'producerCommands', 0),
    ],
    singleRound: true,
  },
  million: {
    entrants: { Millrace: millrace('backlog', 1_000_000), '100,000': millrace('backlog', 100_000) },
    rows: [
      { title: 'a backlog of 1,000,000: push', figure: 'push', unit: '/s', atLeast: { '100,000': 1 / 1.2 } },
      { title: 'the same: drain', figure: 'drain', unit: '/s', atLeast: { '100,000': 1 / 1.2 } },
      { title: 'the same: a waiting task', figure: 'waiting', unit: 'B', atMost: { '100,000': 1.2 } },
      { title: 'the same: a finished task', figure: 'finished', unit: 'B', atMost: { '100,000': 1.2 } },
    ],
  },
  each: {
    entrants: { Millrace: millrace('each', 100_000), '10,000': millrace('each', 10_000) },
    rows: [time('an `each` over 100,000 items', { '10,000': 12 })],
  },
  dag: {
    entrants: { Millrace: millrace('dag', 5000), '500 nodes': millrace('dag', 500) },
    rows: [time('a DAG of 5,000 nodes', { '500 nodes': 12 })],
  },
  maps: {
    entrants: { Millrace: streams('maps', 2_000_000), '`Readable.map`': streams('readableMaps', 100_000) },
    rows: [rate('a stream of three synchronous `map` stages', { '`Readable.map`': 10 })],
  },
  words: {
    entrants: { Millrace: streams('words', 200_000), 'a plain loop': streams('plainWords', 200_000) },
    rows: [time('counting the words of 200 MB on threads', { 'a plain loop': 1 / 1.4 })],
  },
  peak: {
    entrants: { Millrace: streams('words', 500_000), '50 MB': streams('words', 50_000) },
    rows: [
      { title: 'the same of 500 MB: peak memory', figure: 'peak', unit: 'MB', atMost: { '50 MB': 1.2 } },
    ],
  },
  client: {
    entrants: { Millrace: startUp('client', 5), 'bare Node': startUp('bare', 5) },
    rows: [time('loading `millrace/client`', { 'bare Node': 3 })],
  },
  help: {
    entrants: { Millrace: startUp('help', 5), 'bare Node': startUp('bare', 5) },
    rows: [time('`millrace --help`', { 'bare Node': 3 })],
  },
};
