// The thread's end of a task's context. It forwards every call to `ContextServer` on the main thread.
import { Pusher } from '../../api/pusher.js';
import type { Backend, WaitSpec } from '../../model/backend.js';
import { keyValueStore } from '../../model/key-value.js';
import { unwrapAnswer, type ThreadAnswer } from '../../modules/thread-answer.js';
import { deferred, type Deferred } from '../../util/async.js';
import { systemClock } from '../../util/clock.js';
import type { ContextHost } from '../context.js';
import type { JournalPort, StepEvent, StepListener } from '../steps/protocol.js';
import type { ThreadMonitor } from './monitor.js';
import {
  CONTEXT_METHODS,
  type ContextMessage,
  type ContextMethod,
  type ContextReply,
  type ThreadTask,
} from './protocol.js';

/** Returns the host for a task's context. `suspended` is called if the main thread suspends the task. */
export function proxyHost(task: ThreadTask, monitor: ThreadMonitor, suspended: () => void): ContextHost {
  const { port, maxValueBytes, replay } = task;
  const send = (message: ContextMessage): void => port.postMessage(message);
  const forward = (kind: 'progress' | 'log' | 'child' | 'route') => (text: string) => send({ kind, text });
  const backend = proxyBackend(task, monitor);
  const access = { backend: () => backend, maxValueBytes };
  let loans = 0;
  port.on('message', (reply: ContextReply) => void (reply.kind === 'suspended' && suspended()));
  return {
    pusher: new Pusher(access),
    kv: keyValueStore(access),
    progress: forward('progress'),
    log: forward('log'),
    child: forward('child'),
    route: forward('route'),
    lendSlot(awaitedType) {
      const serial = ++loans;
      send({ kind: 'lend', serial, awaitedType });
      return () => send({ kind: 'reclaim', serial });
    },
    clock: systemClock,
    maxValueBytes,
    journal: proxyJournal(task),
    hasJournal: true,
    replay,
  };
}

function proxyJournal({ port, steps }: ThreadTask): JournalPort {
  // A wait can end before the handler has made its first durable call.
  const early: StepEvent[] = [];
  let listener: StepListener = (event) => void early.push(event);
  port.on('message', (reply: ContextReply) => void (reply.kind === 'step' && listener(reply.event)));
  return {
    attach(given) {
      queueMicrotask(() => {
        listener = given;
        for (const event of early.splice(0)) given(event);
      });
      return steps;
    },
    send: (request) => port.postMessage({ kind: 'step', request } satisfies ContextMessage),
  };
}

/** Returns a backend whose calls are made by the main thread. It has only the methods in `CONTEXT_METHODS`. */
function proxyBackend({ port }: ThreadTask, monitor: ThreadMonitor): Backend {
  const pendingCalls = new Map<number, Deferred<ThreadAnswer<unknown>>>();
  let serial = 0;
  port.on('message', (reply: ContextReply) => {
    if (reply.kind !== 'answer') return;
    pendingCalls.get(reply.serial)?.resolve(reply.answer);
    pendingCalls.delete(reply.serial);
  });
  const call = async (method: ContextMethod, ...args: unknown[]): Promise<unknown> => {
    const reply = deferred<ThreadAnswer<unknown>>();
    pendingCalls.set(++serial, reply);
    port.postMessage({ kind: 'call', serial, method, args } satisfies ContextMessage);
    return unwrapAnswer(await monitor.whileCalling(reply.promise));
  };
  // An abort signal cannot be sent to the main thread, so an aborted wait is given up on this side only.
  const wait = (id: string, { signal, resumed }: WaitSpec = {}): Promise<unknown> =>
    new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      signal?.addEventListener('abort', () => reject(signal.reason));
      call('wait', id, { resumed }).then(resolve, reject);
    });
  const calls = CONTEXT_METHODS.map((method) => [method, (...args: unknown[]) => call(method, ...args)]);
  return { ...Object.fromEntries(calls), wait } as Backend;
}
