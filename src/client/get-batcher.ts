import { isMillraceError } from '../model/errors.js';
import type { RawRecord } from '../model/record.js';
import { deferred, type Deferred } from '../util/async.js';
import { Batcher } from '../util/batcher.js';
import { fromTask } from '../wire/tasks.js';
import type { GatewayCaller } from './gateway-caller.js';

const GETS_PER_REQUEST = 200;

interface PendingGet extends Deferred<RawRecord | undefined> {
  readonly id: string;
}

/** Merges a client's concurrent `get` calls into `GetBatch` requests. */
export class ClientGetBatcher {
  readonly #caller: GatewayCaller;
  readonly #batcher = new Batcher<PendingGet>({
    flush: (gets) => this.#flush(gets),
    weigh: () => 1 / GETS_PER_REQUEST,
  });

  constructor(caller: GatewayCaller) {
    this.#caller = caller;
  }

  get(id: string): Promise<RawRecord | undefined> {
    const get = { id, ...deferred<RawRecord | undefined>() };
    this.#batcher.add(get);
    return get.promise;
  }

  idle(): Promise<void> {
    return this.#batcher.idle();
  }

  async #flush(gets: PendingGet[]): Promise<void> {
    try {
      while (gets.length > 0) {
        // If the tasks are large, the gateway answers only the first ids, and the loop asks again for the rest. `tasks`
        // holds the tasks that exist among the answered ids, in the same order.
        const { tasks, answered } = await this.#caller.call('GetBatch', { ids: gets.map(({ id }) => id) });
        let next = 0;
        for (const { id, resolve } of gets.splice(0, answered)) {
          resolve(tasks[next]?.id === id ? fromTask(tasks[next++]!) : undefined);
        }
      }
    } catch (error) {
      // In an outage the gets of later batches fail too. Otherwise each batch would wait out its own time limit in
      // turn.
      const waiting = isMillraceError(error, 'UNAVAILABLE') ? this.#batcher.takeWaiting() : [];
      for (const get of [...gets, ...waiting]) get.reject(error);
    }
  }
}
