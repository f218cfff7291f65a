// The program of a worker thread that runs one instance of a node. It loads the node's definition from the user's
// module, and makes the calls that the proxy in threads.ts sends. That file starts this one by its path.
import { parentPort, workerData } from 'node:worker_threads';
import { parseDuration } from '../model/duration.js';
import { exportsIn, forgetUserModules, importExports } from '../modules/import-module.js';
import { answerOf, type ThreadAnswer } from '../modules/thread-answer.js';
import { deferred, sleep, type Deferred } from '../util/async.js';
import {
  checkHooks,
  isNode,
  type InstanceHooks,
  type NodeContext,
  type Room,
  type UntypedNodeDefinition,
} from './definition.js';
import type { FromNodeThread, NodeThreadCall, NodeThreadData, ToNodeThread } from './threads.js';

/** Emitted items are sent to the main thread when this many have gathered, and at the end of each call. */
const ITEMS_PER_MESSAGE = 256;

const { module, node, name, instance, params } = workerData as NodeThreadData;
let definition: UntypedNodeDefinition;
let hooks: InstanceHooks;
/** The items that have been emitted and not sent yet. */
let emitted: FromNodeThread['emitted'] = [];
/** Present while the main thread has not passed on the items that were sent in the middle of a call. */
let room: Deferred<void> | undefined;
let finished = false;

function send(answer?: ThreadAnswer<unknown>): void {
  const message: FromNodeThread = { emitted, answer, finished };
  emitted = [];
  parentPort!.postMessage(message);
}

function emit(output: string, item: unknown): Room {
  emitted.push([output, item]);
  if (room) return room.promise;
  if (emitted.length < ITEMS_PER_MESSAGE) return undefined;
  send();
  room = deferred();
  return room.promise;
}

/** Imports the module after a failed try, which Node would otherwise remember. */
function importAfresh(): Promise<unknown[]> {
  forgetUserModules();
  return importExports(module);
}

async function create(): Promise<void> {
  // The module hooks that load TypeScript can cost one more thread, so a JavaScript module is first tried without them.
  const exported = /\.[mc]?js$/.test(module)
    ? await import(module).then(exportsIn, importAfresh)
    : await importExports(module);
  const found = exported.filter(isNode).find((each) => each.name === node);
  if (!found) throw new Error(`${module} does not export the node ${node}, so no thread can load it.`);
  definition = found as unknown as UntypedNodeDefinition;
  const emitters = Object.keys(definition.outputs).map((output) => [
    output,
    (item: unknown) => emit(output, item),
  ]);
  const created = await definition.create({
    name,
    instance,
    params,
    signal: new AbortController().signal,
    emit: Object.fromEntries(emitters) as NodeContext['emit'],
    now: Date.now,
    sleep: (duration) => sleep(parseDuration(duration, 'duration')),
    finish() {
      finished = true;
    },
    after() {
      throw new Error('A node on a thread has no timers. Feed it a ticker on an input of its own.');
    },
  });
  hooks = checkHooks(created, definition.inputs);
  if (hooks.accepts) throw new Error('A node on a thread cannot have accepts.');
}

/** Makes the call. Only the reply to a request is returned, because other return values need not be cloneable. */
async function perform({ method, input, item }: NodeThreadCall): Promise<unknown> {
  if (method === 'create') return create();
  if (method !== 'on') {
    await hooks[method]?.(input!);
    return undefined;
  }
  const returned = await hooks.on![input!]!(item);
  return definition.inputs[input!]!.kind === 'requests' ? returned : undefined;
}

async function answerCall(call: NodeThreadCall): Promise<void> {
  const answer = await answerOf(() => perform(call));
  // Sending throws if an item or a reply cannot be cloned. That error must fail only this call, and not the thread.
  const sent = await answerOf(async () => send(answer));
  if ('error' in sent) send(sent);
}

parentPort!.on('message', (message: ToNodeThread) => {
  if (message.kind === 'call') {
    void answerCall(message);
  } else {
    room?.resolve();
    room = undefined;
  }
});
