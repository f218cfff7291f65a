import type { JsonText } from '../model/json.js';
import type { RawRecord } from '../model/record.js';
import type { StoredTask } from '../store/store.js';

/** Builds the record that callers see. Its input, output and progress are still JSON text. */
export function toRawRecord(task: StoredTask, inputJson: JsonText = '', outputJson?: JsonText): RawRecord {
  return {
    id: task.id,
    type: task.type,
    state: task.state,
    inputJson,
    outputJson: outputJson || undefined,
    error: task.error && copyOf(task.error),
    attempts: task.attempts,
    redeliveries: task.redeliveries ?? 0,
    progressJson: task.progressJson || undefined,
    priority: task.priority ?? 0,
    key: task.isDebounced ? undefined : task.key,
    group: task.group,
    unique: task.unique,
    metadata: task.metadata && { ...task.metadata },
    parent: task.parent,
    children: task.children?.slice() ?? [],
    createdAt: task.createdAt,
    scheduledAt: task.scheduledAt,
    runAt: task.state === 'scheduled' ? task.runAt : undefined,
    startedAt: task.run?.startedAt ?? task.history?.at(-1)?.startedAt,
    action: task.action,
    version: task.run?.version,
    paused: task.run && task.run.paused === true,
    finishedAt: task.finishedAt,
    // The lists are copied because the memory store hands out its own objects, which a caller must not change.
    history: task.history?.map((entry) => (entry.error ? copyOf(entry) : { ...entry })) ?? [],
    logs: task.logs?.map((line) => ({ ...line })) ?? [],
  };
}

/** Copies plain data. Under Jest, `structuredClone` would give objects that `toStrictEqual` refuses. */
function copyOf<T>(data: T): T {
  return JSON.parse(JSON.stringify(data)) as T;
}
