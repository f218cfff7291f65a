// The watchdog is a thread in the sandbox's process that kills the process when a request exceeds its limit of time or
// memory. Being a separate thread, it can act while the main thread is inside a built-in call, and also after the
// parent process has died. The two threads communicate only through shared memory, because a busy main thread cannot
// handle messages. `entry.ts` runs both sides.
import { once } from 'node:events';
import { writeSync } from 'node:fs';
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import type { SandboxGuard, SandboxLimits } from '../expression/sandbox/protocol.js';
import { formatDuration } from '../model/duration.js';

const POLL_INTERVAL_MS = 5;
/**
 * The largest share of a container's memory that one request may take. A container that runs out of memory is ended
 * as a whole, and it may hold two sandboxes beside their parent.
 */
const SHARE_OF_CONTAINER = 0.25;
/** The phase in which no guarded work is under way. While work is, the phase is that work's serial number, from 1. */
const IDLE = 0;
/** The phase in which the watchdog has decided to kill the process. */
const ENDING = -1;

/** The memory that the main thread and the watchdog share. */
export interface WatchdogMemory {
  /** One number: `IDLE`, `ENDING`, or the serial number of the work under way. */
  readonly phase: Int32Array;
  /** The work's limits of time and memory, and then the real time, processor time and memory at its start. */
  readonly numbers: Float64Array;
}

function cpuMs(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

function elapsedMs(): number {
  return process.uptime() * 1000;
}

/**
 * Starts the watchdog's thread, and returns the guard that puts work under its watch. The thread runs `program`,
 * which must call `watch` with its `workerData`.
 */
export async function startWatchdog(program: URL): Promise<SandboxGuard> {
  const phase = new Int32Array(new SharedArrayBuffer(4));
  const numbers = new Float64Array(new SharedArrayBuffer(5 * 8));
  await once(new Worker(program, { workerData: { phase, numbers } satisfies WatchdogMemory }), 'online');
  const maxBytes = (process.constrainedMemory() || Infinity) * SHARE_OF_CONTAINER;
  let serial = 0;
  return async <T>({ ms, bytes }: SandboxLimits, work: () => T | Promise<T>): Promise<T> => {
    numbers.set([ms, Math.min(bytes, maxBytes), elapsedMs(), cpuMs(), process.memoryUsage.rss()]);
    serial = (serial % 2 ** 30) + 1;
    Atomics.store(phase, 0, serial);
    Atomics.notify(phase, 0);
    try {
      return await work();
    } finally {
      // Other branches of an expression may go on after one has failed. Waiting here keeps them under the limits.
      await yieldToEventLoop();
      // If the watchdog has decided to kill the process, this thread blocks until it does. An answer that got out
      // first would make the parent blame the next request for the kill.
      if (Atomics.compareExchange(phase, 0, serial, IDLE) === ENDING) Atomics.wait(phase, 0, ENDING);
    }
  };
}

/**
 * Runs the watchdog's loop, and never returns. Before it kills the process, it writes the reason to stdout. Nothing
 * else may write there, because the parent takes that text as the request's failure.
 */
export function watch({ phase, numbers }: WatchdogMemory): void {
  for (;;) {
    Atomics.wait(phase, 0, IDLE);
    const serial = Atomics.load(phase, 0);
    if (serial === IDLE || Atomics.wait(phase, 0, serial, POLL_INTERVAL_MS) !== 'timed-out') continue;
    const reason = exceededLimit(numbers);
    if (!reason || Atomics.compareExchange(phase, 0, serial, ENDING) !== serial) continue;
    try {
      writeSync(1, reason);
    } finally {
      process.kill(process.pid, 'SIGKILL');
    }
  }
}

/** Returns a clause that says which limit the current work has exceeded, or undefined if it is within both. */
function exceededLimit([ms, bytes, startedAt, cpuAtStart, rssAtStart]: Float64Array): string | undefined {
  if (process.memoryUsage.rss() - rssAtStart! > bytes!)
    return `it needs more than ${Math.round(bytes! / 2 ** 20)} MiB of memory`;
  // Both clocks must be over the limit. Real time alone would blame the request for a busy machine, and processor
  // time alone would blame it for the garbage collector's threads.
  if (Math.min(elapsedMs() - startedAt!, cpuMs() - cpuAtStart!) > ms!)
    return `it timed out after ${formatDuration(ms!)}`;
  return undefined;
}
