import type { EntryAddress } from './contract.js';

/** Returns an address as one string, by which a map can hold its entry. */
export const addressKey = ({ table, key }: EntryAddress): string => `${table}/${key}`;

/** The names of the store's fixed tables of entries. A task's record can also own a table (see `TaskIndex.table`). */
export const TABLES = {
  /** Packs for workers of release 0.1.0 that are committed but may not have reached the broker. */
  outbox: 'outbox',
  /** For each type and key, the id of the last task in its line. */
  keys: 'keys',
  /** The live workers. Each worker's heartbeat keeps its entry from expiring. */
  workers: 'workers',
  /** The workers' leases, by the id of their job at the broker. */
  leases: 'leases',
  /** Each type's limits, pause and rate window. `type-limits.ts` describes them. */
  limits: 'limits',
  /** The overrides and pauses of single groups. */
  groups: 'groups',
  /** The groups that a `RetryAfterError` holds back. */
  holds: 'holds',
  /** The current rate windows of groups and of named limits. */
  windows: 'windows',
  /** For each type and value of `unique`, the id of the unfinished task that has the value. */
  unique: 'unique',
  /** For each type and key of `throttle`, the id of the task that pushes are merged into. */
  throttles: 'throttles',
  /** For each push that was merged and may be sent again, the task that it was merged into. */
  merged: 'merged',
  /** What each remote worker has declared to its gateway. */
  remoteWorkers: 'remote-workers',
  /** For each remote worker, the last task that it was given although the task is suspected of killing workers. */
  suspects: 'suspects',
  /** Facts about the namespace as a whole, such as its epoch. */
  namespace: 'namespace',
  /** A description of each task type that a worker has declared. */
  types: 'types',
  schedules: 'schedules',
  /** For each flow, its versions. */
  flows: 'flows',
  /** Flow definitions, by their hash. */
  definitions: 'definitions',
  /** The timers of runs. */
  alarms: 'alarms',
  /** Statistics of the tasks that have ended lately, with one entry for each interval of time. */
  activity: 'activity',
  /** The handlers' key-value store. */
  values: 'values',
} as const;
