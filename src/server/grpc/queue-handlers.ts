import type { UntypedServiceImplementation } from '@grpc/grpc-js';
import { invalid, taskNotFoundError } from '../../model/errors.js';
import { toStats, toTaskType } from '../../wire/fleet.js';
import { fromPublishRequest, toFlow, toVisit } from '../../wire/flows.js';
import { fromLimitOptions, toLimitRecord } from '../../wire/limits.js';
import type { QueueRequest, QueueResponse, StreamMethod, UnaryMethod } from '../../wire/protocol.js';
import { fromSchedule, fromScheduleSpec, toSchedule } from '../../wire/schedules.js';
import { fromPushRequest, toPushResult, toTask } from '../../wire/tasks.js';
import type { ClientService } from '../service/client-service.js';
import { withTraceHeaders } from '../service/trace-headers.js';
import { getBatch, pushBatch, runBatch, waitBatch } from './batches.js';
import type { GrpcCallTracker, GrpcStreamHandler, GrpcUnaryHandler } from './calls.js';
import { watch } from './watch.js';

type QueueUnaryHandlers = { [M in UnaryMethod]: GrpcUnaryHandler<QueueRequest<M>, QueueResponse<M>> };
type QueueStreamHandlers = { [M in StreamMethod]: GrpcStreamHandler<QueueRequest<M>, QueueResponse<M>> };

/**
 * Implements the gRPC service `millrace.v1.QueueService`. Each handler turns its request into a call of
 * `ClientService`, and the answer into a response.
 *
 * Protobuf delivers a plain field that was not set as an empty string or 0. The handlers turn those into undefined
 * wherever the service must see that the field is absent.
 */
export function queueHandlers(service: ClientService, calls: GrpcCallTracker): UntypedServiceImplementation {
  const handlers: UntypedServiceImplementation = {};
  for (const [method, handle] of Object.entries(unaryHandlers(service))) {
    handlers[method] = calls.unary(method, handle as GrpcUnaryHandler<unknown, unknown>);
  }
  for (const [method, handle] of Object.entries(streamHandlers(service))) {
    handlers[method] = calls.stream(method, handle as GrpcStreamHandler<unknown, unknown>);
  }
  return handlers;
}

function streamHandlers(service: ClientService): QueueStreamHandlers {
  return {
    RunBatch: (request, call) => runBatch(service, request, call),
    WaitBatch: (request, call) => waitBatch(service, request, call),
    Watch: (request, call) => watch(service, request, call),
  };
}

function unaryHandlers(service: ClientService): QueueUnaryHandlers {
  return {
    async Push(request, { header }) {
      const pushes = await service.checkPushes([withTraceHeaders(header, fromPushRequest(request))]);
      const { ids, duplicates } = toPushResult(pushes.ids, await pushes.push());
      return { id: ids[0]!, duplicate: duplicates[0]! };
    },
    async Get({ id }) {
      const record = await service.get(id);
      if (!record) throw taskNotFoundError(id);
      return { task: toTask(record) };
    },
    async Wait({ id, resumed }, { signal }) {
      const result = await service.wait(id, { resumed, signal });
      return { task: toTask(await service.recordOf(result)) };
    },
    PushBatch: (request, call) => pushBatch(service, request, call),
    GetBatch: (request) => getBatch(service, request),
    async List({ type, state, limit, cursor }) {
      const page = await service.list({
        type: type || undefined,
        state: state || undefined,
        limit: limit || undefined,
        cursor: cursor || undefined,
      });
      return { tasks: page.items.map(toTask), cursor: page.cursor ?? '' };
    },
    Stats: async () => toStats(await service.stats()),
    ListTypes: async () => ({ types: (await service.types()).map(toTaskType) }),
    ListWorkers: async () => ({ workers: await service.workers() }),
    Cancel: async ({ id }) => ({ cancelled: await service.cancel(id) }),
    Retry: async (target) => ({ count: await service.retry(target) }),
    RetryFrom: async ({ id, node }) => ({ count: await service.retry({ id }, { from: node }) }),
    Delete: async (target) => ({ count: await service.delete(target) }),
    async SetPaused({ paused, ...target }) {
      await service.setPaused(target, paused);
      return {};
    },
    async SetGroupPaused({ type, group, paused }) {
      await service.setPaused({ type, group }, paused);
      return {};
    },
    async SetLimits({ limits, ...target }) {
      await service.setLimits(target, limits ? fromLimitOptions(limits) : null);
      return {};
    },
    ListLimits: async () => ({ limits: (await service.limits()).map(toLimitRecord) }),
    ListGroups: async ({ type, limit }) => ({
      groups: await service.groups({ type: type || undefined, limit: limit || undefined }),
    }),
    SetSchedule: async (spec) => ({ schedule: toSchedule(await service.schedule(fromScheduleSpec(spec))) }),
    DeleteSchedule: async ({ name }) => ({ deleted: await service.unschedule(name) }),
    ListSchedules: async ({ names }) => ({
      schedules: (await service.schedules(names.length > 0 ? names : undefined)).map(toSchedule),
    }),
    RunSchedule: async ({ name, id }) => ({ id: await service.runSchedule(name, id || undefined) }),
    BackfillSchedule: ({ name, from, to }) => service.backfill(name, { from, to }),
    async RestoreSchedule({ schedule }) {
      if (!schedule?.spec) throw invalid('schedule.spec', 'is missing.');
      await service.restoreSchedule(fromSchedule(schedule));
      return {};
    },
    GetEpoch: async () => ({ epoch: await service.epoch() }),
    Publish: (request) => service.publish(fromPublishRequest(request)),
    ListFlows: async ({ name }) => ({ flows: (await service.flows(name)).map(toFlow) }),
    async Signal({ id, name, valueJson }) {
      await service.signal(id, name, valueJson);
      return {};
    },
    async SignalOnce({ id, name, valueJson, signalId }) {
      await service.signal(id, name, valueJson, signalId);
      return {};
    },
    async GetTrail({ id, limit, cursor }) {
      const page = await service.trail(id, { limit: limit || undefined, cursor: cursor || undefined });
      return { visits: page.items.map(toVisit), cursor: page.cursor ?? '' };
    },
    GetValue: async (address) => ({ valueJson: await service.getValue(address) }),
    async SetValue({ valueJson, ttlMs, ...address }) {
      await service.setValue(address, valueJson, ttlMs);
      return {};
    },
    DeleteValue: async (address) => ({ deleted: await service.deleteValue(address) }),
  };
}
