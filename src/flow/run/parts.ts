import type { TaskStore } from '../../store/store.js';
import type { Clock } from '../../util/clock.js';
import { FlowCatalog } from './catalog.js';
import { RunDriver } from './driver.js';
import { DriverHooks } from './hooks.js';
import { RunReader } from './reader.js';
import { RunViews } from './run-view.js';

/**
 * The parts of the flow layer that need only the store. They are built first, because the engine needs `hooks` and
 * `reader`. `Flows` is built last, because it needs the engine.
 */
export interface FlowParts {
  readonly catalog: FlowCatalog;
  readonly views: RunViews;
  readonly driver: RunDriver;
  readonly hooks: DriverHooks;
  readonly reader: RunReader;
}

export function createFlowParts(store: TaskStore, clock: Clock, maxValueBytes: number): FlowParts {
  const catalog = new FlowCatalog(store);
  const views = new RunViews(catalog, maxValueBytes);
  const driver = new RunDriver(catalog, views);
  const hooks = new DriverHooks(catalog, driver);
  const reader = new RunReader(store, clock, views);
  return { catalog, views, driver, hooks, reader };
}
