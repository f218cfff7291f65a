// Formats the limits of types, groups and named limits for a person to read.
import { formatDuration, type LimitRecord, type LimitSettings } from '../../src/for-cli/basics.js';
import { printTable, type TableColumns } from './table.js';

/** One limit of one target. */
interface LimitRow {
  readonly target: string;
  readonly setting?: string;
  readonly declared?: string;
  readonly override?: string;
  readonly effective?: string;
}

/** Gives the value of each limit as text, in the form that `limits set` takes, under the name of its flag. */
const VALUE_TEXTS: Record<string, (limits: LimitSettings) => string | undefined> = {
  concurrency: ({ concurrency }) => concurrency?.toString(),
  'rate-limit': rateText,
  'group-concurrency': ({ groups }) => groups?.concurrency?.toString(),
  'group-rate-limit': ({ groups }) => rateText(groups),
  weight: ({ weight }) => weight?.toString(),
};

const COLUMNS: TableColumns<LimitRow> = {
  TARGET: (row) => row.target,
  SETTING: (row) => row.setting,
  DECLARED: (row) => row.declared,
  OVERRIDE: (row) => row.override,
  EFFECTIVE: (row) => row.effective,
};

/** Names a type, a group of a type or a named limit within a sentence. */
export function targetText(target: Pick<LimitRecord, 'type' | 'group' | 'limit'>): string {
  return `the ${targetName(target)}`;
}

/** Prints a line for each limit that has a value. */
export function printLimits(records: readonly LimitRecord[]): void {
  printTable(records.flatMap(rowsOf), COLUMNS);
}

function targetName({ type, group, limit }: Pick<LimitRecord, 'type' | 'group' | 'limit'>): string {
  if (type === undefined) return `limit ${limit!}`;
  return group === undefined ? `type ${type}` : `group ${group} of ${type}`;
}

function rowsOf(record: LimitRecord): LimitRow[] {
  const { declared, override = {}, effective, paused, types } = record;
  const remark = paused ? 'paused' : types && (types.join(', ') || 'unused');
  const target = targetName(record) + (remark ? ` (${remark})` : '');
  const rows = Object.entries(VALUE_TEXTS)
    .map(([setting, textOf]) => ({
      target,
      setting,
      declared: textOf(declared),
      override: textOf(override),
      effective: textOf(effective),
    }))
    .filter((row) => row.effective !== undefined);
  return rows.length > 0 ? rows : [{ target, effective: 'no limit' }];
}

function rateText({ rateLimit }: LimitSettings = {}): string | undefined {
  return rateLimit && `${rateLimit.max}/${formatDuration(rateLimit.perMs)}`;
}
