import {
  parseDeleteTarget,
  parseGroupQuery,
  parseLimitTarget,
  parseListQuery,
  parsePauseTarget,
  parseRetryTarget,
  parseTrailQuery,
  parseWatchFilter,
} from '../../api/queries.js';
import type { QueueInternals } from '../../create-queue.js';
import type {
  Backend,
  MergedPushes,
  TaskResult,
  RecordFeed,
  PushSpec,
  ValueAddress,
  WaitSpec,
} from '../../model/backend.js';
import { parseBackfillRange, type BackfillResult } from '../../model/backfill.js';
import { checkArray, checkInteger, checkName, checkText, optional } from '../../model/checks.js';
import { parseDuration } from '../../model/duration.js';
import { ignore, invalid } from '../../model/errors.js';
import type { FlowInfo, FlowSource, Publication, Visit } from '../../model/flow-data.js';
import type { FlowCheck, FlowGraphs } from '../../model/flow-graph.js';
import { checkJsonText, decodeJson, type JsonText } from '../../model/json.js';
import { MAX_SCOPE_DEPTH } from '../../model/key-value.js';
import { isMergeable, parsePushSettings, type PushOptions } from '../../model/push-options.js';
import type { Page, RawRecord, Stats, TypeInfo, WorkerInfo } from '../../model/record.js';
import { parseSchedule, type RawSchedule, type ScheduleSpec } from '../../model/schedule.js';
import { validate } from '../../model/schema.js';
import {
  parseLimitSettings,
  type GroupStats,
  type LimitRecord,
  type SetLimitsOptions,
} from '../../model/task-limits.js';
import type { ActivityReport } from '../../queue/activity.js';
import { createIdGenerator } from '../../util/ids.js';
import type { Capacities } from './capacity.js';

/** Pushes that have passed their checks and are not stored yet. Only `ClientService.checkPushes` creates them. */
export interface CheckedPushes {
  /** The ids of the pushes, in order, including those that the server generated. A merged push's id names no task. */
  readonly ids: string[];
  /** Stores the tasks, and resolves with the pushes that were merged into earlier tasks, if any were. */
  push(): Promise<MergedPushes | undefined>;
  /** Stores the task and waits for its result. Use it only for a single push, because it ignores any others. */
  run(options: Parameters<Backend['run']>[1]): Promise<TaskResult>;
}

/** The latest time that a `Date` can hold. */
const MAX_DATE_MS = 8.64e15;

/** Placeholders for the fields of a record that a task's result does not have. */
const EMPTY_RECORD_FIELDS: Omit<RawRecord, keyof TaskResult> = {
  inputJson: '',
  attempts: 0,
  redeliveries: 0,
  priority: 0,
  children: [],
  createdAt: 0,
  history: [],
  logs: [],
};

/**
 * The operations that a server offers to the clients of a queue: pushing, reading and managing tasks, schedules,
 * flows and shared values. The gRPC handlers and the HTTP routes both translate their requests into these methods.
 *
 * Callers are not trusted, and the queue's `Backend` expects checked arguments, so the methods here check what they
 * are given before they pass it on. `RemoteWorkerService` does the same for the calls of remote workers.
 */
export class ClientService {
  readonly #queue: QueueInternals;
  readonly #backend: Backend;
  readonly #capacities: Capacities;
  readonly #newId = createIdGenerator();

  constructor(queue: QueueInternals, capacities: Capacities) {
    this.#capacities = capacities;
    this.#queue = queue;
    this.#backend = queue.backend;
  }

