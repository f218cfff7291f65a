// The routes of the HTTP API that push, read, watch and manage tasks. A run of a flow is a task too, so its routes
// are here as well.

import { z } from 'zod';
import type { MergedPushes, TaskResult, PushSpec } from '../../../model/backend.js';
import { optional } from '../../../model/checks.js';
import { parseDuration } from '../../../model/duration.js';
import { ignore, MillraceError, taskNotFoundError } from '../../../model/errors.js';
import { jsonFieldOf, splitJson, rawJson } from '../../../model/json-text.js';
import type { JsonText } from '../../../model/json.js';
import { isMergeable } from '../../../model/push-options.js';
import type { PushSettings } from '../../../model/push-options.js';
import { TASK_STATES, type RawRecord } from '../../../model/record.js';
import { deferred } from '../../../util/async.js';
import { systemClock } from '../../../util/clock.js';
import { MAX_BATCH_ITEMS } from '../../../wire/protocol.js';
import { withTraceHeaders } from '../../service/trace-headers.js';
import { EventStreamAnswer, pauseRoutes, route, type RouteCall, type Route } from './route.js';
import * as schemas from './schemas.js';

const MAX_WAIT_MS = 10 * 60_000;
const retryOptions = z.strictObject({
  from: z
    .string()
    .optional()
    .describe('For a run: the node that runs again even if it succeeded, with those after it.'),
});

const waitQuery = z.strictObject({
  wait: z
    .string()
    .optional()
    .describe(
      'How long to wait for the task to end, such as "10s". After this time the answer is its current record.',
    ),
});

/**
 * Returns a record as the API sends it. The stored JSON texts are embedded unparsed, so long integers keep their
 * digits.
 */
export function toTaskBody({
  id,
  type,
  state,
  inputJson,
  outputJson,
  progressJson,
  ...rest
}: RawRecord): object {
  return {
    id,
    type,
    state,
    input: rawJson(inputJson),
    output: rawJson(outputJson),
    progress: rawJson(progressJson),
    ...rest,
  };
}

/** Builds a push from one parsed task of a request and the JSON text of that same task. */
function pushSpecOf(
  { type, id = '', input, ...settings }: z.infer<typeof schemas.Push>,
  text: JsonText,
  call: RouteCall,
): PushSpec {
  const inputJson = input === undefined ? '' : jsonFieldOf(text, 'input')!;
  return withTraceHeaders(call.header, { type, id, inputJson, settings: settings as PushSettings });
}

/** Returns the id of a push's task. It is the push's own id, unless the push was merged into an earlier task. */
function taskIdOf(pushId: string, merged: MergedPushes | undefined): string {
  return merged?.get(pushId) ?? pushId;
}

function waitMsOf({ query }: RouteCall<z.infer<typeof waitQuery>>): number | undefined {
  return optional(query.wait, (wait) => Math.min(parseDuration(wait, 'query.wait'), MAX_WAIT_MS));
}

/**
 * Resolves with the result of `wait`, or with undefined if `ms` passes first. The signal that `wait` receives aborts
 * at that time, and also when the call's own signal does. The time does not run out before `notBefore` has resolved.
 */
async function waitAtMost(
  ms: number,
  { signal }: RouteCall,
  wait: (signal: AbortSignal) => Promise<TaskResult>,
  notBefore: Promise<unknown> = Promise.resolve(),
): Promise<TaskResult | undefined> {
  const controller = new AbortController();
  const timeoutError = new MillraceError('TIMEOUT', 'The wait is over.');
  const cancelTimer = systemClock.after(ms, () => void notBefore.then(() => controller.abort(timeoutError)));
  const forwardAbort = (): void => controller.abort(signal.reason);
  if (signal.aborted) forwardAbort();
  signal.addEventListener('abort', forwardAbort);
  return wait(controller.signal)
    .catch((error: unknown) => (error === timeoutError ? undefined : Promise.reject(error)))
    .finally(cancelTimer);
}

/** Returns the task's record with the result that was awaited, or its current record if there is no result. */
async function taskBodyOf({ service }: RouteCall, id: string, result?: TaskResult): Promise<object> {
  if (result) return toTaskBody(await service.recordOf(result));
  const record = await service.get(id);
  if (!record) throw taskNotFoundError(id);
  return toTaskBody(record);
}

