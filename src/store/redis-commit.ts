// Turns a commit, and the claim that goes with it, into a call of the commit script. This file works out what each
// write means for the records, their values, the indexes and the due set, and whom to notify and wake.
// `redis-commit-script.ts` describes the plan that results, and `redis/keys.ts` describes the keys.

import type { RedisKeys } from '../redis/keys.js';
import { getOrCreate } from '../util/collections.js';
import { isReadyTask, type ClaimRequest } from './claims.js';
import { METADATA_STUB, OVERFLOW_STUB } from './overflow-stubs.js';
import { planClaim } from './redis-claim-call.js';
import { CommitWakeups } from './redis-commit-wakeups.js';
import {
  addToNotice,
  BodyEncoder,
  dueMemberOfEntry,
  encodeEntry,
  encodeNotice,
  encodeOrder,
  SET_ASIDE_OFFSET,
  type RecordGroup,
} from './redis-format.js';
import { GroupWrites } from './redis-groups.js';
import { planKeyWrites, type DeclareKey, type KeyWrites } from './redis-key-writes.js';
import {
  alarmOverflowFieldOf,
  overflowFieldOf,
  type OverflowPolicy,
  type HashField,
  type ValueName,
} from './redis-overflow.js';
import type { ScriptCallContext, ScriptCall } from './redis-script-call.js';
import { SuccessBatch } from './redis-successes.js';
import { REVISION_LENGTH, type Commit, type EntryWrite, type StoredTask, type TaskWrite } from './store.js';
import { TABLES } from './tables.js';
import { copyWith } from './task-copy.js';
import { FOR_WORKERS, concernsWorkers, changeTopic, topicOf } from './topics.js';
import { groupAt, typeLimitedBy } from './type-limits.js';

/**
 * A value that is longer than this is sent as an argument of its own, so that it needs no JSON escaping. It is also
 * left out of notices, because Redis drops a subscriber that falls megabytes behind.
 */
const MAX_SMALL_LENGTH = 2048;
/** A record's body that is longer than this is not sent again if it has not changed. */
const MAX_RESENT_LENGTH = 256;
const ABSENT_REVISION = '-'.repeat(REVISION_LENGTH);

/** Collects the writes of one commit. Call `planTask` and `planEntry` for each write, and then `toCall` once. */
class CommitPlan {
  readonly #keys: RedisKeys;
  readonly #revision: string;
  readonly #overflow: OverflowPolicy;
  readonly #bodies = new BodyEncoder();
  /** The script's `KEYS`. */
  readonly #declaredKeys: string[];
  readonly #writes = new Map<string, KeyWrites>();
  readonly #successes: SuccessBatch[] = [];
  /** The key indexes of the tables that are deleted because no record owns them any more. */
  readonly #droppedTables: number[] = [];
  readonly #largeFields: [hash: number, field: string][] = [];
  readonly #largeValues: string[] = [];
  /** The records that get only a new revision, each with the channel for its notice or ''. */
  readonly #touched: [id: string, channel: string][] = [];
  /** The changed records by topic, apart from those in `#successes`. */
  readonly #notices = new Map<string, RecordGroup[]>();
  /** The types that lose a record, and may have none left. */
  readonly #shrunkTypes = new Set<string>();
  #groupWrites: GroupWrites | undefined;
  readonly #wakeups = new CommitWakeups();
  /** The last due time as text. Consecutive writes mostly have the same one, and long numbers are slow to print. */
  #lastDue = { at: NaN, text: '' };
  /** The last table used. Consecutive entries mostly have the same one, and a key is slow to build and look up. */
  #lastTable: { table: string; hash: KeyWrites } | undefined;

  constructor(keys: RedisKeys, revision: string, { receipt, overflow }: ScriptCallContext) {
    this.#overflow = overflow;
    this.#keys = keys;
    this.#revision = revision;
    this.#declaredKeys = [receipt, keys.watched];
    this.#declare(keys.records, 'hash');
  }

