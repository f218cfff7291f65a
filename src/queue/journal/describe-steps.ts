// Turns a task's journal into the `steps` of its record.
import { decodeJson } from '../../model/json.js';
import { truncateText } from '../../model/failure.js';
import { isFinal } from '../../model/record.js';
import type { StepError, StepRecord, StepState } from '../../model/steps.js';
import type { StoredError } from '../../model/stored-error.js';
import type { Entry, StoredTask } from '../../store/store.js';
import { withoutUndefined } from '../../util/collections.js';
import { stepsAmong, type StoredStep } from './entries.js';

/** A step's record shows its output only if that is shorter than this, as a node's record does. */
const MAX_SHOWN_LENGTH = 1024;
/** Past this many characters of outputs and errors, earlier steps are shown without outputs and with short errors. */
const MAX_DETAIL_LENGTH = 2 * 1024 * 1024;
const SHORT_MESSAGE_LENGTH = 100;

export function describeSteps(task: StoredTask, entries: readonly Entry[]): StepRecord[] {
  let room = MAX_DETAIL_LENGTH;
  const describe = (step: StoredStep): StepRecord => {
    const { name, kind, occurrence, attempts, startedAt, finishedAt, until, error, outputJson = '' } = step;
    const state = stateOf(step, task);
    const shownJson = outputJson.length < MAX_SHOWN_LENGTH ? outputJson : '';
    room -= shownJson.length + (error ? error.message.length + (error.stack?.length ?? 0) : 0);
    return withoutUndefined({
      name,
      kind,
      occurrence,
      state,
      attempts,
      startedAt,
      finishedAt: finishedAt ?? (state === 'cancelled' ? task.finishedAt : undefined),
      until: state === 'waiting' ? until : undefined,
      task: step.task,
      error: error && describeError(error, room >= 0),
      output: room >= 0 ? decodeJson(shownJson) : undefined,
    });
  };
  return stepsAmong(entries).reverse().map(describe).reverse();
}

/** Nothing is written to a step when its attempt or its task ends first, so its state follows from the task's. */
function stateOf({ state }: StoredStep, task: StoredTask): StepState {
  if (state === 'running' && task.state !== 'running') return 'cancelled';
  return state === 'waiting' && isFinal(task.state) ? 'cancelled' : state;
}

function describeError({ name, message, stack, fields }: StoredError, isWhole: boolean): StepError {
  const code = typeof fields?.code === 'string' || typeof fields?.code === 'number' ? fields.code : undefined;
  return withoutUndefined({
    name,
    message: isWhole ? message : truncateText(message, SHORT_MESSAGE_LENGTH),
    code: code === undefined ? undefined : truncateText(String(code), SHORT_MESSAGE_LENGTH),
    stack: isWhole ? stack : undefined,
  });
}
