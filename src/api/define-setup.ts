// `setup()`, with which a module says what its tasks need of the process that runs them.
import { checkArray, checkFunction, checkKeys, optional } from '../model/checks.js';
import { formatDuration } from '../model/duration.js';
import { ignore } from '../model/errors.js';
import { checkResultsStore } from '../model/results-store.js';
import { SETUP_MARK, type Setup, type SetupDefinition, type SetupOptions } from '../model/setup.js';
import { endsWithin } from '../util/async.js';

/**
 * Defines what must happen before the first task and after the last, and the middleware and results store of the
 * process. It takes effect if it is exported from a module that the command loads, or is among a queue's `tasks`.
 *
 * @example
 * export const app = setup({
 *   start: () => database.connect(),
 *   stop: () => database.end(),
 * });
 */
export function setup(options: SetupOptions): Setup {
  checkKeys(options, ['start', 'stop', 'middleware', 'results'], 'setup');
  optional(options.start, (start) => checkFunction(start, 'setup.start'));
  optional(options.stop, (stop) => checkFunction(stop, 'setup.stop'));
  const definition: SetupDefinition = {
    middleware: checkArray(options.middleware ?? [], 'setup.middleware').map((layer, index) =>
      checkFunction(layer, `setup.middleware[${index}]`),
    ),
    results: optional(options.results, (results) => checkResultsStore(results, 'setup.results')),
    hasStop: options.stop !== undefined,
    definedAt: process.hrtime.bigint(),
    ...countUsers(options),
  };
  return Object.freeze({ ...definition, [SETUP_MARK]: true }) as unknown as Setup;
}

/** Shares one setup among queues, so that the queue that closes first does not close a pool under the others. */
function countUsers(options: SetupOptions): Pick<SetupDefinition, 'acquire' | 'release'> {
  let users = 0;
  let starting: Promise<unknown> = Promise.resolve();
  let stopping: Promise<unknown> = Promise.resolve();
  return {
    async acquire() {
      if (users++ === 0) starting = stopping.catch(ignore).then(() => options.start?.());
      try {
        await starting;
      } catch (error) {
        users--;
        throw error;
      }
    },
    async release(maxMs) {
      if (--users > 0) return;
      const stop = Promise.resolve().then(() => options.stop?.());
      stopping = endsWithin(stop, maxMs).then((hasEnded) => {
        if (!hasEnded) throw new Error(`It had not ended after ${formatDuration(maxMs)}.`);
        return stop;
      });
      await stopping;
    },
  };
}
