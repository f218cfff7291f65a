// Converts limits to and from gRPC messages. `to…` makes a message, and `from…` reads one. Checked limits already have
// the form of their message.
import type { LimitRecord, LimitSettings, SetLimitsOptions } from '../model/task-limits.js';
import { withoutUndefined } from '../util/collections.js';
import type * as wire from './messages.generated.js';

/** Reads limits that have yet to be checked, as the options that a user of the TypeScript API would write. */
export function fromLimitOptions(limits: wire.LimitSettings): SetLimitsOptions {
  const { concurrency, rateLimit, weight, groups } = limits;
  return withoutUndefined({
    concurrency,
    rateLimit: rateLimit ? { max: rateLimit.max, per: rateLimit.perMs } : undefined,
    weight,
    groups: groups ? fromLimitOptions(groups) : undefined,
  });
}

function fromLimitSettings({ concurrency, rateLimit, weight, groups }: wire.LimitSettings): LimitSettings {
  return withoutUndefined({
    concurrency,
    rateLimit: rateLimit ?? undefined,
    weight,
    groups: groups ? fromLimitSettings(groups) : undefined,
  });
}

export function toLimitRecord({ types = [], ...rest }: LimitRecord): wire.LimitRecord {
  return { ...rest, types };
}

export function fromLimitRecord(record: wire.LimitRecord): LimitRecord {
  const { type, group, limit, declared, override, effective, types, paused } = record;
  return withoutUndefined({
    type,
    group,
    limit,
    declared: fromLimitSettings(declared!),
    override: override ? fromLimitSettings(override) : undefined,
    effective: fromLimitSettings(effective!),
    types: limit === undefined ? undefined : types,
    paused,
  });
}