  /**
   * Checks pushes, and generates an id for each push whose id is empty. Storing them is a separate step, so that a
   * batch can be stored in order however long each of its input schemas takes. The method returns a promise only if a
   * schema is asynchronous.
   *
   * `firstIndex` is the position of the first push in the caller's own list. If it is given, an error names the
   * faulty input as `inputs[n]` instead of `input`.
   */
  checkPushes(pushes: readonly PushSpec[], firstIndex?: number): CheckedPushes | Promise<CheckedPushes> {
    const pathOf = (index: number): string =>
      firstIndex === undefined ? 'input' : `inputs[${firstIndex + index}]`;
    const specs = pushes.map((push, index) => this.#checkPushFields(push, pathOf(index)));
    const checked: CheckedPushes = {
      ids: specs.map((spec) => spec.id),
      push: () => this.#backend.push(specs),
      run: (options) => this.#capacities.waits.holdDuring(() => this.#backend.run(specs[0]!, options)),
    };
    const checkFrom = (start: number): CheckedPushes | Promise<CheckedPushes> => {
      for (let index = start; index < specs.length; index++) {
        const checking = this.#checkInputSchema(specs[index]!, pathOf(index));
        if (checking) return checking.then(() => checkFrom(index + 1));
      }
      return checked;
    };
    return checkFrom(0);
  }

  async wait(id: unknown, options: WaitSpec): Promise<TaskResult> {
    return this.#capacities.waits.holdDuring(() => this.#backend.wait(checkName(id, 'id'), options));
  }

  async get(id: unknown): Promise<RawRecord | undefined> {
    return this.#backend.get(checkName(id, 'id'));
  }

  /**
   * Returns a whole record for a task that has ended with `result`. The stored record may have expired or been
   * retried since then, or may be unreadable. A waiter must still get its result, so placeholders then fill the other
   * fields.
   */
  async recordOf(result: TaskResult): Promise<RawRecord> {
    const record = await this.get(result.id).catch(ignore);
    return { ...(record?.state === result.state ? record : EMPTY_RECORD_FIELDS), ...result };
  }

  async list(query: unknown): Promise<Page<RawRecord>> {
    return this.#backend.list(parseListQuery(query));
  }

  /** Opens a watch. The watch counts against the server's limit until it is closed, even if its feed has ended. */
  watch(filter: unknown): RecordFeed {
    const checked = parseWatchFilter(filter);
    const release = this.#capacities.watches.acquire();
    const feed = this.#backend.watch(checked);
    return {
      ready: feed.ready,
      next: () => feed.next(),
      close() {
        release();
        feed.close();
      },
    };
  }

  stats(): Promise<Stats> {
    return this.#backend.stats();
  }

  types(): Promise<TypeInfo[]> {
    return this.#backend.types();
  }

  workers(): Promise<WorkerInfo[]> {
    return this.#backend.workers();
  }

  async cancel(id: unknown): Promise<boolean> {
    return this.#backend.cancel(checkName(id, 'id'));
  }

  async retry(target: unknown, options?: unknown): Promise<number> {
    return this.#backend.retry(parseRetryTarget(target, options));
  }

  async delete(target: unknown): Promise<number> {
    return this.#backend.delete(parseDeleteTarget(target));
  }

  async setPaused(target: unknown, paused: boolean): Promise<void> {
    return this.#backend.setPaused(parsePauseTarget(target), paused);
  }

  /** `null` clears the target's override. */
  async setLimits(given: unknown, limits: SetLimitsOptions | null): Promise<void> {
    const target = parseLimitTarget(given);
    return this.#backend.setLimits(target, parseLimitSettings(target, limits));
  }

  limits(): Promise<LimitRecord[]> {
    return this.#backend.limits();
  }

  async groups(query: unknown): Promise<GroupStats[]> {
    return this.#backend.groups(parseGroupQuery(query));
  }

  async schedule(spec: ScheduleSpec): Promise<RawSchedule> {
    return this.#backend.schedule(await this.#checkSchedule(spec));
  }

  /** Stores a schedule again, with its times, after the store has lost its data. */
  async restoreSchedule(lost: RawSchedule): Promise<void> {
    const { paused, nextRunAt, lastRunAt, lastTaskId, skippedTicks, lastSkippedAt, ...spec } = lost;
    const checkTime = (time: unknown, name: string): number | undefined =>
      optional(time, () => checkInteger(time, `schedule.${name}`, 0, MAX_DATE_MS));
    return this.#backend.restoreSchedule({
      ...(await this.#checkSchedule(spec)),
      paused,
      nextRunAt: checkTime(nextRunAt, 'nextRunAt'),
      lastRunAt: checkTime(lastRunAt, 'lastRunAt'),
      lastTaskId: optional(lastTaskId, () => checkName(lastTaskId, 'schedule.lastTaskId')),
      skippedTicks: optional(skippedTicks, () => checkInteger(skippedTicks, 'schedule.skippedTicks', 0)),
      lastSkippedAt: checkTime(lastSkippedAt, 'lastSkippedAt'),
    });
  }

  /** Resolves with a random name for the stored data. The name changes when the store has lost that data. */
  epoch(): Promise<string> {
    return this.#backend.epoch();
  }

  async unschedule(name: unknown): Promise<boolean> {
    return this.#backend.unschedule(checkName(name, 'name'));
  }

  /**
   * Pushes the task that a schedule's next tick would push, without changing the schedule's times. Resolves with the
   * task's id.
   */
  async runSchedule(name: unknown, id = this.#newId()): Promise<string> {
    await this.#backend.runSchedule(checkName(name, 'name'), checkName(id, 'id'));
    return id;
  }

  async backfill(name: unknown, range: unknown): Promise<BackfillResult> {
    return this.#backend.backfill(checkName(name, 'name'), parseBackfillRange(range));
  }

