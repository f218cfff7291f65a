// The middle of `millrace run`: it pushes the task or the run, sends the signals, and prints the steps or the nodes.
import {
  endsWithin,
  isMillraceError,
  type Backend,
  type JsonText,
  type PushSpec,
  type RawRecord,
  type TaskResult,
} from '../../src/for-cli/basics.js';
import { usageError } from '../failure.js';
import { note } from '../output/streams.js';
import { findEndlessWait, missingHandlerText, type EndlessWait } from './endless-wait.js';
import { NodeProgress } from './node-progress.js';
import { pauseAfterReading, StepProgress } from './step-progress.js';

/** A signal from --signal, which is sent as soon as the task is pushed. */
export interface StartSignal {
  readonly name: string;
  readonly valueJson: JsonText;
}

/** Resolves with the result. It rejects with a usage error once it is clear that the task would wait for ever. */
export async function pushAndFollow(
  backend: Backend,
  spec: PushSpec,
  signals: readonly StartSignal[],
): Promise<TaskResult> {
  const merged = await backend.push([spec]);
  const id = merged?.get(spec.id) ?? spec.id;
  const result = backend.wait(id, { resumed: true });
  for (const { name, valueJson } of signals) {
    await backend.signal(id, name, valueJson).catch((error: unknown) => {
      // A conflict means that the task ended before the signal was sent.
      if (!isMillraceError(error, 'CONFLICT')) throw error;
    });
  }
  const [nodes, steps] = [new NodeProgress(backend, id), new StepProgress()];
  let record: RawRecord | undefined;
  for (let ended = false; !ended;) {
    ended = await endsWithin(result, pauseAfterReading(record?.steps));
    record = await backend.get(id);
    if (record?.nodes) await nodes.update(record.nodes);
    else steps.update(record?.steps);
    // The timeout of a run ends its waits. That of a task counts only the time in which its handler runs.
    if (!record || (record.nodes && spec.settings?.timeout)) continue;
    const wait = await findEndlessWait(backend, record);
    if (!wait) continue;
    noteUnusedSignals(record, signals);
    throw usageError(explain(wait, id));
  }
  if (record?.state === 'succeeded') noteUnusedSignals(record, signals);
  return result;
}

function explain({ task, signal }: EndlessWait, id: string): string {
  const type = JSON.stringify(task.type);
  if (signal === undefined) return missingHandlerText(task);
  const [noun, waits] = [task.nodes ? 'run' : 'task', `waits for the signal ${JSON.stringify(signal)}`];
  return task.id === id
    ? `The ${noun} ${waits}. Give it as --signal ${signal}=JSON, once for each wait.`
    : `The child ${noun} ${type} ${waits}, and --signal reaches no child. Use dev and millrace signal.`;
}

/** A misspelt name shows only afterwards, because a handler does not declare its signals as a flow does. */
function noteUnusedSignals({ nodes, steps = [] }: RawRecord, signals: readonly StartSignal[]): void {
  if (nodes) return;
  for (const name of new Set(signals.map((signal) => signal.name))) {
    if (!steps.some((step) => step.kind === 'waitFor' && step.name === name))
      note(`The task has not asked for the signal ${JSON.stringify(name)}.`);
  }
}
