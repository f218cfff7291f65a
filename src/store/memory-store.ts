import { LRUCache } from 'lru-cache';
import { ignore } from '../model/errors.js';
import type { JsonText } from '../model/json.js';
import { countsOf, isFinal, TASK_STATES, type StateCounts, type TaskState } from '../model/record.js';
import { getOrCreate } from '../util/collections.js';
import { LinkedList, type LinkedListItem } from '../util/linked-list.js';
import type { LimitReader } from './claim-limits.js';
import { ClaimRules } from './claim-rules.js';
import {
  hasExpired,
  isReadyTask,
  type ClaimingStore,
  type ClaimRequest,
  type ClaimResult,
  type GroupBacklog,
  type ReadyListener,
  type TypeClaim,
  type TypeRequest,
} from './claims.js';
import { MemoryGroups } from './memory-groups.js';
import { MemoryNotices } from './memory-notices.js';
import { typesToWakeAfter } from './memory-wakeups.js';
import { pageOf } from './positions.js';
import { RankedSet, type RankedHandle } from './ranked-set.js';
import { LocalWakeups } from './ready-listeners.js';
import type {
  Commit,
  Due,
  Entry,
  EntryAddress,
  EntryWrite,
  StoreListener,
  Position,
  StoredTask,
  StoreQuery,
  Subscription,
  TaskValues,
  TaskWrite,
} from './store.js';
import { UNGROUPED } from './type-limits.js';

export interface MemoryStoreOptions {
  /** Limits the number of finished records. Beyond `max`, the records that finished first are dropped. */
  finished?: { max: number; onEvict(tasks: StoredTask[]): void };
  /** Limits the size of one table. Beyond `max`, its least recently used entries are dropped. */
  bounded?: { table: string; max: number; onEvict(entry: Entry): void };
}

/** A task's record and values, with its handles in `#due` and `#ready`. Its links belong to `#finished`. */
interface MemoryTaskRow extends LinkedListItem<MemoryTaskRow> {
  task: StoredTask;
  inputJson: JsonText;
  outputJson: JsonText | undefined;
  due: RankedHandle<MemoryRow> | undefined;
  ready: RankedHandle<MemoryTaskRow> | undefined;
}

interface MemoryEntryRow {
  readonly entry: Entry;
  due: RankedHandle<MemoryRow> | undefined;
}

type MemoryRow = MemoryTaskRow | MemoryEntryRow;
type MemoryTable = Map<string, MemoryEntryRow> | LRUCache<string, MemoryEntryRow>;

const RUNNING_INDEX = TASK_STATES.indexOf('running');
const newCounts = (): number[] => TASK_STATES.map(() => 0);
const newReadySet = (): RankedSet<MemoryTaskRow> => new RankedSet();

/**
 * The store of local mode. It keeps everything in this process. Commits and claims are atomic because they run
 * synchronously.
 */
export class MemoryStore implements ClaimingStore {
  readonly #options: MemoryStoreOptions;
  readonly #tasks = new Map<string, MemoryTaskRow>();
  /** The finished tasks, in the order in which they were last written. */
  readonly #finished = new LinkedList<MemoryTaskRow>();
  /** For each type, its number of records in each state, in the order of `TASK_STATES`. */
  readonly #counts = new Map<string, number[]>();
  readonly #tables = new Map<string, MemoryTable>();
  /** The records and entries that have a due time, ranked by that time or by the end of their hold. */
  readonly #due = new RankedSet<MemoryRow>();
  /**
   * A task that has succeeded is due when its retention ends, so such tasks mostly fall due in the order of
   * `#finished`. To save work, they are *unindexed*: they are added to `#due` only when their time has come. This is
   * the first unindexed task in `#finished`.
   */
  #firstUnindexed: MemoryTaskRow | undefined;
  /** The due time of the last unindexed task. A task that is due earlier than this must go into `#due` at once. */
  #lastUnindexedDueAt = 0;
  /** For each type, the tasks without a group that a claim can take, in the order in which a claim takes them. */
  readonly #ready = new Map<string, RankedSet<MemoryTaskRow>>();
  readonly #groups = new MemoryGroups();
  readonly #wakeups = new LocalWakeups();
  readonly #notices = new MemoryNotices();

