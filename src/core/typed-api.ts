import type { QueueApi } from './api.js';
import type { Backend, Feed } from './backend.js';
import { checkKeys, checkName, optional } from './checks.js';
import { closerOf } from './closing.js';
import { defined } from './collections.js';
import type { WaitOptions } from './context.js';
import { sourcesOf } from './define-flow.js';
import { closed } from './errors.js';
import type { Publication } from './flow-data.js';
import { encodeJson } from './json.js';
import { keyValueStore } from './key-value.js';
import type { PushManyOptions, PushOptions } from './push-options.js';
import { Pusher, type PusherOptions } from './pusher.js';
import {
  parseDeleteTarget,
  parseListQuery,
  parsePauseTarget,
  parseRetryTarget,
  parseTrailQuery,
  parseWatchFilter,
  typeName,
} from './queries.js';
import { decodeRecord, type TaskRecord } from './record.js';
import { decodeSchedule, parseSchedule, type ScheduleOptions } from './schedule.js';

export interface TypedApiOptions extends Omit<PusherOptions, 'backend'> {
  readonly backend: Backend;
  /** Called once. New calls are refused from that moment. */
  close(graceMs: number): Promise<void>;
}

/** The API that users call, the same over the engine and over gRPC. Its methods need no `this`. */
export function typedApi(options: TypedApiOptions): QueueApi {
  const { maxValueBytes, definition } = options;
  let closing: Promise<void> | undefined;
  const backend = (): Backend => {
    if (closing) throw closed();
    return options.backend;
  };
  const pusher = new Pusher({ backend, maxValueBytes, definition });

  // The generic signatures of QueueApi say more than any implementation can, so they are cast here alone.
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
  } as Pick<QueueApi, 'push' | 'pushMany' | 'run' | 'result' | 'schedule'>;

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
    watch: (filter = {}) => iterate(() => backend().watch(parseWatchFilter(filter)), filter?.signal),
    stats: async () => backend().stats(),
    types: async () => backend().types(),
    workers: async () => backend().workers(),
    cancel: async (id) => backend().cancel(checkName(id, 'id')),
    retry: async (target) => backend().retry(parseRetryTarget(target)),
    delete: async (target) => backend().delete(parseDeleteTarget(target)),
    pause: async (target) => backend().setPaused(parsePauseTarget(target), true),
    resume: async (target) => backend().setPaused(parsePauseTarget(target), false),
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
    signal: async (id, name, value) =>
      backend().signal(
        checkName(id, 'id'),
        checkName(name, 'name'),
        encodeJson(value, 'value', maxValueBytes),
      ),
    trail: async (id, query = {}) =>
      defined(await backend().trail(checkName(id, 'id'), parseTrailQuery(query))),
    kv: keyValueStore({ backend, maxValueBytes }),
    ...closerOf((graceMs) => (closing = options.close(graceMs))),
  };
}

/** Opens the feed at once, where a generator would wait for its first `next` and miss changes. */
function iterate(open: () => Feed, signal: AbortSignal | undefined): AsyncIterableIterator<TaskRecord> {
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
      // A generator's own `return` would queue behind a `next` that may never resolve.
      stop();
      return records.return(undefined);
    },
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}
