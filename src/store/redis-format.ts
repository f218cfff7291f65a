// The text in which the Redis store keeps records and entries, and publishes notices. This format is stored, so it
// cannot change without a migration. The Lua scripts also read and build it, above all `redis-claim-script.ts`.
//
//   record   <revision><order in ORDER_DIGITS digits><body>, where the body is a `BodyRow` as JSON
//   entry    <revision><dueAt, if there is one>:<value>
//   notice   [revision, ...groups] as JSON, where each group is a `RecordGroup`
//
// The revision comes first, so that Lua can compare it without parsing. The body holds neither the id nor the order, so
// tasks that are pushed together mostly have the same body. It is then encoded and decoded once for all of them.

import { MAX_HISTORY } from '../model/limits.js';
import type { AttemptRecord, TaskError } from '../model/record.js';
import { REVISION_LENGTH, type Entry, type EntryAddress, type StoredTask, type TaskValues } from './store.js';
import { copyOf, newTask, type Draft } from './task-copy.js';

/**
 * The body of a record. Trailing nulls are left out. To keep the numbers short, `createdAt` is relative to the
 * millisecond of the task's order, and every other time in the row and its history is relative to the task's creation.
 */
type BodyRow = [
  type: string,
  state: number,
  createdAt: number,
  attempts: number,
  pack: string | null,
  history: AttemptRow[] | null,
  dueAt: number | null,
  finishedAt: number | null,
  keepUntil: number | null,
  /** Every field of the record that has no position of its own, by name. */
  others: Partial<StoredTask> | null,
  /** This flag tells an output that Redis has lost from one that never existed. Release 0.1.0 does not write it. */
  hasOutput?: true,
];
type AttemptRow = [
  attempt: number,
  worker: string,
  startedAt: number,
  finishedAt?: number,
  error?: TaskError,
];

/** A state is stored as its index in this list, so a new state must go last. */
const STORED_STATES = [
  'scheduled',
  'queued',
  'running',
  'waiting',
  'succeeded',
  'failed',
  'cancelled',
] as const;

