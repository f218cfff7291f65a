// The files of this folder are the command's way into the library. Code in cli/ imports only from them and from
// the package's public entries. Importing a file loads all that it re-exports, so each costly part of the library
// has a file of its own, which the command imports only when it needs that part.
//
// This file holds what is cheap to load: errors, checks, limits, small helpers and the data types. The build joins
// it into one module with copies of that code (scripts/join-entries.js). So nothing here may depend on there being
// one copy, as a registry or a class used with `instanceof` does. The build makes an exception for model/errors.ts.
export {
  parseDeleteTarget,
  parseGroupQuery,
  parseLimitTarget,
  parseListQuery,
  parsePauseTarget,
  parseRetryTarget,
  parseTrailQuery,
  parseWatchFilter,
} from '../api/queries.js';
export { isObject } from '../expression/problems.js';
export type { Backend, RecordFeed, PushSpec, TaskResult, ValueAddress } from '../model/backend.js';
export { parseBackfillRange } from '../model/backfill.js';
export { checkChoice, checkInteger, checkName, optional, show } from '../model/checks.js';
export { formatDuration, parseDuration } from '../model/duration.js';
export {
  ignore,
  invalid,
  isMillraceError,
  messageOf,
  MillraceError,
  taskNotFoundError,
  type ErrorCode,
} from '../model/errors.js';
export { truncateText, describeThrown, taskResultError } from '../model/failure.js';
export { isFlow } from '../model/flow-data.js';
export { jsonFieldOf, jsonTokens } from '../model/json-text.js';
export { checkJsonText, type JsonText } from '../model/json.js';
export { MAX_SCOPE_DEPTH } from '../model/key-value.js';
export { DEFAULT_GRACE_MS, DEFAULT_MAX_VALUE_BYTES, MAX_FLOW_BYTES, MAX_PAGE_SIZE } from '../model/limits.js';
export { isMergeable, parsePushSettings, type PushSettings } from '../model/push-options.js';
export {
  FINAL_STATES,
  isFinal,
  TASK_STATES,
  type AttemptRecord,
  type LogLine,
  type Metadata,
  type RawRecord,
  type ThrownError,
} from '../model/record.js';
export { parseSchedule, type RawSchedule, type ScheduleTiming } from '../model/schedule.js';
export type { JsonSchema, Schema } from '../model/schema.js';
export { isSetup, setupsAmong, type SetupDefinition } from '../model/setup.js';
export {
  checkGroupName,
  isLimiting,
  overridden,
  parseLimitSettings,
  type GroupStats,
  type LimitOptions,
  type LimitRecord,
  type TaskLimits,
  type LimitSettings,
  type LimitTarget,
} from '../model/task-limits.js';
export { isTask, typeInfoOf } from '../model/task.js';
export { deferred, endsWithin, sleep } from '../util/async.js';
export { systemClock } from '../util/clock.js';
export { getOrCreate, withoutUndefined } from '../util/collections.js';
export { GRAPH_FORMATS } from '../util/graph-drawing.js';
export { hashOf } from '../util/hash.js';
export { createIdGenerator } from '../util/ids.js';
export { defaultLogger, silentLogger } from '../util/logger.js';
export { didYouMean } from '../util/suggest.js';
export { DEFAULT_ADDRESS } from '../wire/address.js';
export { checkToken } from '../wire/secrets.js';
