// Checks the arguments that say which tasks a call is about: the queries of `list` and `trail`, the filter of `watch`,
// and the targets of `pause`, `setLimits`, `retry` and `delete`. The typed API, the server and the command all use
// these checks.
import type {
  DeleteTarget,
  ListQuery,
  PauseTarget,
  RetryTarget,
  TrailQuery,
  WatchFilter,
} from '../model/backend.js';
import {
  checkChoice,
  checkInteger,
  checkKeys,
  checkName,
  checkText,
  checkTypeName,
  optional,
} from '../model/checks.js';
import { invalid } from '../model/errors.js';
import { MAX_PAGE_SIZE } from '../model/limits.js';
import { FINAL_STATES, TASK_STATES } from '../model/record.js';
import {
  checkGroupName,
  MAX_LISTED_GROUPS,
  type GroupQuery,
  type LimitTarget,
} from '../model/task-limits.js';
import { isTask } from '../model/task.js';
import { isLimit } from './define-limit.js';

type QueryFields = Readonly<Record<string, unknown>>;

/** Returns the name of a task type that was given either by name or as its definition. */
export function typeName(type: unknown, path: string): string {
  return isTask(type) ? type.name : checkName(type, path);
}

function fieldsOf(value: unknown, known: readonly string[], path: string): QueryFields {
  checkKeys(value, known, path);
  return value as QueryFields;
}

function checkExactlyOne(fields: QueryFields, ...keys: string[]): void {
  if (keys.filter((key) => fields[key] !== undefined).length === 1) return;
  throw invalid('target', `needs exactly one of ${keys.join(', ')}.`);
}

export function parseListQuery(query: unknown): ListQuery {
  const { type, state, limit, cursor } = fieldsOf(query, ['type', 'state', 'limit', 'cursor'], 'query');
  return {
    type: optional(type, () => typeName(type, 'query.type')),
    state: optional(state, () => checkChoice(state, TASK_STATES, 'query.state')),
    limit: optional(limit, () => checkInteger(limit, 'query.limit', 1, MAX_PAGE_SIZE)),
    cursor: optional(cursor, () => checkText(cursor, 'query.cursor')),
  };
}

export function parseTrailQuery(query: unknown): TrailQuery {
  const { limit, cursor } = parseListQuery(fieldsOf(query, ['limit', 'cursor'], 'query'));
  return { limit, cursor };
}

export function parseWatchFilter(filter: unknown): WatchFilter {
  const { id, type } = fieldsOf(filter, ['id', 'type', 'signal'], 'filter');
  if (id !== undefined && type !== undefined) throw invalid('filter', 'takes an id or a type, not both.');
  return {
    id: optional(id, () => checkName(id, 'filter.id')),
    type: optional(type, () => typeName(type, 'filter.type')),
  };
}

export function parseGroupQuery(query: unknown): GroupQuery {
  const { type, limit } = fieldsOf(query, ['type', 'limit'], 'query');
  return {
    type: optional(type, () => typeName(type, 'query.type')),
    limit: optional(limit, () => checkInteger(limit, 'query.limit', 1, MAX_LISTED_GROUPS)),
  };
}

/** Parses the type of a target, with its group if it has one. Returns undefined if the target names no type. */
function parseTypeTarget({ type, group }: QueryFields): { type: string; group?: string } | undefined {
  if (type === undefined && group !== undefined) throw invalid('target.group', 'goes with a type.');
  if (type === undefined) return undefined;
  const name = checkTypeName(typeName(type, 'target.type'), 'target.type');
  return group === undefined ? { type: name } : { type: name, group: checkGroupName(group, 'target.group') };
}

export function parsePauseTarget(target: unknown): PauseTarget {
  const fields = fieldsOf(target, ['type', 'group', 'id', 'schedule'], 'target');
  const ofType = parseTypeTarget(fields);
  checkExactlyOne(fields, 'type', 'id', 'schedule');
  if (fields.id !== undefined) return { id: checkName(fields.id, 'target.id') };
  return ofType ?? { schedule: checkName(fields.schedule, 'target.schedule') };
}

export function parseLimitTarget(target: unknown): LimitTarget {
  const fields = isLimit(target) ? { limit: target } : fieldsOf(target, ['type', 'group', 'limit'], 'target');
  const ofType = parseTypeTarget(fields);
  checkExactlyOne(fields, 'type', 'limit');
  const { limit } = fields;
  return ofType ?? { limit: isLimit(limit) ? limit.name : checkGroupName(limit, 'target.limit') };
}

/** Parses a target that is one task or a whole type. A bare string is a task's id. */
function parseTasksTarget(target: unknown, known: readonly string[]): RetryTarget {
  const fields = typeof target === 'string' ? { id: target } : fieldsOf(target, known, 'target');
  checkExactlyOne(fields, 'id', 'type');
  return fields.type === undefined
    ? { id: checkName(fields.id, 'id') }
    : { type: typeName(fields.type, 'target.type') };
}

export function parseRetryTarget(target: unknown, options: unknown = {}): RetryTarget {
  const tasks = parseTasksTarget(target, ['id', 'type']);
  const { from } = fieldsOf(options, ['from'], 'options');
  if (from === undefined) return tasks;
  if ('type' in tasks) throw invalid('options.from', 'goes with the id of one run, not with a type.');
  return { ...tasks, from: checkName(from, 'options.from') };
}

export function parseDeleteTarget(target: unknown): DeleteTarget {
  const tasks = parseTasksTarget(target, ['id', 'type', 'state']);
  const { state } = target as QueryFields;
  if (state === undefined) return tasks;
  if ('id' in tasks) throw invalid('target.state', 'goes with type, not with id.');
  return { ...tasks, state: checkChoice(state, FINAL_STATES, 'target.state') };
}
