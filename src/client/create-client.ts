import type { AnySource, QueueApi, TaskSource } from '../api/queue-api.js';
import { typedApi } from '../api/typed-api.js';
import type { Task } from '../model/task.js';
import { connectBackend } from './backend.js';
import { withDataLossRecovery } from './data-loss-recovery.js';
import { parseClientOptions, type ClientOptions } from './options.js';

/** A client of one or more gateways. It has the methods of a queue, except for `register` and `on`. */
export type Client<Source extends TaskSource = AnySource> = QueueApi<Source>;

/**
 * Creates a client that reaches a queue through gateways, over gRPC. It pushes and controls tasks, but runs none. It
 * connects at its first call. Give the type of your tasks' module to have task names and inputs checked.
 *
 * @example
 * import type * as tasks from './tasks.js';
 * const client = createClient<typeof tasks>({ address: 'localhost:50051' });
 * await client.run('image.resize', { url, width: 200 });
 */
export function createClient<Source extends TaskSource = readonly Task[]>(
  options: ClientOptions = {},
): Client<Source> {
  const { maxValueBytes } = parseClientOptions(options);
  const backend = withDataLossRecovery(connectBackend(options));
  const shared = { maxValueBytes, close: backend.close };
  // The gateway may check inputs against a schema that this process lacks. To name a bad input as `inputs[n]`, it must
  // know that the tasks came as a list, even a list of one. So `pushMany` gets a backend that says so.
  const { pushMany } = typedApi({ ...shared, backend: { ...backend, push: backend.pushList } });
  return { ...typedApi({ ...shared, backend }), pushMany } as unknown as Client<Source>;
}
