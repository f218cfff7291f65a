// A task's *journal* is what its durable steps have done. Like the state of a flow's run, it is kept in the table that
// the task's record owns, and every change to it also writes the record, so concurrent changes conflict there.
//
//   begun            the first entry. If it is missing, the store has lost the table, and any others came after that.
//   step:<key>       one `StoredStep`. Only the worker that holds the task writes it, or a call that ends the task.
//   inbox:<number>   one `InboxItem`: a signal or a child's result, which any process may add (see `inbox.ts`).
//
// An entry is one line of JSON and then the value's own JSON text, so that a large value is neither escaped nor parsed.
import type { JsonText } from '../../model/json.js';
import type { StepKind, StepState } from '../../model/steps.js';
import type { StoredError } from '../../model/stored-error.js';
import type { Entry, JournalHead, StoredTask } from '../../store/store.js';
import type { Draft } from '../../store/task-copy.js';
import { randomText } from '../../util/ids.js';
import type { Transaction } from '../transaction.js';

const TABLE_PREFIX = 'j';
const FIRST_KEY = 'begun';
const STEP_PREFIX = 'step:';
const INBOX_PREFIX = 'inbox:';

/** What tells one call of a handler from its other calls, in every replay. */
export interface StepCall {
  /** The step's identity within its task, which is made of the next three fields. */
  readonly key: string;
  readonly kind: StepKind;
  readonly name: string;
  readonly occurrence: number;
  /** The `order` of the latest result that the handler had been given when it made the call, or 0. */
  readonly calledAfter: number;
  /** A digest of the child's input, for `ctx.run`. */
  readonly digest?: string;
}

export interface StoredStep extends StepCall {
  /** Counts the task's steps in the order in which they were first called, from 1. */
  readonly number: number;
  readonly state: StepState;
  readonly attempts: number;
  readonly startedAt: number;
  readonly finishedAt?: number;
  /** When the wait ends by itself. */
  readonly until?: number;
  /** The id of the child. */
  readonly task?: string;
  /** Counts the task's results, from 1. A handler is given them in this order. It is absent until the step ends. */
  readonly order?: number;
  readonly outputJson?: JsonText;
  readonly error?: StoredError;
  /** Set on a step that the next attempt must run afresh. It is kept until then, so that `get` shows it. */
  readonly isDiscarded?: true;
}

/** A signal, or the result of a child, that the handler has not been given yet. */
export interface InboxItem {
  /** Counts the items that the task has received, from 0. */
  readonly number: number;
  readonly at: number;
  /** The name of the signal. An item has either this or `task`. */
  readonly signal?: string;
  /** The id of the child. */
  readonly task?: string;
  readonly outputJson?: JsonText;
  readonly error?: StoredError;
  /** Set if the child has succeeded, and its output must be read from the child's own record. */
  readonly hasOutputApart?: true;
}

/** The first line of a step's entry. This format is stored, so it cannot change without a migration. */
type StepRow = [
  kind: StepKind,
  name: string,
  occurrence: number,
  calledAfter: number,
  number: number,
  state: StepState,
  attempts: number,
  startedAt: number,
  tookMs: number | null,
  order: number | null,
  others?: Pick<StoredStep, 'digest' | 'until' | 'task' | 'error' | 'isDiscarded'>,
];

type JournalEntry = Pick<Entry, 'key' | 'value'>;

export function inboxKey(number: number): string {
  return INBOX_PREFIX + number;
}

/** Parts an entry's text into its first line, parsed, and the JSON text that follows. */
function split(text: string): [head: unknown, outputJson: JsonText | undefined] {
  const end = text.indexOf('\n');
  return [JSON.parse(text.slice(0, end)), text.slice(end + 1) || undefined];
}

export function decodeInboxItem(text: string): InboxItem {
  const [item, outputJson] = split(text);
  return { ...(item as InboxItem), outputJson };
}

