import { TABLES } from '../store/tables.js';
import { randomText } from '../util/ids.js';
import type { TransactionRunner } from './transaction-runner.js';

const EPOCH = { table: TABLES.namespace, key: 'epoch' };

/**
 * Returns the namespace's epoch, a random text that the first process to find none writes. A process that later reads
 * another epoch knows that the store has lost its data (see `api/data-loss.ts`).
 */
export function readEpoch(transactions: TransactionRunner): Promise<string> {
  return transactions.run(async (tx) => {
    await tx.loadEntries([EPOCH]);
    if (tx.entry(EPOCH).value === undefined) tx.setEntry(EPOCH, randomText(12));
    return tx.entry(EPOCH).value!;
  });
}
