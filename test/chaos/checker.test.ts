import { createQueue, task } from 'millrace';
import { beforeAll, expect, test } from 'vitest';
import { range } from '../support/tasks.js';
import { check } from './checker.js';
import type { AcknowledgedTask, Evidence, JournalLine, SentSignal } from './evidence.js';
import { FLOW, FLOW_TYPE, flowSquare, SIGNAL } from './flow.js';
import { CONCURRENCY, RATE } from './limits.js';
import { brokenBy, emptyEvidence, LOST, several, type Run } from './made-up-evidence.js';
import { SIGNAL_FLOW, SIGNAL_FLOW_TYPE, SIGNAL_NAME, signalValue } from './signal-flow.js';
import { CHILD_TYPE, runStepped, STEPPED_TYPE } from './stepped.js';

let sound: Evidence;
let ofFlow: Evidence;
let ofSignals: Evidence;
let ofSteps: Evidence;

const { pid } = process;

// Three tasks of one key, a run of each flow and a task with steps, from a real queue.
beforeAll(async () => {
  const journal: JournalLine[] = [];
  const journalled = (name: string) =>
    task({
      name,
      run({ n }: AcknowledgedTask['input'], { id }) {
        for (const event of ['start', 'end'] as const)
          journal.push({ event, id, run: `run-${n}`, pid, at: Date.now() });
        return { square: n * n, run: `run-${n}` };
      },
    });
  const keyed = journalled('keyed');
  const note = (line: JournalLine) => journal.push({ ...line, pid, at: Date.now() });
  const stepped = task({
    name: STEPPED_TYPE,
    run: (input, ctx) => runStepped(input, ctx, { note, newRunName: () => `call-${journal.length}` }),
  });
  const queue = await createQueue<any>({
    tasks: [keyed, journalled('node'), stepped, journalled(CHILD_TYPE)],
  });
  sound = { ...emptyEvidence(), journal };
  for (const [n, id] of ['a', 'b', 'c'].entries()) {
    const [input, key, sentAt] = [{ n, workMs: 0, failures: 0 }, 'k', Date.now()];
    const answer = { output: await queue.run(keyed, input, { id, key }) };
    const expected = { state: 'succeeded' as const, attempts: 1, square: n * n };
    sound.acknowledged.push({ id, type: 'keyed', input, key, sentAt, expected, answers: [answer, answer] });
    sound.records.push((await queue.get(id))!);
  }
  await queue.publish({ name: FLOW_TYPE, ...FLOW } as any);
  const [input, sentAt] = [{ n: 3, workMs: 0, failures: 0 }, Date.now()];
  const run = await queue.push(FLOW_TYPE, input, { id: 'run' });
  await queue.signal('run', SIGNAL, input.n);
  const answer = { output: await run.result() };
  const expected = { state: 'succeeded' as const, attempts: 1, square: flowSquare(input.n) };
  ofFlow = {
    ...emptyEvidence(),
    acknowledged: [{ id: 'run', type: FLOW_TYPE, input, sentAt, expected, answers: [answer, answer] }],
    journal: journal.splice(6),
    records: (await queue.list()).items.filter(({ key }) => !key),
  };
  await queue.publish({ name: SIGNAL_FLOW_TYPE, ...SIGNAL_FLOW } as any);
  const signalled = await queue.push(SIGNAL_FLOW_TYPE, input, { id: 'signalled' });
  const signals = ['a', 'b', 'c'].map((name): SentSignal => ({
    name,
    isLast: name === 'c',
    fate: 'acknowledged',
  }));
  for (const signal of signals) await queue.signal('signalled', SIGNAL_NAME, signalValue(signal));
  const told = { output: await signalled.result() };
  ofSignals = {
    ...emptyEvidence(),
    acknowledged: [
      {
        id: 'signalled',
        type: SIGNAL_FLOW_TYPE,
        input,
        sentAt,
        signals,
        expected: { state: 'succeeded', attempts: 1 },
        answers: [told, told],
      },
    ],
    records: [(await queue.get('signalled'))!],
  };
  await queue.push(STEPPED_TYPE, input, { id: 'stepped' });
  for (const signal of signals) await queue.signal('stepped', SIGNAL_NAME, signalValue(signal));
  const ended = { output: await queue.result('stepped') };
  ofSteps = {
    ...emptyEvidence(),
    acknowledged: [
      {
        ...ofSignals.acknowledged[0]!,
        id: 'stepped',
        type: STEPPED_TYPE,
        expected: { state: 'succeeded', attempts: 1, square: 9 },
        answers: [ended, ended],
      },
    ],
    journal: journal.splice(6),
    records: [(await queue.get('stepped'))!, ...(await queue.list({ type: CHILD_TYPE })).items],
  };
  await queue.close();
});

