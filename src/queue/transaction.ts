import type { JsonText } from '../model/json.js';
import type { ClaimRequest, ClaimResult } from '../store/claims.js';
import {
  REVISION_LENGTH,
  type Commit,
  type Entry,
  type EntryAddress,
  type EntryWrite,
  type TaskStore,
  type StoredTask,
  type TaskWrite,
} from '../store/store.js';
import { addressKey } from '../store/tables.js';
import type { Draft } from '../store/task-copy.js';
import type { StoreClock } from '../util/clock.js';
import { getOrCreate } from '../util/collections.js';
import { randomText } from '../util/ids.js';
import type { FlowHooks } from './flow-hooks.js';
import { OwnedEntries } from './owned-entries.js';

/** How long the records of finished tasks are kept. */
export interface Retention {
  /** The retention of tasks that succeeded or were cancelled. */
  readonly succeededMs: number;
  readonly failedMs: number;
}

export interface TransactionDependencies {
  readonly store: TaskStore;
  readonly clock: StoreClock;
  readonly retention: Retention;
  readonly flows: FlowHooks;
}

/** A record that the transaction has loaded. If `written` is set, this object goes into the commit as it is. */
interface TrackedTask extends Draft<TaskWrite> {
  written: boolean;
}

/** An entry that the transaction has loaded or set. If `written` is set, this object goes into the commit as it is. */
interface TrackedEntry extends Draft<EntryWrite> {
  written: boolean;
}

/**
 * Work that runs after the transaction's main function and before its commit. It lets a synchronous rule go on with
 * data that has yet to be read. The `tasks` and `entries` of all waiting follow-ups are loaded together before any of
 * them runs, so that they share round trips.
 */
export interface FollowUp {
  readonly tasks?: readonly (string | undefined)[];
  readonly entries?: readonly EntryAddress[];
  /** Whether to wait until no other follow-up is left, so that no task is half created or half changed. */
  readonly isLast?: boolean;
  run(): Promise<void>;
}

/**
 * Collects reads and writes for one commit. The store applies the commit only if none of the loaded records and entries
 * that it writes has changed since they were read. Anything that was only read is not compared, unless it was passed to
 * `dependOn`.
 *
 * After a conflict, `TransactionRunner` calls the work again with a new transaction. The work must therefore have no
 * effect outside the transaction, except through `afterCommit`.
 */
export class Transaction {
  /** The revision of every record and entry that this transaction writes. */
  readonly revision = randomText(REVISION_LENGTH);
  readonly now: number;
  /** The most by which `now` may be behind the store's time. It is added to delays, so that they are not cut short. */
  readonly lagMs: number;
  readonly retention: Retention;
  readonly flows: FlowHooks;
  /** Reads and writes the tables that belong to single records: the state of a run, or the notes of an attempt. */
  readonly ownedEntries: OwnedEntries;
  /**
   * Callbacks that run once the commit has been applied. They do not run if the transaction wrote and claimed nothing.
   */
  readonly afterCommit: (() => void)[] = [];
  /** Set this if the transaction adds new work or data. A store that is out of room refuses such a commit. */
  grows = false;
  /** The ids of the tasks that this transaction has made ready to be claimed. */
  readonly readyTaskIds: string[] = [];
  /** A claim to make in the same round trip as the commit. */
  claim: ClaimRequest | undefined;
  /** The result of `claim`. It is set after the commit. */
  claimed: ClaimResult | undefined;
  readonly #store: TaskStore;
  /** Whether `assume` and its variants have any effect. They have none after a conflict. */
  readonly #acceptsGuesses: boolean;
  readonly #tasks = new Map<string, TrackedTask>();
  readonly #entries = new Map<string, TrackedEntry>();
  #followUps: FollowUp[] = [];
  #listedTables: Map<string, Promise<Entry[]>> | undefined;

  constructor(
    { store, clock, retention, flows }: TransactionDependencies,
    now: number,
    acceptsGuesses: boolean,
  ) {
    this.flows = flows;
    this.ownedEntries = new OwnedEntries(store);
    this.#store = store;
    this.now = now;
    this.lagMs = clock.lagMs ?? 0;
    this.retention = retention;
    this.#acceptsGuesses = acceptsGuesses;
  }

