// The limits on a flow's definition and on its runs. Users read them under "Limits" in docs/flows.md. The limits on
// one expression are in `expression/limits.ts`.

/** The most nodes in one definition, including the nodes of its inline flows. */
export const MAX_NODES = 10_000;
/** How deeply a definition may nest inline flows. */
export const MAX_INLINE_DEPTH = 16;
/** How deeply flows may be nested while they run. This limit is what stops a flow that calls itself. */
export const MAX_RUN_DEPTH = 32;
/** The most items in the list of one `each`. */
export const MAX_ITEMS = 1_000_000;
/** How many items of an `each` are under way at once, if the node sets no `concurrency`. */
export const DEFAULT_ITEM_CONCURRENCY = 1000;
export const MAX_ITEM_CONCURRENCY = 10_000;
/** How many node visits a route may make, if its flow sets no `maxSteps`. */
export const DEFAULT_MAX_STEPS = 1000;
export const LARGEST_MAX_STEPS = 1_000_000;
/** The time that the sandbox may spend on checking a run's input, for each MiB or part of a MiB. */
export const INPUT_CHECK_TIME_MS = 1000;
/** The time that the sandbox may spend on checking one definition. */
export const DEFINITION_CHECK_TIME_MS = 30_000;
