// The flags of `millrace limits`: those that name a target, and those that name its limits.
import type { Command } from 'commander';
import {
  optional,
  parseLimitSettings,
  parseLimitTarget,
  show,
  type LimitOptions,
  type LimitSettings,
  type LimitTarget,
} from '../../src/for-cli/basics.js';
import { inUserTerms, usageError } from '../failure.js';
import { checkOneOf, numeric } from './flag-values.js';

export interface TargetFlags {
  type?: string;
  group?: string;
  name?: string;
}

const SETTING_FLAGS = {
  concurrency: { flag: '--concurrency', value: '<n>', help: 'the most tasks that run at once' },
  rateLimit: {
    flag: '--rate-limit',
    value: '<max/per>',
    help: 'the most attempts that start in a span of time, such as 500/1m',
  },
  weight: { flag: '--weight', value: '<n>', help: 'for a group: how many tasks start in each of its turns' },
  groupConcurrency: {
    flag: '--group-concurrency',
    value: '<n>',
    help: 'for a type: the concurrency of each of its groups',
  },
  groupRateLimit: {
    flag: '--group-rate-limit',
    value: '<max/per>',
    help: 'for a type: the rate limit of each of its groups',
  },
};
type SettingName = keyof typeof SETTING_FLAGS;
/** `limits set` has a text for each flag that is given, and `limits clear` has `true`. */
export type SettingFlags<Value> = Partial<Record<SettingName, Value>>;

export const LIMIT_LABELS = {
  'target.type': '--type',
  'target.group': '--group',
  'target.limit': '--name',
  'limits.concurrency': '--concurrency',
  'limits.rateLimit.max': 'the number in --rate-limit',
  'limits.rateLimit.per': 'the duration in --rate-limit',
  'limits.weight': '--weight',
  'limits.groups.concurrency': '--group-concurrency',
  'limits.groups.rateLimit.max': 'the number in --group-rate-limit',
  'limits.groups.rateLimit.per': 'the duration in --group-rate-limit',
};

export function addTargetFlags(command: Command): Command {
  return command
    .optionsGroup('Target:')
    .option('--type <type>', 'a task type')
    .option('--group <group>', 'with --type, one group of that type')
    .option('--name <name>', 'a named limit, as made with limit()');
}

export function addSetFlags(command: Command): Command {
  command.optionsGroup('Limits:');
  for (const { flag, value, help } of Object.values(SETTING_FLAGS)) command.option(`${flag} ${value}`, help);
  return command;
}

export function addClearFlags(command: Command): Command {
  command.optionsGroup("Limits (default: all of the target's):");
  for (const { flag } of Object.values(SETTING_FLAGS)) command.option(flag, `clear what set ${flag} has set`);
  return command;
}

export function targetOf(command: Command, { type, group, name }: TargetFlags): Promise<LimitTarget> {
  if (group !== undefined && type === undefined) throw usageError('--group goes with --type.');
  checkOneOf(command, '--type or --name', type, name);
  return inUserTerms(LIMIT_LABELS, () => parseLimitTarget({ type, group, limit: name }));
}

/** Returns the names of the limits whose flags are given. It refuses those that the target cannot have. */
export function namedSettings(flags: TargetFlags & SettingFlags<unknown>): SettingName[] {
  const names = (Object.keys(SETTING_FLAGS) as SettingName[]).filter((name) => flags[name] !== undefined);
  if (names.includes('weight') && flags.group === undefined)
    throw usageError('--weight belongs to one group. Give --type and --group.');
  const ofGroups = names.find((name) => name.startsWith('group'));
  if (ofGroups && (flags.group ?? flags.name) !== undefined) {
    const { flag } = SETTING_FLAGS[ofGroups];
    throw usageError(
      `${flag} is for all groups of a type, so it goes with --type alone. Did you mean ${flag.replace('group-', '')}?`,
    );
  }
  return names;
}

/** Checks the values of `limits set`, and returns the limits that they give. */
export async function settingsOf(
  target: LimitTarget,
  flags: TargetFlags & SettingFlags<string>,
): Promise<LimitSettings> {
  if (namedSettings(flags).length === 0) {
    const choices = Object.values(SETTING_FLAGS).map(({ flag }) => flag);
    throw usageError(`set needs at least one of ${choices.join(', ')}.`);
  }
  const { concurrency, rateLimit, weight, groupConcurrency, groupRateLimit } = flags;
  const options = {
    ...limitOptionsOf(concurrency, rateLimit, '--rate-limit'),
    weight: optional(weight, numeric) as number | undefined,
    groups: optional(groupConcurrency ?? groupRateLimit, () =>
      limitOptionsOf(groupConcurrency, groupRateLimit, '--group-rate-limit'),
    ),
  };
  return (await inUserTerms(LIMIT_LABELS, () => parseLimitSettings(target, options)))!;
}

/** The values are not checked yet, so a count may still be text. */
function limitOptionsOf(
  concurrency: string | undefined,
  rate: string | undefined,
  rateFlag: string,
): LimitOptions {
  const rateLimit = optional(rate, (text) => {
    const [, max, per] = /^([^/]+)\/([^/]+)$/.exec(text) ?? [];
    if (max === undefined || per === undefined)
      throw usageError(`${rateFlag} must be a number and a duration, such as 500/1m, not ${show(text)}.`);
    // A unit alone, as in 500/m, means one of that unit.
    return { max: numeric(max.trim()), per: per.trim().replace(/^(?=(ms|[smhd])$)/, '1') };
  });
  return { concurrency: optional(concurrency, numeric), rateLimit } as LimitOptions;
}
