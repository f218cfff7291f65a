import { isDeepStrictEqual } from 'node:util';
import type { TaskRecord } from 'millrace';
import { MAX_HISTORY } from '#internal/model/limits.js';
import { isFinal } from '#internal/model/record.js';
import { groupBy } from '#internal/util/collections.js';
import { checkLimits, isLimited, peaksOf } from './check-limits.js';
import { checkMerging, withLastInputs } from './check-merging.js';
import { checkOnFailure } from './check-on-failure.js';
import { checkSignals } from './check-signals.js';
import { checkSteps } from './check-steps.js';
import { claimsOf, recordedAnswer, recordedEnd, type PlacedLine } from './claims.js';
import type { AcknowledgedTask, Evidence, Finding, Violation } from './evidence.js';
import { FLOW_TYPE, STEPS } from './flow.js';
import { receivedIn, SIGNAL_FLOW_TYPE } from './signal-flow.js';
import { STEPPED_TYPE } from './stepped.js';
import { ON_FAILURE } from './tenant-types.js';

export interface Verdict {
  violations: Violation[];
  peaks: ReturnType<typeof peaksOf>;
  /** For the evidence of the next round. */
  unusedClaims: Map<string, number>;
}

/** One task in all three accounts. */
interface Case {
  task: AcknowledgedTask;
  record: TaskRecord;
  lines: PlacedLine[];
}

/** The task of a node or a child, which no client has pushed. */
type NodeCase = Omit<Case, 'task'>;

export function check(evidence: Evidence): Verdict {
  const { records, journal, readAt, leftovers } = evidence;
  const linesById = groupBy(
    journal.map((line, place) => ({ ...line, place })),
    (line) => line.id,
  );
  const claims = records
    .filter(({ type }) => isLimited(type))
    .flatMap((record) => claimsOf(record, linesById.get(record.id) ?? []));
  const unusedClaims = new Map(evidence.unusedClaims);
  const violations = [
    ...checkTasks(withLastInputs(evidence), records, linesById),
    ...checkMerging(evidence, linesById),
    ...checkOnFailure(records),
    ...records.flatMap((record) => checkTimes(record, readAt)),
    ...checkLimits(claims, evidence),
    ...checkLateRuns(evidence, linesById, unusedClaims),
    ...leftovers.map((id): Violation => ({ rule: 'left behind', id, detail: 'Redis still has it' })),
  ];
  return { violations, peaks: peaksOf(claims, evidence), unusedClaims };
}

function checkTasks(
  acknowledged: AcknowledgedTask[],
  records: TaskRecord[],
  linesById: Map<string, PlacedLine[]>,
) {
  const unclaimed = new Map(
    records.filter(({ type }) => type !== ON_FAILURE.type).map((record) => [record.id, record]),
  );
  const nodesByRun = groupBy(records, (record) => record.parent);
  const lastOfKey = new Map<string, Case>();
  const violations: Violation[] = [];
  for (const task of acknowledged) {
    // The tasks of a debounce key run one at a time and in order, like those of a key.
    const { id, key = task.debounce } = task;
    const record = unclaimed.get(id);
    unclaimed.delete(id);
    if (!record) {
      violations.push({ rule: 'lost', id, detail: 'it was acknowledged and has no record' });
      continue;
    }
    const current = { task, record, lines: linesById.get(id) ?? [] };
    const nodes = (nodesByRun.get(id) ?? []).map((node) => ({
      record: node,
      lines: linesById.get(node.id) ?? [],
    }));
    for (const node of nodes) unclaimed.delete(node.record.id);
    const findings = isFinal(record.state)
      ? [...checkEnding(current), ...checkWork(current, nodes)]
      : [['unfinished', `it is ${record.state}`] satisfies Finding];
    if (key !== undefined) {
      if (lastOfKey.has(key)) findings.push(...checkOrder(lastOfKey.get(key)!, current));
      lastOfKey.set(key, current);
    }
    for (const [rule, detail] of findings) violations.push({ rule, id, detail });
  }
  for (const id of unclaimed.keys()) violations.push({ rule: 'never pushed', id, detail: 'it has a record' });
  return violations;
}

/** A process that went by its own fast clock would write times that have not come yet. */
function checkTimes({ id, createdAt, finishedAt, history }: TaskRecord, readAt: number): Violation[] {
  const times = [createdAt, finishedAt, ...history.flatMap((entry) => [entry.startedAt, entry.finishedAt])];
  const aheadMs = Math.max(...times.map((time) => time ?? 0)) - readAt;
  return aheadMs > 0 ? [{ rule: 'wrong time', id, detail: `its record is ${aheadMs} ms in the future` }] : [];
}

