// The routes of the HTTP API that concern the queue as a whole: its statistics, workers, task types, schedules and
// shared key-value pairs.

import { z } from 'zod';
import type { ValueAddress } from '../../../model/backend.js';
import { MillraceError } from '../../../model/errors.js';
import { jsonFieldOf, rawJson } from '../../../model/json-text.js';
import { FINAL_STATES } from '../../../model/record.js';
import type { RawSchedule, ScheduleSpec } from '../../../model/schedule.js';
import { groupQuery } from './limit-schemas.js';
import { pauseRoutes, route, type RouteCall, type Route } from './route.js';
import * as schemas from './schemas.js';

const scopeQuery = z.strictObject({
  scope: z
    .array(z.string())
    .optional()
    .describe('The scope of the key. Repeat the parameter for nested scopes.'),
});

const rangeEnd = z
  .union([z.number(), z.string()], 'must be epoch milliseconds, or a day or time as text')
  .describe(
    "Epoch milliseconds, an ISO time or a day. Text without an offset is in the schedule's time zone.",
  );

function toScheduleBody({ inputJson, ...rest }: RawSchedule): object {
  return { ...rest, input: rawJson(inputJson) };
}

function valueAddressOf({ params, query }: RouteCall<z.infer<typeof scopeQuery>>): ValueAddress {
  return { scope: query.scope ?? [], key: params.key! };
}

export const FLEET_ROUTES: readonly Route[] = [
  route({
    name: 'access',
    method: 'GET',
    path: '/access',
    summary: "Tell what the caller's token allows",
    answer: z.object({ access: z.enum(['full', 'read']) }),
    handle: ({ hasAccess }) => ({ access: hasAccess('full') ? 'full' : 'read' }),
  }),
  route({
    name: 'stats',
    method: 'GET',
    path: '/stats',
    summary: 'Count the tasks, by type and state',
    answer: schemas.Stats,
    handle: ({ service }) => service.stats(),
  }),
  route({
    name: 'activity',
    method: 'GET',
    path: '/activity',
    summary: "Get the last hour's throughput and latency, in steps",
    query: z.strictObject({ since: z.coerce.number().min(0).optional().describe('Epoch milliseconds.') }),
    answer: schemas.Activity,
    handle: ({ service, query }) => service.activity(query.since),
  }),
  route({
    name: 'workers',
    method: 'GET',
    path: '/workers',
    summary: 'List the live workers',
    answer: schemas.listOf(schemas.Worker),
    handle: async ({ service }) => ({ items: await service.workers() }),
  }),
  route({
    name: 'types',
    method: 'GET',
    path: '/types',
    summary: 'List the task types that workers have announced',
    answer: schemas.listOf(schemas.Type),
    handle: async ({ service }) => ({ items: await service.types() }),
  }),
  ...pauseRoutes('type', '/types/{type}', ({ type }) => ({ type }), groupQuery),
  route({
    name: 'retryType',
    method: 'POST',
    path: '/types/{type}/retry',
    summary: 'Retry all failed tasks of a type',
    answer: schemas.Count,
    handle: async ({ service, params: { type } }) => ({ count: await service.retry({ type }) }),
  }),
  route({
    name: 'deleteOfType',
    method: 'DELETE',
    path: '/types/{type}/tasks',
    summary: 'Delete the finished tasks of a type',
    query: z.strictObject({ state: z.enum(FINAL_STATES).optional() }),
    answer: schemas.Count,
    handle: async ({ service, params: { type }, query }) => ({
      count: await service.delete({ type, ...query }),
    }),
  }),
  route({
    name: 'schedules',
    method: 'GET',
    path: '/schedules',
    summary: 'List the schedules',
    answer: schemas.listOf(schemas.Schedule),
    handle: async ({ service }) => ({ items: (await service.schedules()).map(toScheduleBody) }),
  }),
  route({
    name: 'schedule',
    method: 'PUT',
    path: '/schedules/{name}',
    summary: 'Create or update a schedule',
    body: z.strictObject(schemas.scheduleFields),
    answer: schemas.Schedule,
    async handle({ service, params, body: { input, ...fields }, bodyText }) {
      const spec = { ...fields, name: params.name, inputJson: jsonFieldOf(bodyText, 'input') ?? '' };
      return toScheduleBody(await service.schedule(spec as ScheduleSpec));
    },
  }),
  route({
    name: 'unschedule',
    method: 'DELETE',
    path: '/schedules/{name}',
    summary: 'Remove a schedule',
    answer: schemas.Deleted,
    handle: async ({ service, params }) => ({ deleted: await service.unschedule(params.name) }),
  }),
  ...pauseRoutes('schedule', '/schedules/{name}', ({ name }) => ({ schedule: name })),
  route({
    name: 'runSchedule',
    method: 'POST',
    path: '/schedules/{name}/run',
    summary: "Push a schedule's task now, without changing when it is next due",
    status: 201,
    answer: schemas.Id,
    handle: async ({ service, params }) => ({ id: await service.runSchedule(params.name) }),
  }),
  route({
    name: 'backfillSchedule',
    method: 'POST',
    path: '/schedules/{name}/backfill',
    summary: "Push the tasks of a schedule's past ticks, except those that have one",
    body: z.strictObject({ from: rangeEnd, to: rangeEnd.optional() }),
    answer: z.object({
      ids: z.array(z.string()).describe('The tasks of all ticks in the range, oldest first.'),
      pushed: z.int().describe('How many of those ticks had no task when the call began.'),
    }),
    handle: ({ service, params, body }) => service.backfill(params.name, body),
  }),
  route({
    name: 'getValue',
    method: 'GET',
    path: '/kv/{key}',
    summary: 'Get a shared value',
    query: scopeQuery,
    answer: z.object({ value: schemas.anyValue }),
    async handle(call) {
      const value = rawJson(await call.service.getValue(valueAddressOf(call)));
      if (!value)
        throw new MillraceError('NOT_FOUND', `No value has the key ${JSON.stringify(call.params.key)}.`);
      return { value };
    },
  }),
  route({
    name: 'setValue',
    method: 'PUT',
    path: '/kv/{key}',
    summary: 'Set a shared value',
    query: scopeQuery,
    body: z.strictObject({ value: schemas.anyValue, ttl: schemas.duration.optional() }),
    handle: (call) =>
      call.service.setValue(valueAddressOf(call), jsonFieldOf(call.bodyText, 'value') ?? '', call.body.ttl),
  }),
  route({
    name: 'deleteValue',
    method: 'DELETE',
    path: '/kv/{key}',
    summary: 'Delete a shared value',
    query: scopeQuery,
    answer: schemas.Deleted,
    handle: async (call) => ({ deleted: await call.service.deleteValue(valueAddressOf(call)) }),
  }),
];