export const TASK_ROUTES: readonly Route[] = [
  route({
    name: 'push',
    method: 'POST',
    path: '/tasks',
    summary: 'Push a task, or start a run of a flow. With wait, the answer is its record',
    query: waitQuery,
    body: schemas.Push,
    status: 201,
    answer: z.union([schemas.Task, schemas.Id]),
    async handle(call) {
      const waitMs = waitMsOf(call);
      const pushes = await call.service.checkPushes([pushSpecOf(call.body, call.bodyText, call)]);
      const pushId = pushes.ids[0]!;
      const duplicateOf = (id: string): boolean | undefined =>
        isMergeable(call.body) ? id !== pushId : undefined;
      if (waitMs === undefined) {
        const id = taskIdOf(pushId, await pushes.push());
        return { id, duplicate: duplicateOf(id) };
      }
      // Even the shortest wait lasts until the task is stored, because only then is its id known.
      const stored = deferred<string>();
      const run = (signal: AbortSignal): Promise<TaskResult> =>
        pushes.run({ signal, onStored: stored.resolve });
      const result = await waitAtMost(waitMs, call, run, stored.promise);
      const id = result?.id ?? (await stored.promise);
      return { ...(await taskBodyOf(call, id, result)), duplicate: duplicateOf(id) };
    },
  }),
  route({
    name: 'pushMany',
    method: 'POST',
    path: '/tasks/batch',
    summary: 'Push many tasks, in order. All are checked before any is stored',
    body: z.strictObject({ tasks: z.array(schemas.Push).max(MAX_BATCH_ITEMS) }),
    status: 201,
    answer: z.object({
      ids: z.array(z.string()),
      duplicates: z
        .array(z.boolean())
        .optional()
        .describe(
          'For each push, whether it was merged into an earlier task. It is given if any push could be.',
        ),
    }),
    async handle(call) {
      const texts = splitJson(jsonFieldOf(call.bodyText, 'tasks')!);
      const pushes = await call.service.checkPushes(
        call.body.tasks.map((task, index) => pushSpecOf(task, texts[index]!, call)),
        0,
      );
      const merged = await pushes.push();
      const ids = pushes.ids.map((pushId) => taskIdOf(pushId, merged));
      if (!call.body.tasks.some(isMergeable)) return { ids };
      return { ids, duplicates: ids.map((id, index) => id !== pushes.ids[index]) };
    },
  }),
  route({
    name: 'list',
    method: 'GET',
    path: '/tasks',
    summary: 'List tasks, newest first',
    query: z.strictObject({
      type: z.string().optional(),
      state: z.enum(TASK_STATES).optional(),
      ...schemas.pageQuery,
    }),
    answer: schemas.pageOf(schemas.Task),
    async handle({ service, query }) {
      const { items, cursor } = await service.list(query);
      return { items: items.map(toTaskBody), cursor };
    },
  }),
  route({
    name: 'get',
    method: 'GET',
    path: '/tasks/{id}',
    summary: "Get a task's record, or wait for its end",
    query: waitQuery,
    answer: schemas.Task,
    async handle(call) {
      const id = call.params.id!;
      const result = await optional(waitMsOf(call), (ms) =>
        waitAtMost(ms, call, (signal) => call.service.wait(id, { signal })),
      );
      return taskBodyOf(call, id, result);
    },
  }),
  route({
    name: 'watch',
    method: 'GET',
    path: '/events',
    summary: 'Follow changes: of one task until it ends, of one type, or of all',
    query: z.strictObject({
      id: z.string().optional(),
      type: z.string().optional(),
      latest: z
        .enum(['true', 'false'])
        .optional()
        .describe(
          'Whether to skip a record when a newer one is already available. It applies only together with id.',
        ),
    }),
    answer: 'events',
    async handle({ service, query: { latest, ...filter } }) {
      if (filter.id !== undefined && !(await service.get(filter.id))) throw taskNotFoundError(filter.id);
      const feed = service.watch(filter);
      await feed.ready.catch(ignore);
      return new EventStreamAnswer(feed, latest === 'true' && filter.id !== undefined);
    },
  }),
  route({
    name: 'cancel',
    method: 'POST',
    path: '/tasks/{id}/cancel',
    summary: 'Cancel a task. False if it had ended already',
    answer: z.object({ cancelled: z.boolean() }),
    handle: async ({ service, params }) => ({ cancelled: await service.cancel(params.id) }),
  }),
  route({
    name: 'retry',
    method: 'POST',
    path: '/tasks/{id}/retry',
    summary: 'Retry a task that failed or was cancelled',
    // A server of release 0.1.0 refuses the query, but ignores the body. The body is read too, since callers may guess
    // it.
    query: retryOptions,
    body: z.strictObject(retryOptions.shape).nullish(),
    answer: schemas.Count,
    handle: async ({ service, params: { id }, query, body }) => ({
      count: await service.retry({ id }, { from: query.from ?? body?.from }),
    }),
  }),
  route({
    name: 'delete',
    method: 'DELETE',
    path: '/tasks/{id}',
    summary: 'Delete a finished task',
    answer: schemas.Count,
    handle: async ({ service, params: { id } }) => ({ count: await service.delete({ id }) }),
  }),
  ...pauseRoutes('run', '/tasks/{id}', ({ id }) => ({ id })),
  route({
    name: 'signal',
    method: 'POST',
    path: '/tasks/{id}/signal',
    summary: 'Send a signal to a task or a run. It is kept until the handler or a node asks for it',
    body: z.strictObject({
      name: z.string(),
      value: schemas.anyValue,
      id: z
        .string()
        .min(1, 'must not be empty')
        .optional()
        .describe('Makes the signal count once, however often it is sent.'),
    }),
    handle: ({ service, params, body, bodyText }) =>
      service.signal(params.id, body.name, jsonFieldOf(bodyText, 'value') ?? '', body.id),
  }),
  route({
    name: 'trail',
    method: 'GET',
    path: '/tasks/{id}/trail',
    summary: "List the visits of a run's nodes",
    query: z.strictObject(schemas.pageQuery),
    answer: schemas.pageOf(schemas.Visit),
    handle: ({ service, params, query }) => service.trail(params.id, query),
  }),
  route({
    name: 'runGraph',
    method: 'GET',
    path: '/tasks/{id}/graph',
    summary: 'Get the graphs of the flow versions that a run uses',
    answer: schemas.Graphs,
    handle: ({ service, params }) => service.runGraphs(params.id),
  }),
];