/** A worker that was held up may start a handler after the task's round, but only under a claim that it had made. */
function* checkLateRuns(
  { acknowledged, records }: Evidence,
  linesById: Map<string, PlacedLine[]>,
  unusedClaims: Map<string, number>,
): Generator<Violation> {
  const startsOf = (id: string) => linesById.get(id)?.filter((line) => line.event === 'start').length ?? 0;
  const ofRound = new Set([...acknowledged, ...records].map(({ id }) => id));
  for (const id of linesById.keys()) {
    if (ofRound.has(id)) continue;
    const left = (unusedClaims.get(id) ?? 0) - startsOf(id);
    if (left < 0) yield { rule: 'unrecorded run', id, detail: 'it ran, and this round has no record of it' };
    if (left > 0) unusedClaims.set(id, left);
    else unusedClaims.delete(id);
  }
  for (const { id, type, history } of records) {
    const notesStarts = ![FLOW_TYPE, SIGNAL_FLOW_TYPE, STEPPED_TYPE, ON_FAILURE.type].includes(type);
    if (notesStarts && history.length > startsOf(id)) unusedClaims.set(id, history.length - startsOf(id));
  }
}

function* checkWork(current: Case, nodes: NodeCase[]): Generator<Finding> {
  const { task, record, lines } = current;
  if (task.type === FLOW_TYPE) return yield* checkNodes(nodes);
  if (!task.signals) return yield* checkHandling(current);
  if (record.state !== 'succeeded') return;
  yield* checkSignals(task.signals, receivedIn(record.output));
  if (task.type !== STEPPED_TYPE) return;
  yield* checkSteps(
    record,
    lines,
    nodes.map((child) => child.record),
  );
  for (const child of nodes) yield* checkHandling(child);
}

function* checkEnding({ task, record }: Case): Generator<Finding> {
  const { state, attempts, input, output, error, group } = record;
  const square = (output as { square?: number } | undefined)?.square;
  const actual = { state, attempts, square, input, group };
  const { cause, ...expected } = {
    square: undefined,
    ...task.expected,
    input: task.input,
    group: task.group,
  };
  if (!isDeepStrictEqual(actual, expected)) {
    yield ['wrong result', `${JSON.stringify({ ...actual, error })} in place of ${JSON.stringify(expected)}`];
  } else if (cause && error?.code !== cause) {
    yield ['wrong result', `it failed with ${JSON.stringify(error)} in place of ${cause}`];
  }
  // Every run has a name of its own, so a result that another run's has replaced shows here.
  const recorded = recordedAnswer(record);
  for (const answer of task.answers) {
    if (isDeepStrictEqual(answer, recorded)) continue;
    yield [
      'waiter misled',
      `told ${JSON.stringify(answer) ?? 'nothing'}, but recorded is ${JSON.stringify(recorded)}`,
    ];
  }
}

function* checkHandling(current: NodeCase & Partial<Case>): Generator<Finding> {
  const { task, record, lines } = current;
  const { state, history } = record;
  const withoutError = history.filter((entry) => !entry.error);
  if (!isDeepStrictEqual(withoutError, state === 'succeeded' ? [history.at(-1)] : [])) {
    yield ['not one ending', `it ${state} with the history ${JSON.stringify(history)}`];
  }
  const starts = lines.filter((line) => line.event === 'start');
  // The error of a refused outcome is Millrace's own, so it names no run.
  const end = task?.expected.cause ? lines.find((line) => line.event === 'end') : recordedEnd(current);
  if (!end) yield ['wrong result', 'no run of its handler gave what is recorded'];
  // A handler may run again after a lost lease, but only under a claim that the record shows.
  if (starts.length > record.history.length && record.history.length < MAX_HISTORY) {
    yield ['unrecorded run', `it ran ${starts.length} times on ${record.history.length} claims`];
  }
  const earlyMs = (task?.delayMs ? task.sentAt + task.delayMs : -Infinity) - (starts[0]?.at ?? Infinity);
  if (earlyMs > 0) yield ['early', `it ran ${earlyMs} ms before its delay was over`];
}

/** Each step of a flow's run has one task, which starts only after the recorded runs of those that it needs. */
function* checkNodes(nodes: NodeCase[]): Generator<Finding> {
  const byStep = groupBy(nodes, ({ record }) => (record.input as { step: string }).step);
  for (const [step, needs] of Object.entries(STEPS)) {
    const [node, ...more] = byStep.get(step) ?? [];
    if (!node) {
      yield ['lost', `its step ${step} has no task`];
      continue;
    }
    if (more.length > 0) yield ['node fired twice', `its step ${step} has ${more.length + 1} tasks`];
    yield* checkHandling(node);
    for (const need of needs.flatMap((name) => byStep.get(name) ?? [])) {
      if ((node.lines[0]?.place ?? Infinity) < (recordedEnd(need)?.place ?? -Infinity))
        yield ['node fired early', `its step ${step} started before ${need.record.id} ended`];
    }
  }
}

/**
 * No run of a task, recorded or not, may start before the recorded run of the one ahead of it has ended.
 * Other runs of the one ahead may come at any time: their workers had lost the lease.
 */
function* checkOrder(ahead: Case, behind: Case): Generator<Finding> {
  const claimedAt = behind.record.history[0]?.startedAt ?? Infinity;
  if (claimedAt < (ahead.record.finishedAt ?? Infinity)) {
    yield ['out of order', `by the records, it was claimed before ${ahead.task.id} ended`];
  }
  if ((behind.lines[0]?.place ?? Infinity) < (recordedEnd(ahead)?.place ?? Infinity)) {
    yield ['out of order', `by the journal, it started before ${ahead.task.id} ended`];
  }
}
