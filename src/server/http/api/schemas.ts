// The zod schemas that the routes of the HTTP API share. They also make the OpenAPI document, so the names given to
// `named` and the texts given to `describe` are public.
//
// A request is checked against its schema mainly for its shape. The services in ../../service/ check ranges and
// durations, so that gRPC gets the same checks. An answer is not checked at run time: its schema only describes it,
// and the tests in test/http compare real answers with the document.

import { z } from 'zod';
import { ERROR_CODES } from '../../../model/errors.js';
import { MAX_PAGE_SIZE } from '../../../model/limits.js';
import { TASK_STATES } from '../../../model/record.js';
import { MISSED_RULES, OVERLAP_RULES } from '../../../model/schedule.js';
import { STEP_KINDS, STEP_STATES } from '../../../model/steps.js';

/** The schemas that the OpenAPI document lists as components, each with its name there. */
export const components = new Map<z.ZodType, string>();

export function named<Schema extends z.ZodType>(id: string, schema: Schema): Schema {
  components.set(schema, id);
  return schema;
}

const text = z.string();
const count = z.int();
const flag = z.boolean();
const time = z.number().describe('Epoch milliseconds.');
const jsonSchema = z.record(text, z.unknown());
const state = z.enum(TASK_STATES);
const nodeState = z.enum([...TASK_STATES, 'skipped']);
export const scheduledAt = time
  .optional()
  .describe('The time of the tick in epoch milliseconds, if a schedule has pushed the task.');
export const anyValue = z
  .unknown()
  .optional()
  .describe('Any JSON. Its text is kept, so long integers keep their digits.');
export const duration = z
  .union([z.number(), text], 'must be milliseconds, or text such as "30s"')
  .describe('Milliseconds, or text such as "30s".');
export const retry = named(
  'Retry',
  z.union(
    [
      z.number(),
      z
        .strictObject({
          attempts: z.number(),
          delay: duration,
          factor: z.number(),
          maxDelay: duration,
          jitter: z.number(),
        })
        .partial(),
    ],
    'must be a number of attempts, or an object of attempts, delay, factor, maxDelay and jitter',
  ),
);

export const taskOptions = z
  .strictObject({
    expiresIn: duration,
    priority: z.number().describe('Tasks with a higher priority run first.'),
    key: text.describe('Tasks of one type that share a key run one at a time, in order.'),
    group: text.describe("The task's group, such as a customer's id. The groups of a type take turns."),
    retry,
    timeout: duration,
    metadata: z.record(text, text),
    version: z.number().describe('The version of the flow to run. The default is the latest.'),
    targets: z
      .array(text)
      .describe('The nodes of a DAG to run. Only they and the nodes that they need are run.'),
  })
  .partial();

export const Push = named(
  'Push',
  z.strictObject({
    type: text,
    input: anyValue,
    id: text
      .min(1, 'must not be empty')
      .optional()
      .describe('Makes the push idempotent while the record is kept.'),
    delay: duration.optional(),
    at: z
      .union([z.number(), text])
      .optional()
      .describe('Epoch milliseconds, or an ISO time with its offset.'),
    ...taskOptions.shape,
    unique: text
      .optional()
      .describe('While a task of this type and value is unfinished, the push is merged into it.'),
    throttle: z
      .strictObject({ key: text, per: duration })
      .optional()
      .describe(
        'For the time per after a push has added a task, those of its type and key are merged into it.',
      ),
    debounce: z
      .strictObject({ key: text, wait: duration, maxWait: duration.optional() })
      .optional()
      .describe('Runs one task with the last input, once the pushes have paused for wait, or after maxWait.'),
  }),
);

export const pageQuery = {
  limit: z.coerce.number().int().min(1).max(MAX_PAGE_SIZE).optional(),
  cursor: text.optional().describe('The cursor from the previous page.'),
};
export const pageOf = (item: z.ZodType): z.ZodType =>
  z.object({ items: z.array(item), cursor: text.optional() });
export const listOf = (item: z.ZodType): z.ZodType => z.object({ items: z.array(item) });
const duplicate = flag
  .optional()
  .describe(
    'In the answer to a push with unique, throttle or debounce: whether it was merged into this earlier task.',
  );
export const Id = named('Id', z.object({ id: text, duplicate }));
export const Count = z.object({ count });
export const Deleted = z.object({ deleted: flag });

/** An error that a handler threw, with its chain of causes. */
export const Thrown: z.ZodType = named(
  'Thrown',
  z.object({
    name: text.optional(),
    message: text,
    stack: text.optional(),
    get cause() {
      return Thrown.optional();
    },
  }),
);
const error = named(
  'TaskError',
  z.object({
    code: z.enum(ERROR_CODES),
    name: text,
    message: text,
    stack: text.optional(),
    path: text.optional(),
    cause: Thrown.optional(),
  }),
).optional();

/** The fields that a run's node shares with each visit in the run's trail. */
const visitFields = {
  state: nodeState,
  attempts: count,
  finishedAt: time.optional(),
  action: text.optional(),
  error,
  task: text.optional(),
};

const Node: z.ZodType = named(
  'Node',
  z.object({
    ...visitFields,
    visits: count,
    startedAt: time.optional(),
    output: anyValue,
    signal: text.optional().describe('The name of the signal that the node is waiting for.'),
    until: time.optional(),
    items: z.object({ done: count, total: count }).optional(),
    get nodes() {
      return z.record(text, Node).optional();
    },
  }),
);

const failedTry = z.object({
  attempt: count,
  finishedAt: time,
  error: error.unwrap(),
  index: count.optional(),
  fallback: text.optional(),
  task: text.optional(),
});

