import type { StateCounts, TaskState } from '../model/record.js';
import { getOrCreate } from '../util/collections.js';
import { readLimits } from './adapter-limits.js';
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
import { GroupTurns } from './group-turns.js';
import { readAllTasks } from './positions.js';
import { RankedSet, type RankedHandle } from './ranked-set.js';
import { LocalWakeups } from './ready-listeners.js';
import type {
  Commit,
  Due,
  Entry,
  EntryAddress,
  StoreListener,
  Position,
  TaskStore,
  StoredTask,
  StoreQuery,
  Subscription,
  TaskValues,
} from './store.js';
import { ALL_TASKS } from './topics.js';
import { typeLimitedBy } from './type-limits.js';

/** How often the adapter polls for the work of other processes. A subscription omits quiet writes and entries. */
const POLL_MS = 500;

/** The ready tasks of one type in the order in which they are claimed, as far as this process knows them. */
class KnownReadyTasks {
  /** The time, by `performance.now()`, at which the store's list of queued tasks should be read again. */
  staleAt = 0;
  readonly grouped = new GroupTurns();
  /** The tasks without a group. */
  readonly #ranked = new RankedSet<StoredTask>();
  readonly #handles = new Map<string, RankedHandle<StoredTask>>();

  /** Notes a task's latest record. A task that is deleted or not ready is forgotten. */
  update(id: string, task: StoredTask | undefined): void {
    this.#ranked.remove(this.#handles.get(id));
    this.grouped.update(id, task);
    if (task && isReadyTask(task) && task.group === undefined)
      this.#handles.set(id, this.#ranked.add(task, -(task.priority ?? 0), task.order));
    else this.#handles.delete(id);
  }

  /** Returns the ids of the first tasks without a group. */
  first(count: number): string[] {
    const ids: string[] = [];
    for (const { id } of this.#ranked.ascending()) if (ids.push(id) === count) break;
    return ids;
  }
}

/**
 * Adds claims to a user's own store, because the public `Store` interface has no method for them. The adapter reads a
 * type's queued tasks, chooses among them in this process and commits the choice. If another process has taken one of
 * the tasks, that commit conflicts. So the adapter is correct with any number of processes, but it is slow.
 */
export class ClaimAdapter implements ClaimingStore {
  readonly #store: TaskStore;
  /** The ready tasks of each type that this process has tried to claim. */
  readonly #known = new Map<string, KnownReadyTasks>();
  readonly #wakeups = new LocalWakeups();
  #subscription: Subscription | undefined;

  constructor(store: TaskStore) {
    this.#store = store;
  }

