// The program that each thread of the pool runs. `thread.ts` starts it by its path. It receives one task at a time on
// `parentPort`, imports the task's module, runs the handler and reports the answer. The handler's context reaches the
// queue through a message port that comes with the task.

import { parentPort, workerData } from 'node:worker_threads';
import { decodeJson, encodeJson, type JsonText } from '../../model/json.js';
import { NonRetryableError } from '../../model/retry.js';
import { validate } from '../../model/schema.js';
import { withoutRetry } from '../../model/stored-error.js';
import { isTask } from '../../model/task.js';
import { importExports } from '../../modules/import-module.js';
import { answerOf } from '../../modules/thread-answer.js';
import { deferred } from '../../util/async.js';
import { HandlerContext } from '../context.js';
import { proxyHost } from './context-proxy.js';
import { ThreadMonitor } from './monitor.js';
import type { ThreadReport, ThreadTask } from './protocol.js';

const report = (message: ThreadReport): void => parentPort!.postMessage(message);
const monitor = new ThreadMonitor(workerData as Int32Array, report);

parentPort!.on('message', (task: ThreadTask) => {
  monitor.begin(task.identity);
  // A suspended handler is left where it waits. It gets an answer that the main thread ignores.
  const suspended = deferred<JsonText>();
  const answering = answerOf(() =>
    Promise.race([runTask(task, () => suspended.resolve('')), suspended.promise]),
  );
  void answering.then((answer) => monitor.end(answer));
});

/** Finds the task's definition in its module, and runs the input check, the handler and the output check. */
async function runTask(task: ThreadTask, suspended: () => void): Promise<JsonText> {
  const { module, identity, inputJson, maxValueBytes } = task;
  const definition = (await importExports(module)).filter(isTask).find(({ name }) => name === identity.type);
  if (!definition) {
    throw new NonRetryableError(
      `${module} does not export the task ${identity.type}, so no thread can load it.`,
    );
  }
  return monitor.asTask(async () => {
    const raw = decodeJson(inputJson);
    const input = definition.input ? await validate(definition.input, raw, 'input') : raw;
    const host = proxyHost(task, monitor, () => {
      HandlerContext.suspend(context);
      suspended();
    });
    const context = new HandlerContext(identity, host, input, 'handler');
    let output: unknown;
    try {
      output = await definition.run(input, context);
    } catch (thrown) {
      HandlerContext.endSteps(context, { thrown });
      throw thrown;
    }
    HandlerContext.endSteps(context);
    try {
      const checked = definition.output ? await validate(definition.output, output, 'output') : output;
      return encodeJson(checked, 'output', maxValueBytes);
    } catch (error) {
      // An invalid output is not retried, just as for a handler on the main thread.
      throw withoutRetry(error as Error);
    }
  });
}
