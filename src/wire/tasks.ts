// Converts pushes, task records and results to and from gRPC messages. `to…` makes a message, and `from…` reads one. In
// a message, JSON text that is the empty string stands for no value.
import type { MergedPushes, TaskResult, PushSpec } from '../model/backend.js';
import { decodeJson } from '../model/json.js';
import type { PushSettings } from '../model/push-options.js';
import type { AttemptRecord, FinalState, Metadata, RawRecord, TaskState } from '../model/record.js';
import type { RetryPolicy } from '../model/retry.js';
import { withoutUndefined } from '../util/collections.js';
import { fromTaskError } from './errors.js';
import type * as wire from './messages.generated.js';

/** A protobuf map in the form that the codec uses for it: a list of keys and values. */
type MetadataEntries = wire.Task['metadata'];

export function toMetadataEntries(metadata: Metadata | undefined): MetadataEntries {
  return metadata ? Object.entries(metadata).map(([key, value]) => ({ key, value })) : [];
}

function fromMetadataEntries(entries: MetadataEntries): Metadata | undefined {
  return entries.length > 0 ? Object.fromEntries(entries.map(({ key, value }) => [key, value])) : undefined;
}

export function toPushOptions(settings: PushSettings): wire.PushOptions {
  const { retry, throttle, debounce } = settings;
  return {
    delayMs: settings.delay,
    at: settings.at,
    expiresInMs: settings.expiresIn,
    priority: settings.priority,
    key: settings.key,
    group: settings.group,
    unique: settings.unique,
    throttle: throttle && { key: throttle.key, perMs: throttle.per },
    debounce: debounce && { key: debounce.key, waitMs: debounce.wait, maxWaitMs: debounce.maxWait },
    retry: retry && {
      attempts: retry.attempts,
      delayMs: retry.delay,
      factor: retry.factor,
      maxDelayMs: retry.maxDelay,
      jitter: retry.jitter,
    },
    timeoutMs: settings.timeout,
    metadata: toMetadataEntries(settings.metadata),
    version: settings.version,
    targets: [...(settings.targets ?? [])],
  };
}

export function fromRetryPolicy(retry: wire.RetryPolicy | null | undefined): RetryPolicy | undefined {
  if (!retry) return undefined;
  const { attempts, delayMs, factor, maxDelayMs, jitter } = retry;
  return { attempts, delay: delayMs, factor, maxDelay: maxDelayMs, jitter };
}

export function fromPushOptions(options: wire.PushOptions): PushSettings {
  const { throttle, debounce } = options;
  return {
    delay: options.delayMs,
    at: options.at,
    expiresIn: options.expiresInMs,
    priority: options.priority,
    key: options.key,
    group: options.group,
    unique: options.unique,
    throttle: throttle ? { key: throttle.key, per: throttle.perMs } : undefined,
    debounce: debounce
      ? { key: debounce.key, wait: debounce.waitMs, maxWait: debounce.maxWaitMs }
      : undefined,
    retry: fromRetryPolicy(options.retry),
    timeout: options.timeoutMs,
    metadata: fromMetadataEntries(options.metadata),
    version: options.version,
    targets: options.targets.length > 0 ? options.targets : undefined,
  };
}

/** `resent` says that an earlier try of this request may have been stored (see `PushSpec.resent`). */
export function toPushRequest(spec: PushSpec, resent: boolean): wire.PushRequest {
  const { type, inputJson, id, settings, parent, onFailure } = spec;
  return {
    type,
    inputJson,
    id,
    options: settings && toPushOptions(settings),
    parent,
    resent: spec.resent || resent,
    onFailure,
  };
}

export function fromPushRequest({
  type,
  inputJson,
  id,
  options,
  parent,
  resent,
  onFailure,
}: wire.PushRequest): PushSpec {
  const settings = options ? fromPushOptions(options) : undefined;
  return { type, inputJson, id, settings, parent, resent, onFailure };
}

/** Makes the answer to pushes that were stored. `pushIds` are the ids that they came with. */
export function toPushResult(pushIds: string[], merged: MergedPushes | undefined): wire.PushResult {
  const ids = merged ? pushIds.map((id) => merged.get(id) ?? id) : pushIds;
  return { ids, duplicates: ids.map((id, index) => id !== pushIds[index]) };
}

export function toTask(record: RawRecord): wire.Task {
  const { outputJson = '', progressJson = '', metadata, nodes, steps, ...rest } = record;
  return {
    ...rest,
    outputJson,
    progressJson,
    metadata: toMetadataEntries(metadata),
    nodesJson: nodes ? JSON.stringify(nodes) : '',
    stepsJson: steps ? JSON.stringify(steps) : '',
  };
}

export function fromTask(task: wire.Task): RawRecord {
  return {
    id: task.id,
    type: task.type,
    state: task.state as TaskState,
    inputJson: task.inputJson,
    outputJson: task.outputJson || undefined,
    error: task.error ? fromTaskError(task.error) : undefined,
    attempts: task.attempts,
    redeliveries: task.redeliveries,
    progressJson: task.progressJson || undefined,
    priority: task.priority,
    key: task.key,
    group: task.group,
    unique: task.unique,
    metadata: fromMetadataEntries(task.metadata),
    parent: task.parent,
    children: task.children,
    createdAt: task.createdAt,
    scheduledAt: task.scheduledAt,
    runAt: task.runAt,
    startedAt: task.startedAt,
    finishedAt: task.finishedAt,
    history: task.history.map(fromAttempt),
    logs: task.logs,
    action: task.action,
    version: task.version,
    paused: task.paused,
    nodes: decodeJson(task.nodesJson) as RawRecord['nodes'],
    steps: decodeJson(task.stepsJson) as RawRecord['steps'],
  };
}

function fromAttempt({ error, ...times }: wire.Attempt): AttemptRecord {
  return withoutUndefined({ ...times, error: error ? fromTaskError(error) : undefined });
}

/** Makes the message, named `Ending` in the protocol, that answers the wait at position `index` of a batch. */
export function toResultMessage(
  index: number,
  { type, state, outputJson = '', error }: TaskResult,
): wire.Ending {
  return { index, type, state, outputJson, error };
}

/** The message does not repeat the task's id, so the caller supplies the id that it waited for. */
export function fromResultMessage(id: string, { type, state, outputJson, error }: wire.Ending): TaskResult {
  return {
    id,
    type,
    state: state as FinalState,
    outputJson: outputJson || undefined,
    error: error ? fromTaskError(error) : undefined,
  };
}

/** Estimates how many characters a task takes up in a message. */
export function taskLength(task: wire.Task): number {
  const { inputJson, outputJson, ...rest } = task;
  return inputJson.length + outputJson.length + JSON.stringify(rest).length;
}