  async commit(commit: Commit): Promise<boolean> {
    if (!(await this.#store.commit(commit))) return false;
    for (const { id, before, after } of commit.tasks) this.#noteChange((after ?? before!).type, id, after);
    for (const write of commit.entries) {
      const type = write.checkOnly ? undefined : typeLimitedBy(write);
      if (type !== undefined && this.#known.has(type)) this.#wakeups.wake(type);
    }
    return true;
  }

  async commitAndClaim(commit: Commit, request: ClaimRequest): Promise<ClaimResult | undefined> {
    if (commit.tasks.length + commit.entries.length > 0 && !(await this.commit(commit))) return undefined;
    this.#subscription ??= this.#store.subscribe(ALL_TASKS, {
      changed: (changes) => changes.forEach(({ task }) => this.#noteChange(task.type, task.id, task)),
      gap: () => this.#known.forEach((known) => (known.staleAt = 0)),
    });
    const rules = new ClaimRules(request);
    const types: TypeClaim[] = [];
    try {
      for (const [index, wanted] of request.types.entries()) {
        // Each type has its own commit, which needs its own revision. Three base-36 digits cover any request's types.
        const revision = request.revision.slice(0, -3) + index.toString(36).padStart(3, '0');
        types.push(await this.#claim(wanted, rules, { ...commit, revision }, request.now));
      }
    } catch (error) {
      return { failure: error as Error };
    }
    return { types };
  }

  onceReady(type: string, listener: ReadyListener): () => void {
    const timer = setTimeout(() => this.#wakeups.wake(type), POLL_MS);
    const remove = this.#wakeups.once(type, () => {
      clearTimeout(timer);
      listener();
    });
    return () => {
      clearTimeout(timer);
      remove();
    };
  }

  onceDueSoon(listener: () => void): () => void {
    const timer = setTimeout(listener, POLL_MS);
    return () => clearTimeout(timer);
  }

  async largestGroups(type: string, count: number): Promise<GroupBacklog[]> {
    const turns = new GroupTurns();
    for await (const tasks of readAllTasks(this.#store, type, 'queued'))
      for (const task of tasks) turns.update(task.id, task);
    if (turns.isEmpty) return [];
    const { reader } = await readLimits(this.#store, type, true);
    return turns.largest(count, (group) => reader.running(type, group));
  }

  read(ids: readonly string[], values?: 'input' | 'all'): Promise<(TaskValues | undefined)[]> {
    return this.#store.read(ids, values);
  }

  list(query: StoreQuery): Promise<Position[]> {
    return this.#store.list(query);
  }

  counts(): Promise<Map<string, StateCounts>> {
    return this.#store.counts();
  }

  oldest(state: TaskState): Promise<Map<string, string>> {
    return this.#store.oldest(state);
  }

  readEntries(addresses: readonly EntryAddress[]): Promise<(Entry | undefined)[]> {
    return this.#store.readEntries(addresses);
  }

  listEntries(table: string): Promise<Entry[]> {
    return this.#store.listEntries(table);
  }

  takeDue(now: number, holdUntil: number, limit: number): Promise<Due> {
    return this.#store.takeDue(now, holdUntil, limit);
  }

  subscribe(topic: string, listener: StoreListener): Subscription {
    return this.#store.subscribe(topic, listener);
  }

  isReady(): boolean {
    return this.#store.isReady();
  }

  /** Ends the adapter's subscription. The wrapped store belongs to the user, and is left open. */
  async close(): Promise<void> {
    this.#subscription?.close();
  }

  /** Notes a committed change. Any change but a start may let a claim succeed, so it wakes a listener. */
  #noteChange(type: string, id: string, task: StoredTask | undefined): void {
    const known = this.#known.get(type);
    known?.update(id, task);
    if (known && task?.state !== 'running') this.#wakeups.wake(type);
  }

  /**
   * Claims tasks of one type in a commit of their own. That commit repeats the `checkOnly` conditions of the commit
   * that came with the request, such as that the worker still has its lease.
   */
  async #claim(
    wanted: TypeRequest,
    rules: ClaimRules,
    accompanying: Commit,
    now: number,
  ): Promise<TypeClaim> {
    const { type } = wanted;
    const { revision } = accompanying;
    this.#wakeups.clear(type);
    const listed = await this.#candidates(wanted, rules.candidatesFor(wanted), now);
    const known = this.#known.get(type)!;
    if (listed.length === 0 && known.grouped.isEmpty) return { type, tasks: [], stop: 'empty' };
    const { reader, conditions } = await readLimits(this.#store, type, !known.grouped.isEmpty);
    // Any process may have lifted a group's limit, so no group stays parked from one claim to the next.
    known.grouped.unpark();
    const records = listed.map(({ task }) => task);
    const selection = rules.select(wanted, records, known.grouped, reader);
    const { tasks, writes: entries, typesToWake, takeTurns, ...rest } = selection;
    const chosen = takeTurns && tasks.length > 0 ? await this.#readChosen(known, tasks) : listed;
    const writes = tasks.map((before) => ({
      id: before.id,
      before,
      after: { ...rules.begin(before), revision },
    }));
    const checks = [...accompanying.entries.filter(({ checkOnly }) => checkOnly), ...conditions];
    const commit = { revision, tasks: writes, entries: [...checks, ...entries] };
    if (!chosen || (writes.length + entries.length > 0 && !(await this.#store.commit(commit)))) {
      this.#wakeups.wake(type);
      return { type, tasks: [], stop: 'more' };
    }
    takeTurns?.();
    for (const { id } of writes) known.update(id, undefined);
    if (rest.stop === 'more') this.#wakeups.wake(type);
    for (const other of typesToWake) this.#wakeups.wake(other);
    const claimed = writes.map(({ after }, index) => ({ task: after, inputJson: chosen[index]!.inputJson }));
    return { type, tasks: claimed, ...rest };
  }

  /** Reads the tasks that were chosen from known records. Resolves with undefined if any of them has changed since. */
  async #readChosen(known: KnownReadyTasks, tasks: readonly StoredTask[]): Promise<TaskValues[] | undefined> {
    const ids = tasks.map(({ id }) => id);
    const found = await this.#store.read(ids, 'input');
    const changed = tasks.flatMap(({ revision }, index) =>
      found[index]?.task.revision === revision ? [] : index,
    );
    for (const index of changed) known.update(ids[index]!, found[index]?.task);
    return changed.length === 0 ? (found as TaskValues[]) : undefined;
  }

  /** Reads the first ready tasks from the store. A known task that turns out not to be ready is forgotten. */
  async #candidates({ type, only }: TypeRequest, count: number, now: number): Promise<TaskValues[]> {
    const known = getOrCreate(this.#known, type, () => new KnownReadyTasks());
    if (performance.now() >= known.staleAt) await this.#listQueued(type, known);
    for (;;) {
      const ids = only === undefined ? known.first(count) : [only];
      const found = ids.length > 0 ? await this.#store.read(ids, 'input') : [];
      const ready = found.filter((values, index): values is TaskValues => {
        const isStillReady =
          values?.task.type === type && isReadyTask(values.task) && !hasExpired(values.task, now);
        // The id may now belong to a new task that has a group.
        const isListed = isStillReady && (only !== undefined || values.task.group === undefined);
        if (!isListed) known.update(ids[index]!, isStillReady ? values.task : undefined);
        return isListed;
      });
      if (ready.length === ids.length || only !== undefined) return ready;
    }
  }

  async #listQueued(type: string, known: KnownReadyTasks): Promise<void> {
    const start = performance.now();
    const queued: StoredTask[] = [];
    for await (const tasks of readAllTasks(this.#store, type, 'queued')) queued.push(...tasks);
    // The oldest go first, so that new groups join the line in the order of their pushes.
    for (const task of queued.reverse()) known.update(task.id, task);
    // A long backlog is listed less often, so that listing takes a tenth of the time at most.
    known.staleAt = start + Math.max(POLL_MS, 10 * (performance.now() - start));
  }
}
