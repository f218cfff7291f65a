import { typeName } from '../../api/queries.js';
import type { QueueApi } from '../../api/queue-api.js';
import { checkFunction } from '../../model/checks.js';
import { ignore } from '../../model/errors.js';
import { parsePushSettings, type PushOptions } from '../../model/push-options.js';
import type { Task } from '../../model/task.js';
import { node, type Awaitable } from '../definition.js';
import { andThen, inAndOut, type Operator } from './basic.js';

/** The default for how many tasks one `through` node has under way. */
export const THROUGH_CONCURRENCY = 16;

export interface ThroughOptions<Item> {
  /**
   * The options of each push, or a function that makes them from the item. With an `id` that is made from the item, a
   * network that is run again waits for the tasks that exist already and does not repeat them.
   */
  push?: Omit<PushOptions, 'id'> | ((item: Item) => Awaitable<PushOptions>);
}

/** Defines a node that pushes each item to a queue as the input of a task or flow, and emits the output. */
export function through<Item>(
  queue: Pick<QueueApi, 'run'>,
  task: Task | string,
  push: ThroughOptions<Item>['push'],
): Operator<Item> {
  checkFunction(queue?.run, 'queue.run');
  if (push && typeof push !== 'function') parsePushSettings(push);
  return node({
    name: typeName(task, 'task'),
    ...inAndOut<Item, unknown>(),
    create({ emit, signal }) {
      let stopWaiting = ignore;
      // An abort only ends the wait. The task is not cancelled, because it is meant to outlive the network.
      signal.addEventListener('abort', () => stopWaiting());
      const run = (item: Item, options: PushOptions | undefined): Promise<void> =>
        new Promise((resolve, reject) => {
          stopWaiting = resolve;
          queue.run(task as Task, item, options).then((output) => {
            emit.out(output);
            resolve();
          }, reject);
        });
      return {
        on: {
          in: (item) =>
            andThen(typeof push === 'function' ? push(item) : push, (options) => run(item, options)),
        },
      };
    },
  });
}
