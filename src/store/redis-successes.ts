import { getOrCreate } from '../util/collections.js';
import { addToNotice, type BodyEncoder, type RecordGroup } from './redis-format.js';
import type { StoredTask, TaskWrite } from './store.js';
import { resultTopic } from './topics.js';

/** The script passes two arguments for each task to one command, and some servers take fewer than 4,000. */
const MAX_TASKS = 1990;

/**
 * Running tasks of one type that succeed in one commit and get the same due time. The commit script builds all their
 * writes from their notices, so each id and record is sent to Redis only once.
 */
export class SuccessBatch {
  readonly type: string;
  readonly dueAt: number;
  /** The new records with their outputs, by topic. */
  readonly notices = new Map<string, RecordGroup[]>();
  /** The revisions that the old records must have, by topic. */
  readonly #expected = new Map<string, string[]>();
  #size = 0;

  constructor({ type, dueAt }: StoredTask) {
    this.type = type;
    this.dueAt = dueAt!;
  }

  /** Returns whether the write does nothing but move a record from `running` to `succeeded` and store its output. */
  static isPlainSuccess({ before, after, inputJson, outputJson, quiet }: TaskWrite): boolean {
    if (before?.state !== 'running' || after?.state !== 'succeeded' || before.order !== after.order)
      return false;
    if (before.hidden || after.hidden || before.table !== undefined || after.dueAt === undefined)
      return false;
    return before.type === after.type && !quiet && inputJson === undefined && Boolean(outputJson);
  }

  /** The revisions that the records must have, in the order of the notices. */
  get expected(): string {
    let text = '';
    for (const revisions of this.#expected.values()) text += revisions.join('');
    return text;
  }

  /** Returns whether the task belongs in this batch, and the batch has room for it. */
  accepts({ type, dueAt }: StoredTask): boolean {
    return type === this.type && dueAt === this.dueAt && this.#size < MAX_TASKS;
  }

  add({ id, before, after, outputJson }: TaskWrite, bodies: BodyEncoder): void {
    const topic = resultTopic(id);
    const groups = getOrCreate(this.notices, topic, newList<RecordGroup>);
    const shared = bodies.encodeWithoutGroupName(after!);
    addToNotice(groups, after!, shared ?? bodies.encode(after!, true), outputJson, shared && after!.group);
    getOrCreate(this.#expected, topic, newList<string>).push(before!.revision);
    this.#size++;
  }
}

function newList<T>(): T[] {
  return [];
}