  readonly #limitReader: LimitReader = {
    entry: (address) => this.#entry(address)?.value,
    running: (type, group) => {
      const all = this.#counts.get(type)?.[RUNNING_INDEX] ?? 0;
      if (group === undefined) return all;
      return group === UNGROUPED ? all - this.#groups.running(type) : this.#groups.running(type, group);
    },
  };

  constructor(options: MemoryStoreOptions = {}) {
    this.#options = options;
    const { bounded } = options;
    if (!bounded) return;
    const table = new LRUCache<string, MemoryEntryRow>({
      // The cache's option `max` would allocate room for all entries at once, so each entry gets a size of 1.
      maxSize: bounded.max,
      sizeCalculation: () => 1,
      disposeAfter: (row, _key, reason) => {
        if (reason !== 'evict') return;
        this.#due.remove(row.due);
        bounded.onEvict(row.entry);
      },
    });
    this.#tables.set(bounded.table, table);
  }

  async commit(commit: Commit): Promise<boolean> {
    return this.#apply(commit);
  }

  async commitAndClaim(commit: Commit, request: ClaimRequest): Promise<ClaimResult | undefined> {
    if (!this.#apply(commit)) return undefined;
    const rules = new ClaimRules(request);
    return { types: request.types.map((wanted) => this.#claim(wanted, rules, request)) };
  }

  onceReady(type: string, listener: ReadyListener): () => void {
    return this.#wakeups.once(type, listener);
  }

  /** Never calls the listener. Only this process uses the store, and it knows the due times that it has written. */
  onceDueSoon(): () => void {
    return ignore;
  }

  async largestGroups(type: string, count: number): Promise<GroupBacklog[]> {
    return this.#groups.turnsOf(type)?.largest(count, (group) => this.#groups.running(type, group)) ?? [];
  }

  async read(ids: readonly string[], values?: 'input' | 'all'): Promise<(TaskValues | undefined)[]> {
    return ids.map((id) => {
      const row = this.#tasks.get(id);
      return (
        row && {
          task: row.task,
          inputJson: values && row.inputJson,
          outputJson: values === 'all' ? row.outputJson : undefined,
        }
      );
    });
  }

  async list({ type, state, after, limit }: StoreQuery): Promise<Position[]> {
    const matches: Position[] = [];
    for (const { task } of this.#tasks.values()) {
      if (task.hidden || (type ?? task.type) !== task.type || (state ?? task.state) !== task.state) continue;
      matches.push(task);
    }
    return pageOf(matches, after, limit).map(({ id, order }) => ({ id, order }));
  }

  async counts(): Promise<Map<string, StateCounts>> {
    const copy = new Map<string, StateCounts>();
    for (const [type, counts] of this.#counts) {
      if (counts.some((count) => count > 0)) copy.set(type, countsOf(counts));
      else this.#forgetType(type);
    }
    return copy;
  }

  async oldest(state: TaskState): Promise<Map<string, string>> {
    const found = new Map<string, StoredTask>();
    for (const { task } of this.#tasks.values()) {
      if (task.hidden || task.state !== state) continue;
      if (task.order < (found.get(task.type)?.order ?? Infinity)) found.set(task.type, task);
    }
    return new Map(Array.from(found, ([type, { id }]) => [type, id]));
  }

  async readEntries(addresses: readonly EntryAddress[]): Promise<(Entry | undefined)[]> {
    return addresses.map((address) => this.#entry(address));
  }

  async listEntries(table: string): Promise<Entry[]> {
    return Array.from(this.#tables.get(table)?.values() ?? [], (row) => row.entry);
  }

  async takeDue(now: number, holdUntil: number, limit: number): Promise<Due> {
    const tasks: string[] = [];
    const entries: EntryAddress[] = [];
    // Unindexed tasks whose time has come are added to `#due` first, so that the next loop finds them.
    for (let count = 0; count < limit; count++) {
      const row = this.#firstUnindexed;
      if (!row || row.task.dueAt! > now) break;
      this.#setDue(row, row.task.dueAt, row.task.order);
      this.#advanceFirstUnindexed();
    }
    let handle = this.#due.first();
    for (let taken = 0; taken < limit && handle && handle.rank <= now; taken++) {
      const row = handle.item!;
      if ('task' in row) tasks.push(row.task.id);
      else entries.push({ table: row.entry.table, key: row.entry.key });
      this.#setDue(row, holdUntil, handle.order);
      handle = this.#due.first();
    }
    const nextAt = Math.min(handle?.rank ?? Infinity, this.#firstUnindexed?.task.dueAt ?? Infinity);
    return { tasks, entries, nextAt: nextAt === Infinity ? undefined : nextAt };
  }

  subscribe(topic: string, listener: StoreListener): Subscription {
    return this.#notices.subscribe(topic, listener);
  }

  isReady(): boolean {
    return true;
  }

  async close(): Promise<void> {
    this.#notices.close();
  }

  /** Applies a commit. Returns false, and writes nothing, if the commit conflicts. */
  #apply({ revision, tasks, entries }: Commit): boolean {
    const rows: (MemoryTaskRow | undefined)[] = [];
    for (const { id, before } of tasks) {
      const row = this.#tasks.get(id);
      if (row?.task.revision !== before?.revision) return false;
      rows.push(row);
    }
    for (const write of entries) {
      if (write.expect !== undefined && write.expect !== (this.#entry(write)?.revision ?? null)) return false;
    }
    tasks.forEach((write, index) => this.#writeTask(rows[index], write));
    for (const write of entries) {
      if (write.checkOnly) continue;
      this.#writeEntry(write, revision);
      this.#groups.noteEntryWrite(write);
    }
    this.#notices.publish(tasks);
    for (const type of typesToWakeAfter(tasks, entries, this.#limitReader, this.#groups))
      this.#wakeups.wake(type);
    this.#evictFinished();
    return true;
  }

  #claim(wanted: TypeRequest, rules: ClaimRules, { now, revision }: ClaimRequest): TypeClaim {
    const { type, only } = wanted;
    const rows: MemoryTaskRow[] = [];
    if (only === undefined) {
      const ready = this.#ready.get(type);
      const count = rules.candidatesFor(wanted);
      while (rows.length < count) {
        const row = ready?.shift();
        if (!row) break;
        // An expired task is not put back into the set, because the timekeeper is about to fail it.
        if (!hasExpired(row.task, now)) rows.push(row);
      }
    } else {
      const row = this.#tasks.get(only);
      if (row?.task.type === type && isReadyTask(row.task) && !hasExpired(row.task, now)) rows.push(row);
    }
    const listed = rows.map((row) => row.task);
    const selection = rules.select(wanted, listed, this.#groups.turnsOf(type), this.#limitReader);
    const { tasks, writes: entries, typesToWake, takeTurns, ...rest } = selection;
    takeTurns?.();
    const chosen = takeTurns ? tasks.map(({ id }) => this.#tasks.get(id)!) : rows;
    const writes = tasks.map((before): TaskWrite => ({ id: before.id, before, after: rules.begin(before) }));
    writes.forEach((write, index) => this.#writeTask(chosen[index], write));
    // The candidates that were not chosen go back into the set of ready tasks.
    for (const row of rows) if (row.task.state === 'queued') this.#setReady(row);
    for (const write of entries) this.#writeEntry(write, revision);
    this.#notices.publish(writes);
    if (rest.stop === 'more') this.#wakeups.wake(type);
    else if (only === undefined) this.#wakeups.clear(type);
    for (const other of typesToWake) this.#wakeups.wake(other);
    const claimed = writes.map(({ after }, index) => ({ task: after!, inputJson: chosen[index]!.inputJson }));
    return { type, tasks: claimed, ...rest };
  }

  /** Adds the task to its type's set of ready tasks, or removes it, as its record requires. */
  #setReady(row: MemoryTaskRow): void {
    const { task } = row;
    this.#ready.get(task.type)?.remove(row.ready);
    const rank = task.priority ? -task.priority : 0;
    row.ready =
      isReadyTask(task) && task.group === undefined
        ? getOrCreate(this.#ready, task.type, newReadySet).add(row, rank, task.order)
        : undefined;
  }

  #forgetType(type: string): void {
    this.#counts.delete(type);
    this.#ready.delete(type);
    this.#wakeups.clear(type);
  }

  #entry({ table, key }: EntryAddress): Entry | undefined {
    return this.#tables.get(table)?.get(key)?.entry;
  }

  /** Writes or deletes a record, and updates every index. `row` is undefined if the task is new. */
  #writeTask(row: MemoryTaskRow | undefined, { id, after, inputJson, outputJson }: TaskWrite): void {
    const before = row?.task;
    if (before?.table !== undefined && before.table !== after?.table) this.#tables.delete(before.table);
    this.#addToCount(before, -1);
    this.#addToCount(after, 1);
    if ((before?.group ?? after?.group) !== undefined) this.#groups.noteWrite(before, after);
    if (row && row === this.#firstUnindexed) this.#advanceFirstUnindexed();
    if (row && isFinal(row.task.state)) this.#finished.remove(row);
    if (row?.ready) this.#ready.get(row.task.type)?.remove(row.ready);
    if (!after) {
      if (!row) return;
      this.#due.remove(row.due);
      this.#tasks.delete(id);
      return;
    }
    if (!row) {
      row = {
        task: after,
        inputJson: '',
        outputJson,
        due: undefined,
        ready: undefined,
        older: undefined,
        newer: undefined,
      };
      this.#tasks.set(id, row);
    }
    row.task = after;
    row.inputJson = inputJson ?? row.inputJson;
    row.outputJson = after.state === 'succeeded' ? (outputJson ?? row.outputJson) : undefined;
    if (after.dueAt !== before?.dueAt || !row.due) this.#setTaskDue(row);
    if (after.state === 'queued') this.#setReady(row);
    else row.ready = undefined;
    if (isFinal(after.state)) this.#finished.add(row);
  }

  #writeEntry({ table, key, value, dueAt }: EntryWrite, revision: string): void {
    const rows = getOrCreate(this.#tables, table, () => new Map<string, MemoryEntryRow>());
    this.#due.remove(rows.get(key)?.due);
    if (value === undefined) {
      rows.delete(key);
      return;
    }
    const row: MemoryEntryRow = { entry: { table, key, value, revision, dueAt }, due: undefined };
    this.#setDue(row, dueAt, 0);
    rows.set(key, row);
  }

  /** Adds the task to `#due`, unless it can stay unindexed (see `#firstUnindexed`). */
  #setTaskDue(row: MemoryTaskRow): void {
    const { state, dueAt, order } = row.task;
    const isInOrder = state === 'succeeded' && dueAt !== undefined && dueAt >= this.#lastUnindexedDueAt;
    this.#setDue(row, isInOrder ? undefined : dueAt, order);
    if (!isInOrder) return;
    this.#firstUnindexed ??= row;
    this.#lastUnindexedDueAt = dueAt;
  }

  /** Moves `#firstUnindexed` on to the next finished task that has a due time and is not in `#due`. */
  #advanceFirstUnindexed(): void {
    let row = this.#firstUnindexed!.newer;
    while (row && (row.due || row.task.dueAt === undefined)) row = row.newer;
    this.#firstUnindexed = row;
    if (!row) this.#lastUnindexedDueAt = 0;
  }

  #setDue(row: MemoryRow, at: number | undefined, order: number): void {
    this.#due.remove(row.due);
    row.due = at === undefined ? undefined : this.#due.add(row, at, order);
  }

  #addToCount(task: StoredTask | undefined, step: number): void {
    if (task && !task.hidden)
      getOrCreate(this.#counts, task.type, newCounts)[TASK_STATES.indexOf(task.state)]! += step;
  }

  #evictFinished(): void {
    const { finished } = this.#options;
    if (!finished || this.#finished.size <= finished.max) return;
    const evicted: StoredTask[] = [];
    while (this.#finished.size > finished.max) {
      const row = this.#finished.oldest!;
      evicted.push(row.task);
      this.#writeTask(row, { id: row.task.id });
    }
    finished.onEvict(evicted);
  }
}
