// The public `Store` interface: what a store must do to be given as the `store` option of `createQueue`.
//
// A store keeps two kinds of data. A *record* describes one task, and has the task's input and output beside it. An
// *entry* is a small named value in a table. Millrace changes both only through `commit`, which is an atomic
// compare-and-swap. A store also lists records by type and state, finds what is due, and reports changes.
//
// The types that end in `Of` take the type of a record as a parameter. The author of a store sees a record as a
// `TaskIndex`. Millrace itself sees the whole record, which is `StoredTask` in `store.ts` and is not public.

import type { JsonText } from '../model/json.js';
import type { StateCounts, TaskState } from '../model/record.js';

/**
 * The fields of a task's record that a store looks at. A record has further fields, which hold JSON data. The store
 * must keep those fields and return them unchanged.
 */
export interface TaskIndex {
  /** The task's id, which is unique in the store. */
  readonly id: string;
  /** The name of the task's type. */
  readonly type: string;
  readonly state: TaskState;
  /** The revision of the commit that last wrote the record. Millrace sets this field before it commits. */
  readonly revision: string;
  /**
   * The task's position in push order, as a safe integer that is higher for a later push. It never changes. Tasks that
   * different processes have pushed can have the same order.
   */
  readonly order: number;
  /** The time from which `takeDue` returns the task, in milliseconds since the Unix epoch. */
  readonly dueAt?: number;
  /**
   * Set on a record that is past its retention, and is kept only for callers that ask late for its result. `list`,
   * `counts` and `oldest` leave a hidden record out. `read` and `takeDue` still return it.
   */
  readonly hidden?: true;
  /**
   * The name of a table that the record owns. The store deletes all entries of that table when a commit deletes the
   * record, or writes a record that does not name the table. No entry of such a table has a `dueAt`.
   */
  readonly table?: string;
}

/** A task's record, with the input and output that are stored beside it. */
export interface TaskValuesOf<Task> {
  readonly task: Task;
  /** The task's input as JSON text. It may be left out where the caller has not asked for it. */
  readonly inputJson?: JsonText;
  /** The output of a task that has succeeded, as JSON text. It may be left out where it was not asked for. */
  readonly outputJson?: JsonText;
}

/** A write that creates, replaces or deletes one task's record. A commit has at most one write for each id. */
export interface TaskWriteOf<Task> {
  readonly id: string;
  /**
   * The record as the writer last saw it. The commit conflicts unless the stored record has the same `revision`. If
   * `before` is absent, the commit conflicts unless the store has no record with this id.
   */
  readonly before?: Task;
  /** The new record. If `after` is absent, the store deletes the record with its input and output. */
  readonly after?: Task;
  /** The task's input. If it is absent, the store keeps the input that it has. */
  readonly inputJson?: JsonText;
  /**
   * The task's output. If it is absent, the store keeps the output that it has. The store drops the output when it
   * writes a record whose state is not `succeeded`.
   */
  readonly outputJson?: JsonText;
  /** True for a change that makes no difference to anyone who watches the task. Listeners are not told of it. */
  readonly quiet?: boolean;
}

/** The name of an entry. A key is unique within its table, and a table needs no step to create it. */
export interface EntryAddress {
  readonly table: string;
  readonly key: string;
}

/** A small named value that is kept beside the records. It describes a worker or a schedule, for example. */
export interface Entry extends EntryAddress {
  /** Text that the store keeps unchanged. It may be empty, and it need not be JSON. */
  readonly value: string;
  /** The revision of the commit that last wrote the entry. The store copies it from the commit. */
  readonly revision: string;
  /** The time from which `takeDue` returns the entry, in milliseconds since the Unix epoch. */
  readonly dueAt?: number;
}

/** A write that creates, replaces or deletes one entry, or only makes the commit depend on the entry. */
export interface EntryWrite extends EntryAddress {
  /**
   * The revision that the entry must have, or the commit conflicts. Null means that the entry must not exist. If
   * `expect` is absent, the write applies whatever the store holds.
   */
  readonly expect?: string | null;
  /** The new value. If `value` is absent, the store deletes the entry. */
  readonly value?: string;
  /** The new due time. If `dueAt` is absent, the entry loses any due time that it had. */
  readonly dueAt?: number;
  /** A hint that the entry has no `dueAt` and never had one, so the store need not update its index of due times. */
  readonly untimed?: boolean;
  /** If true, the store only compares the entry's revision with `expect`. It neither writes nor deletes the entry. */
  readonly checkOnly?: boolean;
}

