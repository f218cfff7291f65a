// The push options of `push --each`. Most are the same for all rows, and flags such as --group-field take the others
// from a field of each row.
import {
  checkGroupName,
  checkName,
  parsePushSettings,
  show,
  type PushSettings,
} from '../../src/for-cli/basics.js';
import { inUserTerms, usageError } from '../failure.js';
import { pushLabels, pushOptionsOf, type PushFlags } from '../input/push-flags.js';
import type { EachFlags } from './flags.js';

/** Returns the text of one of a row's fields. `flag` is the flag that has named the field. */
export type FieldReader = (field: string, flag: string) => string;

const MERGING_FLAGS = ['unique', 'throttle', 'debounce'] as const;

/** For each option that can come from a field, checks the field's text and returns the settings with it. */
const WITH_FIELD = {
  key: (settings, text) => ({ ...settings, key: checkName(text, 'its key') }),
  group: (settings, text) => ({ ...settings, group: checkGroupName(text, 'its group') }),
  unique: (settings, text) => ({ ...settings, unique: checkName(text, 'its unique value') }),
  throttle: (settings, text) => ({
    ...settings,
    throttle: { ...settings.throttle!, key: checkName(text, 'its throttle key') },
  }),
  debounce: (settings, text) => ({
    ...settings,
    debounce: { ...settings.debounce!, key: checkName(text, 'its debounce key') },
  }),
} satisfies Record<string, (settings: PushSettings, text: string) => PushSettings>;
type FieldOption = keyof typeof WITH_FIELD;

/** A stray space would put a row outside its group's limits and pause, or let a duplicate through, without a sign. */
function refuseOuterSpace(text: string, field: string, flag: string): void {
  if (text === text.trim()) return;
  throw usageError(
    `${flag} finds ${show(text)} in ${show(field)}, which starts or ends with a space. Remove the space, or give --no-check to keep it.`,
  );
}

/** Checks the flags, and returns the function that gives a row its settings. */
export async function rowSettingsMaker(
  flags: EachFlags & PushFlags,
): Promise<(read: FieldReader) => PushSettings> {
  const forAllRows = MERGING_FLAGS.find((name) => flags[name] !== undefined);
  if (forAllRows)
    throw usageError(`--${forAllRows} would merge all rows into one task. Give --${forAllRows}-field.`);
  const fields = (Object.keys(WITH_FIELD) as FieldOption[]).flatMap((option) => {
    // Scripts may pass an empty --key-field to mean none.
    const field = option === 'key' ? flags.keyField || undefined : flags[`${option}Field`];
    return field === undefined ? [] : { option, field, flag: `--${option}-field` };
  });
  const labels = { ...pushLabels('options') };
  const withFields: PushFlags = { ...flags };
  for (const { option, field, flag } of fields) {
    // The field's name stands in for its values, so that options which do not go together are refused before any row.
    withFields[option] = checkName(field, flag);
    labels[`options.${option}`] = flag;
  }
  const shared = await inUserTerms(labels, () => parsePushSettings(pushOptionsOf(withFields)));
  return (read) =>
    fields.reduce((settings, { option, field, flag }) => {
      const text = read(field, flag);
      // --key-field has always taken its text as it is, and scripts may rely on that.
      if (flags.check && option !== 'key') refuseOuterSpace(text, field, flag);
      return WITH_FIELD[option](settings, text);
    }, shared);
}
