// The routes of the HTTP API for remote workers. They mirror the gRPC service in proto/millrace/v1/worker.proto, and
// both call `RemoteWorkerService`.

import { z } from 'zod';
import { optional } from '../../../model/checks.js';
import { parseDuration } from '../../../model/duration.js';
import { jsonFieldOf, splitJson, rawJson } from '../../../model/json-text.js';
import type { JsonText } from '../../../model/json.js';
import { HOLD_SCOPES } from '../../../model/retry.js';
import type { RemoteTypeSpec, SettleSpec } from '../../service/remote-worker-service.js';
import { groupLimits, limitFields } from './limit-schemas.js';
import { route, type Route } from './route.js';
import * as schemas from './schemas.js';

const text = z.string();
const number = z.number();
const leaseStatus = z.enum(['held', 'cancelled', 'timed_out', 'lost']);
const settleStatus = z.enum(['recorded', 'cancelled', 'timed_out', 'lost']);
const pollingFields = {
  wait: schemas.duration
    .optional()
    .describe('How long the server may hold the call open while it has nothing to report, up to 60 s.'),
  running: number.optional().describe('How many tasks the worker is running, for the list of workers.'),
};
const typeDeclaration = z.strictObject({
  ...schemas.typeFields,
  retry: schemas.retry.optional(),
  timeout: schemas.duration.optional(),
  ...limitFields,
  groups: groupLimits,
  limits: z
    .array(z.strictObject({ name: text, ...limitFields }))
    .optional()
    .describe('The named limits that the type shares with other types.'),
  onFailure: text.optional().describe('The type or flow that is pushed when a task fails for good.'),
});
const failure = z.strictObject({
  error: schemas.Thrown,
  noRetry: z.boolean().optional(),
  invalidInput: z.boolean().optional(),
  retryAfter: schemas.duration.optional(),
  postpone: schemas.duration
    .optional()
    .describe(
      'How long to wait before the task runs again. Unlike retryAfter, it does not use up an attempt.',
    ),
  hold: z
    .enum(HOLD_SCOPES)
    .optional()
    .describe(
      "With retryAfter or postpone: no other task of the task's group, or type, starts during the wait.",
    ),
});
/** The outcome of one attempt. The API's public name for a list of these is `settlements`. */
const settlement = z.strictObject({
  lease: text,
  output: schemas.anyValue,
  action: text.optional(),
  failure: failure.optional(),
  handBack: z.boolean().optional(),
});
const leasedTask = z.object({
  lease: text,
  id: text,
  type: text,
  input: schemas.anyValue,
  attempt: z.int(),
  redeliveries: z.int(),
  group: text.optional(),
  metadata: z.record(text, text).optional(),
  timeoutMs: z.int().optional(),
  scheduledAt: schemas.scheduledAt,
});

const parseOptionalDuration = (given: unknown, path: string): number | undefined =>
  optional(given, () => parseDuration(given, path));

function typeSpecOf({ inputSchema, outputSchema, ...rest }: z.infer<typeof typeDeclaration>): RemoteTypeSpec {
  return {
    ...rest,
    inputSchemaJson: JSON.stringify(inputSchema),
    outputSchemaJson: JSON.stringify(outputSchema),
  } as RemoteTypeSpec;
}

/**
 * Builds the service's argument from one parsed outcome and the JSON text of that same outcome. The output is cut
 * from the text, so that a long integer keeps its digits. `prefix` starts the path in each error.
 */
function settleSpecOf(
  { lease, action, handBack, failure: given }: z.infer<typeof settlement>,
  json: JsonText,
  prefix = '',
): SettleSpec {
  const failureSpec = given && {
    ...given,
    retryAfterMs: parseOptionalDuration(given.retryAfter, `${prefix}failure.retryAfter`),
    postponeMs: parseOptionalDuration(given.postpone, `${prefix}failure.postpone`),
  };
  return { lease, action, handBack, failure: failureSpec, outputJson: jsonFieldOf(json, 'output') };
}

