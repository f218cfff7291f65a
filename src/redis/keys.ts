import { TASK_STATES, type TaskState } from '../model/record.js';

/**
 * The version of the stored format. It is part of every key except `format`. Raise it, with a migration, when stored
 * data changes its meaning.
 */
export const FORMAT_VERSION = 1;

/** The cache of each type's key names is cleared at this size, because producers can make up any number of types. */
const MAX_KEPT_TYPES = 1000;

/** The keys that index one type's tasks by group. `store/redis-groups.ts` describes their members. */
export interface GroupKeys {
  /** The ready tasks and the running tasks that have a group, as sets that are sorted by member. */
  readonly ready: string;
  readonly running: string;
  /** A sorted set of the lanes, in the order in which they take turns. */
  readonly line: string;
  /** A sorted set of the groups that were found at a limit, scored by when a claim looks at them again. */
  readonly parked: string;
  /** A hash with the count of turns, and with how much of its turn a lane has used. */
  readonly state: string;
}

/** The keys of one task type. */
export interface TypeKeys {
  /** For each state, a sorted set of the ids of the tasks in that state, scored by push order. */
  readonly index: Readonly<Record<TaskState, string>>;
  /**
   * A sorted set of the ready tasks that have a priority. A member is the task's order followed by its id, and its
   * score is the negated priority.
   */
  readonly priorities: string;
  /** A sorted set that idle workers block on. It has one member while a claim of the type may succeed. */
  readonly marker: string;
  readonly groups: GroupKeys;
}

/**
 * The name of every Redis key and channel of one namespace. The store's keys share the namespace as their hash tag, so
 * that one script can write any of them on a Cluster. Each type's BullMQ queue has a hash tag of its own, which
 * spreads the queues over the Cluster.
 */
export class RedisKeys {
  /** Holds the namespace's format version. This is the only key whose name is the same in every version. */
  readonly format: string;
  /** `records`, `inputs` and `outputs` are hashes whose fields are task ids. */
  readonly records: string;
  readonly inputs: string;
  readonly outputs: string;
  /** The set of types that have records. */
  readonly types: string;
  /** A sorted set of the records and entries that have a `dueAt`, scored by that time. */
  readonly due: string;
  /** The marker that wakes a worker for something that is due soon. */
  readonly dueMarker: string;
  /** While this key exists, it names a channel on which every change of a task is also published. */
  readonly watched: string;
  /** The prefix of BullMQ's keys. BullMQ adds a colon and the queue's name. */
  readonly queuePrefix: string;
  /** The prefix of every channel. The topic follows it. */
  readonly channelPrefix: string;
  /** The ACL patterns that match every key but `format`. */
  readonly patterns: { readonly store: string; readonly queues: string };
  readonly #store: string;
  readonly #namespace: string;
  readonly #ofType = new Map<string, TypeKeys>();

  constructor(namespace: string, database: number) {
    const root = `millrace:v${FORMAT_VERSION}`;
    this.#namespace = encodeURIComponent(namespace);
    this.#store = `${root}:{${this.#namespace}}`;
    this.format = `millrace:{${this.#namespace}}:format`;
    this.records = `${this.#store}:records`;
    this.inputs = `${this.#store}:inputs`;
    this.outputs = `${this.#store}:outputs`;
    this.types = `${this.#store}:types`;
    this.due = `${this.#store}:due`;
    this.dueMarker = `${this.#store}:wake:due`;
    this.watched = `${this.#store}:watched`;
    this.queuePrefix = `${root}:queue`;
    this.patterns = { store: `${this.#store}:*`, queues: `${this.queuePrefix}:{${this.#namespace}/*` };
    // Redis shares its channels between databases, so the name includes the database.
    this.channelPrefix = `${root}:${this.#namespace}:${database}:`;
  }

  ofType(type: string): TypeKeys {
    let keys = this.#ofType.get(type);
    if (keys) return keys;
    const indexes = TASK_STATES.map((state) => [state, `${this.#store}:index:${state}:${type}`]);
    const ofGroups = (name: keyof GroupKeys): string => `${this.#store}:groups:${name}:${type}`;
    keys = {
      index: Object.fromEntries(indexes) as TypeKeys['index'],
      priorities: `${this.#store}:priority:${type}`,
      marker: `${this.#store}:wake:type:${type}`,
      groups: {
        ready: ofGroups('ready'),
        running: ofGroups('running'),
        line: ofGroups('line'),
        parked: ofGroups('parked'),
        state: ofGroups('state'),
      },
    };
    if (this.#ofType.size === MAX_KEPT_TYPES) this.#ofType.clear();
    this.#ofType.set(type, keys);
    return keys;
  }

  /** Returns the marker that a process sets to end its own blocking command. */
  interruptMarker(process: string): string {
    return `${this.#store}:wake:process:${process}`;
  }

  /** Returns the key of a receipt, which holds the serial number of the last commit that was applied under it. */
  receipt(name: string): string {
    return `${this.#store}:receipt:${name}`;
  }

  /** Returns one of the hashes that hold the longer values of a large namespace. */
  overflow(number: number): string {
    return `${this.#store}:overflow:${number}`;
  }

  /** Returns the hash that holds a table's entries by key. */
  table(name: string): string {
    return `${this.#store}:table:${name}`;
  }

  /**
   * Returns the name of a type's BullMQ queue. The type is escaped, because BullMQ refuses a colon in a name and a
   * brace would end the hash tag.
   */
  queueName(type: string): string {
    return `{${this.#namespace}/${encodeURIComponent(type)}}`;
  }

  /** Returns the sorted set that BullMQ adds to when a queue has work, such as a pack from release 0.1.0. */
  queueMarker(type: string): string {
    return `${this.queuePrefix}:${this.queueName(type)}:marker`;
  }
}