/** A set of writes that the store applies together or not at all. */
export interface CommitOf<Task> {
  /** The revision of every record and entry that the commit writes: eight letters and digits, never used before. */
  readonly revision: string;
  readonly tasks: readonly TaskWriteOf<Task>[];
  readonly entries: readonly EntryWrite[];
  /**
   * True if the commit adds new work or data, as a push does. A store that is out of room rejects such a commit with
   * the code `QUEUE_FULL`. It should still apply other commits, so that the tasks that it holds can finish.
   */
  readonly grows?: boolean;
}

/** A record's position in the order of `list`. */
export interface Position {
  readonly order: number;
  readonly id: string;
}

/** Selects one page of records for `list`. */
export interface StoreQuery {
  /** If given, only records of this type are listed. */
  readonly type?: string;
  /** If given, only records in this state are listed. */
  readonly state?: TaskState;
  /** The last position of the previous page. Only positions that come strictly later in the list are returned. */
  readonly after?: Position;
  /** The largest number of positions to return. */
  readonly limit: number;
}

/** The records and entries that one call of `takeDue` has taken. */
export interface Due {
  /** The ids of the tasks that are due. */
  readonly tasks: string[];
  /** The addresses of the entries that are due. */
  readonly entries: EntryAddress[];
  /**
   * The earliest time at which a record or entry is due after this call. One that is being held counts with the end of
   * its hold. `nextAt` is absent if nothing has a due time.
   */
  readonly nextAt?: number;
}

/** Receives the changes that a subscription reports. */
export interface ListenerOf<Task> {
  /**
   * Called with records as a commit has written them. A task that has succeeded comes with its output. The store may
   * leave out a large output, which Millrace then reads.
   */
  changed(changes: readonly TaskValuesOf<Task>[]): void;
  /** Called when changes may have been missed, such as after a lost connection. Millrace then reads the records. */
  gap(): void;
}

/** One listener's subscription to changes. */
export interface Subscription {
  /**
   * Resolves once the store is listening. It is absent if the store is listening already. It rejects with the code
   * `UNAVAILABLE` if the store cannot be reached. The store must then keep trying by itself, and call the listener's
   * `gap` when it succeeds.
   */
  readonly ready?: Promise<void>;
  /** Ends the subscription. The listener is not called afterwards. */
  close(): void;
}

/** Keeps records and entries, and reports changes of records. A store knows no rule of a task's life. */
export interface StoreOf<Task> {
  /**
   * Applies all writes of the commit atomically, and resolves with true. If any record or entry does not have the
   * revision that its write expects, the commit *conflicts*: the store writes nothing and resolves with false.
   */
  commit(commit: CommitOf<Task>): Promise<boolean>;
  /**
   * Returns one item for each id, in the order of `ids`. The item is undefined if the store has no such record.
   * `values` asks for the inputs too (`'input'`), or for the inputs and the outputs (`'all'`).
   */
  read(ids: readonly string[], values?: 'input' | 'all'): Promise<(TaskValuesOf<Task> | undefined)[]>;
  /** Returns the positions of the matching records: the highest `order` first, and equal orders by ascending id. */
  list(query: StoreQuery): Promise<Position[]>;
  /** Returns the number of records in each state, by type. A type with no record to count is left out. */
  counts(): Promise<Map<string, StateCounts>>;
  /** Returns, by type, the id of the record with the lowest `order` among the type's records in `state`. */
  oldest(state: TaskState): Promise<Map<string, string>>;
  /** Returns one item for each address, in the same order. The item is undefined if the store has no such entry. */
  readEntries(addresses: readonly EntryAddress[]): Promise<(Entry | undefined)[]>;
  /** Returns all entries of a table, in any order. */
  listEntries(table: string): Promise<Entry[]>;
  /**
   * Returns up to `limit` records and entries, counted together, whose `dueAt` is at or before `now`. The earliest are
   * taken first, and records with the same due time are taken in push order.
   *
   * The store then *holds* what it has returned: no call returns it again before `holdUntil`. At that time it is due
   * again, unless a commit has changed its `dueAt`. So if the caller dies, another process gets its work. A hold
   * changes neither the `dueAt` nor the revision that a read returns.
   */
  takeDue(now: number, holdUntil: number, limit: number): Promise<Due>;
  /**
   * Reports to the listener the records that any process commits, in the order of the commits. Quiet writes, deletions
   * and entries are not reported.
   *
   * `topic` names the changes that the listener needs (see `topics.ts`), so that a store can send fewer. A store may
   * ignore the topic and report every change to every listener.
   */
  subscribe(topic: string, listener: ListenerOf<Task>): Subscription;
  /** Returns whether the store can be reached at this moment. */
  isReady(): boolean;
  /** Releases the store's connections and timers. A queue never closes a store that it was given as an option. */
  close(): Promise<void>;
}

/** The type of the `store` option. */
export type Store = StoreOf<TaskIndex>;
