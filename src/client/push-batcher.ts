import type { Backend, TaskResult, PushSpec } from '../model/backend.js';
import { isMillraceError } from '../model/errors.js';
import { Batcher } from '../util/batcher.js';
import { fromRefusal } from '../wire/errors.js';
import type * as wire from '../wire/messages.generated.js';
import { BATCH_LENGTH, MAX_BATCH_ITEMS } from '../wire/protocol.js';
import { toPushRequest } from '../wire/tasks.js';
import type { GatewayCaller } from './gateway-caller.js';
import { WAITS_PER_STREAM, type ClientWaitBatcher } from './wait-batcher.js';
import { WaiterGroup } from './waiter-group.js';
import { ClientWaiter } from './waiter.js';

/** One call of `push`, `pushMany` or `run`. */
interface ClientPushCall {
  /** Set once any part of the call has failed, so that its remaining parts are not sent. */
  failed: boolean;
  /** The wait for the task's result. Only a `run` has one. */
  readonly waiter?: ClientWaiter;
  onStored?(): void;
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
  push(specs: readonly PushSpec[], isList: boolean): Promise<void> {
    return new Promise((resolve, reject) => {
      if (specs.length === 0) return resolve();
      const call: ClientPushCall = { failed: false, onStored: resolve, reject };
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
      waiter,
      onStored: options?.onStored,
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
        steps: parts.map((part) =>
          part.call.waiter
            ? { run: toPushRequest(part.specs[0]!, mayHaveRun) }
            : { push: toGroup(part, mayHaveRun) },
        ),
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
    parts.forEach(({ call, isLast }, index) => {
      const { refusal } = results[index]!;
      if (refusal) {
        const error = fromRefusal(refusal);
        fail(call, error);
        this.#failWaitingOnOutage(error);
      } else if (isLast) {
        call.onStored?.();
      }
    });
  }

  /** In an outage, fails the pushes of later batches too. Otherwise each batch would wait out its own time limit. */
  #failWaitingOnOutage(error: unknown): void {
    if (isMillraceError(error, 'UNAVAILABLE'))
      for (const { call } of this.#batcher.takeWaiting()) fail(call, error);
  }
}

/** Returns the share of a request that a task takes up, by count or by length, whichever share is larger. */
function weigh({ id, type, inputJson, settings }: PushSpec, maxCount: number): number {
  const metadata = settings?.metadata ? JSON.stringify(settings.metadata).length : 0;
  const length = id.length + type.length + inputJson.length + (settings?.key?.length ?? 0) + metadata;
  return Math.max(1 / maxCount, length / BATCH_LENGTH);
}

function toGroup({ specs, firstIndex }: ClientPushPart, mayHaveRun: boolean): wire.PushGroup {
  return { tasks: specs.map((spec) => toPushRequest(spec, mayHaveRun)), firstIndex };
}

function fail(call: ClientPushCall, error: unknown): void {
  call.failed = true;
  call.reject(error);
}