function verdict(tamper: (evidence: Evidence) => unknown, of = sound) {
  const evidence = structuredClone(of);
  tamper(evidence);
  return check(evidence).violations.map(({ rule, id }) => `${id}: ${rule}`);
}

const lateRun = (id: string): JournalLine => ({ event: 'start', id, run: 'late', pid, at: Date.now() });

test('passes a sound run', () => {
  expect([sound, ofFlow, ofSignals, ofSteps].flatMap((evidence) => check(evidence).violations)).toEqual([]);
});

const stepLine = (event: JournalLine['event']): JournalLine => ({
  ...lateRun('stepped'),
  event,
  step: 'first',
});
function afterLoss({ records: [record], journal }: Evidence, ...lines: JournalLine[]) {
  record!.history.unshift({ ...record!.history[0]!, error: LOST });
  journal.push(...lines);
}

test.each<[string, string[], (evidence: Evidence) => unknown]>([
  ['a call by a worker that lost the task', [], (all) => afterLoss(all, stepLine('step called'))],
  [
    'a call that no loss explains',
    ['step ran again'],
    ({ journal }) => journal.push(stepLine('step called')),
  ],
  [
    'two calls for one loss',
    ['step ran again'],
    (all) => afterLoss(all, stepLine('step called'), stepLine('step called')),
  ],
  [
    'a result that was replaced',
    ['step ran again'],
    (all) => afterLoss(all, stepLine('step called'), stepLine('step given')),
  ],
  ['a result that no call gave', ['wrong result'], ({ journal }) => journal.shift()],
  ['a second child', ['step ran again'], ({ records }) => records.push(records[1]!)],
  ['no child', ['wrong result', 'unrecorded run'], ({ records }) => records.pop()],
  [
    'a signal that was not taken',
    ['signal lost'],
    ({ acknowledged: [{ signals }] }) => signals!.unshift({ ...signals![0]!, name: 'z' }),
  ],
])('judges in a task with steps %s', (_, rules, tamper) => {
  expect(verdict(tamper, ofSteps).map((found) => found.split(': ')[1])).toEqual(rules);
});

test('passes a late run by a worker that had lost its lease', () => {
  const found = verdict(({ records: [first], journal }) => {
    first!.history.unshift({ ...first!.history[0]!, error: LOST });
    journal.push(lateRun('a'), { ...lateRun('a'), event: 'end' });
  });
  expect(found).toEqual([]);
});

