// The entry `millrace/client`, for programs that reach a queue through a gateway. It loads neither the engine nor
// Redis.

export { createClient, type Client } from './create-client.js';
export type { ClientOptions } from './options.js';
export { task } from '../api/define-task.js';
export { MillraceError, type ErrorCode } from '../model/errors.js';

export type { QueueApi } from '../api/queue-api.js';
export type { TaskHandle, WaitOptions } from '../model/context.js';
export type { Duration } from '../model/duration.js';
export type {
  FailedTry,
  FlowDefinition,
  FlowInfo,
  FlowNode,
  ItemResult,
  Publication,
  Visit,
} from '../model/flow-data.js';
export type { Jsonified } from '../model/json-types.js';
export type { KeyValueStore } from '../model/key-value.js';
export type { PushManyOptions, PushOptions } from '../model/push-options.js';
export type {
  NodeRecord,
  Page,
  Stats,
  TaskError,
  TaskRecord,
  TaskState,
  TypeInfo,
  WorkerInfo,
} from '../model/record.js';
export type { ScheduleOptions, ScheduleRecord } from '../model/schedule.js';
export type { InputOf, OutputOf, Task } from '../model/task.js';
