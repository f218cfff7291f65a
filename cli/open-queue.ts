import { createQueue } from '../src/for-cli/queue.js';
import type { Logger, Queue } from '../src/index.js';
import { withQueueOptions } from './settings/queue-settings.js';
import type { Settings } from './settings/settings.js';

/**
 * Opens a queue that has no tasks registered yet. It is on Redis if the settings name one, and otherwise in memory.
 */
export function openQueue(settings: Settings, logger: Logger): Promise<Queue> {
  return withQueueOptions(settings, (options) => createQueue({ ...options, logger }));
}
