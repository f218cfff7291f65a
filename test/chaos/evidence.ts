import type { TaskRecord } from 'millrace';
import type { PlannedTask } from './workload-plan.js';

// What a chaos run gathers for the checker. All times are the machine's, in epoch milliseconds.

/** Written by a handler, outside the queue. */
export interface JournalLine {
  event: 'start' | 'end' | 'step called' | 'step given';
  id: string;
  /** The name of the durable step, for the events of steps. */
  step?: string;
  run: string;
  pid: number;
  at: number;
}

/** What a waiter was told. */
export type Answer = { output: unknown } | { code: string; message: string };

/** One call of `signal`. No two calls for a run carry the same name. */
export interface SentSignal {
  name: string;
  /** Whether the run ends when it gets this one. */
  isLast: boolean;
  /** A call that rejected with `UNAVAILABLE` is in doubt, because it may have run. */
  fate: 'acknowledged' | 'in doubt' | 'refused';
}

export interface AcknowledgedTask extends PlannedTask {
  /** When its push was first sent. */
  sentAt: number;
  /** From the client that pushed it, and from another. */
  answers: [Answer?, Answer?];
  /** For a run of the signal flow, or a task with steps. Each was sent after the answer to the one before. */
  signals?: SentSignal[];
}

/** An acknowledged push with `unique` or `debounce`. If it added a task, it is also an `AcknowledgedTask`. */
export interface MergeablePush extends PlannedTask {
  /** The id in its handle, which is another push's if it was merged. */
  taskId: string;
  acknowledgedAt: number;
  /** What its handle gave, if it was merged. */
  answer?: Answer;
}

export interface Span {
  from: number;
  to: number;
}

/** Three accounts of one round, which are the clients', Redis's and the handlers', and what the faults did. */
export interface Evidence {
  acknowledged: AcknowledgedTask[];
  /** Those of one debounce key are in push order. */
  mergeable: MergeablePush[];
  records: TaskRecord[];
  /** The keys of groups and the values of `unique` that Redis still had when every task had ended. */
  leftovers: string[];
  journal: JournalLine[];
  /** When the last of the records had been read. */
  readAt: number;
  /** A worker of the last release, from when every process knew of it until it was told to leave. */
  oldWorker?: Span & { pid: number };
  /** The times in which a fault could keep the answer to a claim from its worker. */
  interruptions: Span[];
  /** For tasks of earlier rounds, the number of claims under which no handler had started yet. */
  unusedClaims: ReadonlyMap<string, number>;
}

export const RULES = [
  'lost',
  'never pushed',
  'unfinished',
  'not one ending',
  'wrong result',
  'waiter misled',
  'unrecorded run',
  'early',
  'wrong time',
  'out of order',
  'node fired twice',
  'node fired early',
  'over concurrency',
  'over rate limit',
  'taken from old worker',
  'step ran again',
  'signal lost',
  'signal repeated',
  'signal not sent',
  'signal out of order',
  'not unique',
  'wrongly merged',
  'not one onFailure',
  'left behind',
] as const;

export interface Violation {
  rule: (typeof RULES)[number];
  id: string;
  detail: string;
}

export type Finding = [rule: Violation['rule'], detail: string];
