// The names of the types in `tenant-tasks.js`. That module opens the journal, so only workers can load it.
import { GROUP_CONCURRENCY, GROUP_RATE, SHARED } from './limits.js';

export const UNIQUE_TYPE = 'unique';
export const DEBOUNCED_TYPE = 'debounced';
export const GROUPED_TYPES = [GROUP_CONCURRENCY.type, GROUP_RATE.type, SHARED.types[0]];
/** The types that the workload pushes. */
export const TENANT_TYPES = [...GROUPED_TYPES, SHARED.types[1], UNIQUE_TYPE, DEBOUNCED_TYPE];
/** `type` is the `onFailure` of the types in `of`. */
export const ON_FAILURE = { type: 'on-failure', of: [GROUP_CONCURRENCY.type, UNIQUE_TYPE] };
