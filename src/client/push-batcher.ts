import type { Backend, MergedPushes, TaskResult, PushSpec } from '../model/backend.js';
import { isMillraceError } from '../model/errors.js';
import type { PushSettings } from '../model/push-options.js';
import { Batcher } from '../util/batcher.js';
import { fromRefusal } from '../wire/errors.js';
import type * as wire from '../wire/messages.generated.js';
import { BATCH_LENGTH, MAX_BATCH_ITEMS } from '../wire/protocol.js';
import { toPushRequest } from '../wire/tasks.js';
import type { GatewayCaller } from './gateway-caller.js';
import { guardedPushError, needsGuard } from './older-gateways.js';
import { WAITS_PER_STREAM, type ClientWaitBatcher } from './wait-batcher.js';
import { WaiterGroup } from './waiter-group.js';
import { ClientWaiter } from './waiter.js';

/** One call of `push`, `pushMany` or `run`. */
interface ClientPushCall {
  /** Set once any part of the call has failed, so that its remaining parts are not sent. */
  failed: boolean;
  /** Whether the tasks are sent so that an older gateway stores none of them. It holds for all parts, or for none. */
  readonly isGuarded: boolean;
  /** Whether an earlier part is stored, or a try whose answer was lost may have stored one. */
  mayBeStored: boolean;
  /** The pushes of the parts answered so far that were merged into earlier tasks. */
  merged?: Map<string, string>;
  /** The wait for the task's result. Only a `run` has one. */
  readonly waiter?: ClientWaiter;
  onStored(merged: MergedPushes | undefined): void;
  reject(error: unknown): void;
}

/** As many tasks of one call as fit into one request. Only a large `pushMany` has more than one part. */
interface ClientPushPart {
  readonly call: ClientPushCall;
  readonly specs: readonly PushSpec[];
  /** The share of a request that the part takes up, where 1 is a full request. */
  readonly weight: number;
  readonly isLast: boolean;
  /** The index of the part's first task in the caller's list, for error messages. A single push has none. */
  readonly firstIndex?: number;
}

/**
 * Merges a client's concurrent pushes and runs into requests. A request is sent only once the tasks of the previous one
 * are stored, so tasks are stored in the order of the calls.
 */
