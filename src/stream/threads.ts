// The main thread's side of a node that is defined with `thread`. Each instance becomes a proxy that starts a worker
// thread and forwards its calls there. thread-entry.ts is the other side. The proxy is an ordinary node, so the runtime
// knows nothing of threads.
import { Worker } from 'node:worker_threads';
import { ignore } from '../model/errors.js';
import { checkThreadModule, packageFile } from '../model/package-files.js';
import { unwrapAnswer, type ThreadAnswer } from '../modules/thread-answer.js';
import { deferred, type Deferred } from '../util/async.js';
import type { InstanceHooks, NodeContext, Room, UntypedNodeDefinition } from './definition.js';

/** What a thread is given at its start. */
export interface NodeThreadData {
  /** The URL of the module that exports the node's definition. */
  readonly module: string;
  /** The definition's name, by which the thread finds it among the module's exports. */
  readonly node: string;
  /** The node's name in its network. */
  readonly name: string;
  readonly instance: number;
  readonly params: unknown;
}

/** Asks the thread to create its instance, or to call one of the instance's hooks. One call is open at a time. */
export interface NodeThreadCall {
  readonly kind: 'call';
  readonly method: 'create' | 'on' | 'ended' | 'flush' | 'close';
  readonly input?: string;
  readonly item?: unknown;
}

/** The message `room` says that the items which the thread sent in the middle of a call have been passed on. */
export type ToNodeThread = NodeThreadCall | { kind: 'room' };

export interface FromNodeThread {
  /** The items that the instance has emitted since the previous message. */
  readonly emitted: [output: string, item: unknown][];
  /** What the call returned or threw. A message without this comes from the middle of a call, and expects `room`. */
  readonly answer?: ThreadAnswer<unknown>;
  /** Whether the instance has called `ctx.finish()`. */
  readonly finished: boolean;
}

/** Returns a definition with the same ports, of which each instance runs on a thread of its own. */
export function onThreads(definition: UntypedNodeDefinition): UntypedNodeDefinition {
  return { ...definition, create: (ctx) => createProxy(definition, ctx) };
}

async function createProxy(
  { name: node, threadModule, inputs }: UntypedNodeDefinition,
  ctx: NodeContext,
): Promise<InstanceHooks> {
  const { name, instance, params, signal } = ctx;
  const workerData: NodeThreadData = { module: threadModule!, node, name, instance, params };
  checkThreadModule(workerData.module);
  const thread = new Worker(packageFile('nodeThread'), { workerData });
  /** The call that the thread has not answered yet. */
  let openCall: Deferred<unknown> | undefined;
  /** Why the thread has ended, once it has. */
  let exitError: Error | undefined;

  const call = (method: NodeThreadCall['method'], input?: string, item?: unknown): Promise<unknown> => {
    if (exitError) return Promise.reject(exitError);
    thread.postMessage({ kind: 'call', method, input, item } satisfies ToNodeThread);
    openCall = deferred<unknown>();
    return openCall.promise;
  };
  const onExit = (error: Error): void => {
    exitError ??= error;
    openCall?.reject(exitError);
  };
  const onMessage = async ({ emitted, answer, finished }: FromNodeThread): Promise<void> => {
    // An output passes its items on in order, so only the wait for its last item is kept.
    const rooms = new Map<string, Room>();
    for (const [output, item] of emitted) rooms.set(output, ctx.emit[output]!(item as never) as Room);
    if (finished) ctx.finish();
    if (answer) {
      const answered = openCall!;
      openCall = undefined;
      return answered.resolve(Promise.resolve(answer).then(unwrapAnswer));
    }
    for (const room of rooms.values()) await room;
    thread.postMessage({ kind: 'room' } satisfies ToNodeThread);
  };
  // A wait for room rejects when the node is abandoned. The listener for the signal then ends the thread.
  thread.on('message', (message: FromNodeThread) => void onMessage(message).catch(ignore));
  thread.on('error', onExit);
  thread.on('exit', (code) => onExit(new Error(`Its thread exited with code ${code}.`)));
  // A thread that is busy computing receives no messages, so the only way to stop its call is to end the thread.
  signal.addEventListener('abort', () => {
    if (openCall) void thread.terminate();
  });

  try {
    await call('create');
  } catch (error) {
    await thread.terminate();
    throw error;
  }
  return {
    on: Object.fromEntries(
      Object.keys(inputs).map((input) => [input, (item: unknown) => call('on', input, item)]),
    ),
    ended: (input) => call('ended', input),
    flush: () => call('flush'),
    async close() {
      try {
        if (!exitError && !openCall) await call('close');
      } finally {
        await thread.terminate();
      }
    },
  };
}
