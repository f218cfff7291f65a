import { createHash } from 'node:crypto';
import { format } from 'node:util';
import type { Pusher } from '../api/pusher.js';
import type { PushSpec } from '../model/backend.js';
import { checkName } from '../model/checks.js';
import { RUN_ACCESS, type RunAccess, type TaskContext, type TaskHandle } from '../model/context.js';
import { truncateText } from '../model/failure.js';
import { encodeJson, type JsonText } from '../model/json.js';
import type { KeyValueStore } from '../model/key-value.js';
import { MAX_LOG_LINE_LENGTH, MAX_NOTE_BYTES } from '../model/limits.js';
import type { PushOptions } from '../model/push-options.js';
import type { Metadata } from '../model/record.js';
import type { StoredTask } from '../store/store.js';
import { ID_PREFIX_LENGTH } from '../util/ids.js';

/** The fields of a task's record that a context needs. They can be sent to a thread. */
export type ContextIdentity = Pick<StoredTask, 'id' | 'type' | 'attempts' | 'order' | 'metadata'>;

/**
 * What a context's methods act on. On the main thread this is the task's `Execution`. On a pool thread it is a proxy
 * that forwards each call to the main thread.
 */
export interface ContextHost {
  readonly pusher: Pusher;
  readonly kv: KeyValueStore;
  progress(progressJson: JsonText): void;
  log(message: string): void;
  /** Lists a task that the handler has pushed among this task's children. */
  child(id: string): void;
  /** Sets the action by which a flow chooses its next nodes. The empty string clears the action. */
  route(action: string): void;
  readonly runAccess?: RunAccess;
}

const NO_METADATA: Metadata = Object.freeze({});

/**
 * The `ctx` that handlers, middleware and fallbacks receive. Its functions and its signal are getters that make them
 * when they are read, because most handlers use none of them. The worker's own operations are static methods, which
 * keeps them off the object that users see.
 */
export class HandlerContext implements TaskContext {
  readonly id: string;
  readonly type: string;
  readonly attempt: number;
  readonly metadata: Metadata;
  input: unknown;
  readonly #order: number;
  readonly #host: ContextHost;
  #controller: AbortController | undefined;
  /** How often this context has pushed each combination of type and input, by its digest. */
  #pushCounts: Map<string, number> | undefined;

  constructor(task: ContextIdentity, host: ContextHost, input?: unknown) {
    this.id = task.id;
    this.type = task.type;
    this.attempt = task.attempts;
    this.metadata = task.metadata ? { ...task.metadata } : NO_METADATA;
    this.input = input;
    this.#order = task.order;
    this.#host = host;
  }

  static abort(context: HandlerContext, reason: Error): void {
    (context.#controller ??= new AbortController()).abort(reason);
  }

  static hostOf(context: HandlerContext): ContextHost {
    return context.#host;
  }

  static identityOf(context: HandlerContext): ContextIdentity {
    const { id, type, attempt, metadata } = context;
    return { id, type, attempts: attempt, metadata, order: context.#order };
  }

  get signal(): AbortSignal {
    return (this.#controller ??= new AbortController()).signal;
  }

  get kv(): KeyValueStore {
    return this.#host.kv;
  }

  get progress(): TaskContext['progress'] {
    return (value) => this.#host.progress(encodeJson(value, 'progress', MAX_NOTE_BYTES));
  }

  get log(): TaskContext['log'] {
    return (...parts) => this.#host.log(truncateText(format(...parts), MAX_LOG_LINE_LENGTH));
  }

  get route(): TaskContext['route'] {
    return (action) => {
      checkName(action, 'action');
      // A handler that has timed out may still be running, and must not choose the action for its fallback.
      if (!this.#controller?.signal.aborted) this.#host.route(action);
    };
  }

  get [RUN_ACCESS](): RunAccess | undefined {
    return this.#host.runAccess;
  }

  get push(): TaskContext['push'] {
    const push = async (task: unknown, input?: unknown, options?: PushOptions): Promise<TaskHandle> => {
      this.#controller?.signal.throwIfAborted();
      const handle = await this.#host.pusher.push(task, input, options, (spec) => ({
        ...spec,
        id: options?.id ?? this.#childId(spec),
        parent: this.id,
      }));
      this.#host.child(handle.id);
      return handle;
    };
    return push as TaskContext['push'];
  }

  /**
   * Derives a child's id from its parent, type and input, and from the number of equal pushes before it. Every
   * attempt gets the same id for the same push, in whatever order it pushes, so a retry creates no duplicate
   * children.
   */
  #childId({ type, inputJson }: PushSpec): string {
    const parentDigest = digest(`${this.#order}:${this.id}`);
    const contentDigest = digest(`${type}\n${inputJson}`);
    this.#pushCounts ??= new Map();
    const repeats = this.#pushCounts.get(contentDigest) ?? 0;
    this.#pushCounts.set(contentDigest, repeats + 1);
    return (
      parentDigest.slice(0, ID_PREFIX_LENGTH) + digest(parentDigest + contentDigest + repeats).slice(0, 18)
    );
  }
}

function digest(text: string): string {
  return createHash('sha256').update(text).digest('base64').replace(/\W/g, '');
}