export const WORKER_ROUTES: readonly Route[] = [
  route({
    name: 'announce',
    method: 'POST',
    path: '/workers',
    summary: 'Announce a worker and its task types',
    body: z.strictObject({
      types: z.array(typeDeclaration),
      host: text.optional(),
      pid: number.optional(),
      concurrency: number.optional(),
    }),
    status: 201,
    answer: schemas.Id,
    handle: async ({ workerService, body }) => ({
      id: await workerService.announce({ ...body, types: body.types.map(typeSpecOf) }),
    }),
  }),
  route({
    name: 'withdraw',
    method: 'DELETE',
    path: '/workers/{id}',
    summary: 'Take a worker off the list',
    handle: ({ workerService, params }) => workerService.withdraw(params.id),
  }),
  route({
    name: 'lease',
    method: 'POST',
    path: '/workers/{id}/lease',
    summary: 'Take tasks to run. Each must be renewed within leaseMs',
    body: z.strictObject({ types: z.array(text).optional(), maxTasks: number.optional(), ...pollingFields }),
    answer: z.object({ tasks: z.array(leasedTask), leaseMs: z.int() }),
    async handle({ workerService, params, body: { wait, ...rest }, signal }) {
      const { tasks, leaseMs } = await workerService.lease(
        { ...rest, workerId: params.id!, waitMs: parseOptionalDuration(wait, 'wait') },
        signal,
      );
      return {
        tasks: tasks.map(({ inputJson, ...task }) => ({ ...task, input: rawJson(inputJson) })),
        leaseMs,
      };
    },
  }),
  route({
    name: 'renew',
    method: 'POST',
    path: '/leases/renew',
    summary: 'Renew leases, and learn which are no longer held',
    body: z.strictObject({ leases: z.array(text), ...pollingFields }),
    answer: z.object({ statuses: z.array(leaseStatus), leaseMs: z.int() }),
    handle: ({ workerService, body: { wait, ...rest }, signal }) =>
      workerService.renew({ ...rest, waitMs: parseOptionalDuration(wait, 'wait') }, signal),
  }),
  route({
    name: 'report',
    method: 'POST',
    path: '/leases/report',
    summary: 'Report progress and log lines',
    body: z.strictObject({ lease: text, progress: schemas.anyValue, logs: z.array(text).optional() }),
    answer: z.object({ status: leaseStatus }),
    handle: async ({ workerService, body: { lease, logs }, bodyText }) => ({
      status: await workerService.report({ lease, logs, progressJson: jsonFieldOf(bodyText, 'progress') }),
    }),
  }),
  route({
    name: 'settle',
    method: 'POST',
    path: '/leases/settle',
    summary: 'End an attempt with one of output, failure and handBack',
    // The schema is copied on purpose. A route's body gets a temporary id while the OpenAPI document is built. If the
    // batch route below held that same schema, the document would refer to that id, which it does not define.
    body: z.strictObject(settlement.shape),
    answer: z.object({ status: settleStatus }),
    handle: async ({ workerService, body, bodyText }) => ({
      status: await workerService.settle(settleSpecOf(body, bodyText)),
    }),
  }),
  route({
    name: 'settleBatch',
    method: 'POST',
    path: '/leases/settle-batch',
    summary: 'End up to 100 attempts. If one settlement is wrong, none is applied',
    body: z.strictObject({ settlements: z.array(settlement) }),
    answer: z.object({ statuses: z.array(settleStatus) }),
    async handle({ workerService, body, bodyText }) {
      const texts = splitJson(jsonFieldOf(bodyText, 'settlements')!);
      const specs = body.settlements.map((given, index) =>
        settleSpecOf(given, texts[index]!, `settlements[${index}].`),
      );
      return { statuses: await workerService.settleBatch(specs) };
    },
  }),
];
