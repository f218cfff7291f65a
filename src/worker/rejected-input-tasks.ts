import { ignore } from '../model/errors.js';
import type { Engine } from '../queue/engine.js';
import { postpone } from '../queue/lifecycle.js';
import type { StoredTask, Subscription } from '../store/store.js';
import { FOR_WORKERS, isLeftForAnother } from '../store/topics.js';
import type { WorkerChange } from './pending-changes.js';

/** The most tasks that are remembered. Any further task becomes ready by itself when its wait is over. */
const MAX_REMEMBERED = 10_000;

/**
 * Collects the tasks whose input another worker's schema has rejected and this worker's schema has not yet seen. That
 * happens in a rollout, while two versions of a schema are live (see `queue/rejected-input.ts`). Such a task is
 * `scheduled` for a while, and the dispatcher ends that wait early when this worker has a free slot.
 */
export class RejectedInputTasks {
  readonly #tasks = new Map<string, StoredTask>();
  readonly #subscription: Subscription;

  /** `schemaIdOf` gives the id of this worker's input schema for a type. `onAdded` is called for each new task. */
  constructor(engine: Engine, schemaIdOf: (type: string) => string | undefined, onAdded: () => void) {
    this.#subscription = engine.options.store.subscribe(FOR_WORKERS, {
      changed: (changes) => {
        for (const { task } of changes) {
          const ownSchemaId = isLeftForAnother(task) ? schemaIdOf(task.type) : undefined;
          if (
            ownSchemaId === undefined ||
            task.rejectedBy!.includes(ownSchemaId) ||
            this.#tasks.size >= MAX_REMEMBERED
          )
            continue;
          this.#tasks.set(task.id, task);
          onAdded();
        }
      },
      gap: ignore,
    });
  }

  get size(): number {
    return this.#tasks.size;
  }

  /**
   * Returns changes that make up to `max` of the tasks ready. The claim that travels with those changes sees the
   * tasks before any other worker's claim can.
   */
  take(max: number): WorkerChange[] {
    const changes: WorkerChange[] = [];
    for (const known of this.#tasks.values()) {
      if (changes.length >= max) break;
      this.#tasks.delete(known.id);
      changes.push({
        known,
        length: 0,
        apply: (tx, task) => {
          if (task.revision === known.revision) postpone(tx, task, 0);
        },
        recorded: ignore,
        failed: ignore,
      });
    }
    return changes;
  }

  close(): void {
    this.#tasks.clear();
    this.#subscription.close();
  }
}
