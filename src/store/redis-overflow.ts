// Keeps the hashes of the Redis store from growing too large, because hosted servers limit the size of a key. Once a
// namespace is large, its longer inputs, outputs, metadata and alarms *overflow*: each is stored in one of many overflow
// hashes, and only a stub stays in its place. Reading such a value takes a second round trip.

import type { JsonText } from '../model/json.js';
import type { Metadata } from '../model/record.js';
import type { RedisKeys } from '../redis/keys.js';
import type { RedisAccess } from '../redis/open.js';
import type { Clock } from '../util/clock.js';
import { hasMetadataStub, OVERFLOW_STUB } from './overflow-stubs.js';
import type { Commit, EntryWrite, StoredTask, TaskValues } from './store.js';
import { TABLES } from './tables.js';
import { copyWith } from './task-copy.js';

/** A value up to this length costs about as much as its record, and never overflows. */
const MAX_SHORT_LENGTH = 256;
/** A longer value overflows if its hash would pass this size were every task to have a value as long. */
const MAX_HASH_LENGTH = 8 * 1024 * 1024;
/** The number of overflow hashes. It is prime, so that orders spread evenly over them. */
const HASH_COUNT = 251;
/** This many consecutive orders share a hash, so that a push of many tasks writes to fewer keys. */
const GROUP_SIZE = 8;
const REFRESH_MS = 1000;

/**
 * Nothing overflows while this entry exists, because release 0.1.0 cannot read an overflowed value. The entry lasts
 * for `OLD_RELEASE_MS` after the last sign of that release, so that a rollback stays possible.
 */
const OLD_RELEASE_ENTRY = { table: TABLES.namespace, key: 'old-release' };
const OLD_RELEASE_MS = 7 * 86_400_000;

/**
 * Reads what `OverflowPolicy` decides by. Release 0.1.0 never writes the entry `lock` (see `queue/fleet-limits.ts`).
 * So if workers are listed and that entry is absent, all of them are of that release.
 * KEYS   the records; the tables of the namespace, the workers and the limits
 * Reply  the number of records; 1 if processes of release 0.1.0 may be at work, and otherwise 0
 */
const MEASURE = `
local hasOnlyOldWorkers = redis.call('HEXISTS', KEYS[4], 'lock') == 0 and redis.call('EXISTS', KEYS[3]) == 1
return { redis.call('HLEN', KEYS[1]), hasOnlyOldWorkers and 1 or redis.call('HEXISTS', KEYS[2], '${OLD_RELEASE_ENTRY.key}') }`;

export type ValueName = 'inputJson' | 'outputJson';

type OverflowName = ValueName | 'metadata';

/** One field of one Redis hash. */
export interface HashField {
  readonly hash: string;
  readonly field: string;
}

/**
 * Returns where a task's input, output or metadata goes if it overflows. That follows from the record alone, so a
 * deletion needs no read to find the value. The field is the id, after the first letter of the value's name.
 */
export function overflowFieldOf(keys: RedisKeys, { id, order }: StoredTask, name: OverflowName): HashField {
  return { hash: keys.overflow(Math.floor(order / GROUP_SIZE) % HASH_COUNT), field: name[0]! + id };
}

/** Returns where an alarm's value goes if it overflows. That follows from the alarm's key alone. */
export function alarmOverflowFieldOf(keys: RedisKeys, key: string): HashField {
  let number = 0;
  for (let at = 0; at < key.length; at++) number = (31 * number + key.charCodeAt(at)) % HASH_COUNT;
  return { hash: keys.overflow(number), field: `a${key}` };
}

/**
 * Decides which values overflow, by the number of records in the namespace. That number may be out of date without
 * harm, because a reader goes by the stub.
 */
export class OverflowPolicy {
  readonly #redis: RedisAccess;
  #recordCount = 0;
  /** Whether processes of release 0.1.0 may be at work. That is assumed until the first measurement. */
  #hasOldRelease = true;
  #refreshAt = 0;

  constructor(redis: RedisAccess) {
    this.#redis = redis;
  }

