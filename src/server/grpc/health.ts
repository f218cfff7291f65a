import {
  status,
  type sendUnaryData,
  type Server,
  type ServerUnaryCall,
  type ServerWritableStream,
} from '@grpc/grpc-js';
import type { MillraceError } from '../../model/errors.js';
import { sleep } from '../../util/async.js';
import { loadService, QUEUE_SERVICE, WORKER_SERVICE } from '../../wire/descriptors.js';
import { FILES } from '../../wire/standard.generated.js';
import { Capacity } from '../service/capacity.js';
import { grpcStatusOf } from './status.js';

type HealthRequest = { service: string };
type HealthResponse = { status: 'SERVING' | 'NOT_SERVING' | 'SERVICE_UNKNOWN' };

/** The services whose health can be asked for. In the protocol, the empty name stands for the whole server. */
const SERVICES = ['', QUEUE_SERVICE, WORKER_SERVICE];
/** How often a health watch looks for a change of status. */
const POLL_MS = 250;
/**
 * Health watches need no token. They have a limit of their own, so that anonymous callers cannot use up the limit on
 * watches of tasks.
 */
const MAX_WATCHES = 1000;

/**
 * Adds gRPC's standard health service to `server`. The stock implementation is not used because it reads a .proto
 * file from disk, which a bundled application does not have.
 */
export function addHealth(server: Server, isReady: () => boolean, closing: AbortSignal): void {
  const watches = new Capacity('health watches', MAX_WATCHES);
  const report = (service: string): HealthResponse => {
    if (!SERVICES.includes(service)) return { status: 'SERVICE_UNKNOWN' };
    return { status: isReady() && !closing.aborted ? 'SERVING' : 'NOT_SERVING' };
  };

  async function watch(call: ServerWritableStream<HealthRequest, HealthResponse>): Promise<void> {
    let lastSent: HealthResponse | undefined;
    while (!call.cancelled) {
      const current = report(call.request.service);
      if (current.status !== lastSent?.status) {
        lastSent = current;
        call.write(current);
      }
      if (closing.aborted) {
        call.end();
        return;
      }
      await sleep(POLL_MS, closing);
    }
  }

  server.addService(loadService(FILES, 'grpc.health.v1.Health'), {
    Check(
      { request }: ServerUnaryCall<HealthRequest, HealthResponse>,
      respond: sendUnaryData<HealthResponse>,
    ) {
      if (SERVICES.includes(request.service)) respond(null, report(request.service));
      else
        respond({
          code: status.NOT_FOUND,
          details: `The services here are ${QUEUE_SERVICE} and ${WORKER_SERVICE}.`,
        });
    },
    List(_call: unknown, respond: sendUnaryData<unknown>) {
      respond(null, { statuses: SERVICES.map((key) => ({ key, value: report(key) })) });
    },
    Watch(call: ServerWritableStream<HealthRequest, HealthResponse>) {
      watches
        .holdDuring(() => watch(call))
        .catch((error: MillraceError) => call.emit('error', grpcStatusOf(error)));
    },
  });
}
