// Says which token each gRPC method requires, and enforces that. Add every new method of the queue service to
// `QUEUE_METHOD_ACCESS`.

import { ServerInterceptingCall, type Metadata, type ServerInterceptor } from '@grpc/grpc-js';
import { QUEUE_SERVICE, WORKER_SERVICE } from '../../wire/descriptors.js';
import type { QueueMethod } from '../../wire/protocol.js';
import type { AccessControl, AccessLevel } from '../service/access.js';
import { grpcStatusOf } from './status.js';

const QUEUE_METHOD_ACCESS: Record<QueueMethod, AccessLevel> = {
  Push: 'full',
  PushBatch: 'full',
  RunBatch: 'full',
  Cancel: 'full',
  Retry: 'full',
  RetryFrom: 'full',
  Delete: 'full',
  SetPaused: 'full',
  SetGroupPaused: 'full',
  SetLimits: 'full',
  SetSchedule: 'full',
  DeleteSchedule: 'full',
  RunSchedule: 'full',
  BackfillSchedule: 'full',
  RestoreSchedule: 'full',
  Publish: 'full',
  Signal: 'full',
  SignalOnce: 'full',
  SetValue: 'full',
  DeleteValue: 'full',
  Get: 'read',
  GetBatch: 'read',
  Wait: 'read',
  WaitBatch: 'read',
  Watch: 'read',
  List: 'read',
  Stats: 'read',
  ListTypes: 'read',
  ListWorkers: 'read',
  ListLimits: 'read',
  ListGroups: 'read',
  ListSchedules: 'read',
  GetEpoch: 'read',
  ListFlows: 'read',
  GetTrail: 'read',
  GetValue: 'read',
};

/** The access that calls require. A key is either a method's path or the name of a whole service. */
const REQUIRED_ACCESS = new Map<string, AccessLevel>([
  ...Object.entries(QUEUE_METHOD_ACCESS).map(
    ([method, level]) => [`/${QUEUE_SERVICE}/${method}`, level] as const,
  ),
  [WORKER_SERVICE, 'full'],
  ['grpc.health.v1.Health', 'none'],
  ['grpc.reflection.v1.ServerReflection', 'read'],
  ['grpc.reflection.v1alpha.ServerReflection', 'read'],
]);

/** Looks up a method by its path, `/SERVICE/METHOD`. A method that is not listed requires the full token. */
export function requiredAccessOfMethod(path: string): AccessLevel {
  return REQUIRED_ACCESS.get(path) ?? REQUIRED_ACCESS.get(path.split('/')[1]!) ?? 'full';
}

export function headerOf(metadata: Metadata, name: string): string | undefined {
  return metadata.get(name)[0]?.toString();
}

/**
 * Creates the interceptor that checks the token of every call, whatever its service. It reads only the headers, so
 * the message of a refused call is never decoded.
 */
export function tokenInterceptor(access: AccessControl): ServerInterceptor {
  return ({ path }, call) =>
    new ServerInterceptingCall(call, {
      start: (listen) =>
        listen({
          onReceiveMetadata(metadata, proceed) {
            const refusal = access.refusalFor(
              headerOf(metadata, 'authorization'),
              requiredAccessOfMethod(path),
            );
            if (refusal) call.sendStatus(grpcStatusOf(refusal));
            else proceed(metadata);
          },
        }),
    });
}