test.each<[string, string, (evidence: Evidence) => unknown]>([
  ['a lost task', 'b: lost', ({ records }) => records.splice(1, 1)],
  ['a task that nobody pushed', 'c: never pushed', ({ acknowledged }) => acknowledged.pop()],
  ['a task that never ended', 'c: unfinished', ({ records }) => (records[2]!.state = 'queued')],
  [
    'two runs that overlap',
    'b: out of order',
    ({ journal }) => journal.splice(1, 2, journal[2]!, journal[1]!),
  ],
  ['two runs that changed places', 'c: out of order', ({ journal }) => journal.push(...journal.splice(2, 2))],
  ['a claim that came too soon', 'b: out of order', ({ records }) => (records[1]!.history[0]!.startedAt = 0)],
  ['two successes', 'a: not one ending', ({ records }) => records[0]!.history.push(records[0]!.history[0]!)],
  ['a spent attempt', 'a: wrong result', ({ records }) => records[0]!.attempts++],
  ['a wrong output', 'b: wrong result', ({ acknowledged }) => (acknowledged[1]!.expected.square = 2)],
  ['a result that no run gave', 'c: wrong result', ({ journal }) => journal.pop()],
  [
    'a waiter left waiting',
    'a: waiter misled',
    ({ acknowledged }) => (acknowledged[0]!.answers[1] = undefined),
  ],
  [
    "a waiter that got another run's result",
    'a: waiter misled',
    ({ acknowledged }) => (acknowledged[0]!.answers[0] = { output: { square: 0, run: 'late' } }),
  ],
  ['a run with no claim', 'a: unrecorded run', ({ journal }) => journal.push(lateRun('a'))],
  ['a delay cut short', 'a: early', ({ acknowledged }) => (acknowledged[0]!.delayMs = 3_600_000)],
  ['a time from a fast clock', 'c: wrong time', ({ records }) => (records[2]!.finishedAt! += 3_600_000)],
  [
    'a run of a task of an earlier round',
    'gone: unrecorded run',
    ({ journal }) => journal.push(lateRun('gone')),
  ],
])('notices %s', (_, violation, tamper) => {
  expect(verdict(tamper)).toEqual([violation]);
});

const taskOf = ({ records }: Evidence, step: string) =>
  records.find(({ input }) => (input as any).step === step)!;

test.each<[string, string, (evidence: Evidence) => unknown]>([
  ['a wrong output', 'wrong result', ({ acknowledged }) => acknowledged[0]!.expected.square!++],
  [
    'a join that fired twice',
    'node fired twice',
    (all) => all.records.push({ ...taskOf(all, 'join'), id: 'twin' }),
  ],
  [
    'a join that fired too soon',
    'node fired early',
    ({ journal }) => journal.splice(-3, 2, journal.at(-2)!, journal.at(-3)!),
  ],
  [
    'a node that was left out',
    'lost',
    (all) => {
      const left = taskOf(all, 'left');
      all.records = all.records.filter((record) => record !== left);
      all.journal = all.journal.filter(({ id }) => id !== left.id);
    },
  ],
])('notices in a flow %s', (_, rule, tamper) => {
  expect(verdict(tamper, ofFlow)).toEqual([`run: ${rule}`]);
});

test('passes one run in a later round for each claim that had none', () => {
  const evidence = structuredClone(sound);
  const { history } = evidence.records[0]!;
  history.unshift({ ...history[0]!, error: LOST });
  const later = { ...emptyEvidence(), journal: [lateRun('a')], unusedClaims: check(evidence).unusedClaims };
  const { violations, unusedClaims } = check(later);
  expect(violations).toEqual([]);
  expect(verdict(() => {}, { ...later, unusedClaims })).toEqual(['a: unrecorded run']);
});

test.each([
  ['TOO_LARGE', []],
  ['TASK_FAILED', ['c: wrong result']],
] as const)('judges a task whose outcome was refused and that failed with %s', (code, expected) => {
  const found = verdict(({ acknowledged: [, , task], records: [, , record] }) => {
    const error = { code, name: 'MillraceError', message: 'It could not be recorded.' };
    Object.assign(record!, { state: 'failed', output: undefined, error });
    record!.history = [{ ...record!.history[0]!, error }];
    task!.expected = { state: 'failed', attempts: 1, cause: 'TOO_LARGE' };
    task!.answers.fill({ code, message: error.message });
    task!.key = undefined;
  });
  expect(found).toEqual(expected);
});

// The signals a, b and c were sent in this order, and c is the last.
test.each<[string, received: string, fateOfB: SentSignal['fate'], rules: string[]]>([
  ['one in doubt that came', 'a b c', 'in doubt', []],
  ['one in doubt that never came', 'a c', 'in doubt', []],
  ['one that was refused', 'a c', 'refused', []],
  ['one that was lost', 'a c', 'acknowledged', ['signal lost']],
  ['one that came twice', 'a b b c', 'acknowledged', ['signal repeated']],
  ['one in doubt that came twice', 'a b b c', 'in doubt', ['signal repeated']],
  ['one that was refused and came', 'a b c', 'refused', ['signal not sent']],
  ['one that nobody sent', 'a b x c', 'acknowledged', ['signal not sent']],
  ['two that changed places', 'b a c', 'acknowledged', ['signal out of order']],
  ['a run that ended before the last', 'a b', 'acknowledged', ['wrong result']],
])('judges among signals %s', (_, received, fate, rules) => {
  const found = verdict(({ acknowledged: [task], records: [record] }) => {
    record!.output = { received: ` ${received}` };
    task!.answers.fill({ output: record!.output });
    task!.signals![1]!.fate = fate;
  }, ofSignals);
  expect(found).toEqual(rules.map((rule) => `signalled: ${rule}`));
});

