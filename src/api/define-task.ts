// `task()`, with which users define a task type. Its overloads infer the types of the input and the output, and its
// body checks the options and turns them into a `TaskDefinition`.
import {
  checkArray,
  checkFunction,
  checkInteger,
  checkKeys,
  checkText,
  checkTypeName,
  optional,
} from '../model/checks.js';
import { parseDuration } from '../model/duration.js';
import { invalid } from '../model/errors.js';
import type { Jsonified } from '../model/json-types.js';
import { parseRetry } from '../model/retry.js';
import { warnOfNonJsonFields } from '../model/schema-warning.js';
import { checkSchema, type Schema } from '../model/schema.js';
import { parseGroupLimits, parseLimitFields } from '../model/task-limits.js';
import {
  isTask,
  TASK_MARK,
  type BatchHandler,
  type CommonTaskOptions,
  type JsonOnly,
  type SingleHandler,
  type Task,
  type TaskDefinition,
} from '../model/task.js';
import { checkLimitList } from './define-limit.js';
import { typeName } from './queries.js';
import type { BatchPresence, IfBatch, InferFromOptions, NotMeant, Require } from './task-overloads.js';
import { threadModule } from './thread-module.js';

type MaybeSchema = Schema | undefined;
/** The type that the schema `S` accepts, or `Otherwise` if there is no schema. */
type Accepted<S, Otherwise> = S extends Schema<infer Input, unknown> ? Input : Otherwise;
/** The type that the schema `S` returns, or `Otherwise` if there is no schema. */
type Parsed<S, Otherwise> = S extends Schema<unknown, infer Output> ? Output : Otherwise;

interface TypedOptions<Name extends string, In, Out> extends CommonTaskOptions<Name> {
  /**
   * A Standard Schema for the input, such as one from zod, valibot or arktype. The handler gets what the schema
   * returns. The worker always checks the input, and so does a producer that has this definition. An input that does
   * not fit is an `INVALID_INPUT` error, and is not retried.
   */
  input?: In;
  /** A Standard Schema for the output. An output that does not fit fails the task without a retry. */
  output?: Out;
}

/** These come first in the type of the options, because the compiler's messages cut a long type short. */
type Checks<Input, Keys extends PropertyKey, Batch> = JsonOnly<NoInfer<Input>> &
  Require<'name', Keys> &
  Require<'run', Keys> &
  InferFromOptions<Keys, Batch>;

/**
 * What a handler returns as long as the compiler has not looked at it. A mistake in another option stops the compiler
 * before that, and with any narrower type it would then blame the handler too.
 */
// eslint-disable-next-line @typescript-eslint/no-explicit-any
type NotInferred = any;

const TASK_OPTION_NAMES = [
  'name',
  'description',
  'input',
  'output',
  'retry',
  'timeout',
  'rateLimit',
  'concurrency',
  'groups',
  'limits',
  'onFailure',
  'middleware',
  'batch',
  'thread',
  'run',
  'fallback',
];
const DEFAULT_BATCH_WAIT_MS = 50;
const MAX_BATCH_SIZE = 10_000;

/**
 * Defines a task type whose handler takes its inputs in batches. Each task is still pushed and awaited by itself.
 *
 * @example
 * const embed = task({
 *   name: 'embed',
 *   input: z.string(),
 *   batch: { size: 64 },
 *   run: (texts) => model.embed(texts),
 * });
 */
export function task<
  const Name extends string,
  In extends MaybeSchema = undefined,
  Out extends MaybeSchema = undefined,
  Input = unknown,
  Returned = NotInferred,
  Keys extends PropertyKey = PropertyKey,
  Batch extends BatchPresence = undefined,