  planTask(given: TaskWrite): void {
    const write = given.after?.metadata ? this.#overflowMetadata(given, given.after) : given;
    const { id, before, after, inputJson, outputJson } = write;
    if ((before?.group ?? after?.group) !== undefined) this.#groups().planTask(before, after);
    if (
      SuccessBatch.isPlainSuccess(write) &&
      isSmall(outputJson!) &&
      !this.#overflow.shouldOverflow(outputJson!)
    )
      return this.#planSuccess(write);
    const keys = this.#keys;
    const records = this.#declare(keys.records, 'hash');
    records.checked.push(id);
    records.expected += before?.revision ?? ABSENT_REVISION;
    // The orders also differ if the write replaces the record with a new task that has the same id.
    const isNew = before?.order !== after?.order;
    const changesIndex = isNew || before?.state !== after?.state || before?.hidden !== after?.hidden;
    if (before) this.#removeOldState(before, after, changesIndex);
    if (!after) {
      records.removed.push(id);
      if (before) this.#shrunkTypes.add(before.type);
      this.#declare(keys.inputs, 'hash').removed.push(id);
      return;
    }

    const body = this.#bodies.encode(after, Boolean(outputJson));
    if (!changesIndex && body.length > MAX_RESENT_LENGTH && this.#isTouch(write, body)) {
      this.#touched.push([id, write.quiet ? '' : keys.channelPrefix + changeTopic(id)]);
      return;
    }
    const order = encodeOrder(after.order);
    records.added.push(id, this.#revision + order + body);
    if (inputJson !== undefined) this.#setValue(after, 'inputJson', inputJson);
    if (outputJson) this.#setValue(after, 'outputJson', outputJson);
    if (isNew) this.#addType(after.type);
    if (after.state === 'queued' && !after.hidden) this.#enqueue(after, order);
    else if (changesIndex && !after.hidden) this.#stateIndex(after).added.push(order, id);
    if (after.dueAt !== undefined && (isNew || before?.dueAt !== after.dueAt)) {
      this.#setDue(order + id, after.dueAt);
    }
    const topic = topicOf(write);
    if (topic !== undefined) this.#addNotice(topic, write, body);
    if (concernsWorkers(write)) this.#addNotice(FOR_WORKERS, write, body);
  }

  planEntry(write: EntryWrite): void {
    const { table, key, expect, value, dueAt } = write;
    if (this.#lastTable?.table !== table)
      this.#lastTable = { table, hash: this.#declare(this.#keys.table(table), 'hash') };
    const { hash } = this.#lastTable;
    if (expect !== undefined) {
      hash.checked.push(key);
      hash.expected += expect ?? ABSENT_REVISION;
    }
    if (write.checkOnly) return;
    if (value === undefined) {
      hash.removed.push(key);
      if (table === TABLES.alarms) this.#removeOverflow(alarmOverflowFieldOf(this.#keys, key));
    } else {
      const stored = table === TABLES.alarms ? this.#storeAlarm(key, value) : value;
      this.#setField(hash, key, encodeEntry(this.#revision, dueAt, stored));
    }
    if (value !== undefined && dueAt !== undefined) this.#setDue(dueMemberOfEntry(write), dueAt);
    else if (!write.untimed) this.#declare(this.#keys.due, 'zset').removed.push(dueMemberOfEntry(write));
    const limited = typeLimitedBy(write);
    if (limited !== undefined) this.#wakeups.claimableTypes.add(limited);
    if (table === TABLES.groups) this.#groups().unpark(limited!, groupAt(write).group);
  }

  toCall(context: ScriptCallContext, grows: boolean, request: ClaimRequest | undefined): ScriptCall {
    const keys = this.#keys;
    const claim = request ? planClaim(keys, request, context.peersByType, this.#declare) : false;
    const claimedTypes = new Set<string>();
    for (const { type, only } of request?.types ?? []) if (only === undefined) claimedTypes.add(type);
    const { typesToWake, markers, limitedMarkers } = this.#wakeups.toPlan(
      keys,
      context,
      claimedTypes,
      this.#declare,
    );

    // The first argument is the plan, which is filled in last.
    const args = [''];
    const channels: string[] = [];
    const addNotices = (notices: ReadonlyMap<string, RecordGroup[]>): void => {
      for (const [topic, groups] of notices) {
        channels.push(keys.channelPrefix + topic);
        args.push(encodeNotice(this.#revision, groups));
      }
    };
    const typeChecks: unknown[] = [];
    const checkType = (name: string, kind: KeyWrites['kind']): number => {
      const { keyIndex } = this.#declare(name, kind);
      typeChecks.push(keyIndex, kind);
      return keyIndex;
    };
    const successes: unknown[] = [];
    for (const { type, dueAt, notices, expected } of this.#successes) {
      const { running, succeeded } = keys.ofType(type).index;
      const indexes = [checkType(running, 'zset'), checkType(succeeded, 'zset')];
      const others = [checkType(keys.outputs, 'hash'), checkType(keys.due, 'zset')];
      successes.push([...indexes, ...others, String(dueAt), expected, notices.size]);
      addNotices(notices);
    }
    addNotices(this.#notices);

    const rareWrites = this.#planRareWrites(typeChecks);
    const groupWrites = this.#groupWrites?.toPlan(typeChecks, claimedTypes) ?? false;
    const { revisionChecks, commands } = planKeyWrites(this.#writes.values(), typeChecks);
    for (const keyIndex of this.#droppedTables) commands.push('UNLINK', keyIndex, []);
    const head = [this.#revision, context.serial, grows, revisionChecks, typeChecks];
    args[0] = JSON.stringify([
      ...head,
      successes,
      commands,
      channels,
      markers,
      limitedMarkers,
      rareWrites,
      groupWrites,
      claim,
    ]);
    for (const value of this.#largeValues) args.push(value);
    return { script: request ? 'COMMIT_AND_CLAIM' : 'COMMIT', keys: this.#declaredKeys, args, typesToWake };
  }

  #planSuccess(write: TaskWrite): void {
    const after = write.after!;
    let batch = this.#successes.findLast((each) => each.accepts(after));
    if (!batch) {
      batch = new SuccessBatch(after);
      this.#successes.push(batch);
      this.#wakeups.freedTypes.add(after.type);
      this.#wakeups.noteDue(batch.dueAt);
    }
    batch.add(write, this.#bodies);
  }

  /** Returns the plan's `rareWrites`, and appends to its `typeChecks`. */
  #planRareWrites(typeChecks: unknown[]): unknown[] | false {
    if (this.#largeFields.length + this.#touched.length + this.#shrunkTypes.size === 0) return false;
    for (const [keyIndex] of this.#largeFields) typeChecks.push(keyIndex, 'hash');
    const shrunkTypes = Array.from(this.#shrunkTypes, (type) => [
      this.#declare(this.#keys.types, 'set').keyIndex,
      type,
      Object.values(this.#keys.ofType(type).index).map((name) => this.#declareSortedSet(name)),
    ]);
    return [this.#largeFields, this.#touched, shrunkTypes];
  }

  /** Removes what the old record kept in other keys, where the new record does not keep the same. */
  #removeOldState(before: StoredTask, after: StoredTask | undefined, changesIndex: boolean): void {
    const keys = this.#keys;
    const { id, type, state, order, dueAt, table } = before;
    if (changesIndex && !before.hidden) this.#stateIndex(before).removed.push(id);
    if (dueAt !== undefined && (order !== after?.order || after.dueAt === undefined)) {
      this.#declare(keys.due, 'zset').removed.push(encodeOrder(order) + id);
    }
    if (table !== undefined && table !== after?.table) {
      this.#droppedTables.push(this.#declare(keys.table(table), 'hash').keyIndex);
    }
    if (state === 'queued' && before.priority) {
      this.#declare(keys.ofType(type).priorities, 'zset').removed.push(encodeOrder(order) + id);
    }
    if (state === 'running' && changesIndex && !before.run) this.#wakeups.freedTypes.add(type);
    if (order !== after?.order) this.#removeOverflow(overflowFieldOf(keys, before, 'inputJson'));
    if (order !== after?.order && before.metadata)
      this.#removeOverflow(overflowFieldOf(keys, before, 'metadata'));
    if (state === 'succeeded' && after?.state !== 'succeeded') {
      this.#declare(keys.outputs, 'hash').removed.push(id);
      this.#removeOverflow(overflowFieldOf(keys, before, 'outputJson'));
    }
  }

  /** Adds a queued task to its indexes. Its score depends on more than its state, so every write sets the score. */
  #enqueue(task: StoredTask, order: string): void {
    const { id, type, priority, pack, group } = task;
    const isClaimable = isReadyTask(task) && pack === undefined;
    const isAside = !isReadyTask(task) || (isClaimable && (Boolean(priority) || group !== undefined));
    this.#stateIndex(task).added.push(isAside ? String(task.order + SET_ASIDE_OFFSET) : order, id);
    if (!isClaimable) return;
    if (priority && group === undefined)
      this.#declare(this.#keys.ofType(type).priorities, 'zset').added.push(String(-priority), order + id);
    this.#wakeups.claimableTypes.add(type);
  }

  /** Returns whether the write only gives a running task's record a new revision, as adding a log line does. */
  #isTouch({ before }: TaskWrite, body: string): boolean {
    return before?.state === 'running' && !before.run && this.#bodies.encode(before) === body;
  }

  #addNotice(topic: string, { after, outputJson }: TaskWrite, body: string): void {
    const output = outputJson === undefined || isSmall(outputJson) ? outputJson : 0;
    const groups = getOrCreate(this.#notices, topic, (): RecordGroup[] => []);
    addToNotice(groups, after!, body, output);
  }

  #setDue(member: string, dueAt: number): void {
    if (dueAt !== this.#lastDue.at) this.#lastDue = { at: dueAt, text: String(dueAt) };
    this.#declare(this.#keys.due, 'zset').added.push(this.#lastDue.text, member);
    this.#wakeups.noteDue(dueAt);
  }

  #addType(type: string): void {
    const { added } = this.#declare(this.#keys.types, 'set');
    if (added.at(-1) !== type) added.push(type);
  }

  #setValue(task: StoredTask, name: ValueName, value: string): void {
    const values = this.#declare(name === 'inputJson' ? this.#keys.inputs : this.#keys.outputs, 'hash');
    const overflows = this.#overflow.shouldOverflow(value);
    const stored = overflows ? this.#addOverflow(overflowFieldOf(this.#keys, task, name), value) : value;
    this.#setField(values, task.id, stored);
  }

  /**
   * Returns what the table of alarms keeps for an alarm: its value, or a stub if the value overflows. An alarm can be
   * long, because it can hold a node's output or a signal's value.
   */
  #storeAlarm(key: string, value: string): string {
    return this.#overflow.shouldOverflow(value)
      ? this.#addOverflow(alarmOverflowFieldOf(this.#keys, key), value)
      : value;
  }

  /** Writes the task's metadata to an overflow hash if it is long, and returns the write with a stub in its place. */
  #overflowMetadata(write: TaskWrite, task: StoredTask): TaskWrite {
    const json = this.#overflow.overflowingMetadata(task);
    if (json === undefined) return write;
    this.#addOverflow(overflowFieldOf(this.#keys, task, 'metadata'), json);
    return { ...write, after: copyWith(task, { metadata: METADATA_STUB }) };
  }

  /** Writes a value to an overflow hash, and returns the stub that stands for it. */
  #addOverflow({ hash, field }: HashField, value: string): string {
    this.#setField(this.#declare(hash, 'hash'), field, value);
    return OVERFLOW_STUB;
  }

  #removeOverflow({ hash, field }: HashField): void {
    this.#declare(hash, 'hash').removed.push(field);
  }

  #setField(hash: KeyWrites, field: string, value: string): void {
    if (isSmall(value)) {
      hash.added.push(field, value);
      return;
    }
    this.#largeFields.push([hash.keyIndex, field]);
    this.#largeValues.push(value);
  }

  #groups(): GroupWrites {
    return (this.#groupWrites ??= new GroupWrites(this.#keys, this.#declare));
  }

  #stateIndex({ type, state }: StoredTask): KeyWrites {
    return this.#declare(this.#keys.ofType(type).index[state], 'zset');
  }

  /** Declares a sorted set, and returns its index in `KEYS`. */
  #declareSortedSet(name: string): number {
    return this.#declare(name, 'zset').keyIndex;
  }

