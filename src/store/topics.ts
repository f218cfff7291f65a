// The topics of `Store.subscribe`. A topic lets a store send a listener only the changes that it needs. The topics of a
// task are named by the prefix of its id. All ids that one process generates share a prefix, so a producer needs only
// one subscription for the results of all its tasks.

import { isFinal } from '../model/record.js';
import { ID_PREFIX_LENGTH } from '../util/ids.js';
import type { StoredTask, TaskWrite } from './store.js';

/** The topic that reports every change of every task, including its result. */
export const ALL_TASKS = 'task:*';
/**
 * The topic that reports running tasks that were cancelled, were left for another worker, or have a new item in their
 * inbox. Its name is `cancelled` because workers of release 0.1.0 listen under that name.
 */
export const FOR_WORKERS = 'cancelled';

// Consecutive ids mostly come from one producer, so the topics of the last prefix are cached.
let lastTopics = { prefix: '', result: '', change: '' };

function topicsOf(id: string): typeof lastTopics {
  if (lastTopics.prefix.length === ID_PREFIX_LENGTH && id.startsWith(lastTopics.prefix)) return lastTopics;
  const prefix = id.slice(0, ID_PREFIX_LENGTH);
  const name = prefix.toWellFormed();
  return (lastTopics = { prefix, result: `task:end:${name}`, change: `task:change:${name}` });
}

/** Returns the topic that reports the task's result. Listeners must ignore the other ids that share the topic. */
export function resultTopic(id: string): string {
  return topicsOf(id).result;
}

/** Returns the topic that reports the task's changes other than its result. */
export function changeTopic(id: string): string {
  return topicsOf(id).change;
}

/** Returns whether `ALL_TASKS` includes the topic. */
export function isTaskTopic(topic: string): boolean {
  return topic !== FOR_WORKERS;
}

/** Returns the topic on which a write is reported, or undefined for a deletion or a quiet write. */
export function topicOf({ id, after, quiet }: TaskWrite): string | undefined {
  if (!after || quiet) return undefined;
  return isFinal(after.state) ? resultTopic(id) : changeTopic(id);
}

/** Returns whether a write is also reported on `FOR_WORKERS`. */
export function concernsWorkers({ before, after }: TaskWrite): boolean {
  if (before?.state !== 'running' || !after) return false;
  if (after.state === 'running') return after.journal?.received !== before.journal?.received;
  return after.state === 'cancelled' || isLeftForAnother(after);
}

/** Returns whether one worker's schema has rejected the task's input, so that the task waits for another worker. */
export function isLeftForAnother(task: StoredTask | undefined): boolean {
  return task?.state === 'scheduled' && task.rejectedBy !== undefined;
}
