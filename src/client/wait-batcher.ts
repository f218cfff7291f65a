import type { TaskResult, WaitSpec } from '../model/backend.js';
import { closedError } from '../model/errors.js';
import { Batcher } from '../util/batcher.js';
import { groupBy } from '../util/collections.js';
import type * as wire from '../wire/messages.generated.js';
import type { GatewayCaller, GrpcStreamEnd } from './gateway-caller.js';
import { WaiterGroup } from './waiter-group.js';
import { ClientWaiter } from './waiter.js';

export const WAITS_PER_STREAM = 500;

/** Merges a client's concurrent waits into `WaitBatch` streams, and moves them to a new stream if theirs is lost. */
export class ClientWaitBatcher {
  readonly #caller: GatewayCaller;
  readonly #batcher = new Batcher<ClientWaiter>({
    flush: async (waiters) => this.#openStreams(waiters),
    weigh: () => 1 / WAITS_PER_STREAM,
  });

  constructor(caller: GatewayCaller) {
    this.#caller = caller;
  }

  wait(id: string, { resumed = false, signal }: WaitSpec = {}): Promise<TaskResult> {
    const waiter = new ClientWaiter(id, resumed, signal);
    this.#batcher.add(waiter);
    return waiter.result;
  }

  /**
   * Deals with the waiters that have no result when `stream` is over. They move to a new stream if it ended or was
   * lost, and are rejected if it failed.
   */
  takeOverWhenEnded(group: WaiterGroup, stream: Promise<GrpcStreamEnd>): void {
    stream.then(
      () => group.release().forEach((waiter) => this.#batcher.add(waiter)),
      (error: unknown) => group.release().forEach((waiter) => waiter.reject(error)),
    );
  }

  /** Rejects the waits that have no stream yet. The others are rejected when the `GatewayCaller` closes. */
  close(): void {
    for (const waiter of this.#batcher.takeWaiting()) waiter.reject(closedError());
  }

  #openStreams(batch: ClientWaiter[]): void {
    const wanted = batch.filter((waiter) => !waiter.isDone);
    // A request has one `resumed` flag for all its ids, so the two kinds of wait go on separate streams.
    for (const [resumed, waiters] of groupBy(wanted, (waiter) => waiter.resumed)) {
      const group = new WaiterGroup();
      waiters.forEach((waiter, index) => group.add(index, waiter));
      const request = { ids: waiters.map((waiter) => waiter.id), resumed };
      // The first response is empty, and says that the gateway has accepted the waits.
      const receive = ({ endings }: wire.WaitBatchResponse): void =>
        endings.length > 0 ? group.answer(endings) : group.markAccepted();
      const timeLimit = resumed ? 'none' : 'untilAnswered';
      const policy = { timeLimit, signal: group.signal, ignoreHolds: true } as const;
      this.takeOverWhenEnded(group, this.#caller.stream('WaitBatch', request, receive, policy));
    }
  }
}
