// Expressions and data for the tests of the sandbox, the child process that evaluates what is costly.
import { range } from '../support/tasks.js';

export const BACKTRACKING = '^([A-Za-z]+ ?)+$';
/** A text that the pattern `BACKTRACKING` would take days to refuse. */
export const COMPANY = 'Quarterly Northwestern Distribution Warehouse Co.';

/** Returns a `${…}` with the same value as `source`. It holds a wildcard, so only the sandbox evaluates it. */
export const sandboxed = (source: string) => `\${({'a': 1}.*; ${source})}`;

/** Returns JSONata that sets `$v` to `seed`, replaces it `times` times by `twice`, and ends with `result`. */
export const doubled = (seed: string, twice: string, times: number, result = '$v') =>
  `($v := ${seed}; ${range(times)
    .map(() => `$v := ${twice}; `)
    .join('')}${result})`;
