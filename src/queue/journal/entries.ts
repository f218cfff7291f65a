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

type JournalEntry = Pick<Entry, 'key' | 'value'>;

export function inboxKey(number: number): string {
  return INBOX_PREFIX + number;
}

function encode({ outputJson = '', ...rest }: StoredStep | InboxItem): string {
  return `${JSON.stringify(rest)}\n${outputJson}`;
}

export function decodeJournalEntry<T extends StoredStep | InboxItem>(text: string): T {
  const end = text.indexOf('\n');
  return Object.assign(JSON.parse(text.slice(0, end)) as T, { outputJson: text.slice(end + 1) || undefined });
}

function decodeAll<T extends StoredStep | InboxItem>(entries: readonly JournalEntry[], prefix: string): T[] {
  return entries
    .filter(({ key }) => key.startsWith(prefix))
    .map(({ value }) => decodeJournalEntry<T>(value))
    .sort((a, b) => a.number - b.number);
}

/** Returns the steps among a table's entries, in the order of their first calls. */
export function stepsAmong(entries: readonly JournalEntry[]): StoredStep[] {
  return decodeAll(entries, STEP_PREFIX);
}

/** Returns the inbox's items among a table's entries, oldest first. */
export function inboxAmong(entries: readonly JournalEntry[]): InboxItem[] {
  return decodeAll(entries, INBOX_PREFIX);
}

export function writeStep(tx: Transaction, { table }: StoredTask, step: StoredStep): void {
  tx.ownedEntries.set(table!, STEP_PREFIX + step.key, encode(step));
}

export function writeInboxItem(tx: Transaction, { table }: StoredTask, item: InboxItem): void {
  tx.ownedEntries.set(table!, inboxKey(item.number), encode(item));
}

/** Gives a draft a journal if it has none. */
export function beginJournal(tx: Transaction, task: Draft<StoredTask>): void {
  if (task.journal) return;
  // A task without a journal has a table only while the table holds its attempt's notes.
  task.journal = task.table ? { hasNotes: true } : {};
  task.table ??= `j${randomText(15)}`;
  tx.ownedEntries.set(task.table, FIRST_KEY, '1');
}

/** Whether a journal's table still has all that was written to it. */
export function isWhole(entries: readonly Entry[]): boolean {
  return entries.some(({ key }) => key === FIRST_KEY);
}

/** Sets fields of the head on a draft that has a journal. */
export function changeJournalHead(task: Draft<StoredTask>, fields: Partial<JournalHead>): void {
  task.journal = { ...task.journal, ...fields };
}
