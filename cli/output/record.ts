// Formats a task's record for a person to read, for `get`, `list` and `watch`.
import {
  truncateText,
  type AttemptRecord,
  type JsonText,
  type RawRecord,
  type ThrownError,
} from '../../src/for-cli/basics.js';
import { indented, onOneLine } from './json.js';
import { nodeLines } from './nodes.js';
import { currentStepText, stepLines } from './steps.js';
import { clockTime, timestampText, fromNow, printable, roughDuration } from './text.js';

const MAX_SUMMARY_LENGTH = 200;
const OWN_FILES = new URL('../../src/', import.meta.url).href;

/** Returns the frames of an error's stack that belong neither to Millrace nor to Node. */
export function userFrames({ stack = '' }: ThrownError): string[] {
  return stack
    .split('\n')
    .filter((line) => /^\s+at .*:\d+:\d+\)?$/.test(line))
    .filter(
      (line) => !line.includes(OWN_FILES) && !/[( ]node:|\/dist\/src\/(worker|api|model|util)\//.test(line),
    )
    .map((line) => line.trim());
}

/** Returns how long the latest attempt took, or has taken so far. */
export function attemptDuration({ state, startedAt, finishedAt }: RawRecord): string | undefined {
  const end = state === 'running' || state === 'waiting' ? Date.now() : finishedAt;
  return startedAt === undefined || end === undefined
    ? undefined
    : roughDuration(Math.max(0, end - startedAt));
}

/**
 * Describes a task in a few words, depending on its state: its error, its output, its current step and progress, or
 * when it will start.
 */
export function taskSummary(record: RawRecord): string {
  const { state, error, runAt, outputJson, progressJson, history, steps = [] } = record;
  const brief = (json: JsonText = ''): string => onOneLine(json.slice(0, 10 * MAX_SUMMARY_LENGTH));
  let text = '';
  if (error) text = error.message;
  else if (state === 'succeeded') text = brief(outputJson);
  else if (state === 'running') text = `${currentStepText(steps)}  ${brief(progressJson)}`.trim();
  else if (state === 'waiting') text = currentStepText(steps);
  else if (state === 'scheduled' && runAt !== undefined) {
    const lastError = history.at(-1)?.error;
    text = lastError ? `retries ${fromNow(runAt)}: ${lastError.message}` : `starts ${fromNow(runAt)}`;
  }
  return truncateText(text, MAX_SUMMARY_LENGTH);
}

/** Returns the line that `watch` prints for a change of a task. */
export function changeLine(record: RawRecord): string {
  const { id, type, state } = record;
  const parts = [clockTime(Date.now()), id, type, state.padEnd('succeeded'.length), taskSummary(record)];
  return printable(parts.join('  ').trimEnd());
}

/** Returns all that is known of a task as labelled lines, for `get`. */
export function taskDetails(record: RawRecord): string {
  const json = (text: JsonText | undefined): string[] => (text ? indented(text).split('\n') : []);
  const time = (at: number | undefined): string[] => (at === undefined ? [] : [timestampText(at)]);
  const ifSet = (value: string | number | undefined): string[] => (value ? [String(value)] : []);
  const fields: Record<string, string[]> = {
    id: [record.id],
    type: [record.type],
    version: ifSet(record.version),
    state: [record.paused ? `${record.state} (paused)` : record.state],
    input: json(record.inputJson),
    output: json(record.outputJson),
    error: record.error ? errorLines(record.error) : [],
    action: ifSet(record.action),
    nodes: nodeLines(record.nodes),
    steps: stepLines(record.steps),
    progress: json(record.progressJson),
    priority: ifSet(record.priority),
    key: ifSet(record.key),
    group: ifSet(record.group),
    unique: ifSet(record.unique),
    metadata: Object.entries(record.metadata ?? {}).map(([name, value]) => `${name}=${value}`),
    parent: ifSet(record.parent),
    children: record.children,
    tick: time(record.scheduledAt),
    created: time(record.createdAt),
    starts: time(record.state === 'scheduled' ? record.runAt : undefined),
    started: time(record.startedAt),
    finished: time(record.finishedAt),
    attempts: record.history.map(attemptLine),
    redeliveries: ifSet(record.redeliveries),
    logs: record.logs.map(({ at, message }) => `${clockTime(at)} ${message}`),
  };
  const shown = Object.entries(fields).filter(([, lines]) => lines.length > 0);
  const width = Math.max(...shown.map(([name]) => name.length));
  return shown
    .flatMap(([name, lines]) =>
      lines.map((line, index) => `${(index === 0 ? name : '').padEnd(width)}  ${printable(line)}`),
    )
    .join('\n');
}

function errorLines(error: ThrownError, prefix = ''): string[] {
  return [
    ...`${prefix}${error.name}: ${error.message}`.split('\n'),
    ...userFrames(error).map((frame) => `  ${frame}`),
    ...(error.cause ? errorLines(error.cause, 'caused by ') : []),
  ];
}

function attemptLine({ attempt, worker, startedAt, finishedAt, error }: AttemptRecord): string {
  const took = finishedAt === undefined ? '' : `, ${roughDuration(finishedAt - startedAt)}`;
  return `${attempt} on ${worker}${took}${error ? `: ${truncateText(error.message, MAX_SUMMARY_LENGTH)}` : ''}`;
}
