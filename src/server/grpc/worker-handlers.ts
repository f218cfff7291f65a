import type { UntypedServiceImplementation } from '@grpc/grpc-js';
import type { ThrownError } from '../../model/record.js';
import { fromLimitOptions } from '../../wire/limits.js';
import type * as wire from '../../wire/messages.generated.js';
import { fromRetryPolicy, toMetadataEntries } from '../../wire/tasks.js';
import type { RemoteTypeSpec, SettleSpec, RemoteWorkerService } from '../service/remote-worker-service.js';
import type { GrpcCallTracker, GrpcUnaryHandler } from './calls.js';

type WorkerUnaryHandlers = {
  [M in keyof wire.WorkerService]: GrpcUnaryHandler<
    wire.WorkerService[M]['request'],
    wire.WorkerService[M]['response']
  >;
};

/**
 * Implements the gRPC service `millrace.v1.WorkerService`. Each handler turns its request into a call of
 * `RemoteWorkerService`, and the answer into a response.
 */
export function workerHandlers(
  service: RemoteWorkerService,
  calls: GrpcCallTracker,
): UntypedServiceImplementation {
  const handlers: WorkerUnaryHandlers = {
    Announce: async (request) => ({
      workerId: await service.announce({ ...request, types: request.types.map(fromTypeDeclaration) }),
    }),
    async Lease(request, { signal }) {
      const { tasks, leaseMs } = await service.lease({ ...request, maxTasks: request.maxTasks || 1 }, signal);
      return {
        tasks: tasks.map((task) => ({ ...task, metadata: toMetadataEntries(task.metadata) })),
        leaseMs,
      };
    },
    Renew: (request, { signal }) => service.renew(request, signal),
    Report: async (request) => ({ status: await service.report(request) }),
    Settle: async (request) => ({ status: await service.settle(fromSettleRequest(request)) }),
    SettleBatch: async ({ settlements }) => ({
      statuses: await service.settleBatch(settlements.map(fromSettleRequest)),
    }),
    async Withdraw({ workerId }) {
      await service.withdraw(workerId);
      return {};
    },
  };
  return Object.fromEntries(
    Object.entries(handlers).map(([method, handle]) => [
      method,
      calls.unary(method, handle as GrpcUnaryHandler<unknown, unknown>),
    ]),
  );
}

function fromTypeDeclaration(declaration: wire.TypeDeclaration): RemoteTypeSpec {
  const { retry, timeoutMs, concurrency, rateLimit, groups, limits, ...rest } = declaration;
  return {
    ...rest,
    retry: fromRetryPolicy(retry),
    timeout: timeoutMs,
    ...fromLimitOptions({ concurrency, rateLimit }),
    groups: groups ? fromLimitOptions(groups) : undefined,
    limits: limits.map(({ name, ...values }) => ({ name, ...fromLimitOptions(values) })),
  };
}

function fromSettleRequest({ lease, outputJson, action, failure, handBack }: wire.SettleRequest): SettleSpec {
  return {
    lease,
    outputJson,
    action: action || undefined,
    failure: failure
      ? { ...failure, error: fromCause(failure.error), hold: failure.hold || undefined }
      : undefined,
    handBack: Boolean(handBack),
  };
}

function fromCause(error: wire.Cause | null | undefined): ThrownError | undefined {
  return error ? { ...error, name: error.name || 'Error', cause: fromCause(error.cause) } : undefined;
}
