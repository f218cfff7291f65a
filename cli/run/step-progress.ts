import { endsWithin, ignore, type Backend, type TaskResult } from '../../src/for-cli/basics.js';
import type { StepRecord } from '../../src/index.js';
import { labelWidth, stepLine } from '../output/steps.js';
import { note } from '../output/streams.js';

const MIN_PAUSE_MS = 100;
const MAX_PAUSE_MS = 5000;

/**
 * Prints on stderr the progress of one task's steps. A step gets a line when it is first seen running or waiting, and
 * another when it ends.
 *
 * Its callers read the record now and then. A watch would send all the steps again with each log line.
 */
export class StepProgress {
  /**
   * What was last printed for each step. Its place in the list does not identify a step, because one that was called
   * earlier can be stored later.
   */
  readonly #printed = new Map<string, string>();
  #width = 0;

  /** Prints the steps that have changed, in the order of their changes, and returns whether there were any. */
  update(steps: readonly StepRecord[] = []): boolean {
    const changed = steps.filter(({ kind, name, occurrence, startedAt, state, attempts }) => {
      const key = `${kind} ${occurrence} ${startedAt} ${name}`;
      const standing = `${state} ${attempts}`;
      if (this.#printed.get(key) === standing) return false;
      this.#printed.set(key, standing);
      return true;
    });
    this.#width = Math.max(this.#width, labelWidth(changed));
    changed.sort((a, b) => (a.finishedAt ?? a.startedAt) - (b.finishedAt ?? b.startedAt));
    for (const step of changed) note(stepLine(step, this.#width));
    return changed.length > 0;
  }
}

/** Returns the least time between two reads of a record. It grows with the steps, as the cost of a read does. */
export function pauseAfterReading(steps: readonly StepRecord[] = []): number {
  return Math.max(MIN_PAUSE_MS, steps.length / 10);
}

/**
 * For `push --wait`: prints a task's steps until it has its result. The reads become rarer while nothing changes, so a
 * long wait costs the server little. A read that fails is skipped, because only the result decides the exit code.
 * `currentId` is asked before each read, because the id changes if the push turns out to be merged.
 */
export async function printStepsUntil(
  result: Promise<TaskResult>,
  backend: Backend,
  currentId: () => string,
): Promise<TaskResult> {
  const progress = new StepProgress();
  for (let pauseMs = MIN_PAUSE_MS; ;) {
    const ended = (await endsWithin(result, pauseMs)) ? await result : undefined;
    const steps = (await backend.get(currentId()).catch(ignore))?.steps;
    pauseMs = progress.update(steps) ? pauseAfterReading(steps) : Math.min(pauseMs * 1.5, MAX_PAUSE_MS);
    if (ended) return ended;
  }
}
