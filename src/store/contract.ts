import type { JsonText } from '../core/json.js';
import type { StateCounts, TaskState } from '../core/record.js';

// What a store must do. This much is public; the rest of a record, in store.ts, is not.

/** The fields of a record that a store looks at. The others are JSON data, which it keeps as they are. */
export interface TaskIndex {
  readonly id: string;
  readonly type: string;
  readonly state: TaskState;
  /** The revision of the commit that last wrote it. */
  readonly revision: string;
  /** Its place in push order. It never changes. */
  readonly order: number;
  /** When `takeDue` should hand it out. */
  readonly dueAt?: number;
  /** Past its retention and kept for late waiters only: left out of lists and counts. */
  readonly hidden?: true;
  /** A table of untimed entries that goes when the record does. */
  readonly table?: string;
}

export interface TaskValuesOf<Task> {
  readonly task: Task;
  readonly inputJson?: JsonText;
  readonly outputJson?: JsonText;
}

export interface TaskWriteOf<Task> {
  readonly id: string;
  /** What the record must still be, by revision. Absent: there must be none. */
  readonly before?: Task;
  /** Absent: delete it, with its values. */
  readonly after?: Task;
  readonly inputJson?: JsonText;
  /** Kept for as long as the state is `succeeded`. */
  readonly outputJson?: JsonText;
  /** A change that nobody watching would see, so no notice is sent. */
  readonly quiet?: boolean;
}

export interface EntryAddress {
  readonly table: string;
  readonly key: string;
}

/** A small named value beside the records: a worker, a schedule, the end of a key's line. */
export interface Entry extends EntryAddress {
  readonly value: string;
  readonly revision: string;
  readonly dueAt?: number;
}

export interface EntryWrite extends EntryAddress {
  /** The revision that it must still have. Null: it must not exist. Absent: write regardless. */
  readonly expect?: string | null;
  /** Absent: delete it. */
  readonly value?: string;
  readonly dueAt?: number;
  /** It has no `dueAt` and never had one. */
  readonly untimed?: boolean;
  /** It is only compared with `expect`, and left as it is. */
  readonly checkOnly?: boolean;
}

export interface CommitOf<Task> {
  /** Eight letters and digits, never used before. */
  readonly revision: string;
  readonly tasks: readonly TaskWriteOf<Task>[];
  readonly entries: readonly EntryWrite[];
  /** It takes on new work or data, so a store that is out of room refuses it with `QUEUE_FULL`. */
  readonly grows?: boolean;
}

export interface Position {
  readonly order: number;
  readonly id: string;
}

export interface StoreQuery {
  readonly type?: string;
  readonly state?: TaskState;
  /** Only what comes strictly later in the list than this. */
  readonly after?: Position;
  readonly limit: number;
}

export interface Due {
  readonly tasks: string[];
  readonly entries: EntryAddress[];
  /** When the next one is due, held ones included. */
  readonly nextAt?: number;
}

export interface ListenerOf<Task> {
  /** A task that succeeded comes with its output, unless that is large. */
  changed(changes: readonly TaskValuesOf<Task>[]): void;
  /** Notices may have been missed. */
  gap(): void;
}

export interface Subscription {
  /** Absent if it is listening already. Rejects with `UNAVAILABLE`; the store then keeps trying by itself. */
  readonly ready?: Promise<void>;
  close(): void;
}

/** Keeps records and tells of their changes. It knows no rule of a task's life. */
export interface StoreOf<Task> {
  /** Applies all of the writes, or none and false if any record or entry is not as expected. */
  commit(commit: CommitOf<Task>): Promise<boolean>;
  /** In the order of `ids`. `values` asks for the inputs, or for inputs and outputs. */
  read(ids: readonly string[], values?: 'input' | 'all'): Promise<(TaskValuesOf<Task> | undefined)[]>;
  /** Highest `order` first, then by id. */
  list(query: StoreQuery): Promise<Position[]>;
  /** By type, for the types that have records. */
  counts(): Promise<Map<string, StateCounts>>;
  /** By type, the id with the lowest `order` among those in `state`. */
  oldest(state: TaskState): Promise<Map<string, string>>;
  readEntries(addresses: readonly EntryAddress[]): Promise<(Entry | undefined)[]>;
  listEntries(table: string): Promise<Entry[]>;
  /**
   * What is due by `now`, earliest first and then in push order. Each is held back from other callers until
   * `holdUntil`, when it is due again unless a commit has changed its `dueAt`.
   */
  takeDue(now: number, holdUntil: number, limit: number): Promise<Due>;
  /**
   * Tells of the commits of every process, in their order. `topic` only lets a store send less (see `topics.ts`):
   * it may as well tell every listener of every write that is neither quiet nor a deletion.
   */
  subscribe(topic: string, listener: ListenerOf<Task>): Subscription;
  /** Whether it can be reached right now. */
  isReady(): boolean;
  close(): Promise<void>;
}

export type Store = StoreOf<TaskIndex>;
