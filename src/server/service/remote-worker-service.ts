import { limit } from '../../api/define-limit.js';
import { task } from '../../api/define-task.js';
import type { QueueInternals } from '../../create-queue.js';
import { checkArray, checkChoice, checkInteger, checkName, checkText, optional } from '../../model/checks.js';
import { parseDuration } from '../../model/duration.js';
import { ignore, invalid } from '../../model/errors.js';
import { truncateText, describeThrown } from '../../model/failure.js';
import { checkJsonText, decodeJson, type JsonText } from '../../model/json.js';
import { MAX_LOG_LINE_LENGTH, MAX_LOG_LINES, MAX_NOTE_BYTES } from '../../model/limits.js';
import type { Metadata } from '../../model/record.js';
import { HOLD_SCOPES, type RetryAdvice } from '../../model/retry.js';
import type { JsonSchema } from '../../model/schema.js';
import {
  findConflictingLimit,
  parseNamedLimit,
  type Limit,
  type LimitOptions,
} from '../../model/task-limits.js';
import { fleetRulesOf, type CommonTaskOptions, type TaskDefinition } from '../../model/task.js';
import { BATCH_LENGTH } from '../../wire/protocol.js';
import type { LeaseStatus, RemoteOutcome, SettleStatus } from '../../worker/remote/attempts.js';
import type { Announcement, Heartbeat } from '../../worker/remote/registry.js';
import type { LeasedAttempt, RemoteWorkers } from '../../worker/remote/remote-workers.js';
import { decodeTicket, encodeTicket } from '../../worker/remote/ticket.js';
import type { Capacities } from './capacity.js';

const MAX_TYPES = 256;
const MAX_LEASED_AT_ONCE = 100;
const MAX_RENEWED_AT_ONCE = 1000;
const MAX_SETTLED_AT_ONCE = 100;
const MAX_WAIT_MS = 60_000;
const MAX_SCHEMA_BYTES = 256 * 1024;
const MAX_DESCRIPTION_LENGTH = 4000;
/** The host's name is cut to this length, because it becomes part of the worker's id, which must be a valid name. */
const MAX_HOST_LENGTH = 64;

// The interfaces below are the requests and answers of remote workers, in a form that belongs to neither transport.
// proto/millrace/v1/worker.proto describes their fields.

type NamedLimitSpec = LimitOptions & { name: string };

/** A task type as a remote worker announces it. */
export interface RemoteTypeSpec extends Pick<
  CommonTaskOptions<string>,
  'description' | 'retry' | 'timeout' | 'rateLimit' | 'concurrency' | 'groups'
> {
  readonly type: string;
  readonly limits?: readonly NamedLimitSpec[];
  readonly onFailure?: string;
  readonly inputSchemaJson?: JsonText;
  readonly outputSchemaJson?: JsonText;
}

export interface AnnounceSpec extends Partial<Pick<Announcement, 'host' | 'pid' | 'concurrency'>> {
  readonly types: readonly RemoteTypeSpec[];
}

export interface LeaseSpec {
  readonly workerId: string;
  readonly types?: readonly string[];
  readonly maxTasks?: number;
  readonly waitMs?: number;
  readonly running?: number;
}

export interface RenewSpec extends Pick<LeaseSpec, 'waitMs' | 'running'> {
  readonly leases: readonly string[];
}

export interface ReportSpec {
  readonly lease: string;
  readonly progressJson?: JsonText;
  readonly logs?: readonly string[];
}

export interface FailureSpec {
  readonly error?: unknown;
  readonly noRetry?: boolean;
  readonly invalidInput?: boolean;
  readonly retryAfterMs?: number;
  readonly postponeMs?: number;
  readonly hold?: string;
}

/** The outcome of one attempt. Exactly one of `outputJson`, `failure` and `handBack` must be set. */
export interface SettleSpec {
  readonly lease: string;
  readonly outputJson?: JsonText;
  readonly action?: string;
  readonly failure?: FailureSpec;
  readonly handBack?: boolean;
}

export interface LeasedTaskInfo {
  readonly lease: string;
  readonly id: string;
  readonly type: string;
  readonly inputJson: JsonText;
  readonly attempt: number;
  readonly redeliveries: number;
  readonly metadata?: Metadata;
  readonly timeoutMs?: number;
  readonly scheduledAt?: number;
  readonly group?: string;
}

/**
 * The operations that a server offers to remote workers, which run handlers in other processes and reach the queue
 * only through gRPC or HTTP. A worker announces its types once. It then leases tasks, renews the leases while its
 * handlers run, and settles each attempt.
 *
 * Workers are not trusted, so this class checks every argument before it passes a call to `RemoteWorkers`, which does
 * the work. The `lease` string that a worker carries is an encoded *ticket*: everything that any gateway needs to
 * know about the attempt.
 */
export class RemoteWorkerService {
  readonly #queue: QueueInternals;
  readonly #capacities: Capacities;

