import { closedError } from '../../model/errors.js';
import { isFinal } from '../../model/record.js';
import { endsWithin } from '../../util/async.js';
import type * as wire from '../../wire/messages.generated.js';
import { taskLength, toTask } from '../../wire/tasks.js';
import type { ClientService } from '../service/client-service.js';
import type { GrpcServerStreamCall } from './calls.js';
import { countFitting } from './result-stream.js';

/**
 * How long the first response waits for the feed to start listening. A client holds back its later calls until that
 * response, so that the watch sees their changes. While the store is unreachable the feed cannot listen. This limit
 * then lets those calls through, so that they fail in time and with the store's own error.
 */
const FEED_READY_TIMEOUT_MS = 1000;

/**
 * Implements the gRPC method `Watch`, which streams the records of tasks as they change. The first response is empty,
 * and says that the watch has begun. A watch of one task ends when the task does.
 */
export async function watch(
  service: ClientService,
  { id, type }: wire.WatchRequest,
  call: GrpcServerStreamCall<wire.WatchResponse>,
): Promise<void> {
  const feed = service.watch({ id: id || undefined, type: type || undefined });
  call.signal.addEventListener('abort', () => feed.close());
  await endsWithin(feed.ready, FEED_READY_TIMEOUT_MS);
  await call.send({ tasks: [] });
  for (let records = await feed.next(); records; records = await feed.next()) {
    const tasks = records.map(toTask);
    while (tasks.length > 0) await call.send({ tasks: tasks.splice(0, countFitting(tasks, taskLength)) });
    if (id && isFinal(records.at(-1)!.state)) return;
  }
  // The feed was closed before the watch was complete, as happens in a shutdown. This error tells the client to
  // continue at another gateway.
  throw closedError();
}