  /** Returns whether a value should overflow. */
  shouldOverflow(value: JsonText): boolean {
    if (value.length <= MAX_SHORT_LENGTH) return false;
    if (performance.now() >= this.#refreshAt) void this.measure();
    return !this.#hasOldRelease && value.length * this.#recordCount > MAX_HASH_LENGTH;
  }

  /** Returns a task's metadata as JSON if it should overflow. */
  overflowingMetadata({ metadata }: StoredTask): JsonText | undefined {
    const json = metadata && JSON.stringify(metadata);
    return json && this.shouldOverflow(json) ? json : undefined;
  }

  /**
   * Counts a commit's new records, and returns the commit to send. A commit that packs or unpacks tasks is a sign of
   * release 0.1.0, so a write of `OLD_RELEASE_ENTRY` is added to it.
   */
  noteCommit(commit: Commit, clock: Clock): Commit {
    // The id of a pack is the only kind of token that starts with p (see `queue/claim-token.ts`).
    let hasPacks = false;
    for (const { before, after } of commit.tasks) {
      if (!before) this.#recordCount++;
      hasPacks ||= before?.pack?.[0] === 'p' || after?.pack?.[0] === 'p';
    }
    if (!hasPacks) return commit;
    this.#hasOldRelease = true;
    const oldReleaseWrite: EntryWrite = {
      ...OLD_RELEASE_ENTRY,
      value: '',
      dueAt: clock.now() + OLD_RELEASE_MS,
    };
    return { ...commit, entries: [...commit.entries, oldReleaseWrite] };
  }

  /** Reads from Redis the number of records and whether release 0.1.0 is at work. It never rejects. */
  async measure(): Promise<void> {
    const { connection, keys } = this.#redis;
    const tables = [TABLES.namespace, TABLES.workers, TABLES.limits].map((name) => keys.table(name));
    this.#refreshAt = Infinity;
    try {
      const reply = await connection.call(() => connection.client.eval(MEASURE, 4, keys.records, ...tables));
      const [records, hasOldRelease] = reply as [number, number];
      this.#recordCount = records;
      this.#hasOldRelease = hasOldRelease === 1;
    } catch {
      // The old figures stay in use until a later long value starts another measurement.
    }
    this.#refreshAt = performance.now() + REFRESH_MS;
  }
}

export function hasStub(values: TaskValues | undefined): boolean {
  if (!values) return false;
  return (
    values.inputJson === OVERFLOW_STUB || values.outputJson === OVERFLOW_STUB || hasMetadataStub(values.task)
  );
}

/** Reads fields of hashes, in the given order. A field that does not exist gives null. */
export type ReadHashFields = (fields: readonly HashField[]) => Promise<(string | null)[]>;

/**
 * Returns the records with each stub replaced by its value. A value that Redis no longer has is left absent. Lost
 * metadata leaves the input absent too, so that the task fails and does not run without it.
 */
export async function replaceStubs<Found extends TaskValues | undefined>(
  keys: RedisKeys,
  found: readonly Found[],
  read: ReadHashFields,
): Promise<Found[]> {
  const copies = found.map((values) => (hasStub(values) ? { ...values } : values));
  const wanted = copies.flatMap((values) =>
    values
      ? stubsIn(values).map((name) => ({ values, name, ...overflowFieldOf(keys, values.task, name) }))
      : [],
  );
  const texts = await read(wanted);
  wanted.forEach(({ values, name }, index) =>
    Object.assign(values, replacementFor(values, name, texts[index]!)),
  );
  return copies;
}

/** Lists the values that are stubs. Metadata comes last, because its loss overrides the input. */
function stubsIn(values: TaskValues): OverflowName[] {
  const names = (['inputJson', 'outputJson'] as const).filter((name) => values[name] === OVERFLOW_STUB);
  return hasMetadataStub(values.task) ? [...names, 'metadata'] : names;
}

/** Returns the fields that replace one stub. `text` is null if Redis has lost the value. */
function replacementFor({ task }: TaskValues, name: OverflowName, text: string | null): Partial<TaskValues> {
  if (name === 'inputJson') return { inputJson: text ?? undefined };
  if (name === 'outputJson')
    return text === null ? { outputJson: undefined, hasLostOutput: true } : { outputJson: text };
  if (text === null) return { task: copyWith(task, { metadata: undefined }), inputJson: undefined };
  return { task: copyWith(task, { metadata: JSON.parse(text) as Metadata }) };
}
