// Limits and defaults that several parts of Millrace share. docs/guarantees.md lists the limits for users.

/** The default for the largest input, output or key-value value, as JSON. */
export const DEFAULT_MAX_VALUE_BYTES = 8 * 1024 * 1024;
/** How deeply the arrays and objects of a value may be nested. */
export const MAX_JSON_DEPTH = 200;
/** The longest id, type, key or other name, in UTF-8. */
export const MAX_NAME_BYTES = 256;
/** Priorities go from the negative of this number up to this number. */
export const MAX_PRIORITY = 100_000;
/** The largest metadata or progress, as JSON. Both are part of the record, which is rewritten at every change. */
export const MAX_NOTE_BYTES = 16 * 1024;
/** How many of its latest log lines a record keeps. */
export const MAX_LOG_LINES = 100;
export const MAX_LOG_LINE_LENGTH = 1000;
/** How many of its latest attempts a record keeps. */
export const MAX_HISTORY = 50;
/** How many ids of children a record lists. A handler may push more children than that. */
export const MAX_LISTED_CHILDREN = 1000;
/** The most durable steps of one task. Each replay reads them all. */
export const MAX_STEPS = 10_000;
/** The outputs of one task's durable steps may together be this many times as long as the largest value. */
export const STEP_OUTPUTS_FACTOR = 8;
/** The most signals that a run or a task keeps while nothing waits for them. */
export const MAX_KEPT_SIGNALS = 1000;
export const DEFAULT_PAGE_SIZE = 50;
export const MAX_PAGE_SIZE = 1000;
/** How many changes a watcher may leave unread before its watch ends with `QUEUE_FULL`. */
export const MAX_WATCH_BACKLOG = 50_000;
/** The limit on the unread records' total length in characters, since logs and metadata can make records large. */
export const MAX_WATCH_BACKLOG_LENGTH = 32 * 1024 * 1024;
/** How long a call waits for Redis or a gateway to be reachable. No call waits this long twice in a row. */
export const CALL_TIMEOUT_MS = 6000;
/** How long `close` lets work that is under way go on, unless it is given a `grace`. */
export const DEFAULT_GRACE_MS = 25_000;
/** The largest definition of a flow. */
export const MAX_FLOW_BYTES = 2 * 1024 * 1024;

/** The type under which the broker carries the workers' leases. No task may have this name. */
export const LEASES_TYPE = 'millrace.leases';
