// The warnings of local mode, where no other process will run a task and every task ends with the queue. A queue that
// was meant to be on Redis would otherwise accept tasks and drop them without a word.
import { ignore } from './model/errors.js';
import type { QueueOptions } from './queue-options.js';
import type { Engine } from './queue/engine.js';
import type { Logger } from './util/logger.js';

/** The time between two looks at the waiting tasks. A type is named only if it lacks a handler at two looks in a row. */
const LOOK_MS = 1000;
/** The most types that get a warning, or that one warning names. Any producer can invent types. */
const MAX_NAMED_TYPES = 10;

/** Warns of `url: process.env.REDIS_URL` with the variable unset. */
export function warnOfUnsetUrl(options: QueueOptions, logger: Logger): void {
  const { url, redis, store } = options;
  if (!('url' in options) || (url ?? redis ?? store) !== undefined) return;
  logger.warn(
    {},
    'The option url is undefined, so this queue is local: it keeps its tasks in memory, and no other process sees ' +
      'them. Check the variable that should hold the URL, or leave url out if you want local mode.',
  );
}

/** Warns of the tasks that a closing local queue drops. */
export async function warnOfUnfinishedTasks({ options: { store, logger } }: Engine): Promise<void> {
  const unfinished = Array.from(await store.counts(), ([type, { scheduled, queued, running, waiting }]) => ({
    type,
    count: scheduled + queued + running + waiting,
  })).filter(({ count }) => count > 0);
  const total = unfinished.reduce((sum, { count }) => sum + count, 0);
  if (total === 0) return;
  const named = unfinished.slice(0, MAX_NAMED_TYPES).map(({ type, count }) => `${type}: ${count}`);
  if (unfinished.length > named.length) named.push('and more');
  logger.warn(
    { unfinished: total },
    `A local queue has closed with ${total} unfinished ${total === 1 ? 'task, which is' : 'tasks, which are'} lost ` +
      `(${named.join(', ')}). Wait for the results before closing, or keep the tasks on Redis.`,
  );
}

/**
 * Warns once for each type whose tasks wait in a local queue that has no worker for them, native or remote. A change
 * of any task sets a timer, and further changes cost nothing until it has fired. An idle queue has no timer.
 */
export class MissingHandlerWarning {
  readonly #engine: Engine;
  readonly #hasHandler: (type: string) => boolean;
  readonly #warned = new Set<string>();
  /** The types that lacked a handler at the last look. */
  #missing = new Set<string>();
  #timer: NodeJS.Timeout | undefined;
  #isClosed = false;

  /** `hasHandler` also counts the handlers that take no tasks yet, because a setup is still starting. */
  constructor(engine: Engine, hasHandler: (type: string) => boolean) {
    this.#engine = engine;
    this.#hasHandler = hasHandler;
    this.#lookAfterNextChange();
  }

  /** Makes sure that the waiting tasks are looked at soon. */
  readonly lookSoon = (): void => {
    this.#engine.storeUseListeners.delete(this.lookSoon);
    if (!this.#isClosed) this.#timer ??= setTimeout(() => void this.#look().catch(ignore), LOOK_MS).unref();
  };

  close(): void {
    this.#isClosed = true;
    clearTimeout(this.#timer);
  }

  #lookAfterNextChange(): void {
    if (this.#warned.size < MAX_NAMED_TYPES) this.#engine.storeUseListeners.add(this.lookSoon);
  }

  async #look(): Promise<void> {
    this.#timer = undefined;
    this.#lookAfterNextChange();
    const { types } = await this.#engine.backend.stats();
    const missing = types
      .filter(({ queued, workers, paused, flow }) => queued > 0 && workers === 0 && !paused && !flow)
      .map(({ type }) => type)
      .filter((type) => !this.#hasHandler(type) && !this.#warned.has(type));
    for (const type of missing) {
      if (this.#missing.has(type)) this.#warn(type);
      else this.lookSoon();
    }
    this.#missing = new Set(missing);
  }

  #warn(type: string): void {
    if (this.#warned.size >= MAX_NAMED_TYPES) return;
    this.#warned.add(type);
    this.#engine.options.logger.warn(
      { type },
      `Tasks of the type ${JSON.stringify(type)} are waiting, but this local queue has no handler for them. ` +
        'Check the name and give the task to this queue, or use Redis if another process should run it.',
    );
  }
}