export const Visit = named(
  'Visit',
  z.object({
    ...visitFields,
    node: text,
    visit: count,
    startedAt: time,
    failures: z.array(failedTry).optional(),
  }),
);

const Step = named(
  'Step',
  z.object({
    name: text,
    kind: z.enum(STEP_KINDS).describe("The method of the handler's context that made the step."),
    occurrence: count.describe("Counts the task's steps of this name and kind, from 1."),
    state: z.enum(STEP_STATES),
    attempts: count.describe(
      'How often the function of a "step" has been called. It is 0 for the other kinds.',
    ),
    startedAt: time,
    finishedAt: time.optional(),
    until: time
      .optional()
      .describe(
        'When the sleep, the timeout or the pause before the next attempt ends, in epoch milliseconds.',
      ),
    task: text.optional().describe('The id of the child, for the kind "run".'),
    error: z.object({ name: text, message: text, code: text.optional(), stack: text.optional() }).optional(),
    output: z.unknown().optional().describe("The step's output, if it is under 1 KiB as JSON."),
  }),
);

export const Task = named(
  'Task',
  z.object({
    id: text,
    type: text,
    state,
    input: anyValue,
    output: anyValue,
    error,
    progress: anyValue,
    attempts: count,
    redeliveries: count,
    priority: count,
    key: text.optional(),
    group: text.optional(),
    unique: text.optional(),
    duplicate,
    metadata: z.record(text, text).optional(),
    parent: text.optional(),
    children: z.array(text),
    createdAt: time,
    scheduledAt,
    runAt: time.optional(),
    startedAt: time.optional(),
    finishedAt: time.optional(),
    history: z.array(
      z.object({ attempt: count, worker: text, startedAt: time, finishedAt: time.optional(), error }),
    ),
    logs: z.array(z.object({ at: time, attempt: count, message: text })),
    action: text.optional(),
    version: count
      .optional()
      .describe('The version of the flow, if the task is a run. A draft has version 0.'),
    paused: flag.optional(),
    nodes: z.record(text, Node).optional(),
    steps: z
      .array(Step)
      .optional()
      .describe(
        'The durable steps in the order of their calls. A list, or a watch without an id, leaves them out.',
      ),
  }),
);

const counts = Object.fromEntries(TASK_STATES.map((name) => [name, count]));
export const Stats = named(
  'Stats',
  z.object({
    ...counts,
    types: z.array(z.object({ type: text, ...counts, paused: flag, flow: flag, workers: count })),
  }),
);

const typeActivity = z.object({
  type: text,
  succeeded: count,
  failed: count,
  started: count,
  waitMs: z.number(),
  ended: count,
  runMs: z.number(),
});
export const Activity = named(
  'Activity',
  z.object({
    stepMs: count,
    now: time,
    steps: z.array(z.object({ at: time, types: z.array(typeActivity) })),
  }),
);

export const typeFields = {
  type: text,
  description: text.optional(),
  inputSchema: jsonSchema.optional(),
  outputSchema: jsonSchema.optional(),
};
export const Type = named('Type', z.object(typeFields));

export const Worker = named(
  'Worker',
  z.object({
    id: text,
    host: text,
    pid: count,
    types: z.array(text),
    concurrency: count,
    running: count,
    startedAt: time,
    seenAt: time,
  }),
);

export const scheduleFields = {
  type: text,
  input: anyValue,
  cron: text.optional(),
  every: duration.optional(),
  timezone: text.optional(),
  missed: z.enum(MISSED_RULES).optional(),
  overlap: z
    .enum(OVERLAP_RULES)
    .optional()
    .describe('Whether to skip a tick while the task of the last one is unfinished.'),
  options: taskOptions.optional(),
};
export const Schedule = named(
  'Schedule',
  z.object({
    name: text,
    ...scheduleFields,
    paused: flag,
    nextRunAt: time.optional(),
    lastRunAt: time.optional(),
    lastTaskId: text.optional(),
    skippedTicks: count.optional().describe('The number of ticks that overlap has dropped.'),
    lastSkippedAt: time.optional(),
  }),
);

export const definition = z
  .union([text, jsonSchema], 'must be an object, or YAML or JSON as text')
  .describe('A flow: an object, or YAML or JSON as text.');
export const Flow = named(
  'Flow',
  z.object({ name: text, version: count, publishedAt: time, definition: jsonSchema }),
);
export const Publication = z.object({ name: text, version: count, changed: flag, warnings: z.array(text) });

const Graph: z.ZodType = named(
  'Graph',
  z.object({
    start: text.optional(),
    get nodes() {
      const kind = z.enum(['task', 'flow', 'inline', 'sleep', 'wait', 'fail', 'none']);
      return z.array(
        z.object({
          name: text,
          kind,
          target: text.optional(),
          each: flag,
          when: flag,
          graph: Graph.optional(),
        }),
      );
    },
    edges: z.array(
      z.object({ from: text, to: text.nullable(), action: text.optional(), rule: text.optional() }),
    ),
  }),
);
export const Graphs = named(
  'Graphs',
  z.object({ graph: Graph, flows: z.array(z.object({ name: text, graph: Graph })) }),
);

const flowProblem = z.object({
  severity: z.enum(['error', 'warning']),
  message: text,
  path: z.array(z.union([text, count])),
  line: count,
  column: count,
});
export const FlowCheck = z.object({ graph: Graph.optional(), problems: z.array(flowProblem) });

/** The body of every error response, in the format of RFC 9457. */
export const Problem = named(
  'Problem',
  z.object({
    type: text,
    title: text,
    status: count,
    detail: text,
    code: z.enum(ERROR_CODES),
    path: text.optional(),
    cause: Thrown.optional(),
  }),
);
