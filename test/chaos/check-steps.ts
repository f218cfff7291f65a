import type { TaskRecord } from 'millrace';
import { groupBy } from '#internal/util/collections.js';
import { pidOf } from './claims.js';
import type { Finding, JournalLine } from './evidence.js';

/** What `runStepped` returns, as far as it is checked here. `steps` names the run of each step's function. */
interface SteppedOutput {
  steps: Record<string, string>;
  childRun: string;
}

/**
 * Every replay is given the same result of a step. Any other call of its function was made by a worker that then lost
 * the task, and each such loss explains one call of each step at most. `lines` are those of this task.
 */
export function* checkSteps(
  record: TaskRecord,
  lines: readonly JournalLine[],
  children: readonly TaskRecord[],
): Generator<Finding> {
  const { steps, childRun } = record.output as SteppedOutput;
  const losers = record.history.filter(({ error }) => error && error.code !== 'TASK_FAILED').map(pidOf);
  const byStep = groupBy(lines, ({ step }) => step!);
  const recordedCall = (name: string) =>
    byStep.get(name)?.find(({ event, run }) => event === 'step called' && run === steps[name]);
  for (const name of new Set([...byStep.keys(), ...Object.keys(steps)])) {
    if (!recordedCall(name)) yield ['wrong result', `no call of the step ${name} gave what is recorded`];
    const excuses = [...losers];
    for (const { event, run, pid } of byStep.get(name) ?? []) {
      if (run === steps[name]) continue;
      if (event === 'step given') yield ['step ran again', `${name} gave ${run} and also ${steps[name]}`];
      else if (excuses.includes(pid)) excuses.splice(excuses.indexOf(pid), 1);
      else yield ['step ran again', `${name} ran once more in ${pid}, which had not lost the task`];
    }
  }

  const sleptMs = (recordedCall('second')?.at ?? NaN) - (recordedCall('first')?.at ?? NaN);
  // The first step's work and the sleep are equally long. A timer can fire a millisecond early.
  if (sleptMs < 2 * (record.input as { workMs: number }).workMs - 2)
    yield ['early', `only ${sleptMs} ms lie between the steps around its sleep`];
  if (children.length > 1) yield ['step ran again', `it has ${children.length} children`];
  else if ((children[0]?.output as { run?: string } | undefined)?.run !== childRun)
    yield ['wrong result', `its child's record does not name the run ${childRun}`];
}
