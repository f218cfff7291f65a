import type { Backend, MergedPushes, TaskResult, PushSpec } from '../model/backend.js';
import { checkArray, checkKeys, checkName, optional } from '../model/checks.js';
import type { TaskHandle, WaitOptions } from '../model/context.js';
import { formatDuration, parseDuration } from '../model/duration.js';
import { invalid, MillraceError } from '../model/errors.js';
import { taskResultError } from '../model/failure.js';
import { isFlow, type FlowObject } from '../model/flow-data.js';
import { decodeJson, encodeJson, type JsonText } from '../model/json.js';
import {
  parsePushSettings,
  PER_TASK_OPTIONS,
  type PushManyOptions,
  type PushOptions,
  type PushSettings,
} from '../model/push-options.js';
import { validate } from '../model/schema.js';
import { isTask, type TaskDefinition } from '../model/task.js';
import { isTracing, tracePush } from '../model/tracing.js';
import { systemClock } from '../util/clock.js';
import { getOrCreate } from '../util/collections.js';
import { createIdGenerator } from '../util/ids.js';
import { typeName } from './queries.js';

export interface PusherOptions {
  /** Returns the backend for one call. It throws `CLOSED` once the queue is closed. */
  backend(): Backend;
  readonly maxValueBytes: number;
  /** Looks up a type's definition, if this process has it, so that a push by name also has its input checked. */
  definition?(type: string): TaskDefinition | undefined;
}

/**
 * Implements `push`, `pushMany`, `run` and `result` on a `Backend`, for queues, clients and `ctx.push`. It checks a
 * caller's values and encodes them as JSON, and turns a task's result back into an output or an error.
 */
export class Pusher {
  readonly #options: PusherOptions;
  readonly #newId = createIdGenerator();
  readonly #published = new WeakSet<FlowObject>();
  readonly #publishing = new Map<FlowObject, Promise<void>>();

  constructor(options: PusherOptions) {
    this.#options = options;
  }

  async push(task: unknown, input: unknown, options?: PushOptions): Promise<TaskHandle> {
    const spec = this.createSpec(task, input, options);
    return this.createHandle(spec.id, await this.pushSpec(task, spec));
  }

