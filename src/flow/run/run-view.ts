import { LRUCache } from 'lru-cache';
import { isFinal } from '../../model/record.js';
import type { StoredTask } from '../../store/store.js';
import { randomText } from '../../util/ids.js';
import type { RunCellReader, LargeValue } from '../machine/cells.js';
import type { RunView } from '../machine/transition-state.js';
import type { Plan } from '../parse/plan.js';
import type { FlowCatalog } from './catalog.js';

const MAX_CACHED_LENGTH = 32 * 1024 * 1024;

/**
 * Builds the `RunView` of a stored run. That is the flow machine's input: the run's head, its compiled definitions, and
 * a function that reads its cells, which are the small values in the run's own table.
 */
export class RunViews {
  readonly #catalog: FlowCatalog;
  readonly #maxValueBytes: number;
  /** Caches large values between transitions. They expire, so that a finished run's values do not stay in memory. */
  readonly #largeValues = new LRUCache<string, LargeValue>({
    maxSize: MAX_CACHED_LENGTH,
    sizeCalculation: ({ text }) => text.length,
    ttl: 30_000,
    ttlAutopurge: true,
  });

  constructor(catalog: FlowCatalog, maxValueBytes: number) {
    this.#catalog = catalog;
    this.#maxValueBytes = maxValueBytes;
  }

  async of(run: StoredTask, read: RunCellReader, now: number): Promise<RunView> {
    const head = run.run!;
    const plans = new Map<string, Plan>();
    for (const [name, hash] of Object.entries(head.flows))
      plans.set(name, await this.#catalog.planOfRun(hash, run.table!, read));
    return {
      id: run.id,
      scheduledAt: run.scheduledAt,
      hasEnded: isFinal(run.state),
      flow: run.type,
      head,
      taskPrefix: `node-${run.table!}-`,
      retry: run.retry,
      timeoutMs: run.timeout,
      plan: (name) => plans.get(name)!,
      cache: this.#largeValues,
      nonce: randomText(16),
      random: Math.random(),
      maxValueBytes: this.#maxValueBytes,
      read,
      now,
    };
  }

  close(): void {
    this.#largeValues.clear();
  }
}
