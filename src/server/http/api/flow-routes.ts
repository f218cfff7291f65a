// The routes of the HTTP API for the definitions of flows. A *draft* is a definition that is checked or run without
// being published. A run is a task, so the routes for runs are in task-routes.ts.

import { z } from 'zod';
import { jsonFieldOf } from '../../../model/json-text.js';
import type { PushOptions } from '../../../model/push-options.js';
import { route, type RouteCall, type Route } from './route.js';
import * as schemas from './schemas.js';

const { definition } = schemas;
const mergingOption = z
  .never('must be left out, because the runs of a draft are never merged. Publish the flow, and push it')
  .optional()
  .describe('Refused, because the runs of a draft are never merged.');

/** Returns the definition as text. If the caller sent an object, this is the object's JSON as it was written. */
function definitionTextOf({ body, bodyText }: RouteCall<unknown, { definition: unknown }>): string {
  return typeof body.definition === 'string' ? body.definition : jsonFieldOf(bodyText, 'definition')!;
}

export const FLOW_ROUTES: readonly Route[] = [
  route({
    name: 'flows',
    method: 'GET',
    path: '/flows',
    summary: 'List the latest version of each flow',
    answer: schemas.listOf(schemas.Flow),
    handle: async ({ service }) => ({ items: await service.flows(undefined) }),
  }),
  route({
    name: 'publish',
    method: 'POST',
    path: '/flows',
    summary: 'Store a flow as its next version, unless it is the latest already',
    body: z.strictObject({
      definition,
      force: z
        .boolean()
        .optional()
        .describe('Accepts a task name that looks like a misspelling of a known one.'),
    }),
    answer: schemas.Publication,
    handle: (call) => call.service.publish({ text: definitionTextOf(call), force: call.body.force }),
  }),
  route({
    name: 'flowVersions',
    method: 'GET',
    path: '/flows/{name}/versions',
    summary: 'List the versions of a flow, oldest first',
    answer: schemas.listOf(schemas.Flow),
    handle: async ({ service, params }) => ({ items: await service.flows(params.name) }),
  }),
  route({
    name: 'flowGraph',
    method: 'GET',
    path: '/flows/{name}/graph',
    summary: 'Get the graphs of a flow and of the flows that it names',
    query: z.strictObject({ version: z.coerce.number().int().min(1).optional() }),
    answer: schemas.Graphs,
    handle: ({ service, params, query }) => service.flowGraphs(params.name, query.version),
  }),
  route({
    name: 'checkDraft',
    method: 'POST',
    path: '/drafts/check',
    summary: 'Find the mistakes in a flow, and store nothing',
    body: z.strictObject({ definition }),
    answer: schemas.FlowCheck,
    handle: (call) => call.service.checkFlow(definitionTextOf(call)),
  }),
  route({
    name: 'runDraft',
    method: 'POST',
    path: '/drafts/run',
    summary: 'Start a run of a flow without publishing it',
    body: z.strictObject({
      definition,
      input: schemas.anyValue,
      ...schemas.taskOptions.pick({ targets: true, timeout: true, group: true }).shape,
      unique: mergingOption,
      throttle: mergingOption,
      debounce: mergingOption,
    }),
    status: 201,
    answer: schemas.Id,
    async handle(call) {
      const { targets, timeout, group } = call.body;
      const options: PushOptions = { targets, timeout, group };
      return {
        id: await call.service.runDraft(
          definitionTextOf(call),
          jsonFieldOf(call.bodyText, 'input') ?? '',
          options,
        ),
      };
    },
  }),
];
