import { appendToGroup, getOrCreate } from '../util/collections.js';
import type { StoreListener, Subscription, TaskValues, TaskWrite } from './store.js';
import { ALL_TASKS, FOR_WORKERS, concernsWorkers, isTaskTopic, topicOf } from './topics.js';

/** Keeps the subscriptions of a `MemoryStore`, and reports each commit's changes to them synchronously. */
export class MemoryNotices {
  /** The listeners of each topic. */
  readonly #listeners = new Map<string, Set<StoreListener>>();

  subscribe(topic: string, listener: StoreListener): Subscription {
    const listeners = getOrCreate(this.#listeners, topic, () => new Set());
    listeners.add(listener);
    return {
      close: () => {
        if (listeners.delete(listener) && listeners.size === 0) this.#listeners.delete(topic);
      },
    };
  }

  /** Groups the writes by topic, and gives each group to the topic's listeners. */
  publish(writes: readonly TaskWrite[]): void {
    if (this.#listeners.size === 0) return;
    const notices = new Map<string, TaskValues[]>();
    const hasListenerForAll = this.#listeners.has(ALL_TASKS);
    // Consecutive writes mostly have the same topic, so its list is cached. A topic without listeners has no list.
    let last: { topic?: string; changes?: TaskValues[] } = {};
    for (const write of writes) {
      const topic = topicOf(write);
      if (topic !== last.topic) {
        const hasListener = topic !== undefined && (hasListenerForAll || this.#listeners.has(topic));
        last = {
          topic,
          changes: hasListener ? getOrCreate(notices, topic, (): TaskValues[] => []) : undefined,
        };
      }
      last.changes?.push({ task: write.after!, outputJson: write.outputJson });
      if (concernsWorkers(write)) appendToGroup(notices, FOR_WORKERS, { task: write.after! });
    }
    for (const [topic, changes] of notices) {
      for (const listener of this.#listeners.get(topic) ?? []) listener.changed(changes);
      if (!isTaskTopic(topic)) continue;
      for (const listener of this.#listeners.get(ALL_TASKS) ?? []) listener.changed(changes);
    }
  }

  close(): void {
    this.#listeners.clear();
  }
}