function decodeStep({ key, value }: JournalEntry): StoredStep {
  const [row, outputJson] = split(value);
  const [kind, name, occurrence, calledAfter, number, state, attempts, startedAt, tookMs, order, others] =
    row as StepRow;
  const call = { key: key.slice(STEP_PREFIX.length), kind, name, occurrence, calledAfter };
  const finishedAt = tookMs === null ? undefined : startedAt + tookMs;
  const fields = { state, attempts, finishedAt, order: order ?? undefined, outputJson };
  return Object.assign(newStep(call, number, startedAt), fields, others);
}

/** Returns a step that has just been called. It names every field, because V8 copies such an object far faster. */
export function newStep(call: StepCall, number: number, startedAt: number): StoredStep {
  return {
    key: call.key,
    kind: call.kind,
    name: call.name,
    occurrence: call.occurrence,
    calledAfter: call.calledAfter,
    digest: call.digest,
    number,
    state: 'running',
    attempts: 0,
    startedAt,
    finishedAt: undefined,
    until: undefined,
    task: undefined,
    order: undefined,
    outputJson: undefined,
    error: undefined,
    isDiscarded: undefined,
  };
}

const byNumber = (a: { number: number }, b: { number: number }): number => a.number - b.number;

/** Returns the steps among a table's entries, in the order of their first calls. */
export function stepsAmong(entries: readonly JournalEntry[]): StoredStep[] {
  return entries
    .filter(({ key }) => key.startsWith(STEP_PREFIX))
    .map(decodeStep)
    .sort(byNumber);
}

/** Returns the inbox's items among a table's entries, oldest first. */
export function inboxAmong(entries: readonly JournalEntry[]): InboxItem[] {
  return entries
    .filter(({ key }) => key.startsWith(INBOX_PREFIX))
    .map(({ value }) => decodeInboxItem(value))
    .sort(byNumber);
}

export function writeStep(tx: Transaction, { table }: StoredTask, step: StoredStep): void {
  const { kind, name, occurrence, calledAfter, number, state, attempts, startedAt, finishedAt, order } = step;
  const { digest, until, task, error, isDiscarded } = step;
  const tookMs = finishedAt === undefined ? null : finishedAt - startedAt;
  const row: StepRow = [
    kind,
    name,
    occurrence,
    calledAfter,
    number,
    state,
    attempts,
    startedAt,
    tookMs,
    order ?? null,
  ];
  if ((digest ?? until ?? task ?? error ?? isDiscarded) !== undefined)
    row.push({ digest, until, task, error, isDiscarded });
  tx.ownedEntries.set(table!, STEP_PREFIX + step.key, `${JSON.stringify(row)}\n${step.outputJson ?? ''}`);
}

export function writeInboxItem(
  tx: Transaction,
  { table }: StoredTask,
  { outputJson = '', ...item }: InboxItem,
): void {
  tx.ownedEntries.set(table!, inboxKey(item.number), `${JSON.stringify(item)}\n${outputJson}`);
}

/** Gives a draft a journal if it has none. */
export function beginJournal(tx: Transaction, task: Draft<StoredTask>): void {
  if (task.journal) return;
  // A task without a journal has a table only while the table holds its attempt's notes.
  task.journal = task.table ? { hasNotes: true } : {};
  task.table ??= TABLE_PREFIX + randomText(15);
  tx.ownedEntries.set(task.table, FIRST_KEY, '1');
}

/** Whether a process of release 0.1.0 has changed the record. It keeps the journal's table, but drops its head. */
export function hasLostHead({ journal, table }: StoredTask): boolean {
  return !journal && table?.startsWith(TABLE_PREFIX) === true;
}

/** Whether a journal's table still has all that was written to it. */
export function isWhole(entries: readonly Entry[]): boolean {
  return entries.some(({ key }) => key === FIRST_KEY);
}

/** Sets fields of the head on a draft that has a journal. */
export function changeJournalHead(task: Draft<StoredTask>, fields: Partial<JournalHead>): void {
  task.journal = { ...task.journal, ...fields };
}
