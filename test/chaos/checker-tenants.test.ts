import type { TaskRecord } from 'millrace';
import { expect, test } from 'vitest';
import type { Evidence } from './evidence.js';
import { GROUP_CONCURRENCY, GROUP_RATE, SHARED } from './limits.js';
import { brokenBy, emptyEvidence, evidenceOf, rulesBrokenIn, several, type Run } from './made-up-evidence.js';
import { DEBOUNCED_TYPE, ON_FAILURE, UNIQUE_TYPE } from './tenant-types.js';

type Case = [name: string, tamper: (evidence: Evidence) => unknown, rules: string[]];

const atOnce = { at: 10, endsAt: 100 };
const [typeA, typeB] = SHARED.types as [string, string];

test.each([
  ['concurrency', GROUP_CONCURRENCY, 'over concurrency'],
  ['rate limit', GROUP_RATE, 'over rate limit'],
])('holds each group by itself to its %s', (_, { type, max }, rule) => {
  const full = ['a', 'b', undefined].flatMap((group) => several(max, { ...atOnce, group }));
  expect(brokenBy(type, [...full, { at: 50, group: 'c' }])).toEqual([]);
  for (const group of ['b', undefined]) expect(brokenBy(type, [...full, { at: 50, group }])).toEqual([rule]);
});

test.each<[string, Run[], string]>([
  ['concurrency', several(SHARED.concurrency, atOnce), 'over concurrency'],
  ['rate limit', several(SHARED.max, { at: 10 }), 'over rate limit'],
])('holds two types together to the %s of their named limit', (_, full, rule) => {
  expect(brokenBy(typeA, [...full, { at: 10 + SHARED.per, type: typeB }])).toEqual([]);
  expect(brokenBy(typeA, [...full, { at: 50, type: typeB, group: 'other' }])).toEqual([rule]);
});

test('finds a record that has lost its group', () => {
  const evidence = evidenceOf(GROUP_CONCURRENCY.type, [{ at: 10, group: 'a' }]);
  evidence.records[0]!.group = undefined;
  expect(rulesBrokenIn(evidence)).toEqual(['wrong result']);
});

test('finds what Redis should no longer have', () => {
  expect(rulesBrokenIn({ ...emptyEvidence(), leftovers: ['a key'] })).toEqual(['left behind']);
});

/** Two tasks of one value, from 10 to 20 and from 30 to 40. A third push was merged into the second. */
function merging(
  type: string,
  value: { unique: string } | { debounce: string },
  second: Run = { at: 30, endsAt: 40 },
) {
  const evidence = evidenceOf(type, [{ at: 10, endsAt: 20 }, second]);
  const tasks = evidence.acknowledged.map((task) => Object.assign(task, value));
  evidence.records.forEach((record) => (record.finishedAt = record.history[0]!.finishedAt));
  evidence.mergeable = tasks.map((task, index) => ({
    ...task,
    taskId: task.id,
    acknowledgedAt: 5 + 20 * index,
  }));
  evidence.mergeable.push({ ...evidence.mergeable[1]!, id: 'merged', answer: tasks[1]!.answers[0] });
  return evidence;
}

test.each<Case>([
  ['two tasks in turn', () => {}, []],
  [
    'a task that was added before the first had ended',
    ({ mergeable }) => (mergeable[1]!.acknowledgedAt = 15),
    ['not unique'],
  ],
  [
    'a push that got a task of another value',
    ({ mergeable }) => (mergeable[2]!.unique = 'other'),
    ['wrongly merged'],
  ],
  [
    'a merged push that got no answer',
    ({ mergeable }) => (mergeable[2]!.answer = undefined),
    ['waiter misled'],
  ],
])('judges among unique pushes %s', (_, tamper, rules) => {
  const evidence = merging(UNIQUE_TYPE, { unique: 'value' });
  tamper(evidence);
  expect(rulesBrokenIn(evidence)).toEqual(rules);
});

test('finds two tasks of one unique value that ran at once, however late they were acknowledged', () => {
  expect(rulesBrokenIn(merging(UNIQUE_TYPE, { unique: 'value' }, { at: 15, endsAt: 40 }))).toEqual([
    'not unique',
  ]);
});

const otherInput = { n: 7, workMs: 0, failures: 0 };

test.each<Case>([
  ['two tasks in turn', () => {}, []],
  ['a first input that was replaced', ({ acknowledged }) => (acknowledged[1]!.input = otherInput), []],
  ['a last input that was not run', ({ mergeable }) => (mergeable[2]!.input = otherInput), ['wrong result']],
  [
    'a push that was merged into a task before the newest',
    ({ mergeable }) => (mergeable[2] = { ...mergeable[0]!, id: 'merged' }),
    ['wrongly merged'],
  ],
])('judges among debounced pushes %s', (_, tamper, rules) => {
  const evidence = merging(DEBOUNCED_TYPE, { debounce: 'key' });
  tamper(evidence);
  expect(rulesBrokenIn(evidence)).toEqual(rules);
});

test('finds two debounced tasks of one key that overlap', () => {
  const evidence = merging(DEBOUNCED_TYPE, { debounce: 'key' }, { at: 15, endsAt: 40 });
  expect(rulesBrokenIn(evidence)).toEqual(['out of order', 'out of order']);
});

/** The records are those of a task that succeeded, of one that failed, and of its `onFailure` task. */
function withFailure() {
  const evidence = evidenceOf(ON_FAILURE.of[0]!, [{ at: 10 }, { at: 20 }]);
  const [task, failed] = [evidence.acknowledged[1]!, evidence.records[1]!];
  const error = { code: 'TASK_FAILED' as const, name: 'Error', message: 'planned failure of run run-0' };
  Object.assign(failed, { state: 'failed', output: undefined, error });
  failed.history[0]!.error = error;
  task.expected = { state: 'failed', attempts: 1 };
  task.answers.fill({ code: error.code, message: error.message });
  evidence.records.push({ ...evidence.records[0]!, id: 'told', type: ON_FAILURE.type, input: { ...failed } });
  return evidence;
}

test.each<Case>([
  ['one for the failure', () => {}, []],
  ['none', ({ records }) => records.pop(), ['not one onFailure']],
  ['two', ({ records }) => records.push({ ...records[2]!, id: 'again' }), ['not one onFailure']],
  [
    'one for a task that succeeded',
    ({ records }) => records.push({ ...records[2]!, id: 'wrong', input: records[0] }),
    ['not one onFailure'],
  ],
  ['one that never ran', ({ records }) => (records[2]!.state = 'queued'), ['unfinished']],
  [
    'one that was given an earlier record',
    ({ records }) => ((records[2]!.input as TaskRecord).state = 'running'),
    ['wrong result'],
  ],
])('judges among onFailure tasks %s', (_, tamper, rules) => {
  const evidence = withFailure();
  tamper(evidence);
  expect(rulesBrokenIn(evidence)).toEqual(rules);
});
