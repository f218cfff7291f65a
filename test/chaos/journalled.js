// Lets the handlers of a chaos run write down what they do.
import { randomBytes } from 'node:crypto';
import { openSync, writeSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { task } from 'millrace';

// All workers append to one file, so its lines are in the order of events, whatever Redis or a clock says.
const journal = openSync(process.env.CHAOS_JOURNAL, 'a');
const realNow = globalThis.realNow ?? Date.now;

export const retry = { attempts: 3, delay: 50, factor: 2 };
export const newRunName = () => randomBytes(6).toString('hex');
export const note = (line) =>
  writeSync(journal, `${JSON.stringify({ ...line, pid: process.pid, at: realNow() })}\n`);

/** Its output or error names the run, which shows which of several runs was recorded. */
export function journalled(name, options) {
  return task({
    name,
    ...options,
    async run({ n, workMs, failures, padding }, { id, attempt }) {
      const run = newRunName();
      note({ event: 'start', id, run });
      // Deaf to its signal, so that a worker that lost its lease still tries to record a result.
      if (workMs > 0) await sleep(workMs);
      note({ event: 'end', id, run });
      if (attempt <= failures) throw new Error(`planned failure of run ${run}`);
      return padding ? { square: n * n, run, padding: 'x'.repeat(padding) } : { square: n * n, run };
    },
  });
}
