/** The work that every contender does, and what a round of it reports. */
import { setTimeout as sleep } from 'node:timers/promises';

export interface Input {
  n: number;
  pad: string;
}

export interface Settings {
  /** Tasks, or runs of a flow. */
  count: number;
  /** Of an input, as JSON. */
  bytes?: number;
}

/**
 * Figures by name. A rate comes with the CPU time that each task took, as `<name>.node` and `<name>.redis`, and
 * with the tasks for each second of both, as `<name>.cpu`.
 */
export type Figures = Record<string, number>;

export interface Round extends Settings {
  url: string;
}

export type Workload = (round: Round) => Promise<Figures>;

export const CALLERS = 256;
export const CONCURRENCY = 100;
export const SLOW_CONCURRENCY = 50;
export const FLEET_CONCURRENCY = 50;
export const PRODUCERS = 16;
export const CHAIN_LENGTH = 10;
export const RUNS_AT_ONCE = 64;
export const SLEEPING_TASKS = 100_000;
export const SLEEP_MS = 86_400_000;

export function inputMaker(bytes = 70): (n: number) => Input {
  const pad = Buffer.alloc(bytes - '{"n":10000,"pad":""}'.length, 'x').toString();
  return (n) => ({ n, pad });
}

export function double({ n }: Input): number {
  return n * 2;
}

/** Takes 5 to 95 ms. The time follows from the input, so that every contender sleeps the same. */
export function doubleSlowly(input: Input): Promise<number> {
  return sleep(5 + ((input.n * 37) % 91), double(input));
}

export function check(output: unknown, expected: number): void {
  if (output !== expected) throw new Error(`Expected ${expected}, and got ${String(output)}.`);
}

export function range(length: number): number[] {
  return Array.from({ length }, (_, index) => index);
}

/** Calls `call` for 0 to `count` − 1, with `callers` calls under way. */
export async function inParallel(
  callers: number,
  count: number,
  call: (n: number, caller: number) => Promise<unknown>,
): Promise<void> {
  let next = 0;
  await Promise.all(
    range(callers).map(async (caller) => {
      while (next < count) await call(next++, caller);
    }),
  );
}

/** Pushes and awaits `count` tasks from many callers, and checks each output. */
export function runAll(
  { count, bytes }: Settings,
  run: (input: Input) => Promise<unknown>,
  callers = CALLERS,
): Promise<void> {
  const input = inputMaker(bytes);
  return inParallel(callers, count, async (n) => check(await run(input(n)), n * 2));
}

export function median(values: readonly number[]): number {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)]!;
}
