import { ignore } from '../model/errors.js';
import { countsOf, TASK_STATES, type StateCounts, type TaskState } from '../model/record.js';
import type { RedisAccess } from '../redis/open.js';
import { chunks, groupBy } from '../util/collections.js';
import { silentLogger, type Logger } from '../util/logger.js';
import type {
  ClaimingStore,
  ClaimRequest,
  ClaimResult,
  GroupBacklog,
  ReadyListener,
  RoomRefusal,
} from './claims.js';
import { OVERFLOW_STUB } from './overflow-stubs.js';
import { pageOf } from './positions.js';
import { decodeClaim, requestAgain, type TypeClaimReply } from './redis-claim-call.js';
import { RedisClock } from './redis-clock.js';
import { APPLIED_BEFORE, CONFLICT } from './redis-commit-script.js';
import { planCommit } from './redis-commit.js';
import {
  decodeDueMember,
  decodeEntry,
  RecordDecoder,
  hasOutputFlag,
  SET_ASIDE_OFFSET,
} from './redis-format.js';
import { RedisNotices } from './redis-notices.js';
import {
  alarmOverflowFieldOf,
  hasStub,
  OverflowPolicy,
  replaceStubs,
  type HashField,
  type ReadHashFields,
} from './redis-overflow.js';
import { planPush } from './redis-push.js';
import { RedisReceipts } from './redis-receipts.js';
import { RedisReserve } from './redis-reserve.js';
import { MAX_ARGUMENTS } from './redis-script-call.js';
import { RedisScriptRunner, type ScriptArgument, type ScriptName } from './redis-script-runner.js';
import { DUE_SOON, RedisWakeups } from './redis-wakeups.js';
import type {
  Commit,
  Due,
  Entry,
  EntryAddress,
  StoreListener,
  Position,
  StoreQuery,
  Subscription,
  TaskValues,
} from './store.js';
import { TABLES } from './tables.js';

/** The values of some fields of one hash, with null for a field that does not exist. */
type HashValues = (string | null)[];
type CommitReply = number | [nextDueAt: string, ...types: TypeClaimReply[]];

/** The most types in one call of a script. A type needs up to one key for each state, and an argument for its name. */
const TYPES_AT_ONCE = Math.floor(MAX_ARGUMENTS / (TASK_STATES.length + 1));

/**
 * The store on Redis. Each commit, with its claim if it has one, is one call of a Lua script and is therefore atomic.
 * `redis/keys.ts` describes the keys, and `redis-format.ts` the text that they hold. The store shares its connection
 * for commands with the broker. It opens one more for notices and one for wake-ups when they are first needed.
 */
export class RedisStore implements ClaimingStore {
  readonly clock: RedisClock;
  readonly #redis: RedisAccess;
  readonly #scripts: RedisScriptRunner;
  readonly #reserve: RedisReserve;
  readonly #overflow: OverflowPolicy;
  readonly #receipts: RedisReceipts;
  /** What the claim script has said about the keys that it needs (see `redis-claim-call.ts`). */
  readonly #peersByType = new Map<string, string[]>();
  #lastSerial = 0;
  #notices: RedisNotices | undefined;
  #wakeups: RedisWakeups | undefined;
  #closed = false;