const OLD_PID = pid + 1;

const besideOld = (to: number) => ({ oldWorker: { pid: OLD_PID, from: 0, to } });
const allButOne = several(CONCURRENCY.max - 1, { at: 10, endsAt: 100 });

test.each<[string, Run[], string[], Partial<Evidence>?]>([
  ['one after the other', [{ at: 10, endsAt: 40 }, { at: 50 }], []],
  ['one too many', [{ at: 10, endsAt: 60 }, { at: 50 }], ['over concurrency']],
  [
    'one beside a handler whose task was recovered',
    [{ at: 10, endsAt: 60, recoveredAt: 40 }, { at: 50 }],
    [],
  ],
  [
    'one too many before a task was recovered',
    [{ at: 10, endsAt: 70, recoveredAt: 60 }, { at: 50 }],
    ['over concurrency'],
  ],
  [
    'one too many beside a task of the old worker',
    [{ at: 1, endsAt: 60, pid: OLD_PID }, { at: 50 }],
    ['over concurrency'],
    besideOld(5),
  ],
])('judges at the limit of concurrency %s', (_, runs, rules, more) => {
  expect(brokenBy(CONCURRENCY.type, [...allButOne, ...runs], more)).toEqual(rules);
});

const { max, per } = RATE;
const OVER = ['over rate limit'];
const twoBursts = [...several(max, { at: 1000 }), ...several(max, { at: 1010 })];
const ofOld = (runs: Run[]) => runs.map((run) => ({ ...run, pid: OLD_PID }));

test.each<[string, Run[], string[], Partial<Evidence>?]>([
  ['full windows that follow each other', range(5).flatMap((n) => several(max, { at: n * per })), []],
  ['one start too many', [...several(max, { at: 0 }), { at: per - 1 }], OVER],
  ['windows that are a little short', range(5).flatMap((n) => several(max, { at: n * (per - 1) })), OVER],
  [
    'bursts on both sides of the end of a window',
    [{ at: 0 }, ...several(max - 1, { at: per - 1 }), ...several(max, { at: per })],
    [],
  ],
  ['two bursts that no earlier start explains', twoBursts, OVER],
  [
    'two bursts after a claim may have been undone',
    twoBursts,
    [],
    { interruptions: [{ from: 850, to: 900 }] },
  ],
  ['two bursts long after that', twoBursts, OVER, { interruptions: [{ from: 0, to: 100 }] }],
  [
    'more than two bursts after that',
    [...twoBursts, { at: 1020 }],
    OVER,
    { interruptions: [{ from: 0, to: 2000 }] },
  ],
  [
    'handlers that started long after their claims',
    [...several(max, { claimedAt: 0, at: per }), ...several(max, { at: per })],
    [],
  ],
  ['a start too many that lost its worker', [...several(max, { at: 0 }), { at: 1, recoveredAt: 5000 }], OVER],
  [
    'a fresh window at the handover',
    [...ofOld(several(max, { at: 1000 })), ...several(max, { at: 1010 })],
    [],
    besideOld(1005),
  ],
  ['an old worker that starts too many', ofOld(several(2 * max + 1, { at: per - 1 })), OVER, besideOld(5000)],
  [
    'a new worker that does not leave the type to the old',
    [{ at: 10 }],
    ['taken from old worker'],
    besideOld(20),
  ],
])('judges under the rate limit %s', (_, runs, rules, more) => {
  expect(brokenBy(RATE.type, runs, more)).toEqual(rules);
});
