// What the built-in operators tell the runtime about event time, and what the runtime offers them in return. None of it
// is public. runtime/lane.ts explains how the runtime follows items from several inputs to an operator.

export interface TimeRole {
  /** The node makes its items from several others, so that they belong to no single input. */
  readonly regroups?: boolean;
  /** The node reads event time, and gets an `EventTimeAccess`. It must have one instance. */
  readonly readsEventTime?: boolean;
}

/** Returns a copy of the definition that has the role. */
export function withTimeRole<Definition extends object>(role: TimeRole, definition: Definition): Definition {
  return Object.freeze({ ...definition, ...role });
}

export interface TimeWatchOptions {
  /** How many items may be ahead of the slowest lane. */
  readonly limit: number;
  /** At the limit, either the faster lanes wait for the slowest, or time moves on without it. */
  readonly atLimit: 'wait' | 'moveOn';
  /** A lane that has given no item for this long is idle, and time does not wait for it. */
  readonly idleMs: number | undefined;
  /** Called like a timer's callback, when a lane has ended or fallen idle and that has changed the watch. */
  onChange(): unknown;
}

/** How far event time has come at one input of a node. */
export interface TimeWatch {
  /** The time that every lane has reached. It never goes back. */
  readonly time: number;
  /** The number of items that have come from faster lanes and are later than `time`. */
  readonly ahead: number;
  /** Whether every lane is idle. */
  readonly isIdle: boolean;
  /** Notes the time of the item that the node is being called for. */
  stamp(time: number): void;
}

export interface EventTimeAccess {
  watch(input: string, options: TimeWatchOptions): TimeWatch;
  /** A node that emits out of time order sets this to the earliest time that its coming items can have. */
  earliestToCome: number;
}

/** Returns undefined unless the node has the role `readsEventTime`. */
export function eventTimeOf(ctx: object): EventTimeAccess | undefined {
  return (ctx as { eventTime?: EventTimeAccess }).eventTime;
}
