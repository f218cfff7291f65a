import { Registry } from 'prom-client';
import type { Engine } from '../../queue/engine.js';
import { ActivityMetrics } from './activity.js';
import { BacklogMetrics } from './backlog.js';

export interface Metrics {
  readonly contentType: string;
  /** Resolves with the current metrics, in Prometheus's text format. */
  scrape(): Promise<string>;
  /** Stops counting the queue's changes. */
  close(): void;
}

/**
 * Starts collecting a queue's metrics, which the HTTP server serves at `/metrics`. They have a registry of their own,
 * so that they clash with neither the application's metrics nor another queue's.
 */
export function openMetrics(engine: Engine): Metrics {
  const registry = new Registry();
  const backlog = new BacklogMetrics(registry, engine.options.store, engine.options.clock);
  const { observe } = new ActivityMetrics(registry);
  engine.observers.add(observe);
  let scraping: Promise<string> | undefined;
  return {
    contentType: registry.contentType,
    // Scrapes that overlap share one reading of the store.
    scrape() {
      scraping ??= backlog
        .refresh()
        .then(() => registry.metrics())
        .finally(() => (scraping = undefined));
      return scraping;
    },
    close() {
      engine.observers.delete(observe);
    },
  };
}