  constructor(queue: QueueInternals, capacities: Capacities) {
    this.#queue = queue;
    this.#capacities = capacities;
  }

  get #workers(): RemoteWorkers {
    return this.#queue.remoteWorkers();
  }

  /** Registers a worker and its task types. Resolves with the id that the worker uses in later calls. */
  async announce({ types, host = '', pid = 0, concurrency = 0 }: AnnounceSpec): Promise<string> {
    const declared = checkList(types, 'types', MAX_TYPES).map(parseTypeSpec);
    if (new Set(declared.map(({ info }) => info.type)).size < declared.length) {
      throw invalid('types', 'names a type twice.');
    }
    checkSameLimits(declared);
    return this.#workers.registry.announce({
      types: declared,
      host: truncateText(checkText(host, 'host'), MAX_HOST_LENGTH) || 'remote',
      pid: checkInteger(pid, 'pid', 0),
      concurrency: checkInteger(concurrency, 'concurrency', 0) || 1,
    });
  }

  async withdraw(workerId: unknown): Promise<void> {
    return this.#workers.registry.withdraw(checkName(workerId, 'workerId'));
  }

  /** Starts attempts at the next tasks for a worker. If no task is ready, it waits up to `waitMs` for one. */
  async lease(spec: LeaseSpec, signal: AbortSignal): Promise<{ tasks: LeasedTaskInfo[]; leaseMs: number }> {
    const poll = {
      ...parseHeartbeat(checkName(spec.workerId, 'workerId'), spec),
      types: checkArray(spec.types ?? [], 'types'),
      maxTasks: checkInteger(spec.maxTasks ?? 1, 'maxTasks', 1, MAX_LEASED_AT_ONCE),
      maxLength: BATCH_LENGTH,
    };
    const claimed = await this.#capacities.waits.holdDuring(() => this.#workers.lease(poll, signal));
    return { tasks: claimed.map(toLeasedTaskInfo), leaseMs: this.#workers.leaseMs };
  }

  /** Extends leases, and reports for each whether the worker still holds it. */
  async renew(spec: RenewSpec, signal: AbortSignal): Promise<{ statuses: LeaseStatus[]; leaseMs: number }> {
    const tickets = checkList(spec.leases, 'leases', MAX_RENEWED_AT_ONCE).map((lease, index) =>
      decodeTicket(lease, `leases[${index}]`),
    );
    // A renewal may wait, but it does not count against the limit on waits. Otherwise a gateway at that limit would
    // make workers lose their leases.
    const statuses = await this.#workers.renew(tickets, parseHeartbeat(tickets[0]!.worker, spec), signal);
    return { statuses, leaseMs: this.#workers.leaseMs };
  }

  /** Records the progress and log lines of a running attempt. */
  async report({ lease, progressJson = '', logs = [] }: ReportSpec): Promise<LeaseStatus> {
    return this.#workers.attempts.report(
      decodeTicket(lease, 'lease'),
      checkJsonText(checkText(progressJson, 'progress'), 'progress', MAX_NOTE_BYTES),
      checkArray(logs, 'logs')
        .slice(-MAX_LOG_LINES)
        .map((line) => truncateText(checkText(line, 'logs'), MAX_LOG_LINE_LENGTH)),
    );
  }

  async settle(spec: SettleSpec): Promise<SettleStatus> {
    return this.#workers.attempts.settle(decodeTicket(spec.lease, 'lease'), this.#parseOutcome(spec));
  }

  /**
   * Records the outcomes of several attempts. All are checked before any is recorded, so a call that is refused as
   * invalid leaves all its leases held.
   */
  async settleBatch(specs: readonly SettleSpec[]): Promise<SettleStatus[]> {
    const checked = checkList(specs, 'settlements', MAX_SETTLED_AT_ONCE).map((spec, index) => {
      const prefix = `settlements[${index}].`;
      const ticket = decodeTicket(spec.lease, `${prefix}lease`);
      // The outcomes are recorded concurrently. If two named the same lease, either could win.
      const first = specs.findIndex(({ lease }) => lease === spec.lease);
      if (first < index) throw invalid(`${prefix}lease`, `repeats the lease of settlements[${first}].`);
      return { ticket, outcome: this.#parseOutcome(spec, prefix) };
    });
    const { attempts } = this.#workers;
    return Promise.all(checked.map(({ ticket, outcome }) => attempts.settle(ticket, outcome)));
  }

  /** Checks one outcome. `prefix` starts the path in each error, to tell which item of a batch is wrong. */
  #parseOutcome({ outputJson, action, failure, handBack }: SettleSpec, prefix = ''): RemoteOutcome {
    if ([outputJson !== undefined, failure, handBack].filter(Boolean).length !== 1) {
      throw invalid(`${prefix}outcome`, 'must be one of an output, a failure and a hand-back.');
    }
    if (outputJson === undefined) {
      if (action !== undefined) throw invalid(`${prefix}action`, 'goes only with an output.');
      return failure ? parseFailure(failure, `${prefix}failure`) : { kind: 'handBack' };
    }
    const path = `${prefix}output`;
    return {
      kind: 'output',
      outputJson: checkJsonText(checkText(outputJson, path), path, this.#queue.maxValueBytes),
      action: optional(action, (name) => checkName(name, `${prefix}action`)),
    };
  }
}

function checkList<T>(items: readonly T[], path: string, max: number): readonly T[] {
  const { length } = checkArray(items, path);
  if (length >= 1 && length <= max) return items;
  throw invalid(path, `must hold from 1 to ${max} items, not ${length}.`);
}

/** Takes the heartbeat from a lease or renew call. Remote workers send no separate heartbeats. */
function parseHeartbeat(worker: string, { waitMs = 0, running }: Partial<LeaseSpec>): Heartbeat {
  return {
    worker,
    waitMs: Math.min(parseDuration(waitMs, 'waitMs'), MAX_WAIT_MS),
    running: optional(running, (count) => checkInteger(count, 'running', 0)),
  };
}

function parseTypeSpec(declaration: RemoteTypeSpec, index: number): Announcement['types'][number] {
  const { type, inputSchemaJson, outputSchemaJson, limits = [], ...options } = declaration;
  // Defining a task with an empty handler applies the same checks as a type in this process gets.
  const checked = task({
    ...options,
    name: checkName(type, `types[${index}].type`),
    limits: parseNamedLimits(limits, `types[${index}].limits`),
    run: ignore,
  }) as unknown as TaskDefinition;
  const { description, retry, timeoutMs } = checked;
  return {
    info: {
      type,
      description: description && truncateText(description, MAX_DESCRIPTION_LENGTH),
      inputSchema: parseSchema(inputSchemaJson, `types[${index}].inputSchema`),
      outputSchema: parseSchema(outputSchemaJson, `types[${index}].outputSchema`),
    },
    rules: { type, retry, timeoutMs, ...fleetRulesOf(checked) },
  };
}

function parseNamedLimits(limits: readonly NamedLimitSpec[], path: string): Limit[] {
  return checkArray(limits, path).map((options, index) => {
    // `limit` makes the same check, but its error would not say which of the limits is wrong.
    parseNamedLimit(options, `${path}[${index}]`);
    return limit(options);
  });
}

/** Refuses a named limit to which two types give different values, because only one of them could hold. */
function checkSameLimits(types: Announcement['types']): void {
  const limit = findConflictingLimit(types.map(({ rules }) => rules));
  if (!limit) return;
  const problem = `gives the limit ${JSON.stringify(limit.name)} other values than an earlier type does.`;
  throw invalid(`types[${limit.typeIndex}].limits[${limit.index}]`, problem);
}

function parseSchema(text: JsonText | undefined, path: string): JsonSchema | undefined {
  const schema = decodeJson(checkJsonText(checkText(text ?? '', path), path, MAX_SCHEMA_BYTES));
  if (schema === undefined) return undefined;
  if (typeof schema === 'object' && schema !== null && !Array.isArray(schema)) return schema as JsonSchema;
  throw invalid(path, 'must be a JSON object.');
}

function parseFailure(failure: FailureSpec, path: string): RemoteOutcome {
  const thrown = describeThrown(failure.error ?? 'The worker gave no reason.');
  const code = failure.invalidInput ? 'INVALID_INPUT' : 'TASK_FAILED';
  const error = { code, ...thrown } as const;
  const advice = retryAdviceOf(failure, path);
  if (failure.hold === undefined) return { kind: 'failure', error, advice };
  const hold = checkChoice(failure.hold, HOLD_SCOPES, `${path}.hold`);
  if (!advice?.retry) throw invalid(`${path}.hold`, 'goes only with a wait before the next attempt.');
  return { kind: 'failure', error, advice: { ...advice, hold } };
}

/** Returns what the worker asked for about retrying, or undefined if the task's retry policy alone decides. */
function retryAdviceOf(
  { noRetry, invalidInput, retryAfterMs, postponeMs }: FailureSpec,
  path: string,
): RetryAdvice | undefined {
  if (noRetry || invalidInput) return { retry: false };
  if (postponeMs !== undefined) {
    return { retry: true, after: parseDuration(postponeMs, `${path}.postponeMs`), spendAttempt: false };
  }
  if (retryAfterMs === undefined) return undefined;
  return { retry: true, after: parseDuration(retryAfterMs, `${path}.retryAfterMs`), spendAttempt: true };
}

function toLeasedTaskInfo({ task, inputJson, ticket }: LeasedAttempt): LeasedTaskInfo {
  const { id, type, attempts: attempt, redeliveries = 0, metadata, scheduledAt, group } = task;
  const lease = encodeTicket(ticket);
  return {
    lease,
    id,
    type,
    inputJson,
    attempt,
    redeliveries,
    metadata,
    timeoutMs: ticket.timeoutMs,
    scheduledAt,
    group,
  };
}
