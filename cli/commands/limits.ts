// The `limits` command, which lists limits, and sets and clears their overrides. `setLimits` replaces a target's whole
// override, so the command reads the override first, and changes only the limits that its flags name.
import type { Command } from 'commander';
import {
  didYouMean,
  isLimiting,
  overridden,
  show,
  type Backend,
  type LimitRecord,
  type TaskLimits,
  type LimitSettings,
  type LimitTarget,
} from '../../src/for-cli/basics.js';
import { addConnectionFlags, withQueue, type JsonFlag } from '../connect.js';
import { inUserTerms, usageError } from '../failure.js';
import { examples } from '../help.js';
import {
  addClearFlags,
  addSetFlags,
  addTargetFlags,
  LIMIT_LABELS,
  namedSettings,
  settingsOf,
  targetOf,
  type SettingFlags,
  type TargetFlags,
} from '../input/limit-flags.js';
import { printJson } from '../output/json.js';
import { printLimits, targetText } from '../output/limits.js';
import { note } from '../output/streams.js';
import { warnIfUnannounced } from '../type-warning.js';

type ListFlags = TargetFlags & JsonFlag;

const LIST_EXAMPLES = ['millrace limits', 'millrace limits --type report.build --json'];
const SET_EXAMPLES = [
  'millrace limits set --type report.build --concurrency 50 --group-concurrency 2',
  'millrace limits set --type report.build --group acme --concurrency 20 --weight 5',
  'millrace limits set --name openai --rate-limit 500/1m',
];
const CLEAR_EXAMPLES = [
  'millrace limits clear --name openai',
  'millrace limits clear --type report.build --group acme --weight',
];

export function addLimitCommands(program: Command): void {
  const limits = program
    .command('limits')
    .description('list the limits of types and groups and the named limits, and override them')
    .addHelpText('after', examples(...LIST_EXAMPLES, ...SET_EXAMPLES, ...CLEAR_EXAMPLES));

  const listCommand = limits
    .command('list', { isDefault: true })
    .description('list what the code declares, the overrides, and what holds now (the default)')
    // A misspelt subcommand arrives here as an argument, and `list` has a better message for it than Commander.
    .allowExcessArguments()
    .addHelpText('after', examples(...LIST_EXAMPLES))
    .action(list);
  addConnectionFlags(addTargetFlags(listCommand));

  const setCommand = limits
    .command('set')
    .description("override the code's limits until cleared; the target's other overrides stay")
    .addHelpText('after', examples(...SET_EXAMPLES))
    .action(set);
  addConnectionFlags(addSetFlags(addTargetFlags(setCommand)));

  const clearCommand = limits
    .command('clear')
    .description("remove a target's overrides, so that the code's limits hold again")
    .addHelpText('after', examples(...CLEAR_EXAMPLES))
    .action(clear);
  addConnectionFlags(addClearFlags(addTargetFlags(clearCommand)));
}

async function list(flags: ListFlags, command: Command): Promise<void> {
  const [word] = command.args;
  if (word !== undefined)
    throw usageError(`limits takes list, set or clear, not ${show(word)}. Name a type with --type.`);
  const { type, group, name } = flags;
  const target = (type ?? group ?? name) === undefined ? undefined : await targetOf(command, flags);
  await withQueue(command, async (backend) => {
    const all = await backend.limits();
    const records = target ? recordsAbout(target, all) : all;
    if (flags.json) printJson(records);
    else if (records.length > 0) printLimits(records);
    else note(target ? `No limits for ${targetText(target)}.` : 'No limits.');
    if (target) await warnIfUnknown(backend, target, all);
  });
}

async function set(flags: ListFlags & SettingFlags<string>, command: Command): Promise<void> {
  const target = await targetOf(command, flags);
  const given = await settingsOf(target, flags);
  await changeOverride(command, target, flags, (old) => ({
    ...overridden(old, given),
    weight: given.weight ?? old.weight,
    groups: given.groups ? overridden(old.groups, given.groups) : old.groups,
  }));
}

async function clear(flags: ListFlags & SettingFlags<true>, command: Command): Promise<void> {
  const target = await targetOf(command, flags);
  const clearsAll = namedSettings(flags).length === 0;
  const without = (old: TaskLimits, concurrency?: true, rateLimit?: true): TaskLimits => ({
    concurrency: concurrency ? undefined : old.concurrency,
    rateLimit: rateLimit ? undefined : old.rateLimit,
  });
  await changeOverride(command, target, flags, (old) =>
    clearsAll
      ? {}
      : {
          ...without(old, flags.concurrency, flags.rateLimit),
          weight: flags.weight ? undefined : old.weight,
          groups: old.groups && without(old.groups, flags.groupConcurrency, flags.groupRateLimit),
        },
  );
}

/** Stores what `change` makes of the target's override, and prints the limits that then hold. */
function changeOverride(
  command: Command,
  target: LimitTarget,
  { json }: JsonFlag,
  change: (override: LimitSettings) => LimitSettings,
): Promise<void> {
  return withQueue(command, async (backend) => {
    const { override } = recordOf(target, await backend.limits());
    const changed = withoutEmptyParts(change(override ?? {}));
    await inUserTerms(LIMIT_LABELS, () => backend.setLimits(target, changed));
    if (!override && !changed) note(`There was no override for ${targetText(target)}.`);
    const all = await backend.limits();
    if (json) printJson(recordOf(target, all));
    else printLimits([recordOf(target, all)]);
    if (!override) await warnIfUnknown(backend, target, all);
  });
}

/** Returns undefined if nothing is left, which clears the override. */
function withoutEmptyParts(settings: LimitSettings): LimitSettings | undefined {
  const rest = { ...settings, groups: isLimiting(settings.groups) ? settings.groups : undefined };
  return Object.values(rest).some((value) => value !== undefined) ? rest : undefined;
}

/**
 * Returns the target's record. The queue lists no group without an override, which has its type's limits for groups.
 */
function recordOf(target: LimitTarget, all: readonly LimitRecord[]): LimitRecord {
  const { type, group, limit }: Partial<LimitRecord> = target;
  const listed = all.find((each) => each.type === type && each.group === group && each.limit === limit);
  if (listed) return listed;
  if (type === undefined) return { limit, declared: {}, effective: {}, types: [] };
  if (group === undefined) return { type, declared: {}, effective: {} };
  const { declared, effective } = recordOf({ type }, all);
  return {
    type,
    group,
    declared: declared.groups ?? {},
    effective: { ...effective.groups, weight: 1 },
    paused: false,
  };
}

/**
 * Returns the records that bear on a target. Those of a type include its groups and the named limits that it shares.
 */
function recordsAbout(target: LimitTarget, all: readonly LimitRecord[]): LimitRecord[] {
  if ('limit' in target) return all.filter(({ limit }) => limit === target.limit);
  const ofType = all.filter(({ type, types }) => type === target.type || types?.includes(target.type));
  return target.group === undefined
    ? ofType
    : [...ofType.filter(({ group }) => group === undefined), recordOf(target, all)];
}

/** The queue takes an override for any name, so a misspelt one would otherwise go unnoticed. */
async function warnIfUnknown(
  backend: Backend,
  target: LimitTarget,
  all: readonly LimitRecord[],
): Promise<void> {
  if ('type' in target) return warnIfUnannounced(backend, target.type);
  const names = all.flatMap(({ limit, types }) => (types?.length ? limit! : []));
  if (names.includes(target.limit)) return;
  note(`No worker has declared the limit ${JSON.stringify(target.limit)}.${didYouMean(target.limit, names)}`);
}