  constructor(redis: RedisAccess, logger: Logger = silentLogger) {
    this.clock = new RedisClock(redis, logger);
    this.#redis = redis;
    this.#scripts = new RedisScriptRunner(redis.connection.client);
    this.#receipts = new RedisReceipts(redis);
    this.#reserve = new RedisReserve(redis, logger);
    this.#overflow = new OverflowPolicy(redis);
    redis.connection.client.on('ready', () => void this.#overflow.measure());
  }

  /** Reads Redis's time and the number of records, so that both are known before the process's first push. */
  async prepare(): Promise<void> {
    await Promise.all([this.clock.whenKnown(), this.#overflow.measure()]);
  }

  async commit(commit: Commit): Promise<boolean> {
    return (await this.#send(commit)) !== CONFLICT;
  }

  async commitAndClaim(commit: Commit, request: ClaimRequest): Promise<ClaimResult | undefined> {
    const reply = await this.#send(commit, request);
    // If the commit was applied before, its claim was made too, and the claimed tasks were in the reply that was lost.
    if (typeof reply === 'number') return reply === APPLIED_BEFORE ? {} : undefined;
    const lackingKeys: number[] = [];
    const claims = request.types.map(({ type }, index) => {
      const ofType = reply[index + 1] as TypeClaimReply;
      if (ofType[0] === 'keys') {
        this.#peersByType.set(
          type,
          Array.from(new Set(ofType[1] as string[])).filter((peer) => peer !== type),
        );
        lackingKeys.push(index);
      }
      return decodeClaim(type, ofType);
    });
    if (lackingKeys.length > 0) {
      const conditions = {
        ...commit,
        tasks: [],
        entries: commit.entries.filter(({ checkOnly }) => checkOnly),
      };
      const again: ClaimResult | undefined = await this.commitAndClaim(
        conditions,
        requestAgain(request, claims, lackingKeys),
      ).catch((failure: Error) => ({ failure }));
      if (again && !again.types) return again;
      again?.types!.forEach((claim, at) => (claims[lackingKeys[at]!] = claim));
    }
    const nextDueAt = reply[0] === '' ? undefined : Number(reply[0]);
    if (!claims.some(({ tasks }) => tasks.some(hasStub))) return { types: claims, nextDueAt };
    const completing = claims.map(async (claim) => ({
      ...claim,
      tasks: await this.#replaceStubs(claim.tasks),
    }));
    return Promise.all(completing).then(
      (types) => ({ types, nextDueAt }),
      (failure: Error) => ({ failure }),
    );
  }

  onceReady(type: string, listener: ReadyListener): () => void {
    if (this.#closed) return ignore;
    this.#wakeups ??= new RedisWakeups(this.#redis, (marker) => this.#setMarker(marker));
    return this.#wakeups.once(type, listener);
  }

  onceDueSoon(listener: () => void): () => void {
    return this.onceReady(DUE_SOON, listener);
  }

  async largestGroups(type: string, count: number): Promise<GroupBacklog[]> {
    const { ready, running } = this.#redis.keys.ofType(type).groups;
    const rows = await this.#run<[string, number, number, string[]][]>(
      'LARGEST_GROUPS',
      [ready, running],
      [count],
    );
    return rows.map((row) => ({ group: row[0], queued: row[1], running: row[2], firstIds: row[3] }));
  }

  checkRoom(bytes: number): RoomRefusal | Promise<RoomRefusal> {
    return this.#reserve.check(bytes);
  }

  async read(ids: readonly string[], values?: 'input' | 'all'): Promise<(TaskValues | undefined)[]> {
    const { records, inputs, outputs } = this.#redis.keys;
    const hashes = values === 'all' ? [records, inputs, outputs] : values ? [records, inputs] : [records];
    const [texts, inputTexts, outputTexts] = await this.#readColumns(hashes, ids);
    const decoder = new RecordDecoder();
    const found = ids.map((id, index): TaskValues | undefined => {
      const text = texts![index];
      if (!text) return undefined;
      const task = decoder.decode(id, text);
      return {
        task,
        inputJson: inputTexts?.[index] ?? undefined,
        outputJson: outputTexts && task.state === 'succeeded' ? (outputTexts[index] ?? '') : undefined,
        hasLostOutput: outputTexts?.[index] === null && hasOutputFlag(text) ? true : undefined,
      };
    });
    if (!found.some(hasStub)) return found;
    const complete = await this.#replaceStubs(found);
    if (!values) return complete;
    const isWhole = (each: TaskValues | undefined, index: number): boolean =>
      each === found[index] || (each!.inputJson !== undefined && !each!.hasLostOutput);
    if (complete.every(isWhole)) return complete;
    // A value is missing. Its task may have been deleted between the two reads, and must then be reported as absent.
    const later = await this.read(ids);
    return complete.map((each, index) => (each?.task.order === later[index]?.task.order ? each : undefined));
  }

  async list({ type, state, after, limit }: StoreQuery): Promise<Position[]> {
    const { keys } = this.#redis;
    const types = type === undefined ? await this.#types() : [type];
    const indexesOf = (name: string): string[] =>
      (state ? [state] : TASK_STATES).map((each) => keys.ofType(name).index[each]);
    const highest = Math.min(after?.order ?? Infinity, Number.MAX_SAFE_INTEGER - SET_ASIDE_OFFSET);
    const candidates: Position[] = [];
    const pages = await readInChunks(types, (chunk) =>
      this.#run<string[][]>('LIST', chunk.flatMap(indexesOf), [highest, limit]),
    );
    for (const page of pages) {
      for (let at = 0; at < page.length; at += 2)
        candidates.push({ id: page[at]!, order: Number(page[at + 1]) % SET_ASIDE_OFFSET });
    }
    return pageOf(candidates, after, limit);
  }

  async counts(): Promise<Map<string, StateCounts>> {
    const { keys } = this.#redis;
    const types = await this.#types();
    const indexesOf = (type: string): string[] => TASK_STATES.map((state) => keys.ofType(type).index[state]);
    const rows = await readInChunks(types, (chunk) =>
      this.#run<number[][]>('COUNT', [keys.types, ...chunk.flatMap(indexesOf)], chunk),
    );
    return new Map(rows.flatMap((row, index) => (row.some(Boolean) ? [[types[index]!, countsOf(row)]] : [])));
  }

  async oldest(state: TaskState): Promise<Map<string, string>> {
    const types = await this.#types();
    const indexOf = (type: string): string => this.#redis.keys.ofType(type).index[state];
    const ids = await readInChunks(types, (chunk) => this.#run<string[]>('OLDEST', chunk.map(indexOf), []));
    return new Map(ids.flatMap((id, index) => (id ? [[types[index]!, id]] : [])));
  }

  async readEntries(addresses: readonly EntryAddress[]): Promise<(Entry | undefined)[]> {
    const entries = await this.#readEntries(addresses);
    const stubs = entries.filter(
      (entry): entry is Entry => entry?.table === TABLES.alarms && entry.value === OVERFLOW_STUB,
    );
    if (stubs.length === 0) return entries;
    const values = await this.#readHashFields(
      stubs.map(({ key }) => alarmOverflowFieldOf(this.#redis.keys, key)),
    );
    // If a value is missing, the alarm may have been deleted between the two reads, and is then reported as absent.
    const latest = values.includes(null) ? await this.#readEntries(stubs) : stubs;
    const whole = new Map(
      stubs.map((stub, index) => [stub, latest[index] && { ...stub, value: values[index] ?? stub.value }]),
    );
    return entries.map((entry) => (entry && whole.has(entry) ? whole.get(entry) : entry));
  }

  async listEntries(table: string): Promise<Entry[]> {
    const { connection, keys } = this.#redis;
    const texts = await connection.call(() => connection.client.hgetall(keys.table(table)));
    return Object.entries(texts).map(([key, text]) => decodeEntry({ table, key }, text));
  }

  async takeDue(now: number, holdUntil: number, limit: number): Promise<Due> {
    const args = [now, holdUntil, Math.min(limit, MAX_ARGUMENTS / 2)];
    const [members, next] = await this.#run<[string[], string?]>('TAKE_DUE', [this.#redis.keys.due], args);
    const due = members.map(decodeDueMember);
    return {
      tasks: due.filter((item) => typeof item === 'string'),
      entries: due.filter((item) => typeof item !== 'string'),
      nextAt: next === undefined ? undefined : Number(next),
    };
  }

  subscribe(topic: string, listener: StoreListener): Subscription {
    if (this.#closed) return { close() {} };
    const { connection, keys } = this.#redis;
    this.#notices ??= new RedisNotices(connection.openAnother(), keys.channelPrefix, (channel, ttlMs) =>
      this.#run('WATCH', [keys.watched], [channel, ttlMs]),
    );
    return this.#notices.subscribe(topic, listener);
  }

  isReady(): boolean {
    return this.#redis.connection.isReady;
  }

  async close(): Promise<void> {
    this.#closed = true;
    this.#notices?.close();
    this.#wakeups?.close();
    await this.#receipts.close();
    this.#redis.connection.close();
  }

  /**
   * Sends a commit, with its claim if it has one. The connection sends a command again if its reply is lost, and the
   * receipt makes the script apply the commit only once.
   *
   * If a worker of this process waits for a type that the commit makes claimable, the commit sets no marker. The
   * worker is woken at once instead, and its claim follows the commit on the same connection. That saves two round
   * trips.
   */
  async #send(given: Commit, request?: ClaimRequest): Promise<CommitReply> {
    const { keys, connection } = this.#redis;
    const receipt = this.#receipts.take();
    const { clock } = this;
    const overflow = this.#overflow;
    const commit = overflow.noteCommit(given, clock);
    const context = {
      receipt,
      serial: ++this.#lastSerial,
      clock,
      overflow,
      peersByType: this.#peersByType,
      hasListener: this.#hasListener,
    };
    const call = (!request && planPush(keys, commit, context)) || planCommit(keys, commit, request, context);
    let sends = 0;
    const send = (): Promise<CommitReply> => {
      sends++;
      return this.#scripts.send(call.script, call.keys, call.args);
    };
    const replying = connection.call(send, call.args);
    for (const type of call.typesToWake) this.#wakeups!.wake(type);
    let reply: CommitReply | undefined;
    try {
      return (reply = await replying);
    } finally {
      this.#receipts.release(receipt, sends === 1 && reply !== undefined);
      // If the commit had to be sent again, the woken worker's claim may have overtaken it and found nothing.
      if (sends > 1)
        for (const type of call.typesToWake) this.#setMarker(keys.ofType(type).marker).catch(ignore);
    }
  }

  readonly #hasListener = (type: string): boolean =>
    this.#wakeups?.hasListener(type) === true && this.#redis.connection.isReady;

  async #replaceStubs<Found extends TaskValues | undefined>(found: readonly Found[]): Promise<Found[]> {
    if (!found.some(hasStub)) return found.slice();
    return replaceStubs(this.#redis.keys, found, this.#readHashFields);
  }

  async #readEntries(addresses: readonly EntryAddress[]): Promise<(Entry | undefined)[]> {
    const { keys } = this.#redis;
    const texts = await this.#readHashFields(
      addresses.map(({ table, key }) => ({ hash: keys.table(table), field: key })),
    );
    return texts.map((text, index) => (text ? decodeEntry(addresses[index]!, text) : undefined));
  }

  readonly #readHashFields: ReadHashFields = async (targets) => {
    const found = new Map<HashField, string | null>();
    const readChunk = async (chunk: readonly HashField[]): Promise<void> => {
      const byHash = groupBy(chunk, ({ hash }) => hash);
      const groups = Array.from(byHash.values());
      const fields = groups.map((group) => group.map(({ field }) => field));
      const columns = await this.#run<HashValues[]>('READ_ENTRIES', Array.from(byHash.keys()), [
        JSON.stringify(fields),
      ]);
      groups.forEach((group, column) =>
        group.forEach((target, row) => found.set(target, columns[column]![row]!)),
      );
    };
    await Promise.all(Array.from(chunks(targets, MAX_ARGUMENTS), readChunk));
    return targets.map((target) => found.get(target) ?? null);
  };

  #setMarker(marker: string): Promise<unknown> {
    return this.#run('MARK', [marker], []);
  }

  #types(): Promise<string[]> {
    const { connection, keys } = this.#redis;
    return connection.call(() => connection.client.smembers(keys.types));
  }

  /** Reads the same fields from each of several hashes, and returns the values of each hash. */
  async #readColumns(hashes: readonly string[], fields: readonly string[]): Promise<HashValues[]> {
    const parts = await Promise.all(
      Array.from(chunks(fields, MAX_ARGUMENTS), (chunk) => this.#readChunk(hashes, chunk)),
    );
    return parts.length === 1 ? parts[0]! : hashes.map((_, index) => parts.flatMap((part) => part[index]!));
  }

  /**
   * An output must be read atomically with its record, which takes a script. Other reads use plain commands, which
   * cost Redis half as much.
   */
  #readChunk(hashes: readonly string[], fields: string[]): Promise<HashValues[]> {
    const { connection, keys } = this.#redis;
    if (hashes.includes(keys.outputs)) return this.#run('READ', hashes, [JSON.stringify(fields)]);
    return connection.call(() => Promise.all(hashes.map((hash) => connection.client.hmget(hash, ...fields))));
  }

  /** Runs a script, with the connection's retries and timeout. */
  #run<Reply>(script: ScriptName, keys: readonly string[], args: readonly ScriptArgument[]): Promise<Reply> {
    return this.#redis.connection.call(() => this.#scripts.send(script, keys, args), args);
  }
}

/** Calls `read` for chunks of the types that each fit into one command, and joins the results in order. */
async function readInChunks<T>(types: string[], read: (chunk: string[]) => Promise<T[]>): Promise<T[]> {
  return (await Promise.all(Array.from(chunks(types, TYPES_AT_ONCE), read))).flat();
}
