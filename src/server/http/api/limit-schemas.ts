// The zod schemas of limits and groups. Like those in schemas.ts, they also make the OpenAPI document.

import { z } from 'zod';
import { duration, named } from './schemas.js';

const text = z.string();
const count = z.int();

/**
 * A group is named in the query, because its name often comes from a customer. In a path, clients would resolve the
 * name `..`, and the call would then apply to the whole type.
 */
export const groupQuery = z.strictObject({
  group: text.optional().describe('Applies the call to this one group of the type.'),
});

export const limitFields = {
  concurrency: z.number().optional().describe('The most tasks that run at once, over all workers.'),
  rateLimit: z
    .strictObject({ max: z.number(), per: duration })
    .optional()
    .describe('Lets at most max attempts start in each window of length per.'),
};
export const groupLimits = z
  .strictObject(limitFields)
  .optional()
  .describe('The limits of each group of the type.');

const checkedLimits = z.object({
  concurrency: count.optional(),
  rateLimit: z.object({ max: count, perMs: count }).optional(),
});
const LimitSettings = named(
  'LimitSettings',
  checkedLimits.extend({ weight: count.optional(), groups: checkedLimits.optional() }),
);

export const LimitRecord = named(
  'LimitRecord',
  z.object({
    type: text.optional(),
    group: text.optional(),
    limit: text.optional().describe('The name of a named limit. Such a record has no type.'),
    declared: LimitSettings,
    override: LimitSettings.optional(),
    effective: LimitSettings,
    types: z.array(text).optional().describe('For a named limit: the types that share it.'),
    paused: z.boolean().optional().describe('For a group: whether it is paused.'),
  }),
);

export const GroupStats = named(
  'GroupStats',
  z.object({
    type: text,
    group: text,
    queued: count.describe(
      'The tasks that are ready to start, without those that wait for a delay or a key.',
    ),
    running: count,
    oldestWaitMs: z.number().describe('How long the oldest of the ready tasks has waited.'),
    paused: z.boolean(),
  }),
);