>(
  options: Checks<Input, Keys, Batch> &
    TypedOptions<Name, In, Out> &
    BatchHandler<Parsed<In, Input>, Accepted<Out, Returned>>,
  ...none: IfBatch<Batch, [], NotMeant<Keys>>
): Task<Name, Accepted<In, Input>, Jsonified<Parsed<Out, Exclude<Returned, Error>>>>;
/**
 * Defines a task type: a name, and the handler that runs each task of that type. List the definition in a queue's
 * `tasks` to run it there, and pass it to `push` or `run` to get typed inputs and outputs.
 *
 * @example
 * const resize = task({
 *   name: 'image.resize',
 *   input: z.object({ url: z.string(), width: z.number() }),
 *   retry: 3,
 *   run: ({ url, width }, ctx) => resizeImage(url, width, ctx.signal),
 * });
 */
export function task<
  const Name extends string,
  In extends MaybeSchema = undefined,
  Out extends MaybeSchema = undefined,
  Input = unknown,
  Returned = NotInferred,
  Keys extends PropertyKey = PropertyKey,
  Batch extends BatchPresence = undefined,
>(
  options: Checks<Input, Keys, Batch> &
    TypedOptions<Name, In, Out> &
    SingleHandler<Parsed<In, Input>, Accepted<Out, Returned>>,
  ...none: IfBatch<Batch, NotMeant<Keys>, []>
): Task<Name, Accepted<In, Input>, Jsonified<Parsed<Out, Returned>>>;
export function task(given: object): Task {
  const options = given as TypedOptions<string, Schema, Schema> &
    Pick<TaskDefinition, 'run' | 'fallback'> & {
      batch?: BatchHandler<unknown, unknown>['batch'];
      thread?: SingleHandler<unknown, unknown>['thread'];
    };
  checkKeys(options, TASK_OPTION_NAMES, 'task');
  const name = checkTypeName(options.name, 'task.name');
  const pathOf = (option: string): string => `task(${JSON.stringify(name)}).${option}`;
  if (options.batch && options.thread) throw invalid(pathOf('thread'), 'cannot be combined with batch.');

  const definition: TaskDefinition = {
    name,
    description: optional(options.description, (text) => checkText(text, pathOf('description'))),
    input: optional(options.input, (schema) => checkSchema(schema, pathOf('input'))),
    output: optional(options.output, (schema) => checkSchema(schema, pathOf('output'))),
    retry: optional(options.retry, (retry) => parseRetry(retry, pathOf('retry'))),
    timeoutMs: optional(options.timeout, (timeout) => parseDuration(timeout, pathOf('timeout'), 1)),
    ...parseLimitFields(options, `task(${JSON.stringify(name)})`),
    groups: optional(options.groups, (groups) => parseGroupLimits(groups, pathOf('groups'))),
    limits: optional(options.limits, (limits) => checkLimitList(limits, pathOf('limits'))),
    onFailure: optional(options.onFailure, (target) => typeName(target, pathOf('onFailure'))),
    onFailureDefinition: isTask(options.onFailure) ? options.onFailure : undefined,
    middleware: checkArray(options.middleware ?? [], pathOf('middleware')).map((layer, index) =>
      checkFunction(layer, pathOf(`middleware[${index}]`)),
    ),
    batch: optional(options.batch, (batch) => {
      checkKeys(batch, ['size', 'wait'], pathOf('batch'));
      return {
        size: checkInteger(batch.size, pathOf('batch.size'), 1, MAX_BATCH_SIZE),
        waitMs: parseDuration(batch.wait ?? DEFAULT_BATCH_WAIT_MS, pathOf('batch.wait')),
      };
    }),
    threadModule: optional(options.thread, (thread) => threadModule(thread, task, pathOf('thread'))),
    run: checkFunction(options.run, pathOf('run')),
    fallback: optional(options.fallback, (fallback) => checkFunction(fallback, pathOf('fallback'))),
  };
  warnOfNonJsonFields(name, definition.input, 'input');
  warnOfNonJsonFields(name, definition.output, 'output');
  return Object.freeze({ ...definition, [TASK_MARK]: true }) as unknown as Task;
}
