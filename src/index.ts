// The package's main entry, `millrace`. Everything that it exports is public, and api/library.txt records it.

export { createQueue, type Queue } from './create-queue.js';
export type { QueueOptions } from './queue-options.js';
export { flow } from './api/define-flow.js';
export { limit } from './api/define-limit.js';
export { setup } from './api/define-setup.js';
export { step } from './api/define-step.js';
export { task } from './api/define-task.js';
export { MillraceError, type ErrorCode } from './model/errors.js';
export { NonRetryableError, RetryAfterError, type RetryOptions } from './model/retry.js';

export type { Broker } from './broker/broker.js';
export type { QueueApi } from './api/queue-api.js';
export type { Middleware, TaskContext, TaskHandle, WaitOptions } from './model/context.js';
export type { Duration } from './model/duration.js';
export type { FlowBuilder, Ref } from './api/flow-builder.js';
export type {
  FailedTry,
  FlowDefinition,
  FlowInfo,
  FlowNode,
  ItemResult,
  Publication,
  Visit,
} from './model/flow-data.js';
export type { Jsonified } from './model/json-types.js';
export type { KeyValueStore } from './model/key-value.js';
export type { Logger } from './util/logger.js';
export type { PushManyOptions, PushOptions } from './model/push-options.js';
export type {
  NodeRecord,
  Page,
  Stats,
  TaskError,
  TaskRecord,
  TaskState,
  TypeInfo,
  WorkerInfo,
} from './model/record.js';
export type { ResultsStore } from './model/results-store.js';
export type { ScheduleOptions, ScheduleRecord } from './model/schedule.js';
export type { Setup, SetupOptions } from './model/setup.js';
export type { DurableStepOptions, StepRecord, WaitForOptions } from './model/steps.js';
export type { GroupStats, Limit, LimitOptions, LimitRecord, SetLimitsOptions } from './model/task-limits.js';
export type { InputOf, OutputOf, Task } from './model/task.js';
export type { Store } from './store/contract.js';
