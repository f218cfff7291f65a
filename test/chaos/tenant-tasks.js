// The types with groups, a named limit, merged pushes or `onFailure`. Only the current workers of a chaos run load them.
import { limit, task } from 'millrace';
import { journalled, retry } from './journalled.js';
import { GROUP_CONCURRENCY, GROUP_RATE, SHARED } from './limits.js';
import { DEBOUNCED_TYPE, ON_FAILURE, UNIQUE_TYPE } from './tenant-types.js';

const rateLimitOf = ({ max, per }) => ({ max, per });
const limits = [limit({ name: 'shared', concurrency: SHARED.concurrency, rateLimit: rateLimitOf(SHARED) })];

export const onFailure = task({ name: ON_FAILURE.type, run() {} });
export const grouped = journalled(GROUP_CONCURRENCY.type, {
  retry,
  groups: { concurrency: GROUP_CONCURRENCY.max },
  onFailure,
});
export const groupRated = journalled(GROUP_RATE.type, {
  retry,
  groups: { rateLimit: rateLimitOf(GROUP_RATE) },
});
export const [sharedA, sharedB] = SHARED.types.map((type) => journalled(type, { retry, limits }));
export const unique = journalled(UNIQUE_TYPE, { retry, onFailure });
export const debounced = journalled(DEBOUNCED_TYPE, { retry });