  /**
   * Adds a key to `KEYS` if it is new, and returns its writes. The script must declare every key that it touches: a
   * Cluster moves a slot key by key, and runs a script only on a node that has all its declared keys.
   */
  readonly #declare: DeclareKey = (name, kind) => {
    let writes = this.#writes.get(name);
    if (!writes) {
      writes = {
        keyIndex: this.#declaredKeys.push(name),
        kind,
        removed: [],
        added: [],
        checked: [],
        expected: '',
      };
      this.#writes.set(name, writes);
    }
    return writes;
  };
}

/** Returns whether a value may be sent inside JSON. Lua's JSON parser refuses half of a surrogate pair. */
function isSmall(value: string): boolean {
  return value.length <= MAX_SMALL_LENGTH && value.isWellFormed();
}

/** Returns the call of `COMMIT`, or of `COMMIT_AND_CLAIM` if there is a claim request. */
export function planCommit(
  keys: RedisKeys,
  commit: Commit,
  request: ClaimRequest | undefined,
  context: ScriptCallContext,
): ScriptCall {
  const plan = new CommitPlan(keys, commit.revision, context);
  // Each task is written once, so the writes may be reordered. Putting the finished tasks first keeps like records
  // together, which makes for fewer groups in the notices.
  for (const write of commit.tasks) if (write.after?.finishedAt !== undefined) plan.planTask(write);
  for (const write of commit.tasks) if (write.after?.finishedAt === undefined) plan.planTask(write);
  for (const write of commit.entries) plan.planEntry(write);
  return plan.toCall(context, commit.grows ?? false, request);
}
