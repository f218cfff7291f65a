// Opens a queue in the command's own process.
import { internalsOf, prepareQueue, type QueueVariation } from '../src/for-cli/queue.js';
import { withoutUndefined } from '../src/for-cli/basics.js';
import type { Logger, Queue } from '../src/index.js';
import type { LoadedModules } from './input/modules.js';
import { withQueueOptions } from './settings/queue-settings.js';
import type { Settings } from './settings/settings.js';

/**
 * Opens a queue for these modules, which the caller must start (see `prepareQueue`). It is on Redis if the settings
 * name one, and otherwise in memory.
 */
export function prepareQueueFor(
  modules: LoadedModules,
  settings: Settings,
  logger: Logger,
  variation?: QueueVariation,
): Promise<Queue> {
  return withQueueOptions(settings, (options) =>
    // A queue would warn of a `url` that is given and undefined.
    prepareQueue({ ...withoutUndefined(options), tasks: sourceOf(modules), logger }, variation),
  );
}

/** Returns the modules' contents in the form of a queue's option `tasks`. */
export function sourceOf({ tasks, setups }: LoadedModules): object {
  return [...setups, ...tasks];
}

/** Starts a queue, runs `work`, and closes the queue without waiting for handlers, however `work` ends. */
export async function whileStarted<T>(queue: Queue, work: () => Promise<T>): Promise<T> {
  const { start, closeWithoutDrain } = internalsOf(queue);
  await start();
  return work().finally(closeWithoutDrain);
}
