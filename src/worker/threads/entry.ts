// The program that each thread of the pool runs. `thread.ts` starts it by its path. It receives one task at a time on
// `parentPort`, imports the task's module, runs the handler and reports the answer. The handler's context reaches the
// queue through a message port that comes with the task.

import { parentPort, workerData, type MessagePort } from 'node:worker_threads';
import { Pusher } from '../../api/pusher.js';
import type { Backend, WaitSpec } from '../../model/backend.js';
import { decodeJson, encodeJson, type JsonText } from '../../model/json.js';
import { keyValueStore } from '../../model/key-value.js';
import { NonRetryableError } from '../../model/retry.js';
import { validate } from '../../model/schema.js';
import { isTask } from '../../model/task.js';
import { importExports } from '../../modules/import-module.js';
import { answerOf, unwrapAnswer, type ThreadAnswer } from '../../modules/thread-answer.js';
import { deferred, type Deferred } from '../../util/async.js';
import { HandlerContext, type ContextHost } from '../context.js';
import { ThreadMonitor } from './monitor.js';
import {
  CONTEXT_METHODS,
  type ContextMessage,
  type ContextMethod,
  type ThreadTask,
  type ThreadReport,
} from './protocol.js';

const report = (message: ThreadReport): void => parentPort!.postMessage(message);
const monitor = new ThreadMonitor(workerData as Int32Array, report);

parentPort!.on('message', (task: ThreadTask) => {
  monitor.begin(task.identity);
  void answerOf(() => runTask(task)).then((answer) => monitor.end(answer));
});

/** Finds the task's definition in its module, and runs the input check, the handler and the output check. */
async function runTask(task: ThreadTask): Promise<JsonText> {
  const { module, identity, inputJson, maxValueBytes } = task;
  const definition = (await importExports(module)).filter(isTask).find(({ name }) => name === identity.type);
  if (!definition) {
    throw new NonRetryableError(
      `${module} does not export the task ${identity.type}, so no thread can load it.`,
    );
  }
  return monitor.asTask(async () => {
    const raw = decodeJson(inputJson);
    const input = definition.input ? await validate(definition.input, raw, 'input') : raw;
    const output = await definition.run(input, new HandlerContext(identity, proxyHost(task), input));
    try {
      const checked = definition.output ? await validate(definition.output, output, 'output') : output;
      return encodeJson(checked, 'output', maxValueBytes);
    } catch (error) {
      // An invalid output is not retried, just as for a handler on the main thread.
      throw Object.assign(error as Error, { retryAdvice: { retry: false } });
    }
  });
}

/** Returns a context host that forwards every call to the main thread. */
function proxyHost({ port, maxValueBytes }: ThreadTask): ContextHost {
  const forward = (kind: 'progress' | 'log' | 'child' | 'route') => (text: string) =>
    port.postMessage({ kind, text } satisfies ContextMessage);
  const backend = proxyBackend(port);
  const access = { backend: () => backend, maxValueBytes };
  return {
    pusher: new Pusher(access),
    kv: keyValueStore(access),
    progress: forward('progress'),
    log: forward('log'),
    child: forward('child'),
    route: forward('route'),
  };
}

/** Returns a backend whose calls are made by the main thread. It has only the methods in `CONTEXT_METHODS`. */
function proxyBackend(port: MessagePort): Backend {
  const pendingCalls = new Map<number, Deferred<ThreadAnswer<unknown>>>();
  let serial = 0;
  port.on('message', ([answered, answer]: [number, ThreadAnswer<unknown>]) => {
    pendingCalls.get(answered)?.resolve(answer);
    pendingCalls.delete(answered);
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