  async schedules(names?: readonly string[]): Promise<RawSchedule[]> {
    return this.#backend.schedules(names?.map((name, index) => checkName(name, `names[${index}]`)));
  }

  async publish(source: FlowSource): Promise<Publication> {
    return this.#backend.publish({ ...source, text: checkText(source.text, 'definition') });
  }

  async flows(name: unknown): Promise<FlowInfo[]> {
    return this.#backend.flows(optional(name, () => checkName(name, 'name')));
  }

  async checkFlow(text: string): Promise<FlowCheck> {
    return this.#queue.flows.check(text);
  }

  /** Starts a run of a flow that is not published, from the text of its definition. Resolves with the run's id. */
  async runDraft(text: string, inputJson: JsonText, settings: PushOptions): Promise<string> {
    // The run gets its type from the definition. The type here is a placeholder that only has to pass the check.
    const { type, ...push } = this.#checkPushFields(
      { id: '', type: 'draft', inputJson, settings: parsePushSettings(settings) },
      'input',
    );
    await this.#queue.flows.runDraft(text, push);
    return push.id;
  }

  async flowGraphs(name: unknown, version: number | undefined): Promise<FlowGraphs> {
    return this.#queue.flows.graphs({ flow: checkName(name, 'name'), version });
  }

  async runGraphs(id: unknown): Promise<FlowGraphs> {
    return this.#queue.flows.graphs({ run: checkName(id, 'id') });
  }

  activity(since: number | undefined): Promise<ActivityReport> {
    return this.#queue.engine.activity.read(since);
  }

  async signal(id: unknown, name: unknown, value: unknown, signalId?: unknown): Promise<void> {
    return this.#backend.signal(
      checkName(id, 'id'),
      checkName(name, 'name'),
      this.#checkJson(value, 'value'),
      optional(signalId, () => checkName(signalId, 'options.id')),
    );
  }

  async trail(id: unknown, query: unknown): Promise<Page<Visit>> {
    return this.#backend.trail(checkName(id, 'id'), parseTrailQuery(query));
  }

  async getValue(address: ValueAddress): Promise<JsonText | undefined> {
    return this.#backend.getValue(checkValueAddress(address));
  }

  async setValue(address: ValueAddress, value: unknown, ttl: unknown): Promise<void> {
    if (value === '') throw invalid('value', 'is empty. Use delete to remove a key.');
    return this.#backend.setValue(
      checkValueAddress(address),
      this.#checkJson(value, 'value'),
      optional(ttl, () => parseDuration(ttl, 'options.ttl', 1)),
    );
  }

  async deleteValue(address: ValueAddress): Promise<boolean> {
    return this.#backend.deleteValue(checkValueAddress(address));
  }

  async #checkSchedule({ name, type, inputJson, ...timing }: ScheduleSpec): Promise<ScheduleSpec> {
    const spec = {
      ...parseSchedule(name, { ...timing, task: type }),
      type: checkName(type, 'schedule.task'),
      inputJson: this.#checkJson(inputJson, 'schedule.input'),
    };
    await this.#checkInputSchema(spec, 'schedule.input');
    return spec;
  }

  #checkPushFields(push: PushSpec, inputPath: string): PushSpec {
    return {
      type: checkName(push.type, 'type'),
      settings: optional(push.settings, parsePushSettings),
      id: push.id === '' ? this.#newId() : checkName(push.id, 'id'),
      inputJson: this.#checkJson(push.inputJson, inputPath),
      parent: optional(push.parent, (parent) => checkName(parent, 'parent')),
      resent: push.resent === true,
      // A push without an id cannot be recognised if it comes again, so the engine need not keep its answer.
      hasNewId: push.id === '' && isMergeable(push.settings),
      onFailure: optional(push.onFailure, (type) => checkName(type, 'onFailure')),
    };
  }

  #checkJson(text: unknown, path: string): JsonText {
    return checkJsonText(checkText(text, path), path, this.#queue.maxValueBytes);
  }

  /**
   * Checks an input against its type's schema, if this process has the type's definition. Returns a promise only if
   * the schema is asynchronous.
   */
  #checkInputSchema(task: { type: string; inputJson: JsonText }, path: string): Promise<unknown> | undefined {
    const schema = this.#queue.definition(task.type)?.input;
    const result = schema && validate(schema, decodeJson(task.inputJson), path);
    return result instanceof Promise ? result : undefined;
  }
}

function checkValueAddress({ scope, key }: ValueAddress): ValueAddress {
  if (checkArray(scope, 'scope').length > MAX_SCOPE_DEPTH) {
    throw invalid('scope', `nests at most ${MAX_SCOPE_DEPTH} deep.`);
  }
  return { scope: scope.map((name) => checkName(name, 'scope')), key: checkName(key, 'key') };
}
