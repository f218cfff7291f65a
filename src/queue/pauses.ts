import type { Broker } from '../broker/broker.js';
import { limitAddress } from '../store/type-limits.js';
import type { TransactionRunner } from './transaction-runner.js';

/**
 * Pauses and resumes task types. The authority is a flag at the broker, because processes of release 0.1.0 read and
 * write only that flag. Claims obey a copy of the flag in the store, and workers compare the two from time to time.
 */
export class Pauses {
  readonly #transactions: TransactionRunner;
  readonly #broker: Broker;

  constructor(transactions: TransactionRunner, broker: Broker) {
    this.#transactions = transactions;
    this.#broker = broker;
  }

  async set(type: string, paused: boolean): Promise<void> {
    await this.#broker.setPaused(type, paused);
    await this.copyFlags([type]);
  }

  /**
   * Copies the broker's pause flags of these types to the store. It compares again after each write, because a flag may
   * have changed back before the copy was committed.
   */
  async copyFlags(types: readonly string[]): Promise<void> {
    for (let wrote = true; wrote;) {
      wrote = await this.#transactions.run(async (tx) => {
        await tx.loadEntries(types.map((type) => limitAddress('pause', type)));
        const paused = new Set(await this.#broker.paused(types));
        const differing = types.filter(
          (type) => paused.has(type) !== (tx.entry(limitAddress('pause', type)).value !== undefined),
        );
        for (const type of differing)
          tx.setEntry(limitAddress('pause', type), paused.has(type) ? 'true' : undefined);
        return differing.length > 0;
      });
    }
  }
}
