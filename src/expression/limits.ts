// The limits on the `${…}` expressions of flows and stream networks, and on the sandbox, which is the child process
// that evaluates the costly ones.

/** The most characters in one expression. */
export const MAX_EXPRESSION_LENGTH = 10_000;
/** The most objects in an expression's syntax tree. Only `??` and `?:`, which copy their left side, can reach it. */
export const MAX_EXPRESSION_SIZE = 100_000;
/** The most items in a list that an expression builds. */
export const MAX_LIST_ITEMS = 1_000_000;
/** The time that one evaluation may take in the sandbox. */
export const EXPRESSION_TIME_MS = 1000;
/** How deeply the calls of one evaluation may nest. */
export const EXPRESSION_DEPTH = 300;
/** The memory that one request may take in the sandbox, apart from the allowance for its data. */
export const EVALUATION_BYTES = 128 * 1024 * 1024;
/** The bytes that a request may take in addition, for each character of its data as JSON. */
export const MEMORY_PER_CHARACTER = 16;
/** How long a series of evaluations or parses may hold the event loop before it yields to other work. */
export const YIELD_INTERVAL_MS = 10;
