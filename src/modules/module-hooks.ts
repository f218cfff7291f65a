// Node's asynchronous loader hooks, for the versions that have no others. `node-loader.ts` registers this file by its
// path, and Node runs it on a thread of its own. It resolves imports by itself, because `import.meta.resolve` blocks
// the importing thread. For code it asks that thread, which also serves `require` and must give both the same answers.

import type { InitializeHook, LoadHook, ResolveFnOutput, ResolveHook } from 'node:module';
import type { MessagePort } from 'node:worker_threads';
import { deferred, type Deferred } from '../util/async.js';
import { firstTry, hasOwnSource, inGeneration, secondTry, type ImportRequest } from './import-rules.js';
import { forgetFiles, seenFiles } from './user-files.js';

export interface HooksData {
  readonly port: MessagePort;
  /** Holds one number, which counts how often the user's modules have been forgotten. */
  readonly generation: Int32Array;
}

export type FromHooks = { files: string[] } | { serial: number; url: string };
export type ToHooks = { serial: number } & ({ source: string } | { error: unknown });

let data: HooksData;
let knownGeneration = 0;
let lastSerial = 0;
const pendingSources = new Map<number, Deferred<string>>();

export const initialize: InitializeHook<HooksData> = (given) => {
  data = given;
  data.port.on('message', (answer: ToHooks) => {
    const pending = pendingSources.get(answer.serial)!;
    pendingSources.delete(answer.serial);
    if (pendingSources.size === 0) data.port.unref();
    if ('source' in answer) pending.resolve(answer.source);
    else pending.reject(answer.error);
  });
  data.port.unref();
};

export const resolve: ResolveHook = async (specifier, context, next) => {
  const generation = Atomics.load(data.generation, 0);
  if (generation !== knownGeneration) forgetFiles();
  knownGeneration = generation;
  // The parent is saved here, because each call of `next` writes into the context.
  const request = { specifier, parentURL: context.parentURL };
  const attempt = async ({ specifier, parentURL }: ImportRequest): Promise<ResolveFnOutput> =>
    next(specifier, { ...context, parentURL });
  try {
    const resolved = await attempt(firstTry(request)).catch((error) => attempt(secondTry(request, error)));
    return inGeneration(resolved, generation);
  } finally {
    if (seenFiles.size > 0) data.port.postMessage({ files: [...seenFiles] } satisfies FromHooks);
    seenFiles.clear();
  }
};

export const load: LoadHook = async (url, context, next) => {
  if (!hasOwnSource(url, context.importAttributes)) return next(url, context);
  const source = deferred<string>();
  pendingSources.set(++lastSerial, source);
  data.port.ref();
  data.port.postMessage({ serial: lastSerial, url } satisfies FromHooks);
  return { format: 'module', source: await source.promise, shortCircuit: true };
};
