import { randomUUID } from 'node:crypto';
import {
  task,
  type MillraceError,
  type Queue,
  type QueueApi,
  type TaskContext,
  type TaskState,
} from 'millrace';
import { expect } from 'vitest';
import { deferred } from '#internal/util/async.js';

export const echo = task({ name: 'echo', run: (input: any) => input });
export const double = task({ name: 'double', run: (n: number) => n * 2 });
export const fail = task({
  name: 'fail',
  run(message: string) {
    throw new Error(message);
  },
});

export const range = (length: number) => Array.from({ length }, (_, index) => index);

/** A task whose runs each wait until the test lets them go. It returns its input, and ignores its signal. */
export function gated(options: Record<string, unknown> = {}) {
  const gates = new Map<unknown, ReturnType<typeof deferred<void>>>();
  const gateOf = (input: unknown) => gates.get(input) ?? gates.set(input, deferred()).get(input)!;
  const all = deferred();
  const state = {
    started: [] as any[],
    contexts: [] as TaskContext[],
    running: 0,
    peak: 0,
    release: (input: unknown) => gateOf(input).resolve(),
    releaseAll: () => all.resolve(),
    hasStarted: (count: number) => expect.poll(() => state.started.length).toBe(count),
    task: task({
      name: 'gated',
      ...options,
      async run(input: any, ctx) {
        state.started.push(input);
        state.contexts.push(ctx);
        state.peak = Math.max(state.peak, ++state.running);
        await Promise.race([gateOf(input).promise, all.promise]);
        state.running--;
        return input;
      },
    }),
  };
  return state;
}

/** Runs a task of another type on a worker, which by then has started whatever else it was going to. */
export async function takeTurn(worker: Queue<any>) {
  const probe = task({ name: `probe-${randomUUID()}`, run() {} });
  await worker.register(probe);
  await worker.run(probe);
}

/** The error that a call rejects with. */
export async function refusal(call: Promise<unknown>): Promise<MillraceError & { cause: any }> {
  const value = await call.catch((error) => error);
  expect(value).toBeInstanceOf(Error);
  expect((value as Error).name).toBe('MillraceError');
  return value as any;
}

export function reaches(queue: QueueApi<any>, id: string, state: TaskState) {
  return expect.poll(async () => (await queue.get(id))?.state).toBe(state);
}

export function aborted(signal: AbortSignal) {
  return new Promise<any>((resolve) => {
    if (signal.aborted) resolve(signal.reason);
    signal.addEventListener('abort', () => resolve(signal.reason));
  });
}

export function results(handles: { result(): Promise<unknown> }[]) {
  return Promise.all(handles.map((handle) => handle.result()));
}
