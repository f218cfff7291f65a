// Builds evidence by hand, for the tests of the checker.
import type { TaskRecord } from 'millrace';
import { range } from '../support/tasks.js';
import { check } from './checker.js';
import type { Evidence } from './evidence.js';

export const LOST = { code: 'UNAVAILABLE' as const, name: 'MillraceError', message: 'Its worker was lost.' };
export const emptyEvidence = (): Evidence => ({
  acknowledged: [],
  mergeable: [],
  records: [],
  leftovers: [],
  journal: [],
  readAt: Date.now() + 600_000,
  interruptions: [],
  unusedClaims: new Map(),
});

/** A handler's run. With `recoveredAt` its worker had lost the task then, and a second run follows much later. */
export interface Run {
  at: number;
  endsAt?: number;
  claimedAt?: number;
  recoveredAt?: number;
  pid?: number;
  /** The type of its task, if that is not the same for all runs. */
  type?: string;
  group?: string;
}

/** The evidence of tasks that were pushed at time 0, ran like this and succeeded. */
export function evidenceOf(commonType: string, runs: Run[], more: Partial<Evidence> = {}) {
  const evidence = { ...emptyEvidence(), ...more };
  runs.forEach((first, n) => {
    const [id, input] = [`task-${n}`, { n, workMs: 0, failures: 0 }];
    const { type = commonType, group } = first;
    const own: Run[] = first.recoveredAt ? [first, { at: 10_000 * (n + 1) }] : [first];
    const history = own.map(({ at, endsAt = at, claimedAt = at, recoveredAt, pid = process.pid }, index) => {
      const line = { id, run: `run-${index}`, pid };
      evidence.journal.push({ ...line, event: 'start', at }, { ...line, event: 'end', at: endsAt });
      const entry = { attempt: 1, worker: `host:${pid}:name`, startedAt: claimedAt, finishedAt: endsAt };
      return recoveredAt ? { ...entry, finishedAt: recoveredAt, error: LOST } : entry;
    });
    const output = { square: n * n, run: `run-${own.length - 1}` };
    const expected = { state: 'succeeded' as const, attempts: 1, square: n * n };
    evidence.acknowledged.push({
      id,
      type,
      group,
      input,
      sentAt: 0,
      expected,
      answers: [{ output }, { output }],
    });
    const record = { id, type, group, input, output, history, state: 'succeeded', attempts: 1, createdAt: 0 };
    evidence.records.push(record as TaskRecord);
  });
  evidence.journal.sort((a, b) => a.at - b.at);
  return evidence;
}

export const rulesBrokenIn = (evidence: Evidence) => check(evidence).violations.map(({ rule }) => rule);
export const brokenBy = (...args: Parameters<typeof evidenceOf>) => rulesBrokenIn(evidenceOf(...args));

export const several = (count: number, run: Run) => range(count).map(() => run);
