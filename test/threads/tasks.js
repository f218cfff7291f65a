// The thread tasks of `trouble.test.ts`. Most of them misbehave on purpose. They are in a module of their own because
// each thread imports the module that defines its task.

import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import { readFile, writeFile } from 'node:fs/promises';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { isMainThread, threadId } from 'node:worker_threads';
import { task } from 'millrace';

/** The state that the tasks of one thread share. Each thread has its own copy. */
const shared = { isVictimRunning: false, hasFaulted: false, kept: [], socket: undefined };
const storage = new AsyncLocalStorage();
// This timer starts on import, so it must not count as any task's leftover work.
if (!isMainThread) setInterval(() => {}, 60_000);

const FAULTS = {
  reject: () => void Promise.reject(new Error('stray rejection')),
  throw() {
    throw new Error('stray exception');
  },
  exit: () => process.exit(7),
  spin() {
    for (;;);
  },
  spinInPromise: () => void Promise.resolve().then(FAULTS.spin),
  fillMemory() {
    for (;;) shared.kept.push(new Array(100_000).fill(0.5));
  },
};

/**
 * Leaves a timer behind, which causes the fault once `victim` runs on the same thread. A `hidden` timer does not keep
 * the event loop alive, so the pool cannot see it and reuses the thread.
 */
export const leaveTimer = task({
  name: 'leaveTimer',
  thread: true,
  run({ fault, hidden }) {
    const timer = setInterval(() => {
      if (!shared.isVictimRunning) return;
      clearInterval(timer);
      shared.hasFaulted = true;
      FAULTS[fault]();
    }, 1);
    if (hidden) timer.unref();
    shared.hasLeftTimer = true;
    return threadId;
  },
});

/** Counts the calls of its handler. If `leaveTimer` has run on its thread, it waits for that timer's fault. */
export const victim = task({
  name: 'victim',
  thread: true,
  async run({ waitsForEver } = {}, ctx) {
    await ctx.kv.set('runs', ((await ctx.kv.get('runs')) ?? 0) + 1);
    shared.isVictimRunning = true;
    if (shared.hasLeftTimer && waitsForEver) await new Promise(() => {});
    while (shared.hasLeftTimer && !shared.hasFaulted) await sleep(1);
    await sleep(1);
    return threadId;
  },
});

/** Causes the fault just after its handler has returned. */
export const faultAfterEnd = task({
  name: 'faultAfterEnd',
  thread: true,
  run(fault) {
    setImmediate(FAULTS[fault]);
    return threadId;
  },
});

/** Causes the fault while its own handler is still running. */
export const faultWhileRunning = task({
  name: 'faultWhileRunning',
  thread: true,
  run: (fault) => new Promise(() => setImmediate(FAULTS[fault])),
});

export const writeLater = task({
  name: 'writeLater',
  thread: true,
  run: (path) => void sleep(500).then(() => writeFile(path, 'written')),
});

/** Awaits all the work that it starts, apart from a timer that does not keep the event loop alive. */
export const wellBehaved = task({
  name: 'wellBehaved',
  thread: true,
  async run(_, ctx) {
    await Promise.all([sleep(1), readFile(new URL(import.meta.url)), ctx.kv.set('key', 1)]);
    AbortSignal.timeout(60_000);
    return threadId;
  },
});

/** Keeps a connection open, with a timer to close it, as the pool of a database driver does. */
export const pooled = task({
  name: 'pooled',
  thread: true,
  async run(port) {
    clearTimeout(shared.closing);
    if (!shared.socket) await once((shared.socket = connect(port, '127.0.0.1')), 'connect');
    await sleep(1);
    shared.closing = setTimeout(() => shared.socket.end(), 60_000);
    return threadId;
  },
});

export const enter = task({
  name: 'enter',
  thread: true,
  async run(value) {
    const seen = [storage.getStore() ?? null];
    storage.enterWith(`${value} at once`);
    await sleep(1);
    seen.push(storage.getStore());
    storage.enterWith(`${value} later`);
    return { seen, threadId };
  },
});

export const leak = task({
  name: 'leak',
  thread: true,
  run() {
    shared.kept.push(new Array(1_000_000).fill(0.5));
    return threadId;
  },
});
