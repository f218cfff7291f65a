import { checkChoice, checkFunction } from '../model/checks.js';
import { messageOf } from '../model/errors.js';
import type { JsonText } from '../model/json.js';
import { decodeRecord, type TaskRecord } from '../model/record.js';
import { toRawRecord } from '../queue/raw-record.js';
import type { StoredTask } from '../store/store.js';
import { getOrCreate } from '../util/collections.js';
import type { Logger } from '../util/logger.js';

const EVENTS = ['start', 'success', 'failure', 'retry'] as const;

export type TaskEvent = (typeof EVENTS)[number];
export type TaskListener = (record: TaskRecord) => unknown;

/**
 * Holds the listeners of `queue.on()`, and tells them what this process's worker does with its tasks. An error that a
 * listener throws is logged and affects no task.
 */
export class WorkerEvents {
  readonly #logger: Logger;
  readonly #listeners = new Map<TaskEvent, Set<TaskListener>>();

  constructor(logger: Logger) {
    this.#logger = logger;
  }

  on(event: TaskEvent, listener: TaskListener): () => void {
    const listeners = getOrCreate(this.#listeners, checkChoice(event, EVENTS, 'event'), () => new Set());
    listeners.add(checkFunction(listener, 'listener'));
    return () => void listeners.delete(listener);
  }

  emit(event: TaskEvent, task: StoredTask, inputJson: JsonText, outputJson?: JsonText): void {
    const listeners = this.#listeners.get(event);
    if (!listeners?.size) return;
    const record = decodeRecord(toRawRecord(task, inputJson, outputJson));
    for (const listener of listeners) {
      (async () => listener(record))().catch((error: unknown) => {
        this.#logger.error({ err: error, id: task.id }, `A listener for ${event} threw: ${messageOf(error)}`);
      });
    }
  }
}
