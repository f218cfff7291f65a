import type { RecordFeed, WatchFilter } from '../model/backend.js';
import { ignore, isMillraceError, MillraceError, taskNotFoundError } from '../model/errors.js';
import { MAX_WATCH_BACKLOG, MAX_WATCH_BACKLOG_LENGTH } from '../model/limits.js';
import { isFinal, type RawRecord } from '../model/record.js';
import { hasMetadataStub } from '../store/overflow-stubs.js';
import type { TaskStore, StoredTask, Subscription, TaskValues } from '../store/store.js';
import { copyWith } from '../store/task-copy.js';
import { ALL_TASKS, changeTopic, resultTopic } from '../store/topics.js';
import { Notifier, sleep } from '../util/async.js';
import type { Clock } from '../util/clock.js';
import { isPastRetention } from './lifecycle.js';
import { RECORDS_PER_READ, type RecordReader } from './records.js';

/** The pause before values are read again while the store is unreachable. */
const RETRY_MS = 250;
/** The store's notices can be lost, so a watch of one task also reads the task's record this often. */
const AUDIT_MS = 2000;

export interface FeedParts {
  readonly store: TaskStore;
  readonly records: RecordReader;
  readonly clock: Clock;
  onClose(): void;
}

/**
 * Serves one call of `watch`. It subscribes to the store's notices of changed records, and buffers the records without
 * their inputs and outputs. Those are read only when the watcher asks for the next records. A watch of one task starts
 * with the task's current record, and ends with its final one.
 */
export class StoreFeed implements RecordFeed {
  readonly ready: Promise<void>;
  readonly #parts: FeedParts;
  readonly #filter: WatchFilter;
  readonly #subscriptions: Subscription[];
  readonly #changed = new Notifier();
  #backlog: StoredTask[] = [];
  /** How many records at the start of `#backlog` the watcher has already been given. */
  #taken = 0;
  /** The length as JSON of the records that the watcher has yet to be given. */
  #backlogLength = 0;
  /** The error that stopped the feed. `next` throws it once the backlog is empty. */
  #failure: unknown;
  #isListening = true;
  #auditTimer: NodeJS.Timeout | undefined;
  /** The last record that was buffered. A watch of one task uses it to skip repeats. */
  #latest: StoredTask | undefined;
  #noticeCount = 0;

  constructor(parts: FeedParts, filter: WatchFilter) {
    this.#parts = parts;
    this.#filter = filter;
    const { id } = filter;
    const listener = {
      changed: (changes: readonly TaskValues[]) => this.#onNotices(changes),
      gap: () => void this.#readWatchedTask().catch(ignore),
    };
    const topics = id === undefined ? [ALL_TASKS] : [changeTopic(id), resultTopic(id)];
    this.#subscriptions = topics.map((topic) => parts.store.subscribe(topic, listener));
    if (id !== undefined) this.#auditTimer = setInterval(listener.gap, AUDIT_MS);
    this.ready = Promise.all(
      this.#subscriptions.map((subscription) => subscription.ready ?? Promise.resolve()),
    )
      .then(() => this.#readWatchedTask())
      .catch((error: unknown) => this.#stop(error));
  }

  async next(): Promise<RawRecord[] | undefined> {
    for (;;) {
      const tasks = this.#backlog.slice(this.#taken, this.#taken + RECORDS_PER_READ);
      if (tasks.length > 0) {
        const records = await this.#takeFromBacklog(tasks);
        if (records) return records;
      } else if (this.#isListening) {
        await this.#changed.wait();
      } else if (this.#failure) {
        throw this.#failure;
      } else {
        return undefined;
      }
    }
  }

  close(): void {
    this.#backlog = [];
    this.#taken = 0;
    this.#stop();
  }

  /**
   * Reads the values of the next buffered records, and removes those records from the backlog. It resolves with
   * undefined if the store is closed or, after a pause, if the store is unreachable.
   */
  async #takeFromBacklog(tasks: StoredTask[]): Promise<RawRecord[] | undefined> {
    const { store, records } = this.#parts;
    try {
      const ids = tasks.map((task) => task.id);
      const values = await store.read(ids, 'all');
      const fullRecords = await Promise.all(
        tasks.map((noticed, index) => {
          const { task: current, inputJson, outputJson } = values[index] ?? {};
          const task = hasMetadataStub(noticed)
            ? copyWith(noticed, { metadata: current?.metadata })
            : noticed;
          const found = { task, inputJson, outputJson: task.state === 'succeeded' ? outputJson : '' };
          return records.toFullRecord(found, this.#filter.id !== undefined && index === tasks.length - 1);
        }),
      );
      // Only the current state of nodes and steps can be read, so all these records share one reading.
      const { nodes, steps } = fullRecords.at(-1)!;
      if (steps) for (const record of fullRecords) record.steps = steps;
      if (nodes) for (const record of fullRecords) record.nodes = nodes;
      this.#taken += tasks.length;
      for (const task of tasks) this.#backlogLength -= JSON.stringify(task).length;
      if (this.#taken * 2 >= this.#backlog.length) {
        this.#backlog = this.#backlog.slice(this.#taken);
        this.#taken = 0;
      }
      return fullRecords;
    } catch (error) {
      if (isMillraceError(error, 'CLOSED')) this.close();
      else if (isMillraceError(error, 'UNAVAILABLE')) await sleep(RETRY_MS);
      else throw error;
      return undefined;
    }
  }

  #onNotices(changes: readonly TaskValues[]): void {
    const { id, type } = this.#filter;
    for (const { task } of changes) {
      if ((id ?? task.id) !== task.id || (type ?? task.type) !== task.type) continue;
      this.#noticeCount++;
      this.#add(task);
    }
  }

  #add(task: StoredTask): void {
    if (!this.#isListening) return;
    const behind = this.#backlog.length - this.#taken;
    if (behind >= MAX_WATCH_BACKLOG || this.#backlogLength >= MAX_WATCH_BACKLOG_LENGTH) {
      const message = `The watcher fell ${behind} changes behind. Read faster, or watch one type or id.`;
      this.#stop(new MillraceError('QUEUE_FULL', message));
      // The backlog is dropped to free its memory, because the watcher may never read again.
      return this.close();
    }
    const watchesOneTask = this.#filter.id !== undefined;
    if (watchesOneTask && task.revision === this.#latest?.revision) return;
    this.#latest = task;
    this.#backlog.push(task);
    this.#backlogLength += JSON.stringify(task).length;
    if (watchesOneTask && isFinal(task.state)) this.#stop();
    this.#changed.notify();
  }

  /** For a watch of one task, reads the record and buffers it if its state differs from the last one buffered. */
  async #readWatchedTask(): Promise<void> {
    const { id } = this.#filter;
    if (id === undefined || !this.#isListening) return;
    const notices = this.#noticeCount;
    const [found] = await this.#parts.store.read([id]);
    // A notice that came during the read may be newer than the record that was read.
    if (notices !== this.#noticeCount) return;
    const first = this.#latest === undefined;
    if (!found || (first && isPastRetention(found.task, this.#parts.clock.now())))
      this.#stop(taskNotFoundError(id));
    else if (found.task.state !== this.#latest?.state) this.#add(found.task);
  }

  /** Stops listening. The watcher can still read the records that are buffered. */
  #stop(failure?: unknown): void {
    if (!this.#isListening) return;
    this.#isListening = false;
    this.#failure = failure;
    clearInterval(this.#auditTimer);
    for (const subscription of this.#subscriptions) subscription.close();
    this.#changed.notify();
    this.#parts.onClose();
  }
}
