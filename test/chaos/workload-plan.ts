import type { ErrorCode } from 'millrace';
import { FLOW_TYPE, flowSquare } from './flow.js';
import { CONCURRENCY, GROUP_CONCURRENCY, GROUP_RATE, RATE, SHARED } from './limits.js';
import type { Random } from './random.js';
import { SIGNAL_FLOW_TYPE } from './signal-flow.js';
import { STEPPED_TYPE } from './stepped.js';
import { DEBOUNCED_TYPE, GROUPED_TYPES, TENANT_TYPES, UNIQUE_TYPE } from './tenant-types.js';

/** As in journalled.js. */
const MAX_ATTEMPTS = 3;
export const PRODUCERS = 8;
const KEYS_PER_PRODUCER = 6;
/** The tasks without a group are one more group. */
const GROUPS = ['group-1', 'group-2', 'group-3', undefined];
const UNIQUE_VALUES = 12;
const DEBOUNCE_KEYS = 8;
/** On a busy machine, only slow handlers are sure to overlap up to a limit. A large batch begins with this many. */
const SLOW_TASKS: Record<string, number> = {
  [CONCURRENCY.type]: CONCURRENCY.max,
  [GROUP_CONCURRENCY.type]: GROUP_CONCURRENCY.max * GROUPS.length,
  [SHARED.types[0]!]: SHARED.concurrency,
};
const MIX = [
  ...['plain', 'plain', 'plain', 'plain', 'keyed', 'keyed', 'keyed', 'retried', 'delayed', 'failing'],
  ...[CONCURRENCY.type, RATE.type, FLOW_TYPE, SIGNAL_FLOW_TYPE, STEPPED_TYPE],
  ...TENANT_TYPES,
];
const FAILURES: Record<string, number[]> = {
  keyed: [0, 0, 0, 0, 0, 0, 0, 0, 1, MAX_ATTEMPTS],
  retried: [1, 2],
  failing: [MAX_ATTEMPTS],
  [CONCURRENCY.type]: [0, 0, 0, 1],
  [RATE.type]: [0, 0, 0, 1],
  [STEPPED_TYPE]: [0, 0, 1],
  [GROUP_CONCURRENCY.type]: [0, 0, 0, 0, 1, MAX_ATTEMPTS],
  [GROUP_RATE.type]: [0, 0, 0, 1],
  [SHARED.types[1]!]: [0, 0, 0, 1],
  [UNIQUE_TYPE]: [0, 0, 1, MAX_ATTEMPTS],
  [DEBOUNCED_TYPE]: [0, 0, 0, 1],
};
/** Some are slow, so that a worker is in mid-task whenever a fault strikes. Those that wait for each other are not. */
const WORK_MS = [0, 0, 5, 20, 50, 300];
const SHORT_WORK_MS = [0, 5, 20];
/** Some of these still run when the next push of their value or key comes. */
const LONG_WORK_MS = [0, 50, 300, 1000];
const WORK_MS_OF: Record<string, number[]> = {
  ...Object.fromEntries(
    ['keyed', CONCURRENCY.type, GROUP_CONCURRENCY.type, ...SHARED.types].map((type) => [type, SHORT_WORK_MS]),
  ),
  [UNIQUE_TYPE]: LONG_WORK_MS,
  [DEBOUNCED_TYPE]: LONG_WORK_MS,
};

export interface PlannedTask {
  id: string;
  type: string;
  /** `padding` is the length of a text that the handler adds to its output. */
  input: { n: number; workMs: number; failures: number; padding?: number };
  key?: string;
  group?: string;
  unique?: string;
  /** The key of its `debounce`. */
  debounce?: string;
  delayMs?: number;
  /** `cause` is the code of a failure that is not the handler's. */
  expected: { state: 'succeeded' | 'failed'; attempts: number; square?: number; cause?: ErrorCode };
}

/** Tasks of one type, for one call. */
export type Batch = PlannedTask[];

/** The batches of each producer. A key belongs to one producer, which gives its tasks a known order. */
export function planWorkload(random: Random, name: string, tasks: number): Batch[][] {
  const producers = Array.from({ length: PRODUCERS }, (): Batch[] => []);
  for (let n = 0, turn = 0; n < tasks; turn++) {
    const producer = turn % PRODUCERS;
    const type = random.pick(MIX);
    const hasParts = [FLOW_TYPE, SIGNAL_FLOW_TYPE, STEPPED_TYPE].includes(type);
    const size = Math.min(random.pick(hasParts ? [1, 5, 20] : [1, 1, 5, 20, 60]), tasks - n);
    const delayMs = type === 'delayed' ? random.between(100, 2000) : undefined;
    const planOne = (): PlannedTask => ({
      ...planTask(random, type, name, n++),
      key: type === 'keyed' ? `key-${producer}-${random.between(1, KEYS_PER_PRODUCER)}` : undefined,
      group: GROUPED_TYPES.includes(type) ? random.pick(GROUPS) : undefined,
      unique: type === UNIQUE_TYPE ? `value-${random.between(1, UNIQUE_VALUES)}` : undefined,
      debounce: type === DEBOUNCED_TYPE ? `debounce-${random.between(1, DEBOUNCE_KEYS)}` : undefined,
      delayMs,
    });
    const batch = Array.from({ length: size }, planOne);
    if (size >= 20)
      for (const { input } of batch.slice(0, SLOW_TASKS[type] ?? 0)) input.workMs = WORK_MS.at(-1)!;
    producers[producer]!.push(batch);
  }
  return producers;
}

export function planTask(random: Random, type: string, name: string, n: number): PlannedTask {
  const failures = random.pick(FAILURES[type] ?? [0]);
  const workMs = random.pick(WORK_MS_OF[type] ?? WORK_MS);
  const square = type === SIGNAL_FLOW_TYPE ? undefined : type === FLOW_TYPE ? flowSquare(n) : n * n;
  return {
    id: `${name}-${n}`,
    type,
    input: { n, workMs, failures },
    expected:
      failures === MAX_ATTEMPTS
        ? { state: 'failed', attempts: MAX_ATTEMPTS }
        : { state: 'succeeded', attempts: failures + 1, square },
  };
}
