// Formats the durable steps of a task as lines of text, for `get`, `watch`, `run` and `push --wait`.
import { truncateText } from '../../src/for-cli/basics.js';
import type { StepRecord } from '../../src/index.js';
import { counted, fromNow, roughDuration } from './text.js';

const MAX_ERROR_LENGTH = 200;
/** One long name must not push the columns of all other lines off the screen. */
const MAX_LABEL_WIDTH = 40;
/** `get` lists all steps up to this number. Of more, it lists about as many. */
const MAX_LISTED = 100;
const LISTED_AT_EACH_END = 20;
const LISTED_OF_EACH_STATE = 15;

const UNTIL_VERBS = { step: 'retries', sleep: 'wakes', waitFor: 'times out', run: 'times out' } as const;

/** Names a step as its span is named, such as `sleep cool-off`, and numbers the later uses of a name. */
function stepLabel({ kind, name, occurrence }: StepRecord): string {
  return `${kind} ${name}${occurrence > 1 ? ` #${occurrence}` : ''}`;
}

export function labelWidth(steps: readonly StepRecord[]): number {
  const widest = steps.reduce((width, step) => Math.max(width, stepLabel(step).length), 0);
  return Math.min(widest, MAX_LABEL_WIDTH);
}

/** Describes a step in the words that follow its state on a line. */
function stepSummary({ kind, startedAt, finishedAt, until, attempts, task, error }: StepRecord): string {
  const code = error?.code === undefined ? '' : ` (${error.code})`;
  return [
    finishedAt !== undefined && roughDuration(Math.max(0, finishedAt - startedAt)),
    until !== undefined && `${UNTIL_VERBS[kind]} ${fromNow(until)}`,
    attempts > 1 && counted(attempts, 'attempt'),
    task !== undefined && `task ${task}`,
    error && `${error.name}${code}: ${truncateText(error.message, MAX_ERROR_LENGTH)}`,
  ]
    .filter(Boolean)
    .join(', ');
}

export function stepLine(step: StepRecord, width: number): string {
  const state = step.state.padEnd('succeeded'.length);
  return `${stepLabel(step).padEnd(width)}  ${state}  ${stepSummary(step)}`.trimEnd();
}

/** Says where a task stands in its steps, by the latest one that is under way, or else the latest of all. */
export function currentStepText(steps: readonly StepRecord[]): string {
  const step = steps.findLast(({ state }) => state === 'running' || state === 'waiting') ?? steps.at(-1);
  return step ? [`${stepLabel(step)}: ${step.state}`, stepSummary(step)].filter(Boolean).join(', ') : '';
}

/** Returns the lines that `get` prints. A long list is cut, and a line stands for each stretch that is left out. */
export function stepLines(steps: readonly StepRecord[] = []): string[] {
  const listed = steps.length > MAX_LISTED ? mostTelling(steps) : new Set(steps);
  const width = labelWidth([...listed]);
  const lines: string[] = [];
  let leftOut: StepRecord[] = [];
  for (const step of steps) {
    if (!listed.has(step)) {
      leftOut.push(step);
      continue;
    }
    if (leftOut.length > 0) lines.push(`… ${countsByState(leftOut)}`);
    leftOut = [];
    lines.push(`${new Date(step.startedAt).toISOString()}  ${stepLine(step, width)}`);
  }
  if (listed.size < steps.length)
    lines.push(`${counted(steps.length, 'step')}: ${countsByState(steps)}. --json lists them all.`);
  return lines;
}

/** Chooses the first and the last steps, and between them the latest of each state other than `succeeded`. */
function mostTelling(steps: readonly StepRecord[]): Set<StepRecord> {
  const between = byState(steps.slice(LISTED_AT_EACH_END, -LISTED_AT_EACH_END));
  between.delete('succeeded');
  return new Set([
    ...steps.slice(0, LISTED_AT_EACH_END),
    ...[...between.values()].flatMap((group) => group.slice(-LISTED_OF_EACH_STATE)),
    ...steps.slice(-LISTED_AT_EACH_END),
  ]);
}

function countsByState(steps: readonly StepRecord[]): string {
  const groups = [...byState(steps)];
  return groups.map(([state, { length }]) => `${length.toLocaleString('en-US')} ${state}`).join(', ');
}

function byState(steps: readonly StepRecord[]): Map<StepRecord['state'], StepRecord[]> {
  const groups = new Map<StepRecord['state'], StepRecord[]>();
  for (const step of steps) {
    if (!groups.has(step.state)) groups.set(step.state, []);
    groups.get(step.state)!.push(step);
  }
  return groups;
}
