// The end of `millrace run`. A failure pushes its type's `onFailure`, and the command's queue would close before that
// task has run. So the command waits for these tasks, and says how each one ended. They never change the exit code.
import {
  endsWithin,
  ignore,
  MAX_PAGE_SIZE,
  taskResultError,
  type Backend,
  type RawRecord,
} from '../../src/for-cli/basics.js';
import { note } from '../output/streams.js';
import { findEndlessWait, missingHandlerText, type EndlessWait } from './endless-wait.js';
import { pauseAfterReading } from './step-progress.js';
import type { TaskProgress } from './task-progress.js';

/**
 * Waits for the tasks of these `types` that failures have pushed, also for those that their own failures push. Resolves
 * with the number of those that cannot end here.
 */
export async function followOnFailure(
  backend: Backend,
  types: ReadonlySet<string>,
  mainId: string,
  progress: TaskProgress,
): Promise<number> {
  const seen = new Set([mainId]);
  let stuck = 0;
  for (;;) {
    const tasks = (await tasksWithoutParent(backend, types)).filter(({ id }) => !seen.has(id));
    if (tasks.length === 0) return stuck;
    for (const task of tasks) {
      seen.add(task.id);
      if (!(await follow(backend, task, progress))) stuck++;
    }
  }
}

/** A task that a handler or a run has pushed has a parent, and one that a failure has pushed has none. */
async function tasksWithoutParent(backend: Backend, types: ReadonlySet<string>): Promise<RawRecord[]> {
  const tasks: RawRecord[] = [];
  for (const type of types) {
    let cursor: string | undefined;
    do {
      const page = await backend.list({ type, cursor, limit: MAX_PAGE_SIZE });
      tasks.push(...page.items.filter(({ parent }) => parent === undefined));
      cursor = page.cursor;
    } while (cursor);
  }
  return tasks.reverse();
}

/** Resolves with whether the task has ended. It gives up on one that would wait for ever. */
async function follow(backend: Backend, { id, type }: RawRecord, progress: TaskProgress): Promise<boolean> {
  const waiting = backend.wait(id, { resumed: true });
  waiting.catch(ignore);
  while (!(await endsWithin(waiting, pauseAfterReading()))) {
    const record = await backend.get(id);
    const wait = record && (await findEndlessWait(backend, record));
    if (!wait) continue;
    note(`onFailure: ${type} cannot end here. ${explain(wait)}`);
    return false;
  }
  const result = await waiting;
  await progress.printedToEnd(id);
  note(`onFailure: ${result.error ? taskResultError(result, result.error).message : `${type} succeeded.`}`);
  return true;
}

function explain(wait: EndlessWait): string {
  return wait.signal === undefined
    ? missingHandlerText(wait.task)
    : `It waits for the signal ${JSON.stringify(wait.signal)}. Use dev and millrace signal.`;
}
