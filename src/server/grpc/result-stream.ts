import { setImmediate as nextTurn } from 'node:timers/promises';
import type { TaskResult } from '../../model/backend.js';
import { isMillraceError } from '../../model/errors.js';
import { Notifier } from '../../util/async.js';
import { toRefusal } from '../../wire/errors.js';
import type * as wire from '../../wire/messages.generated.js';
import { BATCH_LENGTH } from '../../wire/protocol.js';
import { toResultMessage } from '../../wire/tasks.js';
import type { GrpcServerCall } from './calls.js';

/**
 * Collects the results of the tasks that one `RunBatch` or `WaitBatch` call waits for, and hands them out in batches
 * that each fit one response. In the protocol, the message for one result is named `Ending`.
 */
export class ResultStream {
  readonly #call: GrpcServerCall;
  readonly #changed = new Notifier();
  readonly #unsent: wire.Ending[] = [];
  #pendingWaits = 0;
  /** The error with which a shutdown or a cancelled call interrupted a wait, if that has happened. */
  #closedError: unknown;

  constructor(call: GrpcServerCall) {
    this.#call = call;
  }

  /**
   * Adds the wait for one task. `index` is the task's position in the request. If the wait fails, `shouldReport` is
   * called with the error. It returns false to leave the failure out of the stream, as for a refused push that has
   * been reported already.
   */
  add(index: number, wait: Promise<TaskResult>, shouldReport?: (error: unknown) => boolean): void {
    this.#pendingWaits++;
    wait.then(
      (result) => this.#endWait(toResultMessage(index, result)),
      (error: unknown) =>
        this.#endWait(shouldReport?.(error) === false ? undefined : this.#toFailureMessage(index, error)),
    );
  }

  /**
   * Yields batches of results until every wait has ended. If any wait was interrupted, the generator throws after it
   * has yielded the other results, so that the client resumes only the waits that are left.
   */
  async *batches(): AsyncGenerator<wire.Ending[], void> {
    while (this.#pendingWaits > 0 || this.#unsent.length > 0) {
      if (this.#unsent.length > 0) {
        yield this.#takeBatch();
      } else {
        await this.#changed.wait();
        // Other tasks may end in the same turn of the event loop, and their results can share the response.
        if (this.#pendingWaits > 0) await nextTurn();
      }
    }
    if (this.#closedError) throw this.#closedError;
  }

  /** Returns the message for a wait that failed. An interrupted wait gets none, because it fails the whole call. */
  #toFailureMessage(index: number, error: unknown): wire.Ending | undefined {
    if (!isMillraceError(error, 'CLOSED')) {
      return {
        index,
        type: '',
        state: '',
        outputJson: '',
        refusal: toRefusal(this.#call.toCallerError(error)),
      };
    }
    this.#closedError = error;
    return undefined;
  }

  #endWait(message: wire.Ending | undefined): void {
    this.#pendingWaits--;
    if (message) this.#unsent.push(message);
    this.#changed.notify();
  }

  #takeBatch(): wire.Ending[] {
    return this.#unsent.splice(0, countFitting(this.#unsent, resultLength));
  }
}

function resultLength({ type, outputJson, error, refusal }: wire.Ending): number {
  const failure = error ?? refusal;
  return type.length + outputJson.length + (failure ? JSON.stringify(failure).length : 0);
}

/**
 * Returns how many items, from the start of the list, fit in one response. An item that is too long by itself is sent
 * alone.
 */
export function countFitting<T>(items: readonly T[], lengthOf: (item: T) => number): number {
  let length = 0;
  const overflow = items.findIndex((item) => (length += lengthOf(item)) > BATCH_LENGTH);
  return overflow === -1 ? items.length : Math.max(1, overflow);
}
