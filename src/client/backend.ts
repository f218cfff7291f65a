// The gRPC client's implementation of `Backend`. Pushes, waits and gets go through batchers that merge concurrent
// calls, and every other method is one RPC. `createClient` puts the typed API on top, and the command uses it directly.
import type { Backend, MergedPushes, RecordFeed, PushSpec, ValueAddress } from '../model/backend.js';
import { closedError } from '../model/errors.js';
import { DEFAULT_GRACE_MS } from '../model/limits.js';
import { endsWithin } from '../util/async.js';
import { fromStats, fromTaskType } from '../wire/fleet.js';
import { fromFlow, fromVisit, toPublishRequest } from '../wire/flows.js';
import { fromLimitRecord } from '../wire/limits.js';
import { fromSchedule, toSchedule } from '../wire/schedules.js';
import { fromTask } from '../wire/tasks.js';
import { RemoteFeed } from './feed.js';
import { GatewayCaller, type GatewayCallPolicy } from './gateway-caller.js';
import { ClientGetBatcher } from './get-batcher.js';
import { requiring, sendSignal, setSchedule } from './older-gateways.js';
import { parseClientOptions, type ClientOptions } from './options.js';
import { ClientPushBatcher } from './push-batcher.js';
import { ClientWaitBatcher } from './wait-batcher.js';

export interface RemoteBackend extends Backend {
  /** Pushes as `push` does, but an error names a bad input as `inputs[n]` even if the list has only one task. */
  pushList(specs: readonly PushSpec[]): Promise<MergedPushes | undefined>;
  /**
   * Ends the watches, sends the pushes that are still held, and gives the other calls `graceMs` to finish. It then
   * rejects whatever is left, including all waits for results.
   */
  close(graceMs?: number): Promise<void>;
}

/**
 * The policy for calls that must not be sent again once they may have run, because a second call could have another
 * answer or effect. A repeated `cancel`, for example, would answer that the task had already ended.
 */
const NO_REPEAT: GatewayCallPolicy = { repeat: false };

/** Makes a `Backend` that calls gateways over gRPC. It connects at its first call. */
export function connectBackend(options: ClientOptions = {}): RemoteBackend {
  const caller = new GatewayCaller(parseClientOptions(options));
  const waits = new ClientWaitBatcher(caller);
  const pushes = new ClientPushBatcher(caller, waits);
  const gets = new ClientGetBatcher(caller);
  const feeds = new Set<RecordFeed>();
  const shuttingDown = new AbortController();
  let closing: Promise<void> | undefined;

  const whileOpen = <T>(work: () => Promise<T>): Promise<T> =>
    closing ? Promise.reject(closedError()) : work();
  const call: GatewayCaller['call'] = (method, request, policy) =>
    whileOpen(() => caller.call(method, request, policy));
  // Retrying or deleting all tasks of a type takes longer the more tasks there are, so its answer has no time limit.
  const bulkPolicy = (target: object): GatewayCallPolicy => ({
    ...NO_REPEAT,
    timeLimit: 'type' in target ? 'untilSent' : 'untilAnswered',
  });
  const toAddressFields = ({ scope, key }: ValueAddress): { scope: string[]; key: string } => ({
    scope: [...scope],
    key,
  });

  const shutDown = async (graceMs: number): Promise<void> => {
    shuttingDown.abort();
    for (const feed of feeds) feed.close();
    const answered = gets.idle().then(() => caller.idle());
    await Promise.all([pushes.idle(), endsWithin(answered, graceMs)]);
    waits.close();
    await caller.close();
  };

  return {
    push: (specs) => whileOpen(() => pushes.push(specs, specs.length > 1)),
    pushList: (specs) => whileOpen(() => pushes.push(specs, true)),
    run: (spec, given) => whileOpen(() => pushes.run(spec, given)),
    wait: (id, given) => whileOpen(() => waits.wait(id, given)),
    get: (id) => whileOpen(() => gets.get(id)),
    async list({ type = '', state, limit = 0, cursor = '' }) {
      const page = await call('List', { type, state: state ?? '', limit, cursor });
      return { items: page.tasks.map(fromTask), cursor: page.cursor || undefined };
    },
    watch(filter) {
      if (closing) throw closedError();
      const feed: RecordFeed = new RemoteFeed(caller, filter, () => feeds.delete(feed));
      feeds.add(feed);
      return feed;
    },
    stats: async () => fromStats(await call('Stats', {})),
    types: async () => (await call('ListTypes', {})).types.map(fromTaskType),
    workers: async () => (await call('ListWorkers', {})).workers,
    cancel: async (id) => (await call('Cancel', { id }, NO_REPEAT)).cancelled,
    async retry(target) {
      if ('type' in target || target.from === undefined)
        return (await call('Retry', target, bulkPolicy(target))).count;
      const request = { id: target.id, node: target.from };
      return (await requiring('a retry from a node', call('RetryFrom', request, NO_REPEAT))).count;
    },
    delete: async (target) => (await call('Delete', target, bulkPolicy(target))).count,
    async setPaused(target, paused) {
      if ('type' in target && target.group !== undefined) {
        const request = { type: target.type, group: target.group, paused };
        await requiring('pausing or resuming a group', call('SetGroupPaused', request));
      } else {
        await call('SetPaused', { ...target, paused });
      }
    },
    async setLimits(target, limits) {
      await requiring('setting limits', call('SetLimits', { ...target, limits }));
    },
    limits: async () =>
      (await requiring('listing limits', call('ListLimits', {}))).limits.map(fromLimitRecord),
    groups: async ({ type = '', limit = 0 }) =>
      (await requiring('listing groups', call('ListGroups', { type, limit }))).groups,
    schedule: (spec) => setSchedule(call, spec),
    unschedule: async (name) => (await call('DeleteSchedule', { name }, NO_REPEAT)).deleted,
    schedules: async (names = []) =>
      (await call('ListSchedules', { names: [...names] })).schedules.map(fromSchedule),
    async runSchedule(name, id) {
      await requiring('running a schedule now', call('RunSchedule', { name, id }));
    },
    backfill: (name, range) =>
      requiring('a backfill', call('BackfillSchedule', { name, ...range }, { timeLimit: 'untilSent' })),
    async restoreSchedule(lost) {
      await call('RestoreSchedule', { schedule: toSchedule(lost) });
    },
    // No user waits for this call, which only the check for data loss makes. So `close` aborts it and does not wait.
    epoch: async () => (await call('GetEpoch', {}, { signal: shuttingDown.signal })).epoch,
    publish: async (source) =>
      call('Publish', toPublishRequest(source), { repeat: true, timeLimit: 'untilSent' }),
    flows: async (name) => (await call('ListFlows', { name })).flows.map(fromFlow),
    signal: (id, name, valueJson, signalId) => sendSignal(call, { id, name, valueJson }, signalId),
    async trail(id, { limit = 0, cursor = '' }) {
      const page = await call('GetTrail', { id, limit, cursor });
      return { items: page.visits.map(fromVisit), cursor: page.cursor || undefined };
    },
    getValue: async (address) => (await call('GetValue', toAddressFields(address))).valueJson,
    async setValue(address, valueJson, ttlMs) {
      await call('SetValue', { ...toAddressFields(address), valueJson, ttlMs });
    },
    deleteValue: async (address) => (await call('DeleteValue', toAddressFields(address), NO_REPEAT)).deleted,
    close: (graceMs = DEFAULT_GRACE_MS) => (closing ??= shutDown(graceMs)),
  };
}