  /** Checks the input of a spec from `createSpec`, and sends the spec. */
  pushSpec(task: unknown, spec: PushSpec): Promise<MergedPushes | undefined> {
    return this.checkInput(task, spec.inputJson)?.then(() => this.#send([spec])) ?? this.#send([spec]);
  }

  async run(task: unknown, input: unknown, options?: PushOptions): Promise<unknown> {
    const spec = this.createSpec(task, input, options);
    const checking = this.checkInput(task, spec.inputJson);
    if (checking) await checking;
    const backend = this.#options.backend();
    if (!isTracing()) return outputOf(await backend.run(spec));
    return tracePush([spec], async ([traced]) => outputOf(await backend.run(traced!)));
  }

  async pushMany(
    task: unknown,
    inputs: readonly unknown[],
    options: PushManyOptions = {},
  ): Promise<TaskHandle[]> {
    const type = typeName(task, 'task');
    const { id: idOf } = options;
    if (idOf !== undefined && typeof idOf !== 'function') {
      throw invalid('options.id', 'must be a function (input, index) => id, since each task needs its own.');
    }
    const settingsOf = settingsMaker(options);
    const onFailure = this.#onFailureOf(task, options);
    const specs: PushSpec[] = [];
    for (const [index, input] of checkArray(inputs, 'inputs').entries()) {
      const path = `inputs[${index}]`;
      const inputJson = encodeJson(input, path, this.#options.maxValueBytes);
      const checking = this.checkInput(task, inputJson, path);
      if (checking) await checking;
      specs.push({
        id: idOf ? checkName(idOf(input, index), 'options.id') : this.#newId(),
        hasNewId: !idOf,
        type,
        inputJson,
        settings: settingsOf(input, index),
        onFailure,
      });
    }
    const merged = await this.#send(specs);
    return specs.map((spec) => this.createHandle(spec.id, merged));
  }

  /**
   * Checks an input against the task's schema in the form in which the worker will see it, after JSON. It also
   * publishes a flow object at its first push.
   *
   * It returns a promise only if it must wait, for an asynchronous schema or for that publishing. Callers skip the
   * `await` otherwise, so that pushes reach the backend in the order of their calls.
   */
  checkInput(task: unknown, inputJson: JsonText, path = 'input'): Promise<unknown> | undefined {
    const schema = this.#definitionOf(task)?.input;
    const validated = schema && validate(schema, decodeJson(inputJson), path);
    const checking = validated instanceof Promise ? validated : undefined;
    return isFlow(task) && !this.#published.has(task)
      ? Promise.all([checking, this.#publish(task)])
      : checking;
  }

  /**
   * Publishes a flow object, so that users can push it without publishing it first. If a flow of that name has been
   * published already, its version stays. Concurrent pushes of the flow share one publishing.
   */
  #publish(flow: FlowObject): Promise<void> {
    const publishAll = async (): Promise<void> => {
      for (const source of flow.sources)
        await this.#options.backend().publish({ ...source, force: true, ifAbsent: true });
      this.#published.add(flow);
    };
    return getOrCreate(this.#publishing, flow, () =>
      publishAll().finally(() => this.#publishing.delete(flow)),
    );
  }

  /** Waits for a task's output. `resumed` says that the task is known to be stored (see `WaitSpec`). */
  async result(id: string, options: WaitOptions = {}, resumed = false): Promise<unknown> {
    checkName(id, 'id');
    checkKeys(options, ['timeout', 'signal'], 'options');
    const backend = this.#options.backend();
    const timeout = optional(options.timeout, (span) => parseDuration(span, 'options.timeout'));
    const { signal } = options;
    if (timeout === undefined && !signal) return outputOf(await backend.wait(id, { resumed }));

    const giveUp = new AbortController();
    const abort = (): void => {
      const message = `The wait for task ${id} was aborted. The task goes on.`;
      giveUp.abort(new MillraceError('CANCELLED', message, { cause: signal?.reason }));
    };
    const cancelTimer = optional(timeout, (ms) =>
      systemClock.after(ms, () => {
        const message = `Task ${id} did not end within ${formatDuration(ms)}. It goes on; wait again or cancel it.`;
        giveUp.abort(new MillraceError('TIMEOUT', message));
      }),
    );
    if (signal?.aborted) abort();
    signal?.addEventListener('abort', abort);
    try {
      return outputOf(await backend.wait(id, { resumed, signal: giveUp.signal }));
    } finally {
      cancelTimer?.();
      signal?.removeEventListener('abort', abort);
    }
  }

  #send(specs: readonly PushSpec[]): Promise<MergedPushes | undefined> {
    const backend = this.#options.backend();
    return isTracing() ? tracePush(specs, (traced) => backend.push(traced)) : backend.push(specs);
  }

  #definitionOf(task: unknown): TaskDefinition | undefined {
    return isTask(task) ? task : this.#options.definition?.(task as string);
  }

  #onFailureOf(task: unknown, options: Pick<PushOptions, 'expiresIn'> | undefined): string | undefined {
    return options?.expiresIn === undefined ? undefined : this.#definitionOf(task)?.onFailure;
  }

  createSpec(task: unknown, input: unknown, options: PushOptions | undefined): PushSpec {
    return {
      type: typeName(task, 'task'),
      settings: optional(options, parsePushSettings),
      id: options?.id === undefined ? this.#newId() : checkName(options.id, 'options.id'),
      hasNewId: options?.id === undefined,
      inputJson: encodeJson(input, 'input', this.#options.maxValueBytes),
      onFailure: this.#onFailureOf(task, options),
    };
  }

  /** Returns the handle for a push. If the push is among `merged`, it is the handle of the earlier task. */
  createHandle(pushId: string, merged?: MergedPushes): TaskHandle {
    const id = merged?.get(pushId) ?? pushId;
    return {
      id,
      duplicate: id !== pushId,
      result: (options) => this.result(id, options, true),
      cancel: async () => this.#options.backend().cancel(id),
    };
  }
}

/** Checks the options of `pushMany`, and returns the function that gives each task its settings. */
function settingsMaker(options: PushManyOptions): (input: unknown, index: number) => PushSettings {
  const functions = PER_TASK_OPTIONS.flatMap((name) => {
    const given = options[name];
    return typeof given === 'function' ? [{ name, valueOf: given }] : [];
  });
  const fixed = { ...options, ...Object.fromEntries(functions.map(({ name }) => [name, undefined])) };
  const settings = parsePushSettings(fixed as PushOptions);
  if (functions.length === 0) return () => settings;
  // The metadata is left out of each task's check, which would copy it again.
  const { metadata, ...small } = settings;
  return (input, index) => {
    const own: Record<string, unknown> = { ...small };
    for (const { name, valueOf } of functions) own[name] = valueOf(input, index);
    if (typeof options.key === 'function') checkName(own.key, 'options.key');
    return Object.assign(parsePushSettings(own), { metadata });
  };
}

/** Returns the output of a task that succeeded, and throws the error of one that did not. */
function outputOf(result: TaskResult): unknown {
  if (result.error) throw taskResultError(result, result.error);
  return decodeJson(result.outputJson);
}