  /**
   * Saves a read by guessing what the record is. If the guess is wrong and the record is written, the commit conflicts.
   * The next try ignores guesses, so the caller must still call `load`.
   */
  assume(id: string, task: StoredTask | undefined): void {
    if (this.#acceptsGuesses) this.cacheRecord(id, task);
  }

  /**
   * Guesses several records, as `assume` does. Returns false if guesses are ignored, and the records must be loaded.
   */
  assumeAll(tasks: readonly StoredTask[]): boolean {
    if (this.#acceptsGuesses) for (const task of tasks) this.cacheRecord(task.id, task);
    return this.#acceptsGuesses;
  }

  /** Reads the records that are not yet loaded. A record must be loaded or guessed before `get`, `put` or `remove`. */
  async load(ids: readonly (string | undefined)[]): Promise<void> {
    const missing = ids.filter((id): id is string => id !== undefined && !this.#tasks.has(id));
    if (missing.length === 0) return;
    const found = await this.#store.read(missing);
    missing.forEach((id, index) => this.cacheRecord(id, found[index]?.task));
  }

  /** Returns a loaded record with this transaction's changes, or undefined if the task does not exist. */
  get(id: string): StoredTask | undefined {
    return this.#tasks.get(id)!.after;
  }

  /** Returns a loaded record as it was before this transaction's changes. */
  stored(id: string): StoredTask | undefined {
    return this.#tasks.get(id)!.before;
  }

  /**
   * Writes a record. The transaction keeps and changes `task`, so it must be a fresh copy. `quiet` asks that no notice
   * of the change is sent, and holds only if every write of the record in this transaction asks for it.
   */
  put(
    task: Draft<StoredTask>,
    extra?: { inputJson?: JsonText; outputJson?: JsonText; quiet?: boolean },
  ): StoredTask {
    const tracked = this.#tasks.get(task.id)!;
    task.revision = this.revision;
    tracked.after = task;
    tracked.inputJson = extra?.inputJson ?? tracked.inputJson;
    tracked.outputJson = extra?.outputJson ?? tracked.outputJson;
    tracked.quiet = extra?.quiet === true && (tracked.quiet === true || !tracked.written);
    tracked.written = true;
    return task;
  }

  remove(id: string): void {
    Object.assign(this.#tasks.get(id)!, { after: undefined, written: true });
  }

  /** Returns the inputs of loaded tasks by id, including those of tasks that this transaction has created. */
  async inputs(ids: readonly string[]): Promise<Map<string, JsonText | undefined>> {
    const inputs = new Map(ids.map((id) => [id, this.#tasks.get(id)!.inputJson]));
    const stored = ids.filter((id) => inputs.get(id) === undefined);
    const found = stored.length > 0 ? await this.#store.read(stored, 'input') : [];
    stored.forEach((id, index) => inputs.set(id, found[index]?.inputJson));
    return inputs;
  }

  /** Reads the entries that are not yet loaded, and resolves with just those that it had to read. */
  async loadEntries(addresses: readonly EntryAddress[]): Promise<[EntryAddress, Entry | undefined][]> {
    const missing = addresses.filter((address) => !this.#entries.has(addressKey(address)));
    const found = missing.length > 0 ? await this.#store.readEntries(missing) : [];
    missing.forEach((address, index) => this.#cacheEntry(address, found[index]));
    return missing.map((address, index) => [address, found[index]]);
  }

  /**
   * Reads a whole table, at most once for each transaction. The answer leaves out this transaction's changes, and the
   * commit does not conflict if the table changes.
   */
  listEntries(table: string): Promise<Entry[]> {
    return getOrCreate((this.#listedTables ??= new Map<string, Promise<Entry[]>>()), table, () =>
      this.#store.listEntries(table),
    );
  }

  /** Saves a read by guessing an entry. A wrong guess is noticed only if the entry is then written or depended on. */
  assumeEntry(address: EntryAddress, entry: Entry | undefined): void {
    if (this.#acceptsGuesses) this.#cacheEntry(address, entry);
  }

  /** Makes the commit conflict if a loaded entry has changed, even if the transaction does not write that entry. */
  dependOn(address: EntryAddress): void {
    const tracked = this.#entries.get(addressKey(address))!;
    if (!tracked.written) Object.assign(tracked, { written: true, checkOnly: true });
  }

  /** Returns a loaded entry with this transaction's changes. `value` is undefined if the entry does not exist. */
  entry(address: EntryAddress): { readonly value?: string; readonly dueAt?: number } {
    return this.#entries.get(addressKey(address))!;
  }

  /**
   * Writes an entry, or deletes it if `value` is undefined. If the entry was not loaded first, it is overwritten
   * whatever it holds, and cannot cause a conflict.
   */
  setEntry({ table, key }: EntryAddress, value: string | undefined, dueAt?: number): void {
    const name = addressKey({ table, key });
    this.#entries.set(name, {
      table,
      key,
      value,
      dueAt,
      expect: this.#entries.get(name)?.expect,
      written: true,
    });
  }

  get hasFollowUps(): boolean {
    return this.#followUps.length > 0;
  }

  followUp(work: FollowUp): void {
    this.#followUps.push(work);
  }

  /** Runs the follow-ups in rounds until none is left. A follow-up that adds another adds it to the next round. */
  async runFollowUps(): Promise<void> {
    while (this.#followUps.length > 0) {
      const waiting = this.#followUps;
      const early = waiting.filter(({ isLast }) => !isLast);
      const round = early.length > 0 ? early : waiting;
      this.#followUps = early.length > 0 ? waiting.filter(({ isLast }) => isLast) : [];
      await Promise.all([
        this.load(round.flatMap((work) => work.tasks ?? [])),
        this.loadEntries(round.flatMap((work) => work.entries ?? [])),
      ]);
      for (const work of round) await work.run();
    }
  }

  toCommit(): Commit {
    const tasks: TaskWrite[] = [];
    for (const tracked of this.#tasks.values()) if (tracked.written) tasks.push(tracked);
    const entries: EntryWrite[] = [];
    for (const tracked of this.#entries.values()) if (tracked.written) entries.push(tracked);
    this.ownedEntries.addWritesTo(entries);
    return { revision: this.revision, tasks, entries, grows: this.grows };
  }

  #cacheEntry({ table, key }: EntryAddress, entry: Entry | undefined): void {
    const name = addressKey({ table, key });
    const { value, dueAt, revision = null } = entry ?? {};
    if (!this.#entries.has(name))
      this.#entries.set(name, { table, key, value, dueAt, expect: revision, written: false });
  }

  /** Caches a record that is known to be current. Unlike `assume`, this also holds after a conflict. */
  cacheRecord(id: string, task: StoredTask | undefined): void {
    if (this.#tasks.has(id)) return;
    this.#tasks.set(id, {
      id,
      before: task,
      after: task,
      inputJson: undefined,
      outputJson: undefined,
      quiet: false,
      written: false,
    });
  }
}
