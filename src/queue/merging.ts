// Merges a push with `unique`, `throttle` or `debounce` into an earlier task. A merged push leaves no record under its
// own id, so nothing would show that it has been made before. If it can be sent again, an entry in the table `merged`
// therefore keeps its answer for a while. A repeat gets that answer and changes nothing.
import type { PushSpec } from '../model/backend.js';
import { isMergeable } from '../model/push-options.js';
import { isFinal } from '../model/record.js';
import type { EntryAddress, StoredTask } from '../store/store.js';
import { TABLES } from '../store/tables.js';
import { parseEntry } from '../store/type-limits.js';
import { lineOf } from './key-line.js';
import { isLive } from './key-values.js';
import { postponeDebounced } from './lifecycle.js';
import { debounceLineKey, throttleAddress, UniqueValues, type UniqueTask } from './merge-keys.js';
import type { Transaction } from './transaction.js';

/** How long the answer to a merged push is kept. A child's is kept for as long as its parent can push it again. */
const ANSWER_KEPT_MS = 3_600_000;

/** The value of an entry in the table `merged`. */
interface MergeAnswer {
  readonly type: string;
  /** The id of the task that the push was merged into. */
  readonly task: string;
  readonly parent?: string;
}

const answerAddress = ({ id }: PushSpec): EntryAddress => ({ table: TABLES.merged, key: id });
const asUniqueTask = ({ id, type, settings }: PushSpec): UniqueTask => ({
  id,
  type,
  unique: settings?.unique,
});

/** Returns the entry that names the earlier task for a push with `throttle` or `debounce`. */
function addressOf({ type, settings }: PushSpec): EntryAddress | undefined {
  const { throttle, debounce } = settings ?? {};
  if (throttle) return throttleAddress(type, throttle.key);
  return debounce && lineOf({ type, key: debounceLineKey(debounce.key) });
}

/** Whether a debounced task can still be given another input. */
function hasNotStarted(task: StoredTask | undefined): task is StoredTask {
  const isWaiting = task?.state === 'scheduled' || task?.state === 'queued';
  return isWaiting && task.history === undefined && task.run?.startedAt === undefined;
}

/** Decides which pushes of one transaction are merged. The caller takes the pushes in order. */
export class PushMerger {
  readonly #tx: Transaction;
  readonly #values: UniqueValues;
  /** The debounced tasks that this transaction has added, by their line. They join it only in a follow-up. */
  readonly #addedToLines = new Map<string, string>();

  private constructor(tx: Transaction, values: UniqueValues) {
    this.#tx = tx;
    this.#values = values;
  }

  static async load(tx: Transaction, all: readonly PushSpec[]): Promise<PushMerger> {
    const specs = all.filter(({ settings }) => isMergeable(settings));
    const answers = specs.filter(({ hasNewId }) => !hasNewId).map(answerAddress);
    const loadThrottledAndDebounced = async (): Promise<void> => {
      const addresses = specs.flatMap((spec) => addressOf(spec) ?? []);
      await tx.loadEntries([...answers, ...addresses]);
      await tx.load(addresses.map((address) => tx.entry(address).value));
    };
    const [values] = await Promise.all([
      UniqueValues.load(tx, specs.map(asUniqueTask)),
      loadThrottledAndDebounced(),
    ]);
    return new PushMerger(tx, values);
  }

  /** Whether the push has been merged before, so that it changes nothing. */
  isRepeat(spec: PushSpec): boolean {
    return isMergeable(spec.settings) && this.#earlierAnswer(spec) !== undefined;
  }

  /** Returns the pushes that would add a task. It changes nothing. */
  addingAmong(specs: readonly PushSpec[]): readonly PushSpec[] {
    const seen = new Set<string>();
    return specs.filter((spec) => {
      if (!isMergeable(spec.settings)) return true;
      if ((this.#earlierAnswer(spec) ?? this.#earlierTask(spec)) !== undefined) return false;
      const name = JSON.stringify([spec.type, spec.settings!.unique, addressOf(spec)]);
      return !seen.has(name) && seen.add(name);
    });
  }

  /**
   * Merges a push, and returns the id of its task. If it returns undefined, the caller adds a task and calls
   * `noteAdded`.
   */
  merge(spec: PushSpec): string | undefined {
    if (!isMergeable(spec.settings)) return undefined;
    const tx = this.#tx;
    const answered = this.#earlierAnswer(spec);
    const task = answered ?? this.#earlierTask(spec);
    if (task === undefined || answered !== undefined) return task;
    if (spec.settings!.debounce) postponeDebounced(tx, tx.get(task)!, spec);
    // The task that a resent push has itself added may have been stored between two reads of this transaction.
    if (spec.hasNewId || task === spec.id) return task;
    tx.grows = true;
    const answer: MergeAnswer = { type: spec.type, task, parent: spec.parent };
    tx.setEntry(answerAddress(spec), JSON.stringify(answer), tx.now + ANSWER_KEPT_MS);
    return task;
  }

  noteAdded(spec: PushSpec): void {
    if (!isMergeable(spec.settings)) return;
    const tx = this.#tx;
    const { throttle, debounce } = spec.settings!;
    // Another try of the same push may be merged meanwhile, and both must get the same answer.
    if (!spec.hasNewId) tx.dependOn(answerAddress(spec));
    if (throttle) tx.setEntry(addressOf(spec)!, spec.id, tx.now + throttle.per);
    else if (debounce) this.#addedToLines.set(addressOf(spec)!.key, spec.id);
    else this.#values.take(asUniqueTask(spec));
  }

  /**
   * Takes the value of `unique` for a failed task that `spec` has pushed again. Returns false if another task has it.
   */
  mayRestart(task: StoredTask, spec: PushSpec): boolean {
    return task.unique === undefined || (task.unique === spec.settings?.unique && this.#values.take(task));
  }

  #earlierAnswer(spec: PushSpec): string | undefined {
    const answer = spec.hasNewId
      ? undefined
      : parseEntry<MergeAnswer>(this.#tx.entry(answerAddress(spec)).value);
    return answer?.type === spec.type ? answer.task : undefined;
  }

  #earlierTask(spec: PushSpec): string | undefined {
    const tx = this.#tx;
    const address = addressOf(spec);
    if (!address) return this.#values.holderOf(asUniqueTask(spec));
    const entry = tx.entry(address);
    // A task that has been deleted has no handle to give.
    if (spec.settings!.throttle) return isLive(entry, tx.now) ? tx.get(entry.value!)?.id : undefined;
    const last = this.#addedToLines.get(address.key) ?? entry.value;
    return last !== undefined && hasNotStarted(tx.get(last)) ? last : undefined;
  }
}

/** Deletes the answers that are due. A handler pushes again at each replay, so an unfinished parent's are kept. */
export async function expireMergedPushes(tx: Transaction, addresses: readonly EntryAddress[]): Promise<void> {
  await tx.loadEntries(addresses);
  const due = addresses.filter((address) => !isLive(tx.entry(address), tx.now));
  const parents = due.map((address) => parseEntry<MergeAnswer>(tx.entry(address).value)?.parent);
  await tx.load(parents);
  due.forEach((address, index) => {
    const parent = parents[index] === undefined ? undefined : tx.get(parents[index]);
    if (parent && !isFinal(parent.state))
      tx.setEntry(address, tx.entry(address).value, tx.now + ANSWER_KEPT_MS);
    else tx.setEntry(address, undefined);
  });
}
