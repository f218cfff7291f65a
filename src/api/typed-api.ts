// Implements `QueueApi` on top of a `Backend`: it checks users' arguments, encodes their values as JSON, and decodes
// the answers. `createQueue` and `createClient` both build their objects with it.
import type { Backend, RecordFeed } from '../model/backend.js';
import { parseBackfillRange } from '../model/backfill.js';
import { checkKeys, checkName, optional } from '../model/checks.js';
import type { WaitOptions } from '../model/context.js';
import { closedError } from '../model/errors.js';
import type { Publication } from '../model/flow-data.js';
import { encodeJson } from '../model/json.js';
import { keyValueStore } from '../model/key-value.js';
import type { PushManyOptions, PushOptions } from '../model/push-options.js';
import { decodeRecord, type TaskRecord } from '../model/record.js';
import { decodeSchedule, parseSchedule, type ScheduleOptions } from '../model/schedule.js';
import { parseLimitSettings } from '../model/task-limits.js';
import { withoutUndefined } from '../util/collections.js';
import { createIdGenerator } from '../util/ids.js';
import { createCloseMethods } from './closing.js';
import { sourcesOf } from './define-flow.js';
import { Pusher, type PusherOptions } from './pusher.js';
import {
  parseDeleteTarget,
  parseGroupQuery,
  parseLimitTarget,
  parseListQuery,
  parsePauseTarget,
  parseRetryTarget,
  parseTrailQuery,
  parseWatchFilter,
  typeName,
} from './queries.js';
import type { QueueApi } from './queue-api.js';

export interface TypedApiOptions extends Omit<PusherOptions, 'backend'> {
  readonly backend: Backend;
  /** Shuts down whatever is behind the backend. It is called once, and new calls are refused from then on. */
  close(graceMs: number): Promise<void>;
}

/** Makes the object whose methods users call. The methods do not use `this`, so they can be copied or destructured. */
export function typedApi(options: TypedApiOptions): QueueApi {
  const { maxValueBytes, definition } = options;
  let closing: Promise<void> | undefined;
  const backend = (): Backend => {
    if (closing) throw closedError();
    return options.backend;
  };
  const pusher = new Pusher({ backend, maxValueBytes, definition });
  const newId = createIdGenerator();

  // The compiler cannot check an implementation against these methods' generic signatures, so they alone are cast.
  const generic = {
    push: (task: unknown, input: unknown, given?: PushOptions) => pusher.push(task, input, given),
    pushMany: (task: unknown, inputs: unknown[], given?: PushManyOptions) =>
      pusher.pushMany(task, inputs, given),
    run: (task: unknown, input: unknown, given?: PushOptions) => pusher.run(task, input, given),
    result: (id: string, given?: WaitOptions) => pusher.result(id, given),
    async schedule(name: string, schedule: ScheduleOptions<unknown, unknown>) {
      const timing = parseSchedule(name, schedule);
      const type = typeName(schedule.task, 'schedule.task');
      const inputJson = encodeJson(schedule.input, 'schedule.input', maxValueBytes);
      await pusher.checkInput(schedule.task, inputJson, 'schedule.input');
      return decodeSchedule(await backend().schedule({ ...timing, type, inputJson }));
    },
    async runSchedule(name: string) {
      const id = newId();
      await backend().runSchedule(checkName(name, 'name'), id);
      return pusher.createHandle(id);
    },
    async backfill(name: string, range: unknown) {
      const { ids } = await backend().backfill(checkName(name, 'name'), parseBackfillRange(range));
      return ids.map((id) => pusher.createHandle(id));
    },
  } as Pick<QueueApi, 'push' | 'pushMany' | 'run' | 'result' | 'schedule' | 'runSchedule' | 'backfill'>;

  return {
    ...generic,
    async get(id) {
      const raw = await backend().get(checkName(id, 'id'));
      return raw && decodeRecord(raw);
    },
    async list(query = {}) {
      const { items, cursor } = await backend().list(parseListQuery(query));
      return cursor ? { items: items.map(decodeRecord), cursor } : { items: items.map(decodeRecord) };
    },
    watch: (filter = {}) => iterateFeed(() => backend().watch(parseWatchFilter(filter)), filter?.signal),
    stats: async () => backend().stats(),
    types: async () => backend().types(),
    workers: async () => backend().workers(),
    cancel: async (id) => backend().cancel(checkName(id, 'id')),
    // `ids.map(queue.retry)` passes an index in the place of the options.
    retry: async (target: unknown, given?: unknown) =>
      backend().retry(parseRetryTarget(target, typeof given === 'number' ? undefined : given)),
    delete: async (target) => backend().delete(parseDeleteTarget(target)),
    pause: async (target) => backend().setPaused(parsePauseTarget(target), true),
    resume: async (target) => backend().setPaused(parsePauseTarget(target), false),
    async setLimits(given, limits) {
      const target = parseLimitTarget(given);
      return backend().setLimits(target, parseLimitSettings(target, limits));
    },
    limits: async () => backend().limits(),
    groups: async (query = {}) => backend().groups(parseGroupQuery(query)),
    unschedule: async (name) => backend().unschedule(checkName(name, 'name')),
    schedules: async () => (await backend().schedules()).map(decodeSchedule),
    async publish(flow, given = {}) {
      checkKeys(given, ['force'], 'options');
      let last: Publication | undefined;
      for (const source of sourcesOf(flow))
        last = await backend().publish({ ...source, force: given.force === true });
      return last!;
    },
    flows: async (name) => backend().flows(optional(name, () => typeName(name, 'name'))),
    async signal(id, name, value, given = {}) {
      checkKeys(given, ['id'], 'options');
      return backend().signal(
        checkName(id, 'id'),
        checkName(name, 'name'),
        encodeJson(value, 'value', maxValueBytes),
        optional(given.id, (signalId) => checkName(signalId, 'options.id')),
      );
    },
    trail: async (id, query = {}) =>
      withoutUndefined(await backend().trail(checkName(id, 'id'), parseTrailQuery(query))),
    kv: keyValueStore({ backend, maxValueBytes }),
    ...createCloseMethods((graceMs) => (closing = options.close(graceMs))),
  };
}

/**
 * Turns a feed into the iterator that `watch` returns. It opens the feed at once. A plain generator would open it only
 * at its first `next`, and miss the changes made until then.
 */
function iterateFeed(
  open: () => RecordFeed,
  signal: AbortSignal | undefined,
): AsyncIterableIterator<TaskRecord> {
  const feed = open();
  const stop = (): void => {
    feed.close();
    signal?.removeEventListener('abort', stop);
  };
  if (signal?.aborted) stop();
  else signal?.addEventListener('abort', stop);

  async function* read(): AsyncGenerator<TaskRecord, undefined> {
    try {
      for (let batch = await feed.next(); batch; batch = await feed.next()) {
        for (const raw of batch) yield decodeRecord(raw);
      }
    } finally {
      stop();
    }
  }
  const records = read();
  return {
    next: () => records.next(),
    return() {
      // The feed is closed first, because a generator's `return` waits for a pending `next`, which may never resolve.
      stop();
      return records.return(undefined);
    },
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}