export class ClientPushBatcher {
  readonly #caller: GatewayCaller;
  readonly #waits: ClientWaitBatcher;
  readonly #batcher = new Batcher<ClientPushPart>({
    flush: (parts) => this.#flush(parts),
    weigh: (part) => part.weight,
  });

  constructor(caller: GatewayCaller, waits: ClientWaitBatcher) {
    this.#caller = caller;
    this.#waits = waits;
  }

  /** Resolves once all the tasks are stored. With `isList`, an error names a bad input as `inputs[n]`. */
  push(specs: readonly PushSpec[], isList: boolean): Promise<MergedPushes | undefined> {
    return new Promise((resolve, reject) => {
      if (specs.length === 0) return resolve(undefined);
      const isGuarded = specs.some(needsGuard);
      const call: ClientPushCall = {
        failed: false,
        isGuarded,
        mayBeStored: false,
        onStored: resolve,
        reject,
      };
      let start = 0;
      let weight = 0;
      const addPartUpTo = (end: number): void => {
        const firstIndex = isList ? start : undefined;
        this.#batcher.add({
          call,
          specs: specs.slice(start, end),
          weight,
          isLast: end === specs.length,
          firstIndex,
        });
        start = end;
        weight = 0;
      };
      specs.forEach((spec, index) => {
        const specWeight = weigh(spec, MAX_BATCH_ITEMS);
        if (index > start && weight + specWeight > 1) addPartUpTo(index);
        weight += specWeight;
      });
      addPartUpTo(specs.length);
    });
  }

  run(spec: PushSpec, options: Parameters<Backend['run']>[1]): Promise<TaskResult> {
    const waiter = new ClientWaiter(spec.id, true, options?.signal);
    const call: ClientPushCall = {
      failed: false,
      isGuarded: needsGuard(spec),
      mayBeStored: false,
      waiter,
      onStored: storedListenerOf(waiter, options?.onStored),
      reject: (error) => waiter.reject(error),
    };
    this.#batcher.add({ call, specs: [spec], weight: weigh(spec, WAITS_PER_STREAM), isLast: true });
    return waiter.result;
  }

  idle(): Promise<void> {
    return this.#batcher.idle();
  }

  async #flush(batch: ClientPushPart[]): Promise<void> {
    const parts = batch.filter((part) => !part.call.failed);
    if (parts.length === 0) return;
    try {
      await (parts.some((part) => part.call.waiter) ? this.#pushAndWait(parts) : this.#pushOnly(parts));
    } catch (error) {
      for (const { call } of parts) fail(call, error);
      this.#failWaitingOnOutage(error);
    }
  }

  async #pushOnly(parts: ClientPushPart[]): Promise<void> {
    const { results } = await this.#caller.call('PushBatch', (mayHaveRun) => ({
      groups: parts.map((part) => toGroup(part, mayHaveRun)),
    }));
    this.#reportResults(parts, results);
  }

  /**
   * Sends a batch that includes runs as a `RunBatch` stream. It resolves at the first response, which says what was
   * stored. The stream then stays open to deliver the tasks' results.
   */
  #pushAndWait(parts: ClientPushPart[]): Promise<void> {
    return new Promise((resolve, reject) => {
      const group = new WaiterGroup();
      const request = (mayHaveRun: boolean): wire.RunBatchRequest => ({
        steps: parts.map((part) => toStep(part, mayHaveRun)),
      });
      const receive = ({ results, endings }: wire.RunBatchResponse): void => {
        if (results.length === 0) return group.answer(endings);
        this.#reportResults(parts, results);
        // `parts` is emptied, because the stream may stay open for days and must not keep the inputs in memory.
        for (const [index, { call }] of parts.splice(0).entries()) {
          if (call.waiter && !call.failed) group.add(index, call.waiter);
        }
        group.markAccepted();
        resolve();
      };
      const stream = this.#caller.stream('RunBatch', request, receive, { signal: group.signal });
      stream.catch(reject);
      this.#waits.takeOverWhenEnded(group, stream);
    });
  }

  /** Tells each caller whether its tasks were stored or refused. */
  #reportResults(parts: readonly ClientPushPart[], results: readonly wire.PushResult[]): void {
    parts.forEach(({ call, specs, isLast }, index) => {
      const { ids, duplicates, refusal } = results[index]!;
      if (refusal) {
        const error = fromRefusal(refusal);
        fail(call, error);
        this.#failWaitingOnOutage(error);
      } else if (call.isGuarded && ids.length === 0) {
        fail(call, guardedPushError(call.mayBeStored));
      } else {
        call.mayBeStored = true;
        duplicates.forEach((isDuplicate, at) => {
          if (isDuplicate) (call.merged ??= new Map()).set(specs[at]!.id, ids[at]!);
        });
        if (isLast) call.onStored(call.merged);
      }
    });
  }

  /** In an outage, fails the pushes of later batches too. Otherwise each batch would wait out its own time limit. */
  #failWaitingOnOutage(error: unknown): void {
    if (isMillraceError(error, 'UNAVAILABLE'))
      for (const { call } of this.#batcher.takeWaiting()) fail(call, error);
  }
}

/**
 * Points a run's waiter at the task that the push has led to, which is the id that it asks for if its stream is lost.
 * This is a function of its own so that the listener does not keep the input in memory.
 */
function storedListenerOf(waiter: ClientWaiter, onStored?: (id: string) => void): ClientPushCall['onStored'] {
  return (merged) => {
    waiter.id = merged?.get(waiter.id) ?? waiter.id;
    onStored?.(waiter.id);
  };
}

/** Returns the share of a request that a task takes up, by count or by length, whichever share is larger. */
function weigh({ id, type, inputJson, settings }: PushSpec, maxCount: number): number {
  const length = id.length + type.length + inputJson.length + (settings ? settingsLength(settings) : 0);
  return Math.max(1 / maxCount, length / BATCH_LENGTH);
}

function settingsLength({
  key = '',
  group = '',
  unique,
  throttle,
  debounce,
  metadata,
}: PushSettings): number {
  const mergeKey = unique ?? throttle?.key ?? debounce?.key ?? '';
  return key.length + group.length + mergeKey.length + (metadata ? JSON.stringify(metadata).length : 0);
}

function toGroup({ call, specs, firstIndex }: ClientPushPart, mayHaveRun: boolean): wire.PushGroup {
  call.mayBeStored ||= mayHaveRun;
  const tasks = specs.map((spec) => toPushRequest(spec, mayHaveRun));
  return call.isGuarded
    ? { tasks: [], guardedTasks: tasks, firstIndex }
    : { tasks, guardedTasks: [], firstIndex };
}

function toStep(part: ClientPushPart, mayHaveRun: boolean): wire.RunStep {
  const { waiter, isGuarded } = part.call;
  return waiter && !isGuarded
    ? { run: toPushRequest(part.specs[0]!, mayHaveRun), wait: false }
    : { push: toGroup(part, mayHaveRun), wait: waiter !== undefined };
}

function fail(call: ClientPushCall, error: unknown): void {
  call.failed = true;
  call.reject(error);
}
