// `step()`, which defines a task that reads and changes the shared state of its flow's run. It is built on `task()`,
// and reaches the state through the `RunAccess` that the worker puts on every context.
import { checkFunction, checkKeys, optional } from '../model/checks.js';
import { RUN_ACCESS, type RunAccess, type TaskContext } from '../model/context.js';
import { describeThrown } from '../model/failure.js';
import { encodeStateChanges } from '../model/flow-state.js';
import type { Jsonified } from '../model/json-types.js';
import { decodeJson, encodeJson } from '../model/json.js';
import { NonRetryableError } from '../model/retry.js';
import type { Awaitable, CommonTaskOptions, Task } from '../model/task.js';
import { task } from './define-task.js';

interface Prep<State, Input, Prepared> {
  /**
   * Reads the run's state, and returns what `exec` needs. That value goes through JSON and is kept for later attempts.
   * If `prep` throws, the task fails at once. Without `prep`, `exec` gets the node's input.
   */
  prep(state: State, input: Input, ctx: TaskContext): Awaitable<Prepared>;
}

/** The options of `step()`, apart from `prep`. */
export interface StepOptions<Name extends string, State, Prepared, Result> extends CommonTaskOptions<Name> {
  /**
   * Does the work, without access to the state. It is the only part that is retried. What it returns is the node's
   * output.
   */
  exec?(prepared: Prepared, ctx: TaskContext): Awaitable<Result>;
  /** Called with the last error once `exec` has used up its attempts. What it returns takes the place of `exec`'s. */
  fallback?(error: Error, prepared: Prepared, ctx: TaskContext): Awaitable<NoInfer<Result>>;
  /**
   * Changes `state` in place, and may return the action that picks the next node of a route. Only what it has
   * changed is stored, at any depth, so parallel steps keep each other's changes. A deleted top-level key becomes
   * `null`. If `post` throws, the task fails at once.
   */
  post?(state: State, prepared: Prepared, result: Result, ctx: TaskContext): Awaitable<string | void>;
}

const COMMON_OPTION_NAMES = [
  'name',
  'description',
  'retry',
  'timeout',
  'rateLimit',
  'concurrency',
  'groups',
  'limits',
  'onFailure',
  'middleware',
];
const STEP_PARTS = ['prep', 'exec', 'fallback', 'post'] as const;

type Fields = Record<string, unknown>;

/** Wraps what `prep` or `post` threw, under its own name and stack, so that no retry and no fallback follow. */
class StepError extends NonRetryableError {
  override readonly name: string;

  constructor(thrown: unknown) {
    const { name, message, stack } = describeThrown(thrown);
    super(message);
    this.name = name;
    if (stack) this.stack = stack;
  }
}

/**
 * Defines a task that works on the shared state of its flow's run, as the nodes of an agent loop do. `prep` reads the
 * state, `exec` does the work, and `post` changes the state. Outside a flow, the state is an empty object.
 */
export function step<
  const Name extends string,
  State = Fields,
  Input = unknown,
  Prepared = unknown,
  Result = void,
>(
  options: Prep<State, Input, Prepared> & StepOptions<Name, State, NoInfer<Jsonified<Prepared>>, Result>,
): Task<Name, Input, Jsonified<Result>>;
/**
 * Defines a task that can change the shared state of its flow's run. Since there is no `prep`, `exec` gets the node's
 * input, and `post` then changes the state. Outside a flow, the state is an empty object.
 */
export function step<const Name extends string, State = Fields, Input = unknown, Result = void>(
  options: StepOptions<Name, State, Input, Result> & { prep?: undefined },
): Task<Name, Input, Jsonified<Result>>;
export function step(
  options: StepOptions<string, Fields, unknown, unknown> & Partial<Prep<Fields, unknown, unknown>>,
): Task {
  checkKeys(options, [...COMMON_OPTION_NAMES, ...STEP_PARTS], 'step');
  for (const part of STEP_PARTS) optional(options[part], (given) => checkFunction(given, `step.${part}`));
  const { prep, exec, fallback, post, ...common } = options;

  async function runPrep(input: unknown, ctx: TaskContext): Promise<unknown> {
    if (!prep) return input;
    const access = runAccessOf(ctx);
    if (access.checkpointJson === undefined) {
      const state = decodeJson(await access.readState()) as Fields;
      access.checkpointJson = await withoutRetry(async () =>
        encodeJson(await prep(state, input, ctx), 'prep', access.maxValueBytes),
      );
    }
    return decodeJson(access.checkpointJson);
  }

  async function runPost(prepared: unknown, result: unknown, ctx: TaskContext): Promise<unknown> {
    if (!post) return result;
    const access = runAccessOf(ctx);
    const before = await access.readState();
    await withoutRetry(async () => {
      const state = decodeJson(before) as Fields;
      const action = await post(state, prepared, result, ctx);
      if (action !== undefined) ctx.route(action);
      access.stateJson = encodeStateChanges(before, encodeJson(state, 'state', access.maxValueBytes));
    });
    return result;
  }

  return task({
    ...common,
    async run(input: unknown, ctx) {
      const prepared = await runPrep(input, ctx);
      const result = await exec?.(prepared, ctx);
      // If `exec` has returned only after the attempt timed out, `post` must not change the state.
      ctx.signal.throwIfAborted();
      return runPost(prepared, result, ctx);
    },
    fallback:
      fallback &&
      (async (error, input, ctx) => {
        if (error instanceof StepError) throw error;
        const prepared = await runPrep(input, ctx);
        return runPost(prepared, await fallback(error, prepared, ctx), ctx);
      }),
  });
}

function runAccessOf(ctx: TaskContext): RunAccess {
  return (ctx as unknown as { [RUN_ACCESS]: RunAccess })[RUN_ACCESS];
}

async function withoutRetry<T>(part: () => Promise<T>): Promise<T> {
  try {
    return await part();
  } catch (thrown) {
    throw new StepError(thrown);
  }
}