/** An order is a time in milliseconds followed by three more digits. It is padded with zeros to sort as text. */
export const ORDER_DIGITS = 16;
/** The number of characters of a record that come before its body. */
export const BODY_START = REVISION_LENGTH + ORDER_DIGITS;
/** The fields that are not stored in `others`: the id, the revision, the order and the named items of `BodyRow`. */
const POSITIONAL_FIELDS = new Set(Object.keys(newTask('', '', 0, 0)));
const NEEDS_NO_ESCAPES = /^[^"\\\p{Control}]*$/u;

/** Encodes the bodies of records. It returns the previous body again if the next record would give the same text. */
export class BodyEncoder {
  #last: { task: StoredTask; hasOutput: boolean; body: string } | undefined;
  #lastShared: { task: StoredTask; body: string } | undefined;

  encode(task: StoredTask, hasOutput = false): string {
    const others = otherFields(task);
    if (!others && this.#last?.hasOutput === hasOutput && hasSameRow(task, this.#last.task))
      return this.#last.body;
    const body = encodeBody(task, others, hasOutput);
    this.#last = others ? undefined : { task, hasOutput, body };
    return body;
  }

  /**
   * Returns the body of a success with an empty name in the place of its group (see `RecordGroup`). It returns
   * undefined unless the group is the only one of the record's `others`, and its name needs no escapes.
   */
  encodeWithoutGroupName(task: StoredTask): string | undefined {
    if (task.group === undefined || !NEEDS_NO_ESCAPES.test(task.group)) return undefined;
    if (Object.keys(otherFields(task)!).length > 1) return undefined;
    if (!this.#lastShared || !hasSameRow(task, this.#lastShared.task))
      this.#lastShared = { task, body: encodeBody(task, { group: '' }, true) };
    return this.#lastShared.body;
  }
}

/** Returns whether a record's text has the flag `hasOutput`, without parsing the text. */
export function hasOutputFlag(record: string): boolean {
  return record.endsWith(',true]');
}

function millisecondOf(order: number): number {
  return Math.floor(order / 1000);
}

function hasSameRow(a: StoredTask, b: StoredTask): boolean {
  return (
    a.pack === b.pack &&
    a.history === b.history &&
    a.type === b.type &&
    a.state === b.state &&
    a.createdAt === b.createdAt &&
    millisecondOf(a.order) === millisecondOf(b.order) &&
    a.attempts === b.attempts &&
    a.dueAt === b.dueAt &&
    a.finishedAt === b.finishedAt &&
    a.keepUntil === b.keepUntil
  );
}

function encodeBody(task: StoredTask, others: Partial<StoredTask> | null, hasOutput: boolean): string {
  const { type, state, createdAt, attempts, pack, dueAt, finishedAt, keepUntil } = task;
  const since = (time: number | undefined): number | null => (time === undefined ? null : time - createdAt);
  const history = task.history?.map(({ attempt, worker, startedAt, finishedAt: end, error }): AttemptRow => {
    if (end === undefined) return [attempt, worker, startedAt - createdAt];
    const row: AttemptRow = [attempt, worker, startedAt - createdAt, end - createdAt];
    if (error) row.push(error);
    return row;
  });
  const row = [
    type,
    STORED_STATES.indexOf(state),
    createdAt - millisecondOf(task.order),
    attempts,
    pack ?? null,
    history ?? null,
    since(dueAt),
    since(finishedAt),
    since(keepUntil),
    others,
    hasOutput || null,
  ];
  while (row[row.length - 1] === null) row.pop();
  return JSON.stringify(row);
}

/** Returns the `others` of a record's body, or null if there are none. */
function otherFields(task: StoredTask): Partial<StoredTask> | null {
  let others: Record<string, unknown> | null = null;
  for (const field in task) {
    if (POSITIONAL_FIELDS.has(field)) continue;
    const value = task[field as keyof StoredTask];
    if (value !== undefined) (others ??= {})[field] = value;
  }
  return others;
}

/** Decodes records. If a record has the same body as the previous one, it copies that record instead of parsing. */
export class RecordDecoder {
  #body = '';
  #template: StoredTask | undefined;

  decode(id: string, text: string): StoredTask {
    const body = text.slice(BODY_START);
    const order = Number(text.slice(REVISION_LENGTH, BODY_START));
    if (body !== this.#body || millisecondOf(order) !== millisecondOf(this.#template!.order)) {
      this.#template = decodeBody(body, order);
      this.#body = body;
    }
    const task = copyOf(this.#template!);
    task.id = id;
    task.revision = text.slice(0, REVISION_LENGTH);
    task.order = order;
    return task;
  }
}

/** Returns the record that a body describes. The caller fills in its id and revision. */
function decodeBody(body: string, order: number): Draft<StoredTask> {
  const row = JSON.parse(body) as BodyRow;
  const createdAt = millisecondOf(order) + row[2];
  const at = (since: number | null | undefined): number | undefined =>
    typeof since === 'number' ? createdAt + since : undefined;
  const task = newTask('', row[0], order, createdAt);
  task.state = STORED_STATES[row[1]]!;
  task.attempts = row[3];
  task.pack = row[4] ?? undefined;
  // The claim script appends to the history without trimming it, so the stored history can be one attempt too long.
  task.history = row[5]?.slice(-MAX_HISTORY).map(([attempt, worker, start, end, error]): AttemptRecord => {
    const startedAt = createdAt + start;
    if (end === undefined) return { attempt, worker, startedAt };
    const finishedAt = createdAt + end;
    return error
      ? { attempt, worker, startedAt, finishedAt, error }
      : { attempt, worker, startedAt, finishedAt };
  });
  task.dueAt = at(row[6]);
  task.finishedAt = at(row[7]);
  task.keepUntil = at(row[8]);
  return row[9] ? Object.assign(task, row[9]) : task;
}

export function encodeEntry(revision: string, dueAt: number | undefined, value: string): string {
  return `${revision}${dueAt ?? ''}:${value}`;
}

export function decodeEntry({ table, key }: EntryAddress, text: string): Entry {
  const colon = text.indexOf(':');
  const dueAt = colon === REVISION_LENGTH ? undefined : Number(text.slice(REVISION_LENGTH, colon));
  return { table, key, value: text.slice(colon + 1), revision: text.slice(0, REVISION_LENGTH), dueAt };
}

/**
 * A claim reads a type's queued index from its lowest score. A queued task that a claim must not find there is *set
 * aside*: its score is its order plus this number. That applies to a task that waits for its key, is a run or has
 * expired. It also applies to a task with a priority or a group, which a claim finds in other sets instead.
 */
export const SET_ASIDE_OFFSET = 5e15;

/**
 * Returns an entry's member in the due set, which starts with a slash. A task's member is its order followed by its
 * id. Redis sorts equal scores by member, so tasks with the same due time come out in push order.
 */
export function dueMemberOfEntry({ table, key }: EntryAddress): string {
  return `/${table}/${key}`;
}

/** Returns the task's id or the entry's address that a member of the due set stands for. */
export function decodeDueMember(member: string): string | EntryAddress {
  if (!member.startsWith('/')) return member.slice(ORDER_DIGITS);
  const slash = member.indexOf('/', 1);
  return { table: member.slice(1, slash), key: member.slice(slash + 1) };
}

/**
 * Consecutive records that differ only in their ids, orders and outputs. Notices and the replies of claims consist of
 * such groups. The order of each record is `base` followed by its item of `digits`, because long numbers are slow to
 * print. `outputs` is empty if the records have none, and has a 0 for an output that is left out.
 *
 * With `names`, the records also differ in their `group`, whose name is empty in the body. Tasks that take turns come
 * from different groups, and would otherwise each need a body of their own.
 */
export type RecordGroup = [
  body: string,
  base: string,
  digits: string[],
  ids: string[],
  outputs: (string | 0)[],
  names?: string[],
];

const THREE_DIGITS = Array.from({ length: 1000 }, (_, n) => String(n).padStart(3, '0'));
let lastBase = { millisecond: -1, text: '' };

/** Returns all but the last three digits of an order. The last result is cached. */
function baseOf(order: number): string {
  const millisecond = millisecondOf(order);
  if (millisecond !== lastBase.millisecond)
    lastBase = { millisecond, text: String(millisecond).padStart(ORDER_DIGITS - 3, '0') };
  return lastBase.text;
}

/** Returns the last three digits of an order. */
function digitsOf(order: number): string {
  return THREE_DIGITS[order - millisecondOf(order) * 1000]!;
}

export function encodeOrder(order: number): string {
  return baseOf(order) + digitsOf(order);
}

/**
 * Adds a record to a notice's last group if it fits there, and otherwise to a new group. Pass 0 for an output that is
 * too large for a notice, and `name` if the body lacks the name of the task's group.
 */
export function addToNotice(
  groups: RecordGroup[],
  task: StoredTask,
  body: string,
  output?: string | 0,
  name?: string,
): void {
  const base = baseOf(task.order);
  let group = groups[groups.length - 1];
  if (group?.[0] !== body || group[1] !== base || group[4].length > 0 !== (output !== undefined)) {
    group = [body, base, [], [], []];
    groups.push(group);
  }
  group[2].push(digitsOf(task.order));
  group[3].push(task.id);
  if (output !== undefined) group[4].push(output);
  if (name !== undefined) (group[5] ??= []).push(name);
}

export function encodeNotice(revision: string, groups: readonly RecordGroup[]): string {
  return JSON.stringify([revision, ...groups]);
}

export function decodeNotice(notice: string): TaskValues[] {
  const [revision, ...groups] = JSON.parse(notice) as [string, ...RecordGroup[]];
  const changes: TaskValues[] = [];
  for (const [body, base, digits, ids, outputs, names] of groups) {
    const first = Number(base) * 1000;
    const template = decodeBody(body, first);
    template.revision = revision;
    ids.forEach((id, index) => {
      const task = copyOf(template);
      task.id = id;
      task.order = first + Number(digits[index]);
      if (names) task.group = names[index];
      const output = outputs[index];
      changes.push({ task, outputJson: output === 0 ? undefined : output });
    });
  }
  return changes;
}
