// The routes of the HTTP API that list limits and groups, and that set and clear overrides. A group is paused by the
// routes that pause its type, which are in fleet-routes.ts.

import { z } from 'zod';
import { MAX_LISTED_GROUPS } from '../../../model/task-limits.js';
import { groupLimits, groupQuery, GroupStats, limitFields, LimitRecord } from './limit-schemas.js';
import { route, type Route } from './route.js';
import { listOf } from './schemas.js';

export const LIMIT_ROUTES: readonly Route[] = [
  route({
    name: 'groups',
    method: 'GET',
    path: '/groups',
    summary: 'List the groups with the most queued tasks, largest first',
    query: z.strictObject({
      type: z.string().optional(),
      limit: z.coerce.number().int().min(1).max(MAX_LISTED_GROUPS).optional(),
    }),
    answer: listOf(GroupStats),
    handle: async ({ service, query }) => ({ items: await service.groups(query) }),
  }),
  route({
    name: 'limits',
    method: 'GET',
    path: '/limits',
    summary: 'List the limits of types, the named limits, and the groups that have an override or are paused',
    answer: listOf(LimitRecord),
    handle: async ({ service }) => ({ items: await service.limits() }),
  }),
  route({
    name: 'setTypeLimits',
    method: 'PUT',
    path: '/types/{type}/limits',
    summary: 'Replace the override of a type, or of one of its groups',
    query: groupQuery,
    body: z.strictObject({
      ...limitFields,
      groups: groupLimits,
      weight: z
        .number()
        .optional()
        .describe('For a group: how many of its tasks start in each of its turns.'),
    }),
    handle: ({ service, params: { type }, query, body }) => service.setLimits({ type, ...query }, body),
  }),
  route({
    name: 'clearTypeLimits',
    method: 'DELETE',
    path: '/types/{type}/limits',
    summary: 'Clear the override of a type, or of one of its groups',
    query: groupQuery,
    handle: ({ service, params: { type }, query }) => service.setLimits({ type, ...query }, null),
  }),
  route({
    name: 'setNamedLimit',
    method: 'PUT',
    path: '/limits/{name}',
    summary: 'Replace the override of a named limit',
    body: z.strictObject(limitFields),
    handle: ({ service, params, body }) => service.setLimits({ limit: params.name }, body),
  }),
  route({
    name: 'clearNamedLimit',
    method: 'DELETE',
    path: '/limits/{name}',
    summary: 'Clear the override of a named limit',
    handle: ({ service, params }) => service.setLimits({ limit: params.name }, null),
  }),
];
